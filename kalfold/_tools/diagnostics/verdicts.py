"""Whether a filter's errors are what its model says they should be."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any, Literal

import numpy as np

from ..._arrays import Array, roundoff
from ..._arrays.desktop.frames import require_aligned
from ..._arrays.desktop.input import numbers
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_count, checked_number
from ..._drivers.results import Track
from ..._drivers.results.fields import diagonal
from ..._drivers.results.track import holding
from ..._drivers.sources import index_of
from ..._stored.format import Reduced, stored
from ...core.chi_square import quantile
from ..errors import UNKNOWN, chart_of
from ..errors import errors as charted_errors
from .correlation import USUAL_LAGS, autocorrelations, correlation
from .residuals import gated_mean, real_parts, spread_of_squares, surprises, whitened

Problem = Literal["size", "bias", "correlation", "outliers", "variance", "rejections"]
_MOST_REJECTED = 0.2
# A rejection leaves the error as it was, so under a right model too the next is likelier. In
# simulated levels and trends, it followed up to about this often.
_REJECTED_AGAIN = 1 / 3
# A change of variance is sought between any run of these parts of a track, and the rest.
_PARTS, _FEWEST_IN_PART = 6, 3


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """What `diagnose` returns. It prints as its `verdict`, which is in plain words.

    | attribute | |
    |---|---|
    | `ok` | whether every test passed |
    | `problems` | any of "size", "bias", "correlation", "outliers", "variance" and "rejections" |
    | `residuals` | (T, b): the innovations, decorrelated and of variance 1; NaN where unused |
    | `nis`, `nis_limits` | the mean NIS for each entry of z, about 1, and the range that passes |
    | `autocorrelation` | (lags, b): the residuals', from lag 1; by default to 10, or a season |
    | `outliers` | the places of the packets whose residuals stand out from the rest |

    >>> import kalfold as kf
    >>> level = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1)
    >>> diagnose(kf.scan(level, [0, 9, -9, 0], kf.diffuse(1))).problems
    ('size',)
    """

    ok: bool
    problems: tuple[Problem, ...]
    verdict: str
    residuals: Array
    nis: float
    nis_limits: tuple[float, float]
    autocorrelation: Array
    outliers: Array

    def __repr__(self) -> str:
        return self.verdict

    def __reduce__(self) -> Reduced:
        return stored("Diagnosis", vars(self))


def diagnose(track: Track, *, lags: int | None = None, probability: float = 0.99) -> Diagnosis:
    """Test the innovations of a `scan` for size, bias, correlation, outliers and changing variance.

    A right model passes all the tests with about this `probability`. Gaps, readings spent on a
    diffuse start and those that a gate rejected are left out. Correlation is sought up to `lags`
    steps apart, by default half of the track, so that a season of any length is found.

    >>> import kalfold as kf
    >>> right, wrong = (kf.kalman_linear(Phi=1, Xi=1, A=1, Z=Z) for Z in (8, 2))
    >>> _, z = kf.simulate(right, 500, (0, 1), seed=0)
    >>> diagnose(kf.scan(right, z, (0, 1))).ok, diagnose(kf.scan(wrong, z, (0, 1))).ok
    (True, False)

    See also: `nees`, for when the truth is known.
    """
    probability = float(checked_number(probability, "probability"))
    if not 0 < probability < 1:
        raise KalmanError(f"probability must be above 0 and below 1, but is {probability}")
    if lags is not None:
        lags = checked_count(lags, "lags")
    if holding(track, "diagnose", "innovations", "D")._rows().inner:
        raise KalmanError("diagnose takes one filter, but track holds several: scan each alone")
    if len(track._shape) != 1:
        raise KalmanError("diagnose takes one series at a time: pass track[s]")
    if lags is not None and lags >= max(len(track), 1):
        raise KalmanError(f"lags is {lags}, but must be below the track's {len(track)} steps")
    white, rejected = whitened(track.innovations, track.D), track.rejected
    residuals = np.where(rejected[:, None], np.nan, white)
    if np.isnan(white).all():
        raise KalmanError("diagnose needs readings, but this track has none that was predicted")

    risk, parts = (1 - probability) / 4, real_parts(residuals)
    series = [column[np.isfinite(column)] for column in parts.T]
    count = sum(map(len, series))
    nis = math.fsum(column @ column for column in series) / count if count else math.nan
    by_own_law = _own_law(track, residuals)
    spread = 1.0 if by_own_law is None else spread_of_squares(parts)
    limits = partial(_nis_limits, real_parts(white), rejected, count, risk=risk)
    low, high = limits(spread)
    risk *= 3 / (4 + bool(rejected.any()))  # the size has a quarter, and the others share the rest
    limit = quantile(1 - risk / count, 1) if count else 0  # for the largest squared residual
    outliers, body = _outliers(parts, by_own_law, nis, limit), parts
    if by_own_law is not None and not len(outliers):  # the law's own tails may have no variance
        body = np.where((parts**2 > limit) & (by_own_law <= limit)[:, None], np.nan, parts)
        if nis > high and np.nanmean(body**2) <= limits(spread_of_squares(body))[1]:
            high = math.inf
    pattern, lag = correlation(body, lags, risk)
    findings: dict[Problem, str] = {
        "size": _size(nis, low, high),
        "bias": _bias(series, risk),
        "correlation": pattern,
        "outliers": _jumps(outliers, parts),
        "variance": _variance(parts, outliers, spread, risk),
        "rejections": _rejections(rejected, np.flatnonzero((~np.isnan(white)).any(1)), risk),
    }
    problems = tuple(name for name, finding in findings.items() if finding)
    lines = [f"- {findings[name]}" for name in problems]
    verdict = "\n".join(["The model does not fit the data.", *lines])
    if not problems:
        verdict = (
            f"The model is consistent with the data: {count} innovations have the expected size "
            f"(mean NIS {nis:.3g}), and show no bias, correlation or outliers."
        )
        if rejected.any():
            verdict += f" That leaves out the {rejected.sum()} readings that the gate rejected."
    table = np.stack(
        [autocorrelations(one, lags or max(USUAL_LAGS, lag)) for one in residuals.T], 1
    )
    return Diagnosis(not problems, problems, verdict, residuals, nis, (low, high), table, outliers)


def nees(
    track: Track, truth: object, *, state_residual: Callable[[Any, Any], object] | None = None
) -> Array:
    """The normalised estimation error squared, `eᴴ P⁻¹ e`, of each of a Track's T estimates: (T,).

    `truth` has the shape of `track.x`. If P is honest, the mean over many runs is n. It is NaN
    where the truth is missing or the estimate is still diffuse. Angles and error states are
    subtracted by the filter's `state_residual`. Give that here if the Track was stored, is of many
    series or tracks, or comes from `varying` over a stream.

    >>> import kalfold as kf
    >>> track = kf.scan(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), [2, 4], (0, 1))
    >>> nees(track, [[3], [3]]).round(9)
    array([8., 3.])
    """
    n, index = holding(track, "nees", "x", "P").x.shape[-1], index_of(truth)
    chart, m = chart_of(track, state_residual), track.P.shape[-1]
    if chart is None and m != n:
        raise KalmanError(f"{UNKNOWN}: give nees its state_residual")
    if index is not None and track.index is not None:
        require_aligned("nees", [track.index, index])
    true = numbers(truth, "truth")
    if true.shape != track.x.shape and (*true.shape, 1) != track.x.shape:
        raise KalmanError(f"truth has shape {true.shape}, but must be {track.x.shape}, as x is")
    true, x, P = true.reshape(-1, n), track.x.reshape(-1, n), track.P.reshape(-1, m, m)
    errors = true - x if chart is None else charted_errors(chart, true, x)
    total = np.nansum(abs(whitened(errors, P)) ** 2, 1)
    certain = diagonal(P) == 0
    wrong = abs(errors) > (abs(x) if m == n else abs(x).max(1)[:, None]) * roundoff(P) ** 0.5
    total[(certain & wrong).any(1)] = np.inf
    known = np.isfinite(errors).all(1) & np.isfinite(P).all((1, 2))
    return np.where(known, total, np.nan).reshape(track.x.shape[:-1])


def _own_law(track: Track, residuals: Array) -> Array | None:
    """Each packet's NIS as its likelihood rates it; None if most likelihoods are Gaussian ones."""
    if "log_likelihoods" not in track._arrays:
        return None
    nis = np.nansum(abs(residuals) ** 2, 1)
    rated = surprises(track.innovations, track.D, track.log_likelihoods)
    used = (np.isnan(residuals) == np.isnan(track.innovations)).all(1) & np.isfinite(rated)
    if not used.any() or np.median(abs(rated - nis)[used]) < roundoff(track.D) ** 0.5:
        return None
    # A tail holds up to density × distance, as Cauchy's does; a Gaussian one density / distance.
    return np.asarray(np.where(used, rated - 2 * np.log(np.maximum(nis, 1)), nis))


def _nis_limits(
    white: Array, rejected: Array, count: int, spread: float, risk: float
) -> tuple[float, float]:
    """The range of the mean NIS. A gate lowers it, and its limit shows in what it rejected."""
    if not count:
        return math.nan, math.nan
    freedoms, squares, expected = (~np.isnan(white)).sum(1), np.nansum(white**2, 1), 0.0
    for freedom in np.unique(freedoms[freedoms > 0]):
        limit = squares[rejected & (freedoms == freedom)].min(initial=np.inf)
        expected += gated_mean(int(freedom), limit) * (~rejected & (freedoms == freedom)).sum()
    worth = math.ceil(count / spread)  # Satterthwaite's degrees of freedom
    low, high = (quantile(p, worth) * expected / (count * worth) for p in (risk / 2, 1 - risk / 2))
    return float(low), float(high)


def _size(nis: float, low: float, high: float) -> str:
    figures = f"the mean NIS is {nis:.3g}, outside {low:.3g} to {high:.3g}"
    if nis > high:
        return f"The innovations are too large ({figures}): Z or Xi is too small."
    if nis < low:
        return f"The innovations are too small ({figures}): Z or Xi is too large."
    return ""


def _bias(series: list[Array], risk: float) -> str:
    scores = [column.sum() ** 2 / (column @ column) for column in series if column.any()]
    if not scores or max(scores) <= quantile(1 - risk / len(scores), 1):
        return ""
    return (
        f"The innovations lean to one side, by {math.sqrt(max(scores)):.3g} standard errors: "
        "the model lacks a trend, an input or a sensor's offset."
    )


def _outliers(parts: Array, by_own_law: Array | None, nis: float, limit: float) -> Array:
    """Judged against the other residuals, so that a wrong scale alone makes none."""
    is_far = (parts**2 > limit * nis).any(1)
    return np.flatnonzero(is_far if by_own_law is None else is_far & (by_own_law > limit))


def _jumps(outliers: Array, parts: Array) -> str:
    if not len(outliers):
        return ""
    sizes = np.nanmax(abs(parts[outliers]), 1)
    return (
        f"Outliers stand out in {len(outliers)} of the packets, most in packet "
        f"{outliers[sizes.argmax()]} at {sizes.max():.3g} standard deviations: "
        "the data have jumps or bad readings. For bad readings, use gated."
    )


def _variance(parts: Array, outliers: Array, spread: float, risk: float) -> str:
    """By Bartlett's test, for each sensor and each stretch."""
    usable = np.isfinite(parts)
    usable[outliers] = False
    found = []
    for column, places in zip(parts.T, map(np.flatnonzero, usable.T), strict=True):
        count, pieces = len(places), min(_PARTS, len(places) // _FEWEST_IN_PART)
        squares = column[places] ** 2
        for a, b in combinations(np.arange(pieces) * count // max(pieces, 1), 2):
            sizes = np.array([b - a, count - (b - a)])
            means = np.array([squares[a:b].sum(), squares[:a].sum() + squares[b:].sum()]) / sizes
            if means.any():
                means = np.maximum(means / squares.mean(), np.finfo(float).tiny)
                score = -sizes @ np.log(means) / (1 + ((1 / sizes).sum() - 1 / count) / 3)
                found.append((score, means[0] / means[1], places[a], places[b - 1]))
    if not found or max(found)[0] / spread <= quantile(1 - risk / len(found), 1):
        return ""
    _, ratio, first, last = max(found)
    return (
        f"The innovations' variance changes: in packets {first} to {last} it is {ratio:.3g} times "
        "that of the rest. Let Z or Xi vary, or take logarithms if the noise grows with the level."
    )


def _rejections(rejected: Array, readings: Array, risk: float) -> str:
    """Too many in all, or more in a row than chance would put together."""
    cause = "the filter has lost track, or Z or Xi is too small."
    if (count := rejected.sum()) > _MOST_REJECTED * len(readings):
        return f"The gate rejected {count} of {len(readings)} readings: {cause}"
    edges = np.flatnonzero(np.diff(rejected[readings], prepend=False, append=False))
    runs = edges[1::2] - edges[::2]
    if not len(runs) or len(runs) * _REJECTED_AGAIN ** (runs.max() - 1) >= risk:
        return ""
    first = readings[edges[2 * runs.argmax()]]
    return f"The gate rejected {runs.max()} readings in a row, from packet {first}: {cause}"

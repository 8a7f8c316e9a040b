"""Whether a filter's errors are what its model says they should be."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import checks, roundoff
from ..._arrays.desktop.frames import require_aligned
from ..._arrays.desktop.input import numbers
from ..._arrays.errors import KalmanError
from ..._drivers.track import Track
from ...core.chi_square import quantile
from .residuals import Floats, autocorrelations, gated_mean, real_parts, whitened

_LAGS, _READINGS_PER_LAG = 10, 5
_MOST_REJECTED = 0.2


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """What `diagnose` returns. It prints as its `verdict`, which is in plain words.

    | attribute | |
    |---|---|
    | `ok` | whether every test passed |
    | `problems` | those that failed, of "size", "bias", "correlation", "outliers", "rejections" |
    | `residuals` | (T, b): the innovations, decorrelated and of variance 1; NaN where unused |
    | `nis`, `nis_limits` | the mean NIS for each entry of z, about 1, and the range that passes |
    | `autocorrelation` | (lags, b): that of the residuals, from lag 1 |
    | `outliers` | the places of the packets whose residuals stand out from the rest |

    >>> import kalfold as kf
    >>> level = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1)
    >>> diagnose(kf.scan(level, [0, 9, -9, 0], kf.diffuse(1))).problems
    ('size',)
    """

    ok: bool
    problems: tuple[str, ...]
    verdict: str
    residuals: Floats
    nis: float
    nis_limits: tuple[float, float]
    autocorrelation: Floats
    outliers: Floats

    def __repr__(self) -> str:
        return self.verdict


def diagnose(track: Track, *, probability: float = 0.99) -> Diagnosis:
    """Test the innovations of a `scan` for their size, bias, correlation in time and outliers.

    A right model passes all the tests with about this `probability`. Gaps, readings spent on a
    diffuse start and those that a gate rejected are left out.

    >>> import kalfold as kf
    >>> right, wrong = (kf.kalman_linear(Phi=1, Xi=1, A=1, Z=Z) for Z in (8, 2))
    >>> _, z = kf.simulate(right, 500, (0, 1), seed=0)
    >>> diagnose(kf.scan(right, z, (0, 1))).ok, diagnose(kf.scan(wrong, z, (0, 1))).ok
    (True, False)

    See also: `nees`, for when the truth is known.
    """
    probability = float(checks.real_number(probability, "probability"))
    if not 0 < probability < 1:
        raise KalmanError(f"probability must be above 0 and below 1, but is {probability}")
    _require(track, "diagnose", "innovations", "D")
    if track.innovations.ndim != 2:
        raise KalmanError("diagnose takes one series at a time: pass track[s]")
    white, rejected = whitened(track.innovations, track.D), track.rejected
    residuals = np.where(rejected[:, None], np.nan, white)
    if np.isnan(white).all():
        raise KalmanError("diagnose needs readings, but this track has none that was predicted")

    risk, parts = (1 - probability) / 4, real_parts(residuals)
    series = [column[np.isfinite(column)] for column in parts.T]
    count = sum(map(len, series))
    nis = math.fsum(column @ column for column in series) / count if count else math.nan
    low, high = _nis_limits(real_parts(white), rejected, count, risk)
    outliers = _outliers(parts, nis, count, risk)
    findings = {
        "size": _size(nis, low, high),
        "bias": _bias(series, risk),
        "correlation": _correlation(series, risk),
        "outliers": _jumps(outliers, parts),
        "rejections": _rejections(int(rejected.sum()), int((~np.isnan(white)).any(1).sum())),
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
    correlations = [autocorrelations(column[np.isfinite(column)], _LAGS) for column in residuals.T]
    table = np.stack(correlations, 1)
    return Diagnosis(not problems, problems, verdict, residuals, nis, (low, high), table, outliers)


def nees(track: Track, truth: Any) -> Floats:
    """The normalised estimation error squared, `eᴴ P⁻¹ e`, of each of a Track's T estimates: (T,).

    `truth` has the shape of `track.x`. If P is honest, the mean over many runs is n. It is NaN
    where the truth is missing or the estimate is still diffuse.

    >>> import kalfold as kf
    >>> track = kf.scan(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), [2, 4], (0, 1))
    >>> nees(track, [[3], [3]]).round(9)
    array([8., 3.])
    """
    _require(track, "nees", "x", "P")
    if hasattr(truth, "iloc") and track.index is not None:
        require_aligned("nees", [track.index, truth.index])
    truth, n = numbers(truth, "truth"), track.x.shape[-1]
    if truth.shape != track.x.shape and (*truth.shape, 1) != track.x.shape:
        raise KalmanError(f"truth has shape {truth.shape}, but must be {track.x.shape}, as x is")
    errors, P = (truth.reshape(track.x.shape) - track.x).reshape(-1, n), track.P.reshape(-1, n, n)
    total = np.nansum(abs(whitened(errors, P)) ** 2, 1)
    certain = np.diagonal(P, axis1=1, axis2=2) == 0
    wrong = abs(errors) > abs(track.x).reshape(-1, n) * roundoff(P) ** 0.5
    total[(certain & wrong).any(1)] = np.inf
    known = np.isfinite(errors).all(1) & np.isfinite(P).all((1, 2))
    return np.where(known, total, np.nan).reshape(track.x.shape[:-1])


def _require(track: Any, caller: str, *names: str) -> None:
    if not isinstance(track, Track):
        raise KalmanError(f"{caller} takes a Track, but got a {type(track).__name__}")
    if not all(hasattr(track, name) for name in names):
        raise KalmanError(
            f"{caller} needs a Track that holds {' and '.join(names)}: "
            f"make it with scan, and name them in its keep"
        )


def _nis_limits(white: Floats, rejected: Floats, count: int, risk: float) -> tuple[float, float]:
    """The range of the mean NIS. A gate lowers it, and its limit shows in what it rejected."""
    if not count:
        return math.nan, math.nan
    freedoms, squares, expected = (~np.isnan(white)).sum(1), np.nansum(white**2, 1), 0.0
    for freedom in np.unique(freedoms[freedoms > 0]):
        limit = squares[rejected & (freedoms == freedom)].min(initial=np.inf)
        expected += gated_mean(int(freedom), limit) * (~rejected & (freedoms == freedom)).sum()
    low, high = (quantile(p, count) * expected / count**2 for p in (risk / 2, 1 - risk / 2))
    return float(low), float(high)


def _size(nis: float, low: float, high: float) -> str:
    figures = f"the mean NIS is {nis:.3g}, outside {low:.3g} to {high:.3g}"
    if nis > high:
        return f"The innovations are too large ({figures}): Z or Xi is too small."
    if nis < low:
        return f"The innovations are too small ({figures}): Z or Xi is too large."
    return ""


def _bias(series: list[Floats], risk: float) -> str:
    scores = [column.sum() ** 2 / (column @ column) for column in series if column.any()]
    if not scores or max(scores) <= quantile(1 - risk / len(scores), 1):
        return ""
    return (
        f"The innovations lean to one side, by {math.sqrt(max(scores)):.3g} standard errors: "
        "the model lacks a trend, an input or a sensor's offset."
    )


def _correlation(series: list[Floats], risk: float) -> str:
    """The Ljung-Box test, pooled over the sensors."""
    statistic, freedom = 0.0, 0
    strongest: tuple[Any, ...] = (0, 0, 0)
    for column in series:
        count = len(column)
        lags = np.arange(1, min(_LAGS, count // _READINGS_PER_LAG) + 1)
        correlations = autocorrelations(column, len(lags))
        terms = count * (count + 2) * correlations**2 / (count - lags)
        statistic, freedom = statistic + terms.sum(), freedom + len(lags)
        strongest = max([strongest, *zip(terms, correlations, lags, strict=True)])
    if not freedom or statistic <= quantile(1 - risk, freedom):
        return ""
    _, value, lag = strongest
    cause = "the filter lags, so Xi is too small for Z" if value > 0 else "Xi is too large for Z"
    cause = f"{cause}, or " if lag == 1 else ""
    return (
        f"The innovations are correlated in time ({value:+.2f} at lag {lag}): "
        f"{cause}the model lacks a pattern that the data have."
    )


def _outliers(parts: Floats, nis: float, count: int, risk: float) -> Floats:
    """Judged against the other residuals, so that a wrong scale alone makes none."""
    limit = quantile(1 - risk / count, 1) * nis if count else 0
    return np.flatnonzero((parts**2 > limit).any(1))


def _jumps(outliers: Floats, parts: Floats) -> str:
    if not len(outliers):
        return ""
    sizes = np.nanmax(abs(parts[outliers]), 1)
    return (
        f"Outliers stand out in {len(outliers)} of the packets, most in packet "
        f"{outliers[sizes.argmax()]} at {sizes.max():.3g} standard deviations: "
        "the data have jumps or bad readings. For bad readings, use gated."
    )


def _rejections(rejected: int, readings: int) -> str:
    if rejected <= _MOST_REJECTED * readings:
        return ""
    return (
        f"The gate rejected {rejected} of {readings} readings: "
        "the filter has lost track, or Z or Xi is too small."
    )

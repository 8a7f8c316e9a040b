"""Whether residuals follow their neighbours, or repeat after a season."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ...core.chi_square import quantile

USUAL_LAGS = 10
_READINGS_PER_LAG, _FEWEST_PAIRS = 5, 8
# Residuals count for no more than this many sigmas, or two outliers would pass for a season.
_REACH = 3.5
_NEAR = 0.7  # the share of a peak that another must reach to count as its like


def _lagged(early: Array, late: Array, lags: int) -> Array:
    """The sums of `conj(early[t]) * late[t + lag]`, for lags from 1."""
    size = 2 << ((len(early) + lags) // 2).bit_length()
    if np.iscomplexobj(early):
        return np.fft.ifft(np.fft.fft(early, size).conj() * np.fft.fft(late, size))[1 : lags + 1]
    return np.fft.irfft(np.fft.rfft(early, size).conj() * np.fft.rfft(late, size))[1 : lags + 1]


def _paired(series: Array, lags: int) -> tuple[Array, Array, Array]:
    """The series with 0 in its gaps, which so keep their places; 1 outside them; pairs by lag."""
    present = np.isfinite(series) * 1.0
    filled = np.where(present, series, 0) * np.float64(1)
    return filled, present, _lagged(present, present, lags).round()


def autocorrelations(series: Array, lags: int) -> Array:
    """The correlations about 0 of a series (T,) with itself 1 to `lags` steps on.

    Without gaps it is the usual estimate. Each lag makes up for the pairs that gaps took from it.
    """
    filled, present, pairs = _paired(series, lags)
    if not filled.any():
        return np.zeros(lags)
    span = np.ptp(np.flatnonzero(present)) + 1
    whole = (span - np.arange(1, lags + 1)) * present.sum() / span
    sums = np.where(pairs > 0, _lagged(filled, filled, lags) * whole / pairs.clip(1), 0)
    return np.asarray(sums / np.vdot(filled, filled).real)


def _by_lag(series: Array, lags: int) -> tuple[Array, Array]:
    """Each lag's correlation over its own pairs, and its chi-square score; 0 if they are few."""
    filled, present, pairs = _paired(series, lags)
    size = (filled @ filled / max(present.sum(), 1)) ** 0.5 or 1
    filled = (filled / size).clip(-_REACH, _REACH)
    squares = _lagged(filled**2, present, lags) * _lagged(present, filled**2, lags)
    squares = np.where((pairs >= _FEWEST_PAIRS) & (squares > 1e-6), squares, np.inf)
    cosines = _lagged(filled, filled, lags) / np.sqrt(squares)
    return cosines, -(pairs - 1.5).clip(0) * np.log((1 - cosines**2).clip(1e-12))


def _ljung_box(series: Array, lags: int) -> Array:
    """Its terms, over the readings in their order, so that a sparse sensor has neighbours too."""
    readings = series[np.isfinite(series)]
    count = len(readings)
    lags = min(lags, count // _READINGS_PER_LAG)
    weights: Array = count * (count + 2) / (count - 1 - np.arange(lags))
    return np.asarray(weights * autocorrelations(readings, lags) ** 2)


def _season(cosines: Array, significant: Array) -> int:
    """The lag of the first peak that stands out from the lags before and comes near the highest."""
    before = np.append(np.inf, cosines[:-1].cumsum() / np.arange(1, len(cosines)))
    peaks = np.where(significant & (before < cosines / 4), cosines, 0)
    if peaks.max() <= 0:
        return 0
    first = int(np.argmax(peaks >= _NEAR * peaks.max())) + 1
    lag = first + int(peaks[first - 1 : first * 3 // 2].argmax())
    # Noise may have hidden a weak season's first peaks, but its others then stand between these.
    near = cosines[: 4 * lag] - cosines[: 4 * lag].mean()
    enough = near[lag - 1 :: lag].mean() * _NEAR
    lags = np.arange(1, len(near) + 1)
    for part in range(2, lag):
        if lag % part == 0 and near[(lags % part == 0) & (lags % lag > 0)].mean() > enough:
            return part
    return lag


def correlation(parts: Array, lags: int | None, risk: float) -> tuple[str, int]:
    """A finding about real residuals (T, b) and its lag, or "" and 0.

    Half of the risk goes to the first lags together, and half to all lags one by one.
    """
    terms = np.concatenate([_ljung_box(series, lags or USUAL_LAGS) for series in parts.T])
    if not len(terms):
        return "", 0
    found = [_by_lag(series, lags or len(parts) // 2) for series in parts.T]
    cosines, scores = max(found, key=lambda one: one[1].max())
    limit = quantile(1 - risk / 2 / max(1, sum(np.count_nonzero(one[1]) for one in found)), 1)
    lag = int(scores.argmax()) + 1
    if scores.max() <= limit:
        if terms.sum() <= quantile(1 - risk / 2, len(terms)):
            return "", 0
        cosines, scores = max(found, key=lambda one: one[1][: lags or USUAL_LAGS].max())
        lag = int(scores[: lags or USUAL_LAGS].argmax()) + 1
    cause = "the model lacks a pattern that the data have"
    if season := _season(cosines, scores > limit):
        lag, cause = season, f"the model lacks a season or cycle of about {season} steps"
    elif lag == 1:
        slow = "the filter lags, so Xi is too small" if cosines[0] > 0 else "Xi is too large"
        cause = f"{slow} for Z, or {cause}"
    where = f" ({cosines[lag - 1]:+.2f} at lag {lag})" if scores.any() else ""
    return f"The innovations are correlated in time{where}: {cause}.", lag

"""Choose an ARIMA's orders as Hyndman and Khandakar (2008) do: tests, then a stepwise search."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...._arrays import Array
from ..precision import Minimum
from .likelihood import differenced
from .maxima import Counts, Maxima, terms_at

_KPSS = 0.463  # the 5% point of the test of Kwiatkowski, Phillips, Schmidt and Shin
# These are the defaults of R's auto.arima.
_STRENGTH, _MOST_D, _MOST, _NEAREST_ROOT = 0.64, 2, (5, 5, 2, 2), 1.01
_FIRST = (0, 0, 0, 0), (1, 0, 1, 0), (0, 1, 0, 1), (2, 2, 1, 1)
_MOVES = [
    side * np.array(move)
    for move in [(0, 0, 1, 0), (0, 0, 0, 1), (0, 0, 1, 1), (0, 0, 1, -1)]
    + [(1, 0, 0, 0), (0, 1, 0, 0), (1, 1, 0, 0), (1, -1, 0, 0)]
    for side in (-1, 1)
]
_READINGS_PER_TERM = 5
_YEARS = 5  # a season's pattern is a weighted mean over this many periods to each side


def seasonal_differences(y: Array, period: int) -> int:
    """1 if a pattern that slowly changes explains most of what a moving average leaves."""
    if period < 2 or len(y) < 2 * period + 2:
        return 0
    weights = np.convolve(np.ones(period), [1] if period % 2 else [0.5, 0.5]) / period
    present = ~np.isnan(y)
    filled = np.interp(np.arange(len(y)), np.flatnonzero(present), y[present])
    rest = y[period // 2 : -(period // 2)] - np.convolve(filled, weights, "valid")
    if (~np.isnan(rest)).sum() < period + 2 or _is_constant(rest[~np.isnan(rest)], y):
        return 0
    table = np.append(rest, np.full(-len(rest) % period, np.nan)).reshape(-1, period)
    seen = ~np.isnan(table)

    def smoothed(columns: Array, window: Array) -> Array:
        return np.apply_along_axis(np.convolve, 0, columns, window)[_YEARS:-_YEARS][seen]

    window = (1 - abs(np.arange(-_YEARS, _YEARS + 1) / (_YEARS + 1)) ** 3) ** 3
    total = smoothed(seen * 1.0, window)
    noise = table[seen] - smoothed(np.nan_to_num(table), window) / total
    # The share of white noise that would be left, which is 0.8 in a long series.
    left = np.mean(1 - 2 / total + smoothed(seen * 1.0, window**2) / total**2)
    return int(1 - noise.var() * max(0.8 / left, 1) / table[seen].var() > _STRENGTH)


def differences(y: Array) -> int:
    """How many it takes until the KPSS test finds the series stationary."""
    for d in range(_MOST_D):
        w = differenced(y, [1] * d)
        if len(w := w[~np.isnan(w)]) < 4 or _is_constant(w, y):
            return d + bool(d and len(w) >= 4 and not _is_constant(np.r_[w, 0], y))  # a line
        w, lags = (w - w.mean()) / w.std(), int(3 * math.sqrt(len(w)) / 13)
        spread = w @ w + 2 * sum((1 - k / (lags + 1)) * w[k:] @ w[:-k] for k in range(1, lags + 1))
        if (w.cumsum() ** 2).sum() <= _KPSS * len(w) * spread:
            return d
    return _MOST_D


def _is_constant(series: Array, source: Array) -> bool:
    return bool(np.ptp(series) <= 1e-12 * np.nanmax(abs(source)))


def stepwise(
    maxima: Maxima, given: Sequence[int | None], fits: Callable[[Counts], bool]
) -> tuple[Minimum, dict[Counts, float]]:
    """The best maximum; and the AIC of each order tried, but for a constant, with the best first.

    The counts that are `given` stay. An order is tried only if it `fits`.
    """
    free, count = np.array([n is None for n in given]), maxima.likelihood.count
    least = np.array([n or 0 for n in given])
    most = np.where(free, _MOST, least)
    most[2:] = np.where(
        free[2:], np.minimum(most[2:], count // maxima.likelihood.period // 2), most[2:]
    )
    scores: dict[Counts, float] = {}
    maxima_found: dict[Counts, Minimum] = {}

    def score(counts: Counts, is_thorough: bool = False) -> float:
        found = maxima.quick(counts)
        found = maxima.also_from(counts, found.at[0]) if is_thorough else found
        terms = terms_at(found.at[0], counts)
        roots = [
            np.roots([1, *(part if k % 2 else -part)]) for k, part in enumerate(terms) if free[k]
        ]
        # Such a root says that the differencing is wrong, or that two factors nearly cancel.
        is_on_edge = np.abs(np.concatenate(roots)).max(initial=0) > 1 / _NEAREST_ROOT
        maxima_found[counts] = found
        scores[counts] = math.inf if is_on_edge else 2 * float(found.cost[0] + sum(counts))
        return scores[counts]

    def improves(wanted: Array | Counts) -> bool:
        counts: Counts = tuple(np.clip(wanted, least, most).tolist())
        is_large = (sum(counts) - least.sum()) * _READINGS_PER_TERM > count
        if counts in scores or (scores and (is_large or not fits(counts))):
            return False
        return min(scores.values(), default=math.inf) > score(counts)

    def best() -> Counts:
        return min(scores, key=scores.__getitem__)

    for counts in _FIRST[: 1 if maxima.likelihood.is_exact else None]:
        improves(counts)
    while not maxima.likelihood.is_exact and any(improves(best() + move) for move in _MOVES):
        pass
    checked = set()
    while (counts := best()) not in checked:
        checked.add(counts)
        score(counts, is_thorough=True)
    return maxima_found[counts], dict(sorted(scores.items(), key=lambda item: item[1]))

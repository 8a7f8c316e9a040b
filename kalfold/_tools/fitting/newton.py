"""Newton's method, which ends every search and says whether that is a minimum."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._arrays import Array
from ..._drivers.results.fields import diagonal
from .line import NEARLY, SETTLED, Searches
from .precision import Minimum
from .quadratic import WIDEST, Quadratic, Slope, inverted

_STEPS, LONGEST = 80, 16.0
_LENGTHS = np.array([1, 1 / 512, 1 / 64, 1 / 8, 1 / 2, 2, 4])[:, None]
_WHOLE, _SHORTER, _LONGER = slice(1), slice(1, 5), slice(5, None)
_SAME_PLACE = 0.03


def minimise(
    searches: Searches,
    slope: Slope | None = None,
    stride: float | Array = LONGEST,
    rivals: bool = False,
    ended: Callable[[int], object] = int,
) -> Minimum:
    """Take the searches to their ends. No step moves a coordinate by more than `stride`.

    Derivatives are differences, unless a lone search has an exact `slope`. If they are `rivals`
    they have one cost, and those that cannot win are given up. `ended` is told how many converge.
    """
    at, cost, widths = searches.at, searches.cost, np.full(searches.at.shape, WIDEST)
    found, s = Minimum.none(at)._replace(at=at, cost=cost), np.flatnonzero(cost < np.inf)
    for turn in range(_STEPS):
        if not len(s):
            break
        here, before = cost[s], widths[s]
        if slope is None:
            shape = Quadratic.of_costs(lambda offsets: searches.near(s, offsets), here, before)  # noqa: B023
        else:
            shape = Quadratic.of_slopes(lambda offset: slope(at[0] + offset), here, before[0])
        # A narrower difference would be lost in the coordinate's own round-off.
        widths[s] = np.maximum(shape.next_widths, np.spacing(abs(at[s])) * (3e5 if slope else 100))
        if not shape.finite.all():
            shape.gradient[~shape.finite], shape.hessian[~shape.finite] = 0, np.eye(at.shape[1])
        step, promise = shape.newton()
        if (far := promise >= SETTLED).any():
            _step(searches, s[far], step[far], promise[far], stride)
        is_sharp, gain = shape.sharp & shape.finite, here - cost[s]
        is_resized = (abs(np.log2(widths[s] / before)) > 1).any(1)
        goes_on = (gain > SETTLED / 10) | (~is_sharp & is_resized)
        goes_on &= shape.finite | (widths[s].min(1) > 1e-6)
        if rivals and len(at) > 1:
            apart = abs(np.tanh(at[s, None]) - np.tanh(at)).max(2)
            is_beaten = ((apart < _SAME_PLACE) & (cost < cost[s, None])).any(1)
            is_beaten |= (turn > 1) & (cost[s] - 20 * (promise + gain) > cost.min())
            goes_on, is_sharp = goes_on & ~is_beaten, is_sharp & (cost[s] <= cost.min() + NEARLY)
        if (near_end := ~goes_on & is_sharp & (promise < NEARLY)).any():
            _finish(searches, s[near_end], shape.hessian[near_end], found)
            goes_on[near_end] = ~found.converged[s[near_end]]
            ended(int((near_end & ~goes_on).sum()))
            last = near_end & ~goes_on & ~far  # whose gain is too small to check
            at[s[last]] += np.where(abs(step[last]) < before[last], step[last], 0)
        s = s[goes_on]
    return found


def _step(searches: Searches, s: Array, step: Array, promise: Array, stride: float | Array) -> None:
    """Take the best length of each step. The whole will do if it gains about what it promised."""
    offsets, before = step[:, None] * _LENGTHS, searches.cost[s]
    offsets /= np.maximum((abs(offsets) / stride).max(2, keepdims=True), 1)
    if searches.width >= len(_LENGTHS):
        searches.move(s, offsets)
        return
    offsets -= searches.move(s, offsets[:, _WHOLE])[:, None]
    share = (before - searches.cost[s]) / promise
    for some, lengths in (share < 0.5, _SHORTER), (share > 1.15, _LONGER):
        if some.any():
            searches.move(s[some], offsets[some, lengths])


def _finish(searches: Searches, s: Array, hessian: Array, found: Minimum) -> None:
    """Look along plateaus and down saddles. A search that gains nothing there has converged."""
    (_, k), before = searches.at.shape, searches.cost[s]
    sides, weak = np.zeros((len(s), k, 2), bool), diagonal(hessian) < 1
    for axis in np.flatnonzero(weak.any(0)):
        sides[weak[:, axis], axis] = searches.along(s[weak[:, axis]], np.eye(k)[axis])
    held = sides[..., 0] | sides[..., 1]
    is_crossed = held[:, None] | held[..., None]
    inverse, loose, way = inverted(np.where(is_crossed, np.eye(k), hessian))
    if way is not None:
        rows = np.asarray(way.any(1))
        searches.move(s[rows], way[rows, None] * [[1], [-1]])
    found.covariance[s], found.loose[s] = inverse * ~is_crossed, loose | sides.all(2)
    found.sides[s], found.converged[s] = sides @ [-1, 1], before - searches.cost[s] < 10 * SETTLED

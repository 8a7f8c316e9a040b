"""Newton's method for many small searches side by side.

It suits a cost that takes many points in one call for little more than the price of one. So its
derivatives are differences, and it tries all lengths of a step at once.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..._arrays import Array
from ..._drivers.results.fields import diagonal
from .line import NEARLY, SETTLED, negligible
from .precision import Minimum
from .quadratic import WIDEST, Quadratic

# From the places (s,) of some searches and K points (s, K, k) for each, to their costs (s, K).
Costs: TypeAlias = Callable[[Array, Array], Array]

_STEPS = 80
_LENGTHS = np.array([1, 1 / 64, 1 / 8, 1 / 2, 2, 4])[:, None]
# How far to look along a coordinate that may lie on a plateau. Those from 4 on must be level.
_PROBES = np.array([1, 2, 3, 4, 6, 8, 11, 14, 18, 22, 27, 32.0])
_SAME_PLACE = 0.03


def minimise(
    costs: Costs,
    starts: Array,
    stride: float = 16,
    rivals: bool = False,
    ended: Callable[[int], object] = int,
) -> Minimum:
    """A search from each start (S, k). No step moves a coordinate by more than `stride`.

    If they are `rivals` they have one cost, and those that cannot win are given up. `ended` is
    told how many have converged.
    """
    found, s = Minimum.none(starts), np.arange(len(starts))
    at, cost, widths = found.at, found.cost, np.full(starts.shape, WIDEST)
    cost[:] = costs(s, at[:, None])[:, 0]
    s = s[np.isfinite(cost)]

    def near(s: Array) -> Callable[[Array], Array]:
        return lambda offsets: costs(s, at[s, None] + offsets)

    def move(s: Array, offsets: Array, values: Array) -> Array:
        """Go to the best of the points, and give the gain."""
        best = np.arange(len(s)), values.argmin(1)
        gain = np.maximum(cost[s] - values[best], 0)
        at[s] += offsets[best] * (gain > 0)[:, None]
        cost[s] = np.minimum(cost[s], values[best])
        return np.asarray(gain)

    def finish(s: Array, shape: Quadratic) -> Array:
        """Look along plateaus and down saddles. It gives the searches that found more to gain."""
        gain, sides = np.zeros(len(s)), np.zeros((2, *at[s].shape), bool)
        for axis in np.flatnonzero((weak := diagonal(shape.hessian) < 1).any(0)):
            some = s[rows := weak[:, axis]]
            offsets = np.r_[-_PROBES, _PROBES][:, None] * np.eye(at.shape[1])[axis]
            values = near(some)(offsets)
            rises = (values - cost[some, None]).reshape(len(some), 2, -1)
            is_level = rises <= negligible(cost[some, None, None])
            is_plateau = is_level[..., :4].all(2) & (is_level | np.isinf(rises)).all(2)
            sides[:, rows, axis] = is_plateau.T
            values[values > cost[some, None] - 10 * SETTLED] = np.inf
            gain[rows] += move(some, np.broadcast_to(offsets, (len(some), *offsets.shape)), values)
        shape.holding(held := sides[0] | sides[1])
        if (rows := np.asarray((way := shape.off_saddle()).any(1))).any():
            offsets = way[rows, None] * [[1], [-1]]
            gain[rows] += move(s[rows], offsets, near(s[rows])(offsets))
        found.covariance[s], found.loose[s] = shape.inverse()
        found.covariance[s] *= ~held[:, None] & ~held[..., None]
        found.sides[s], found.converged[s] = sides[1] * 1 - sides[0], gain == 0
        found.loose[s] |= sides.all(0)
        ended(int((gain == 0).sum()))
        return np.asarray(gain > 0)

    for turn in range(_STEPS):
        if not len(s):
            break
        shape = Quadratic.of_costs(near(s), cost[s], widths[s])
        before, widths[s] = widths[s], np.maximum(shape.next_widths, 100 * np.spacing(abs(at[s])))
        if not shape.finite.all():
            shape.holding(np.broadcast_to(~shape.finite[:, None], before.shape))
        step, promise = shape.newton()
        is_sharp, gain = shape.sharp & shape.finite, np.zeros(len(s))
        if (far := promise >= SETTLED).any():
            offsets = step[far, None] * _LENGTHS
            offsets /= np.maximum(abs(offsets).max(2, keepdims=True) / stride, 1)
            gain[far] = move(s[far], offsets, near(s[far])(offsets))
        goes_on = (gain > SETTLED / 10) | (~is_sharp & (widths[s] != before).any(1))
        goes_on &= shape.finite | (widths[s].min(1) > 1e-6)
        if rivals and len(at) > 1:
            apart = abs(np.tanh(at[s, None]) - np.tanh(at)).max(2)
            is_beaten = ((apart < _SAME_PLACE) & (cost < cost[s, None])).any(1)
            is_beaten |= (turn > 1) & (cost[s] - 20 * (promise + gain) > cost.min())
            goes_on, is_sharp = goes_on & ~is_beaten, is_sharp & (cost[s] <= cost.min() + NEARLY)
        if (near_end := ~goes_on & is_sharp & (promise < NEARLY)).any():
            parts = shape.gradient, shape.hessian, cost[s], before
            goes_on[near_end] = finish(s[near_end], Quadratic(*[part[near_end] for part in parts]))
            last = near_end & ~goes_on & ~far  # whose gain is too small to check
            at[s[last]] += np.where(abs(step[last]) < WIDEST, step[last], 0)
        s = s[goes_on]
    return found

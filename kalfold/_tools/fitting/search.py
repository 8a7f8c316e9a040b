"""Find one least cost in few evaluations, from however far away.

A line search finds the right decades, BFGS goes most of the way, and Newton's method finishes.
scipy's simplex takes over wherever the cost is too rough for derivatives.
"""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.extras import needed
from .descent import Cost, descend
from .line import SETTLED, Searches, negligible
from .newton import minimise
from .parameters import Parameters
from .precision import Minimum, Precision
from .quadratic import Slope
from .scales import Polynomial

_ROUNDS, _SMOOTH_ROUNDS = 12, 3
# With up to this many coordinates, a Hessian takes hardly more costs than a gradient does.
_FEW = 3
MOST_FOR_SIMPLEX = 10
_INSIDE = 1.5  # the coordinate of a partial autocorrelation of 0.9


def lone(cost: Cost, start: Array) -> Searches:
    return Searches(lambda _, at: np.array([[*map(cost, points)] for points in at]), start[None])


def search(
    cost: Cost, slope: Slope | None, first: Array, parameters: Parameters, is_near: bool
) -> Minimum:
    """A search from `first`; and others, while the best has stranded or lies on a unit root."""
    together, (lags, averages, none) = parameters.together, np.zeros((3, len(first)), bool)
    for _, scale, coordinates, _ in parameters.blocks:
        if isinstance(scale, Polynomial):
            lags[coordinates], averages[coordinates] = True, scale.sign < 0

    def is_determined(found: Minimum) -> bool:
        return not Precision(parameters, found).doubts[0]

    def better(found: Minimum, start: Array, later: Array = none) -> Minimum:
        other = _from(cost, slope, start, together, later)
        allowance = negligible(found.cost) * (is_determined(other) and not is_determined(found))
        return other if other.cost < found.cost + np.nan_to_num(allowance) else found

    found = _from(cost, slope, first, together, none)
    if is_near:
        return found
    neutral = np.where(parameters.positive, parameters.nudges, first)
    if not np.allclose(neutral, first) and not is_determined(found):
        found = better(found, neutral)
    if lags.any() and (found.sides[0, lags].any() or not is_determined(found)):
        found = better(found, np.where(lags, found.at[0].clip(-_INSIDE, _INSIDE), found.at[0]))
        if 0 < averages.sum() < lags.sum():  # the autoregression alone has one maximum
            found = better(found, first, averages)
    return found


def _from(cost: Cost, slope: Slope | None, start: Array, together: Array, later: Array) -> Minimum:
    """`together` marks the coordinates that a change in the data's unit would move alike.

    Those marked `later` stay as they are until the others have gone most of the way.
    """
    one, axes = lone(cost, start), np.eye(len(start))
    if together.any():
        one.along(one.every, together)
    for axis in axes:
        if one.cost == np.inf:
            one.along(one.every, axis)
    if one.cost < np.inf and later.any():
        _descend(one, cost, slope, ~later)
    for turn in range(_ROUNDS if one.cost < np.inf else 0):
        mark = one.cost - negligible(one.cost)
        _descend(one, cost, slope, np.ones(len(start), bool))
        if (found := minimise(one, slope)).converged:
            return found
        free = axes[[not one.along(one.every, axis).any() for axis in axes]]
        if turn >= _SMOOTH_ROUNDS or not one.cost < mark:
            if slope or not 0 < len(free) <= MOST_FOR_SIMPLEX:
                break  # after a slope, the filter's own likelihood holds in more places
            _simplex(one, cost, free)
            if not one.cost < mark:
                break
    return Minimum.none(one.at)._replace(cost=one.cost)


def _descend(one: Searches, cost: Cost, slope: Slope | None, free: Array) -> None:
    """Go most of the way. A coordinate that slides onto a plateau is left there."""

    def nearby(offset: Array) -> float:
        return cost(one.at[0] + offset @ axes)

    def its_slope(offset: Array) -> Array:
        if slope:
            return slope(one.at[0] + offset @ axes)[free]
        steps = np.eye(len(axes)) * 1e-5
        return np.array([(nearby(offset + h) - nearby(offset - h)) / 2e-5 for h in steps])

    for _ in range(_ROUNDS + len(free)):
        if len(axes := np.eye(len(free))[free]) <= (0 if slope else _FEW):
            break
        offset, sliding = descend(nearby, its_slope, len(axes))
        one.move(one.every, (offset @ axes)[None, None])
        if not sliding.any():
            break
        for axis in axes[sliding]:
            free = free & ~((axis > 0) & one.along(one.every, axis).any())


def _simplex(one: Searches, cost: Cost, axes: Array) -> None:
    corners = np.eye(len(axes) + 1, len(axes), -1) / 2
    options = {"initial_simplex": corners, "xatol": 1e-4, "fatol": SETTLED}
    found = needed("scipy.optimize", "fit, on so rough a likelihood,").minimize(
        lambda x: cost(one.at[0] + x @ axes), corners[0], method="Nelder-Mead", options=options
    )
    one.move(one.every, (found.x @ axes)[None, None])

"""Find the least cost in few evaluations, from however far away, and know whether it was found.

Line searches find the right decades and leave plateaus, Newton's method finishes, and scipy's
simplex takes over wherever the cost is too rough for derivatives.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..._arrays.desktop.extras import needed
from .line import negligible, search_line
from .quadratic import WIDEST, Quadratic, Vector
from .scales import NUDGE

_ROUNDS, _NEWTON_STEPS = 40, 8
# Gains in log-likelihood: one not worth another step, and one that round-off may put out of reach.
_SETTLED, _NEARLY = 1e-6, 1e-3
# A step that changes the curvature, and so the standard errors, by well under 1%.
_SHORT = 0.003


def minimum(cost: Callable[[Vector], float], start: Iterable[float], together: Vector) -> Search:
    """A search from `start`. If that strands, a second has the `together` coordinates alike."""
    given = np.array(start, float)
    search = Search(cost, given).run(together)
    neutral = np.where(together, NUDGE * np.arange(1, len(given) + 1), given)
    if search.is_determined() or np.allclose(neutral, given):
        return search
    second = Search(cost, neutral).run(together)
    allowance = negligible(search.cost) if second.is_determined() else 0
    return second if second.cost < search.cost + allowance else search


class Search:
    """The best point so far is `at`, with its `cost`, which is infinite where there is none.

    `level` maps each coordinate on a plateau to the sides that stay level. `variances` is the
    diagonal of the inverse Hessian: NaN if one side is level, infinite if both are, and NaN
    throughout unless `settled`.
    """

    def __init__(self, cost: Callable[[Vector], float], start: Iterable[float]) -> None:
        self._minimize = needed("scipy.optimize", "fit").minimize
        self._cost, self.at = cost, np.array(start, float)
        self.cost, self.settled = cost(self.at), False
        self.level: dict[int, tuple[int, ...]] = {}
        self.variances = np.full(len(self.at), np.nan)
        self._widths, self._axes = np.full(len(self.at), WIDEST), np.eye(len(self.at))

    def run(self, together: Vector) -> Search:
        """`together` marks the coordinates that a change in the data's unit would move alike."""
        if together.any():
            self._along(together)
        for axis in self._axes:
            if math.isinf(self.cost):
                self._along(axis)
        for _ in range(_ROUNDS if math.isfinite(self.cost) else 0):
            first, free = self.cost, [i for i in range(len(self.at)) if i not in self.level]
            shape, plateaus, before = self._newton(free), set(self.level), self.cost
            firm: Any = [] if shape is None else np.compress(shape.hessian.diagonal() > 1, free)
            self._across(i for i in range(len(self.at)) if i not in firm)
            if self._gained(before) or set(self.level) != plateaus:
                continue
            if shape is not None:
                self.settled, self.variances[free] = True, shape.variances()
                self.variances[[i for i, sides in self.level.items() if len(sides) > 1]] = np.inf
                break
            if not self._gained(first):
                self._simplex(free)
                if not self._gained(first):
                    break
        return self

    def is_determined(self) -> bool:
        return self.settled and not np.isinf(self.variances).any()

    def _gained(self, before: float) -> bool:
        return self.cost < before - negligible(before)

    def _try(self, place: Vector) -> bool:
        """Move there if it is better."""
        cost = self._cost(place)
        if cost >= self.cost:
            return False
        self.at, self.cost = place, cost
        return True

    def _along(self, direction: Vector) -> tuple[int, ...]:
        line = search_line(lambda distance: self._cost(self.at + distance * direction), self.cost)
        self.at, self.cost = self.at + line.distance * direction, line.cost
        return line.level_sides

    def _across(self, coordinates: Iterable[int]) -> None:
        self.level = {i: sides for i in coordinates if (sides := self._along(self._axes[i]))}

    def _nearby(self, free: list[int]) -> Callable[[Vector], float]:
        return lambda offset: self._cost(self.at + offset @ self._axes[free])

    def _newton(self, free: list[int]) -> Quadratic | None:
        """The cost's shape at the minimum over the free coordinates, if a few steps reach it."""
        for _ in range(_NEWTON_STEPS):
            shape = Quadratic(self._nearby(free), self.cost, self._widths[free])
            self._widths[free] = shape.next_widths
            if not shape.finite:
                continue
            step, promise = shape.newton()
            step = step @ self._axes[free]
            if promise < _SETTLED and shape.sharp:
                self._try(self.at + step)
                return shape
            before = self.cost
            if not self._descend(step, promise) and shape.sharp:
                return shape if promise < _NEARLY else None
            # A short step that gains just what it promised has reached the bottom of a bowl.
            kept = abs(before - self.cost - promise) < min(promise / 20, _NEARLY)
            if kept and abs(step).max() < _SHORT and shape.sharp and shape.is_bowl():
                return shape
        return None

    def _descend(self, step: Vector, promise: float) -> bool:
        origin, before = self.at, self.cost
        if not self._try(origin + step):
            return any(self._try(origin + step / 4**k) for k in range(1, 7))
        if before - self.cost > 1.15 * promise:  # the cost flattens more slowly than a parabola
            all(self._try(origin + step * 2**k) for k in range(1, 5))
        return True

    def _simplex(self, free: list[int]) -> None:
        corners = np.eye(len(free) + 1, len(free), -1) / 2
        options = {"initial_simplex": corners, "xatol": 1e-4, "fatol": _SETTLED}
        found = self._minimize(
            self._nearby(free), corners[0], method="Nelder-Mead", options=options
        )
        self._try(self.at + found.x @ self._axes[free])

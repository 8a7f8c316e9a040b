"""Find the least cost in few evaluations, from however far away, and know whether it was found.

Line searches find the right decades and leave plateaus, BFGS goes most of the way, and Newton's
method finishes. scipy's simplex takes over wherever the cost is too rough for derivatives.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.extras import needed
from .descent import Cost, Slope, descend
from .line import NEARLY, SETTLED, negligible, search_line
from .precision import Minimum
from .quadratic import WIDEST, Quadratic

_ROUNDS, _SMOOTH_ROUNDS, _NEWTON_STEPS = 12, 3, 8
# A step that changes the curvature, and so the standard errors, by well under 1%.
_SHORT = 0.003
# With up to this many coordinates, a Hessian takes hardly more costs than a gradient does.
_FEW = 3
MOST_FOR_SIMPLEX = 10


class Search:
    """The best point so far is `at`, with its `cost`, which is infinite where there is none.

    `slope` is the exact gradient, if there is one. `level` maps each coordinate on a plateau to
    the sides that stay level. Once it has `converged`, `covariance` is the inverse Hessian of the
    others, and `loose` marks those that the cost does not determine.
    """

    def __init__(self, cost: Cost, slope: Slope | None, start: Array) -> None:
        self._cost, self._slope, self.at = cost, slope, start
        self.cost, self.converged = cost(start), False
        self.level: dict[int, tuple[int, ...]] = {}
        self._widths, self._axes = np.full(len(start), WIDEST), np.eye(len(start))
        self.covariance, self.loose = self._axes * 0, np.zeros(len(start), bool)

    def run(self, together: Array, later: Iterable[int] = ()) -> Search:
        """`together` marks the coordinates that a change in the data's unit would move alike.

        Those in `later` stay as they are until the others have gone most of the way.
        """
        if together.any():
            self._along(together)
        for axis in self._axes:
            if math.isinf(self.cost):
                self._along(axis)
        if math.isfinite(self.cost) and (held := dict.fromkeys(later, ())):
            self.level |= held
            self._descend()
            self.level = {}
        for turn in range(_ROUNDS if math.isfinite(self.cost) else 0):
            first, free = self.cost, self._descend()
            shape, plateaus, before = self._newton(free), set(self.level), self.cost
            firm = [] if shape is None else np.array(free)[shape.hessian.diagonal() > 1].tolist()
            self.level = self._across(i for i in range(len(self.at)) if i not in firm)
            if shape is not None and (way := shape.off_saddle()).any():
                any(self._try(self.at + side * way @ self._axes[free]) for side in (1, -1))
            if shape is not None:
                if self._gained(before) or set(self.level) != plateaus:
                    continue
                self.covariance[np.ix_(free, free)], self.loose[free] = shape.inverse()
                self.loose[[i for i, sides in self.level.items() if len(sides) > 1]] = True
                self.converged = True
                break
            if turn >= _SMOOTH_ROUNDS or not self._gained(first):
                if self._slope and len(free) <= MOST_FOR_SIMPLEX:
                    break  # the filter's own likelihood holds in more places, and takes over
                self._simplex(free)
                if not self._gained(first) and set(self.level) == plateaus:
                    break
        return self

    def minimum(self) -> Minimum:
        sides = [sum(self.level.get(i, ())) for i in range(len(self.at))]
        fields = self.at, self.cost, self.converged, sides, self.loose, self.covariance
        return Minimum(*[np.asarray(field)[None] for field in fields])

    def _descend(self) -> list[int]:
        """Go most of the way, and give the coordinates that are not on a plateau."""
        for _ in range(_ROUNDS + len(self.at)):
            free = [i for i in range(len(self.at)) if i not in self.level]
            if len(free) <= (0 if self._slope else _FEW):
                break
            offset, sliding = descend(*self._nearby(free), len(free))
            self._try(self.at + offset @ self._axes[free])
            if not sliding.any():
                break
            self.level |= self._across(np.array(free)[sliding].tolist())
        return [i for i in range(len(self.at)) if i not in self.level]

    def _gained(self, before: float) -> bool:
        return self.cost < before - negligible(before)

    def _try(self, place: Array) -> bool:
        """Move there if it is better."""
        cost = self._cost(place)
        if cost >= self.cost:
            return False
        self.at, self.cost = place, cost
        return True

    def _along(self, direction: Array) -> tuple[int, ...]:
        line = search_line(lambda distance: self._cost(self.at + distance * direction), self.cost)
        self.at, self.cost = self.at + line.distance * direction, line.cost
        return line.level_sides

    def _across(self, coordinates: Iterable[int]) -> dict[int, tuple[int, ...]]:
        return {i: sides for i in coordinates if (sides := self._along(self._axes[i]))}

    def _nearby(self, free: list[int]) -> tuple[Cost, Slope]:
        """The cost and its gradient, as functions of an offset in the free coordinates."""

        def cost(offset: Array) -> float:
            return self._cost(self.at + offset @ self._axes[free])

        def slope(offset: Array) -> Array:
            if self._slope:
                return self._slope(self.at + offset @ self._axes[free])[free]
            steps = np.eye(len(free)) * 1e-5
            return np.array([(cost(offset + h) - cost(offset - h)) / 2e-5 for h in steps])

        return cost, slope

    def _newton(self, free: list[int]) -> Quadratic | None:
        """The cost's shape at the minimum over the free coordinates, if a few steps reach it."""
        cost, slope = self._nearby(free)
        for _ in range(_NEWTON_STEPS):
            # A narrower difference would be lost in the coordinate's own round-off.
            least = np.spacing(abs(self.at)) * (3e5 if self._slope else 100)
            widths = np.maximum(self._widths, least)[free]
            if self._slope:
                shape = Quadratic.of_slopes(slope, self.cost, widths)
            else:
                shape = Quadratic.of_costs(
                    lambda all: np.array([*map(cost, all)]), self.cost, widths
                )
            self._widths[free] = shape.next_widths
            if not shape.finite:
                continue
            step, gain = shape.newton()
            step, promise = step @ self._axes[free], float(gain)
            if promise < SETTLED and shape.sharp:
                self._try(self.at + step)
                return shape
            before = self.cost
            if not self._step(step, promise) and shape.sharp:
                return shape if promise < NEARLY else None
            # A short step that gains just what it promised has reached the bottom of a bowl.
            kept = abs(before - self.cost - promise) < min(promise / 20, NEARLY)
            if kept and abs(step).max() < _SHORT and shape.sharp and shape.is_bowl():
                return shape
        return None

    def _step(self, step: Array, promise: float) -> bool:
        origin, before = self.at, self.cost
        if not self._try(origin + step):
            return any(self._try(origin + step / 4**k) for k in range(1, 7))
        if before - self.cost > 1.15 * promise:  # the cost flattens more slowly than a parabola
            all(self._try(origin + step * 2**k) for k in range(1, 5))
        return True

    def _simplex(self, free: list[int]) -> None:
        if not 0 < len(free) <= MOST_FOR_SIMPLEX:
            return
        corners = np.eye(len(free) + 1, len(free), -1) / 2
        options = {"initial_simplex": corners, "xatol": 1e-4, "fatol": SETTLED}
        found = needed("scipy.optimize", "fit, on so rough a likelihood,").minimize(
            self._nearby(free)[0], corners[0], method="Nelder-Mead", options=options
        )
        self._try(self.at + found.x @ self._axes[free])

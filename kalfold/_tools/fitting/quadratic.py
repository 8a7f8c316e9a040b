"""The cost's gradient and Hessian by central differences, and what they say."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
WIDEST = 0.01
# The second difference to aim for: a tenth of a standard error is far above round-off.
_BEND = 0.01
# How far a step goes along a slope that does not bend.
_STRIDE = 4.0
# The least curvature that a step assumes, so that round-off cannot carry it along a plateau.
_FLATTEST = 1e-6


class Quadratic:
    """The cost near a point, as a function of the offset from it.

    `widths` are the differences' steps. `next_widths` are better ones, and `sharp` says that the
    given ones were neither too wide nor lost in round-off. Nothing else holds unless `finite`.
    """

    def __init__(self, cost: Callable[[Vector], float], here: float, widths: Vector) -> None:
        steps = np.diag(widths)
        ups, downs = (np.array([cost(side * step) for step in steps]) - here for side in (1, -1))
        bends = np.diag(ups + downs)
        for i, j in combinations(range(len(widths)), 2):
            both = cost(steps[i] + steps[j]) - here + cost(-steps[i] - steps[j]) - here
            bends[i, j] = bends[j, i] = (both - bends[i, i] - bends[j, j]) / 2
        self.gradient = (ups - downs) / (2 * widths)
        self.hessian = bends / np.outer(widths, widths)
        self.finite = bool(np.isfinite(self.hessian).all())

        excess = abs(bends.diagonal()) / (_BEND + 1e-9 * abs(here))
        shrunk = np.where(np.isfinite(bends).all(0), widths / np.sqrt(excess), widths / 10)
        self.next_widths: Vector = np.clip(shrunk, 1e-13, WIDEST)
        self.sharp = bool(((excess < 10) & (widths > self.next_widths / 10)).all())

    def newton(self) -> tuple[Vector, float]:
        """A step downhill, and the gain that it promises. Near a minimum it is Newton's."""
        damping = np.diag(abs(self.gradient) / _STRIDE + _FLATTEST)
        values, vectors, _ = _modes(self.hessian + damping)
        step = -vectors @ (self.gradient @ vectors / np.maximum(abs(values), 1e-9))
        promise = float(-self.gradient @ step / 2)
        return step / max(abs(step).max(initial=0) / (2 * _STRIDE), 1), promise

    def is_bowl(self) -> bool:
        """Whether the cost rises in every direction, with nothing like a ridge."""
        return bool((_modes(self.hessian)[0] > 0.05).all())

    def variances(self) -> Vector:
        """The diagonal of the inverse Hessian; infinite for a coordinate that lies on a ridge."""
        values, vectors, shares = _modes(self.hessian)
        # A ridge is level when compared with its sides, and also over a long way.
        level = (values < 1e-3) & (values < (vectors**2).max(0, initial=0) / 4)
        variances = (vectors[:, ~level] ** 2 / values[~level]).sum(1)
        return np.where((abs(shares[:, level]) > 0.05).any(1), np.inf, variances)


def _modes(hessian: Vector) -> tuple[Any, Any, Any]:
    """Eigenvalues with the diagonal scaled to 1; the eigenvectors unscaled, and as they came."""
    size = np.sqrt(np.maximum(abs(hessian.diagonal()), 1e-9))
    values, vectors = np.linalg.eigh(hessian / np.outer(size, size))
    return values, vectors / size[:, None], vectors

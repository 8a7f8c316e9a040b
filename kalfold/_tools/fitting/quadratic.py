"""The cost's gradient and Hessian by differences, and what they say."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import numpy as np

from ..._arrays import Array

WIDEST = 0.01
# The second difference to aim for: a tenth of a standard error is far above round-off.
_BEND = 0.01
# An exact gradient can be differenced over a far shorter step, and so on one side.
_SHORTER = 1e-3
# The most that the two estimates of an entry of the Hessian may differ by, beside its diagonal.
_LOPSIDED = 2e-3
# How far a step goes along a slope that does not bend.
STRIDE = 4.0
# The least curvature that a step assumes, so that round-off cannot carry it along a plateau.
_FLATTEST = 1e-6


class Quadratic:
    """The cost near a point, as a function of the offset from it. There it is `here`.

    `widths` are the differences' steps. `next_widths` are better ones, and `sharp` says that the
    given ones were neither too wide nor lost in round-off. Nothing else holds unless `finite`.
    """

    def __init__(self, gradient: Array, hessian: Array, here: float, widths: Array) -> None:
        self.gradient, self.hessian = gradient, hessian
        self.finite = bool(np.isfinite(hessian).all())
        excess = abs(hessian.diagonal()) * widths**2 / (_BEND + 1e-9 * abs(here))
        shrunk = np.where(np.isfinite(hessian).all(0), widths / np.sqrt(excess), widths / 10)
        self.next_widths = np.clip(shrunk, 1e-100, WIDEST)
        self.sharp = bool(((excess < 10) & (widths > self.next_widths / 10)).all())

    @classmethod
    def of_costs(cls, cost: Callable[[Array], float], here: float, widths: Array) -> Quadratic:
        steps = np.diag(widths)
        ups, downs = (np.array([cost(side * step) for step in steps]) - here for side in (1, -1))
        bends = np.diag(ups + downs)
        for i, j in combinations(range(len(widths)), 2):
            both = cost(steps[i] + steps[j]) - here + cost(-steps[i] - steps[j]) - here
            bends[i, j] = bends[j, i] = (both - bends[i, i] - bends[j, j]) / 2
        return cls((ups - downs) / (2 * widths), bends / np.outer(widths, widths), here, widths)

    @classmethod
    def of_slopes(cls, slope: Callable[[Array], Array], here: float, widths: Array) -> Quadratic:
        def is_symmetric(bends: Array) -> bool:
            size = np.sqrt(np.maximum(abs(bends.diagonal()), 1e-2))
            return not (abs(bends - bends.T) > _LOPSIDED * np.outer(size, size)).any()

        steps, gradient, none = widths * _SHORTER, slope(widths * 0), np.zeros((0, len(widths)))
        bends = np.vstack([none, *[slope(step) - gradient for step in np.diag(steps)]]).T / steps
        if is_symmetric(bends):
            widest = steps * 30
        else:  # round-off shows
            changes = [slope(step) - slope(-step) for step in np.diag(widths)]
            bends, widest = np.transpose(changes) / (2 * widths), widths / 3
        shape = cls(gradient, (bends + bends.T) / 2, here, widths)
        shape.sharp = bool((widest < shape.next_widths).all()) and is_symmetric(bends)
        return shape

    def newton(self) -> tuple[Array, float]:
        """A step downhill, and the gain that it promises. Near a minimum it is Newton's."""
        damping = np.diag(abs(self.gradient) / STRIDE + _FLATTEST)
        values, vectors, _ = _modes(self.hessian + damping)
        step = -vectors @ (self.gradient @ vectors / np.maximum(abs(values), 1e-9))
        promise = float(-self.gradient @ step / 2)
        return step / max(abs(step).max(initial=0) / (2 * STRIDE), 1), promise

    def is_bowl(self) -> bool:
        """Whether the cost rises in every direction, with nothing like a ridge."""
        return bool((_modes(self.hessian)[0] > 0.05).all())

    def off_saddle(self) -> Array | None:
        """A short step along which the cost bends downwards, if there is one."""
        values, vectors, _ = _modes(self.hessian)
        if not (values < -1e-2).any():
            return None
        return vectors[:, 0] / max(abs(vectors[:, 0]).max() * 10, 1)

    def inverse(self) -> tuple[Array, Array]:
        """The inverse Hessian but for its ridges, and which coordinates lie on one."""
        values, vectors, shares = _modes(self.hessian)
        # A ridge is level when compared with its sides, and also over a long way.
        level = (values < 1e-3) & (values < (vectors**2).max(0, initial=0) / 4)
        firm = vectors[:, ~level]
        return firm / values[~level] @ firm.T, abs(shares[:, level]).max(1, initial=0) > 0.05


def _modes(hessian: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues with the diagonal scaled to 1; the eigenvectors unscaled, and as they came."""
    size = np.sqrt(np.maximum(abs(hessian.diagonal()), 1e-9))
    values, vectors = np.linalg.eigh(hessian / np.outer(size, size))
    return values, vectors / size[:, None], vectors

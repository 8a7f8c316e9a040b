"""The cost's gradient and Hessian by differences, and what they say."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop import lapack
from ..._drivers.results.fields import diagonal

Slope: TypeAlias = Callable[[Array], Array]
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
    The leading axis is that of separate costs.
    """

    def __init__(self, gradient: Array, hessian: Array, here: Array, widths: Array) -> None:
        self.gradient, self.hessian = gradient, hessian
        is_finite = np.isfinite(hessian).all(-2)
        self.finite = np.asarray(is_finite.all(-1))
        excess = abs(diagonal(hessian)) * widths**2 / (_BEND + 1e-9 * np.abs(here)[..., None])
        shrunk = np.where(is_finite, widths / np.sqrt(excess), widths / 10)
        self.next_widths = np.minimum(np.maximum(shrunk, 1e-100), WIDEST)
        self.sharp = ((excess < 10) & (widths > self.next_widths / 10)).all(-1)

    @classmethod
    def of_costs(cls, costs: Callable[[Array], Array], here: Array, widths: Array) -> Quadratic:
        """`costs` takes all the offsets (..., K, k) at once."""
        k = widths.shape[-1]
        stencil, pairs, weights = _stencil(k)
        rises = costs(stencil * widths[..., None, :]) - here[..., None]
        ups, downs = rises[..., : len(stencil) // 2], rises[..., len(stencil) // 2 :]
        both = ups + downs
        bends = (both[..., pairs] - both[..., :k, None] - both[..., None, :k]) * weights
        gradient = (ups - downs)[..., :k] / (2 * widths)
        return cls(gradient, bends / widths[..., None] / widths[..., None, :], here, widths)

    @classmethod
    def of_slopes(cls, slope: Slope, here: Array, widths: Array) -> Quadratic:
        """For one cost, whose exact gradient that is."""

        def is_symmetric(bends: Array) -> bool:
            size = np.sqrt(np.maximum(abs(bends.diagonal()), 1e-2))
            return not (abs(bends - bends.T) > _LOPSIDED * np.outer(size, size)).any()

        steps, gradient = widths * _SHORTER, slope(widths * 0)
        bends = np.transpose([slope(step) - gradient for step in np.diag(steps)]) / steps
        if is_symmetric(bends):
            widest = steps * 30
        else:  # round-off shows
            changes = [slope(step) - slope(-step) for step in np.diag(widths)]
            bends, widest = np.transpose(changes) / (2 * widths), widths / 3
        shape = cls(gradient[None], (bends + bends.T)[None] / 2, here, widths[None])
        shape.sharp = (widest < shape.next_widths).all(1) & is_symmetric(bends)
        return shape

    def newton(self) -> tuple[Array, Array]:
        """A step downhill, and the gain that it promises. Near a minimum it is Newton's."""
        gradient = self.gradient[..., None, :]
        damping = (abs(gradient) / STRIDE + _FLATTEST) * np.eye(gradient.shape[-1])
        values, vectors, _ = _modes(self.hessian + damping)
        step = -(gradient @ vectors / np.maximum(abs(values), 1e-9)[..., None, :] * vectors).sum(-1)
        longest = abs(step).max(-1, initial=0, keepdims=True)
        return step / np.maximum(longest / (2 * STRIDE), 1), -(self.gradient * step).sum(-1) / 2


def inverted(hessian: Array) -> tuple[Array, Array, Array | None]:
    """The inverse but for its ridges; which coordinates lie on one; and short steps off saddles."""
    values, vectors, shares = _modes(hessian)
    # A ridge is level when compared with its sides, and also over a long way.
    level = ((values < 1e-3) & (values < (vectors**2).max(-2, initial=0) / 4))[..., None, :]
    inverse, way = vectors / np.where(level, np.inf, values[..., None, :]) @ vectors.mT, None
    if (is_saddle := values[..., :1] < -1e-2).any():
        way = vectors[..., 0] * is_saddle
        way /= np.maximum(abs(way).max(-1, keepdims=True) * 10, 1)
    return inverse, (abs(shares) * level).max(-1, initial=0) > 0.05, way


@lru_cache(maxsize=64)
def _stencil(k: int) -> tuple[Array, Array, Array]:
    """A step along each axis and each pair of them, and then the opposites.

    Beside it are the place (k, k) of each pair's step, and the weight of its second difference.
    """
    axes, (i, j) = np.eye(k, dtype=np.int8), np.triu_indices(k, 1)
    half, pairs = np.concatenate([axes, axes[i] + axes[j]]), np.diag(np.arange(k))
    pairs[i, j] = pairs[j, i] = range(k, len(half))
    return np.concatenate([half, -half]), pairs, 0.5 - 1.5 * axes


def _modes(hessian: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues with the diagonal scaled to 1; the eigenvectors unscaled, and as they came."""
    size = np.sqrt(np.maximum(abs(diagonal(hessian)), 1e-9))[..., None]
    values, vectors = lapack.eigh(hessian / size / size.mT)
    return values, vectors / size, vectors

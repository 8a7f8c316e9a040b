"""The update within a few directions: all of the ensemble's, and part of the variational one."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array, xp
from ..._arrays.errors import BreakdownError

# Round-off leaves a variance about four digits when a reading shrinks it by this much.
_MOST_SHRINKAGE = 1e24


def require_resolvable(signal_to_noise: Array) -> None:
    """Refuse a ratio of variances so large that the update would leave only round-off."""
    if not xp.all(signal_to_noise <= _MOST_SHRINKAGE):
        raise BreakdownError(
            f"numerical breakdown: a reading's predicted variance is over {_MOST_SHRINKAGE:g} "
            'times its noise. Give a smaller P, or use a dense filter with form="sqrt"'
        )


def transposed(stack: Array) -> Array:
    """The adjoint of each matrix in a stack."""
    return xp.conj(stack).swapaxes(-1, -2)


class Subspace:
    """Weights c with covariance I, read as `Y c` plus noise with covariance I.

    Y is (b, r), or a stack of such for as many separate problems. With its singular values in
    hand, no matrix is inverted, and none is formed that is larger than Y.
    """

    def __init__(self, Y: Array) -> None:
        require_resolvable(xp.squared(Y))
        self._left, strengths, right = np.linalg.svd(Y, full_matrices=False)
        self._strengths, self._right = strengths[..., None], transposed(right)
        self._removed = 1 - 1 / np.sqrt(1 + self._strengths**2)

    def weights(self, v: Array) -> Array:
        """The most probable c for each column of innovations: `(I + Yᴴ Y)⁻¹ Yᴴ v`."""
        gains = self._strengths / (1 + self._strengths**2)
        weights: Array = self._right @ (gains * (transposed(self._left) @ v))
        return weights

    def shrunk(self, factor: Array) -> Array:
        """`factor (I + Yᴴ Y)^(-1/2)`: what the reading leaves of the directions that c weighs."""
        shrunk: Array = factor - (factor @ self._right) @ (self._removed * transposed(self._right))
        return shrunk

    def whitened(self, v: Array) -> Array:
        """`(I + Y Yᴴ)^(-1/2) v`: innovations in units of their own spread."""
        whitened: Array = v - self._left @ (self._removed * (transposed(self._left) @ v))
        return whitened

    def log_det(self) -> float:
        """Of `I + Y Yᴴ`."""
        return float(np.log1p(self._strengths**2).sum())

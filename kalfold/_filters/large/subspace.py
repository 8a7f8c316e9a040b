"""The update within a few directions: all of the ensemble's, and part of the variational one."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array, xp
from .readings import require_resolvable


def transposed(stack: Array) -> Array:
    """The adjoint of each matrix in a stack."""
    return xp.conj(stack).swapaxes(-1, -2)


class Subspace:
    """Weights c with covariance I, read as `Y c` plus noise with covariance I.

    Y is (b, r), or a stack of such for as many separate problems. With its singular values in
    hand, no matrix is squared or inverted, and neither b by b nor r by r is formed.
    """

    def __init__(self, Y: Array) -> None:
        require_resolvable(xp.squared(Y))
        self.left, strengths, right = np.linalg.svd(Y, full_matrices=False)
        self.strengths, self.right = strengths[..., None], transposed(right)
        self._removed = 1 - 1 / np.sqrt(1 + self.strengths**2)

    def weights(self, v: Array) -> Array:
        """The most probable c for each column of innovations: `(I + Yᴴ Y)⁻¹ Yᴴ v`."""
        gains = self.strengths / (1 + self.strengths**2)
        return self.right @ (gains * (transposed(self.left) @ v))

    def shrunk(self, factor: Array) -> Array:
        """`factor (I + Yᴴ Y)^(-1/2)`: what the reading leaves of the directions that c weighs."""
        return factor - (factor @ self.right) @ (self._removed * transposed(self.right))

    def whitened(self, v: Array) -> Array:
        """`(I + Y Yᴴ)^(-1/2) v`: innovations in units of their own spread."""
        return v - self.left @ (self._removed * (transposed(self.left) @ v))

    def log_det(self) -> Array:
        """Of `I + Y Yᴴ`."""
        return np.log1p(self.strengths**2).sum()

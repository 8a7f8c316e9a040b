"""The ensemble transform: what a reading does to the members' mean and to their spread."""

from __future__ import annotations

import numpy as np

from ...._arrays import Array, xp
from ..subspace import Subspace, transposed

# Up to this size `Yᴴ Y` keeps twelve digits, and a few products with it cost less than an SVD.
_MILD = 1e4


def transformed(factor: Array, Y: Array, v: Array) -> tuple[Array, Array]:
    """The correction's weights (N, 1) and the new factor (n, N), for whitened Y (b, N), v (b, 1).

    All three may be stacks, of as many separate problems.
    """
    b, N = Y.shape[-2:]
    if 4 * b >= N:
        gram = transposed(Y) @ Y
        if (size := float(xp.sum(abs(gram), -1).max())) <= _MILD:
            root = _inverse_root(gram, size)
            return root @ (root @ (transposed(Y) @ v)), factor @ root
    subspace = Subspace(Y)
    return subspace.weights(v), subspace.shrunk(factor)


def _inverse_root(gram: Array, size: float) -> Array:
    """`(I + gram)^(-1/2)` by Newton and Schulz's iteration, for eigenvalues from 0 to `size`."""
    eye, low, high = np.eye(gram.shape[-1]), 1.0, 1 + size
    root, inverse = eye + gram, eye
    # `inverse @ root` has its eigenvalues from low to high, and each round draws them towards 1.
    while high - low > 1e-14 or inverse is eye:
        scale = 3 / (low + high + (low * high) ** 0.5)  # which takes both ends to the same place
        low, high = scale * low * (3 - scale * low) ** 2 / 4, 1.0
        step = (inverse @ root) * (-0.5 * scale**1.5) + eye * (1.5 * scale**0.5)
        root, inverse = root @ step, step @ inverse
    return inverse

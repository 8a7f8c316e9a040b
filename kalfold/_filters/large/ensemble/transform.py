"""The ensemble transform: what a reading does to the members' mean and to their spread."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ...._arrays import Array, xp
from ..subspace import Subspace, transposed

# Up to this size `Yᴴ Y` keeps twelve digits, and a few products with it cost less than an SVD.
_MILD = 1e4
_eye = lru_cache(1)(np.eye)


def transformed(factor: Array, Y: Array, v: Array) -> tuple[Array, Array]:
    """The correction's weights (N, 1) and the new factor (n, N), for whitened Y (b, N), v (b, 1).

    All three may be stacks, of as many separate problems.
    """
    b, N = Y.shape[-2:]
    if 4 * b >= N:
        gram = (back := transposed(Y)) @ Y
        largest = np.vdot(gram, gram).real if gram.ndim == 2 else xp.squared(gram).sum((1, 2)).max()
        if (size := float(largest) ** 0.5) <= _MILD:
            root = _inverse_root(gram, size)
            shrunk = np.matmul(factor, root, np.empty_like(factor))  # in the members' memory order
            return root @ (root @ (back @ v)), shrunk
    subspace = Subspace(Y)
    return subspace.weights(v), subspace.shrunk(factor)


def _inverse_root(gram: Array, size: float) -> Array:
    """`(I + gram)^(-1/2)` by Newton and Schulz's iteration, for eigenvalues from 0 to `size`."""
    eye, low, high = _eye(gram.shape[-1]), 1.0, 1 + size
    root = product = eye + gram
    inverse: Array = eye
    # `inverse @ root` has its eigenvalues from low to high, and each round draws them towards 1.
    while True:
        scale = 3 / (low + high + (low * high) ** 0.5)  # which takes both ends to the same place
        low, high = scale * low * (3 - scale * low) ** 2 / 4, 1.0
        step: Array = product * (-0.5 * scale**1.5)
        step += eye * (1.5 * scale**0.5)
        inverse = step if inverse is eye else step @ inverse
        if high - low <= 1e-14:
            return inverse
        root = root @ step
        product = inverse @ root

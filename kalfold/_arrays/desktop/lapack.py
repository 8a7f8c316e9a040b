"""LAPACK in place of two sweeps of `core.linalg`, for large matrices that are not being traced.

Each returns None where it does not apply, and the sweep runs instead.
"""

from __future__ import annotations

import numpy as np

from ..basics import Array

_SMALLEST = 3  # below this a sweep makes fewer calls into numpy


def _applies(*arrays: Array) -> bool:
    return len(arrays[0]) >= _SMALLEST and all(type(array) is np.ndarray for array in arrays)


def eliminate(M: Array, floor: Array) -> tuple[Array, Array] | None:
    """By Cholesky's method, if the only pivots to drop are the infinite ones of gaps."""
    floor = np.zeros(len(M)) if floor is None else floor
    if not _applies(M, floor):
        return None
    kept = (M.real.diagonal() < np.inf) & (floor < np.inf)
    block = (slice(None), slice(None)) if kept.all() else np.ix_(kept, kept)
    try:
        root = np.linalg.cholesky(M[block].T).T
    except np.linalg.LinAlgError:
        return None
    lengths = root.real.diagonal().copy()
    np.fill_diagonal(root, 0)
    U, d = np.zeros_like(M), np.full(len(M), np.inf, lengths.dtype)
    U[block] = root / lengths[:, None]
    # Not lengths**2: a lone pivot must be exact, for a huge prior's gain to be exactly one.
    d[kept] = M.real.diagonal()[kept] - (root * root.conj()).real.sum(axis=0)
    return (U, d) if ((d > floor) | ~kept).all() and not np.isnan(M.diagonal()).any() else None


def substitute(columns: Array, B: Array, reverse: bool) -> Array:
    """By LU, which neither pivots nor fills in an upper triangle."""
    if not _applies(columns, B):
        return None
    order = slice(None, None, 1 if reverse else -1)
    upper = columns.T[order, order] + np.eye(len(B), dtype=columns.dtype)
    try:
        return np.linalg.solve(upper, B[order])[order]
    except np.linalg.LinAlgError:
        return None

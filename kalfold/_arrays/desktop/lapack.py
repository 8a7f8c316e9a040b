"""LAPACK in place of the two sweeps of `linalg`, for matrices that are not being traced.

Each returns None where it does not apply, and the sweep runs instead.
"""

from __future__ import annotations

import numpy as np
from numpy.linalg import _umath_linalg

from ..basics import Array

# numpy's routines without their wrappers, which take twice as long. They fail by giving NaN.
_cholesky, inverse = _umath_linalg.cholesky_up, _umath_linalg.inv
eigh, lower = _umath_linalg.eigh_lo, _umath_linalg.cholesky_lo


def solve(M: Array, B: Array) -> Array:
    """`M⁻¹ B` for a real M; NaN unless that is positive definite."""
    if len(M) == 1:
        return B / (pivot if (pivot := M.item()) > 0 else np.nan)
    W = inverse(_cholesky(M))  # LU does not pivot in an upper triangle, so units do not matter
    return W.dot(W.T.dot(B))  # type: ignore[no-any-return]


@np.errstate(all="ignore")
def pivots(M: Array) -> Array:
    """The roots of a real M's pivots; NaN unless it is positive definite."""
    return _cholesky(M).diagonal()  # type: ignore[no-any-return]


def weigh(v: Array, M: Array) -> tuple[Array, Array, Array]:
    """`vᵀ M⁻¹ v`, the size of M and `log det M`, for the same M."""
    root = _cholesky(M)
    white = v.dot(inverse(root))
    return white.dot(white), np.float64(len(v)), np.add.reduce(np.log(root.diagonal())) * 2  # type: ignore[return-value]


def eliminate(M: Array, floor: Array | None) -> tuple[Array, Array] | None:
    """By Cholesky's method, if the only pivots to drop are the infinite ones of gaps."""
    if type(M) is not np.ndarray or (floor is not None and type(floor) is not np.ndarray):
        return None
    variances = M.real.diagonal()
    kept = variances < np.inf if floor is None else variances + floor < np.inf
    if 0 not in kept.tobytes():
        return _factors(M, floor)
    block = np.ix_(kept, kept)
    factors = _factors(M[block], None if floor is None else floor[kept])
    if factors is None or np.isnan(M.diagonal()).any():
        return None
    U, d = np.zeros_like(M), np.full(len(M), np.inf, variances.dtype)
    U[block], d[kept] = factors
    return U, d


def _factors(M: Array, floor: Array | None) -> tuple[Array, Array] | None:
    if len(M) < 2:
        U, d = np.zeros(M.shape, M.dtype), M.real.diagonal().copy()
    else:
        try:
            lower = np.linalg.cholesky(M.T)
        except np.linalg.LinAlgError:
            return None
        lengths = lower.real.diagonal().copy()
        lower.flat[:: len(M) + 1] = 0
        U = (lower / lengths).T
        # Not lengths**2: a lone pivot must be exact, for a huge prior's gain to be exactly one.
        d = M.real.diagonal() - np.vecdot(lower, lower).real
    return None if 0 in (d > (0 if floor is None else floor)).tobytes() else (U, d)


def substitute(columns: Array, B: Array, reverse: bool) -> Array | None:
    """By LU, which neither pivots nor fills in an upper triangle."""
    if type(columns) is not np.ndarray or type(B) is not np.ndarray:
        return None
    if len(B) < 3:
        X = B.astype(np.promote_types(B.dtype, columns.dtype))
        if len(B) == 2:
            X[1 - reverse] -= columns[int(reverse), 1 - reverse] * X[int(reverse)]
        return X
    order = slice(None, None, 1 if reverse else -1)
    upper = columns.T[order, order].copy()
    upper.flat[:: len(B) + 1] = 1
    try:
        return np.linalg.solve(upper, B[order])[order]
    except np.linalg.LinAlgError:
        return None


def triangular(M: Array) -> Array | None:
    """By Householder's QR under rows of zeros, which rounds as modified Gram-Schmidt does."""
    if type(M) is not np.ndarray:
        return None
    n = M.shape[1]
    R = np.asarray(np.linalg.qr(np.concatenate([np.zeros((n, n), M.dtype), M]), "r"))
    return np.where(R.real.diagonal()[:, None] < 0, -R, R) + 0.0

"""A covariance that is known by its products and its diagonal."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np

from ..._arrays import Array, adjoint, checks, xp
from ..._arrays.errors import KalmanError
from .operators import (
    Product,
    columnwise,
    doubled,
    is_operator,
    is_sparse,
    row_squares,
    sparse_copy,
)

_BLOCK = 32
_SLACK = 1e-5


class Covariance:
    """`rest + factor factorᴴ`, with `factor` (n, r). It has `@`, `diagonal()` and `toarray()`.

    `rest` is a vector of variances, a matrix or an operator, and `variances` is its diagonal.
    """

    __array_ufunc__ = None  # so that numpy leaves `vector @ P` to this class

    def __init__(self, rest: Any, variances: Array, factor: Array = None) -> None:
        n = len(variances)
        self.rest, self.variances, self.shape = rest, variances, (n, n)
        self.factor = np.empty((n, 0), variances.dtype) if factor is None else factor
        self.dtype = np.result_type(getattr(rest, "dtype", float), self.factor.dtype)
        self.has_diagonal_rest = len(rest.shape) == 1

    def rest_times(self, block: Array) -> Array:
        if self.has_diagonal_rest:
            return self.variances[:, None] * block
        if is_operator(self.rest) and not isinstance(self.rest, Implicit):
            return columnwise(self.rest.__matmul__, "the covariance operator", len(block))(block)
        return self.rest @ block

    def diagonal(self) -> Array:
        """The variances, (n,)."""
        return self.variances + row_squares(self.factor)

    def __matmul__(self, other: Any) -> Array:
        vectors = np.asarray(other)
        if vectors.ndim not in (1, 2) or len(vectors) != self.shape[0]:
            raise KalmanError(f"P has shape {self.shape}, so it cannot multiply {vectors.shape}")
        block = vectors.reshape(len(vectors), -1)
        product = self.rest_times(block) + self.factor @ (adjoint(self.factor) @ block)
        return product.reshape(vectors.shape)

    def __rmatmul__(self, other: Any) -> Array:
        return (self @ np.conj(other).T).conj().T

    matvec = rmatvec = __matmul__  # what scipy's solvers look for

    def toarray(self) -> Array:
        """The whole matrix, (n, n)."""
        return xp.hermitian(self @ np.eye(self.shape[0], dtype=self.dtype))

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise KalmanError("this P is an operator: use P.diagonal(), P @ v, or P.toarray() for all")

    def __reduce__(self) -> Any:
        """Stored as the P of a state, since only states have a public name."""
        from .variational import Variational

        x = np.zeros(self.shape[0], self.dtype)
        return operator.getitem, (Variational(x, self.rest, self.factor), 1)

    def __repr__(self) -> str:
        n, rank = self.factor.shape
        return f"<{n} x {n} covariance operator with {rank} stored directions>"


class Implicit:
    """A `rest` that is worked out anew for each block."""

    def __init__(self, product: Product, n: int) -> None:
        self.product, self.shape = product, (n, n)

    def __matmul__(self, block: Array) -> Array:
        return self.product(block)


def checked(given: Any, name: str) -> Any:
    """A user's covariance as a `Covariance`, or as one number if it does not say its size."""
    if isinstance(given, Covariance):
        checks.covariance(given.diagonal(), name)
        return Covariance(
            given.rest.copy() if given.has_diagonal_rest else given.rest, *_own(given)
        )
    if is_sparse(given) or is_operator(given):
        return _from_products(given, name)
    cov = xp.numbers(given, name)
    if cov.ndim == 2 and cov.shape[0] == cov.shape[1] and _is_diagonal(cov):
        cov = cov.diagonal().copy()
    if not _plainly_definite(cov):
        cov = checks.covariance(cov, name)
    cov = doubled(cov)
    return Covariance(cov, cov if cov.ndim == 1 else xp.diagonal(cov)) if cov.ndim else cov[()]


def _own(given: Covariance) -> tuple[Array, Array]:
    return doubled(given.variances).copy(), doubled(given.factor).copy()


def sized(cov: Any, name: str, size: int, owner: str) -> Covariance:
    """What `checked` returned, at the size of its `owner`, x or z."""
    if not isinstance(cov, Covariance):
        return diagonal(np.full(size, cov))
    if cov.shape[0] != size:
        raise KalmanError(
            f"{name} is for {checks.entries(cov.shape[0])}, but {owner} has {size}, "
            f"so {name} must be a number, ({size},) or ({size}, {size})"
        )
    return cov


def stored(cov: Any) -> Any:
    """What `checked` returned, as an argument that gives it again."""
    return cov.rest if isinstance(cov, Covariance) and not cov.factor.size else cov


def diagonal(variances: Array, factor: Array = None) -> Covariance:
    return Covariance(variances, variances, factor)


def inverse_deviations(variances: Array) -> Array:
    """A column that takes the units out of a block. It is zero where there is no variance."""
    return (1 / np.sqrt(np.where(variances > 0, variances, np.inf)))[:, None]


def _is_diagonal(matrix: Any) -> bool:
    count = matrix.count_nonzero() if is_sparse(matrix) else np.count_nonzero(matrix)
    return bool(count == np.count_nonzero(matrix.diagonal()))


def _plainly_definite(cov: Array) -> bool:
    """LAPACK's quick yes, which spares a large matrix the full check."""
    if cov.ndim != 2 or not cov.size or not np.array_equal(cov, adjoint(cov)):
        return False
    try:
        return bool(np.isfinite(np.linalg.cholesky(cov)).all())
    except np.linalg.LinAlgError:
        return False


def _from_products(given: Any, name: str) -> Covariance:
    n = given.shape[0]
    checks.shaped(given, name, (n, n), "it must be square")
    if is_sparse(given):
        given = sparse_copy(given, name)
    times = columnwise(given.__matmul__, name, n)
    if hasattr(given, "diagonal"):
        entries = checks.flat(given.diagonal(), name)
        checks.shaped(entries, "the diagonal of " + name, (n,), f"{name} has {n} rows")
    else:
        entries = np.array([times(np.eye(n, 1, -i))[i, 0] for i in range(n)])
    variances = doubled(checks.covariance(entries, name))
    if is_sparse(given) and _is_diagonal(given):
        return diagonal(variances)

    # The whole of an operator cannot be seen, so test it on a few vectors and their images.
    scale = inverse_deviations(variances)
    block = np.random.default_rng(0).standard_normal((n, min(n, _BLOCK) // 2 + 1)) * scale
    block = np.hstack([block, times(block) * scale**2])
    seen = adjoint(block) @ times(block)
    unit = inverse_deviations(abs(seen.diagonal()))
    seen = seen * unit * unit.T
    if abs(seen - adjoint(seen)).max() > _SLACK:
        raise KalmanError(f"{name} must be symmetric (Hermitian, if complex), but is not")
    if np.linalg.eigvalsh(seen)[0] < -_SLACK:
        raise KalmanError(f"{name} must be positive semi-definite, but has a negative eigenvalue")
    return Covariance(given, variances)

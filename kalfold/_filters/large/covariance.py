"""A covariance that is known by its products and its diagonal."""

from __future__ import annotations

import operator
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from ..._arrays import Array, adjoint, checks, xp
from ..._arrays.errors import KalmanError
from ..._stored.format import Reduced, stored
from .operators import Operator, Product, doubled, row_squares, stored_entries

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_SLACK = 1e-5


class Covariance:
    """`rest + factor factorᴴ`, with `factor` (n, r). It has `@`, `diagonal()` and `toarray()`.

    The rest has the diagonal `variances`. If it has more, `correlated` gives its products with a
    block, and `rest` is the user's matrix or operator.
    """

    __array_ufunc__ = None  # so that numpy leaves `vector @ P` to this class

    def __init__(
        self,
        variances: Array,
        factor: Array | None = None,
        correlated: Product | None = None,
        rest: object = None,
    ) -> None:
        n = len(variances)
        self.variances, self.correlated, self.shape = variances, correlated, (n, n)
        self.factor = np.empty((n, 0), variances.dtype) if factor is None else factor
        self.rest, self.dtype = variances if correlated is None else rest, self.factor.dtype

    def with_factor(self, factor: Array) -> Covariance:
        return Covariance(doubled(self.variances), factor, self.correlated, self.rest)

    def rest_times(self, block: Array) -> Array:
        return self.correlated(block) if self.correlated else self.variances[:, None] * block

    def diagonal(self) -> Array:
        """The variances, (n,)."""
        return self.variances + row_squares(self.factor)

    def __matmul__(self, other: ArrayLike) -> Array:
        vectors = np.asarray(other)
        if vectors.ndim not in (1, 2) or len(vectors) != self.shape[0]:
            raise KalmanError(f"P has shape {self.shape}, so it cannot multiply {vectors.shape}")
        block = vectors.reshape(len(vectors), -1)
        product = self.rest_times(block) + self.factor @ (adjoint(self.factor) @ block)
        return xp.reshape(product, vectors.shape)

    def __rmatmul__(self, other: ArrayLike) -> Array:
        return adjoint(self @ adjoint(np.asarray(other)))

    matvec = rmatvec = __matmul__  # what scipy's solvers look for

    def toarray(self) -> Array:
        """The whole matrix, (n, n)."""
        return xp.hermitian(self @ np.eye(self.shape[0], dtype=self.dtype))

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise KalmanError("this P is an operator: use P.diagonal(), P @ v, or P.toarray() for all")

    def _arguments(self) -> dict[str, object]:
        """Those of a `Variational` with this P, but for x."""
        return {"rest": self.rest, "factor": self.factor}

    def __reduce__(self) -> Reduced:
        """Stored as the P of a state, since only states have a public name."""
        arguments = {"x": np.zeros(self.shape[0], self.dtype), **self._arguments()}
        return operator.getitem, (_Stored(stored("Variational", arguments)), 1)

    def __repr__(self) -> str:
        n, rank = self.factor.shape
        return f"<{n} x {n} covariance operator with {rank} stored directions>"


class _Stored:
    def __init__(self, reduced: Reduced) -> None:
        self.reduced = reduced

    def __reduce__(self) -> Reduced:
        return self.reduced


class Given:
    """A user's covariance, checked and copied. A number has no size until `at` gives it one.

    `argument` would make it again, and `kind` says which number types it asks for.
    """

    def __init__(self, given: object, name: str) -> None:
        self.name, self._cov = name, _read(given, name)
        self.kind = Operator.kind_of(given)
        self.argument: object = self._cov
        if isinstance(self._cov, Covariance) and not self._cov.factor.size:
            self.argument = self._cov.rest
        self.size = self._cov.shape[0] if isinstance(self._cov, Covariance) else None

    def at(self, size: int, owner: str = "x") -> Covariance:
        """The covariance at the size of its `owner`."""
        if not isinstance(self._cov, Covariance):
            return Covariance(xp.full((size,), self._cov, None))
        if self.size != size:
            raise KalmanError(
                f"{self.name} is for {checks.entries(self._cov.shape[0])}, but {owner} has {size}, "
                f"so {self.name} must be a number, ({size},) or ({size}, {size})"
            )
        return self._cov


def _read(given: object, name: str) -> Covariance | float:
    if isinstance(given, Covariance):
        checks.covariance(given.diagonal(), name)
        variances, factor = doubled(given.variances).copy(), doubled(given.factor).copy()
        return Covariance(variances, factor, given.correlated, given.rest)
    if Operator.is_sparse(given) or Operator.is_hidden(given):
        return _from_products(Operator(given, name), name)
    if checks.has_no_rows(given):
        return Covariance(np.empty(0))
    cov = xp.numbers(given, name)
    if cov.ndim == 2 and cov.shape[0] == cov.shape[1] and _is_diagonal(cov):
        cov = cov.diagonal().copy()
    plainly_sound = cov.ndim == 2 and np.array_equal(cov, adjoint(cov)) and pivots(cov).all()
    cov = doubled(cov if plainly_sound else checks.covariance(cov, name))
    if cov.ndim < 2:
        return Covariance(cov) if cov.ndim else float(cov)
    return Covariance(xp.diagonal(cov), None, cov.__matmul__, cov)


def _from_products(given: Operator, name: str) -> Covariance:
    n = given.shape[0] if given.shape else 0
    if given.shape != (n, n):
        raise KalmanError(f"{name} has shape {given.shape}, but must be square")
    diagonal = given.diagonal or (lambda: [given.times(np.eye(n, 1, -i))[i, 0] for i in range(n)])
    entries = checks.flat(diagonal(), name)
    checks.shaped(entries, "the diagonal of " + name, (n,), f"{name} has {n} rows")
    variances = doubled(checks.covariance(entries, name))
    if given.entries is not None and _is_diagonal(given.entries):
        return Covariance(variances)

    # The whole of an operator cannot be seen, so test it on a few vectors and their images.
    scale = inverse_deviations(variances)
    block = np.random.default_rng(0).standard_normal((n, min(n, 32) // 2 + 1)) * scale
    block = np.hstack([block, given.times(block) * scale**2])
    seen = adjoint(block) @ given.times(block)
    unit = inverse_deviations(abs(seen.diagonal()))
    seen = seen * unit * unit.T
    if abs(seen - adjoint(seen)).max() > _SLACK:
        raise KalmanError(f"{name} must be symmetric (Hermitian, if complex), but is not")
    if np.linalg.eigvalsh(seen)[0] < -_SLACK:
        raise KalmanError(f"{name} must be positive semi-definite, but has a negative eigenvalue")
    return Covariance(variances, None, given.times, given.given)


def _is_diagonal(matrix: Array) -> bool:
    return bool(np.count_nonzero(stored_entries(matrix)) == np.count_nonzero(matrix.diagonal()))


def pivots(cov: Array) -> Array:
    """Those of Cholesky's factorisation, all zero if it fails."""
    try:
        squares = xp.squared(np.linalg.cholesky(cov).diagonal())
        return xp.where(np.isfinite(squares), squares, 0)
    except np.linalg.LinAlgError:
        return np.zeros(len(cov))


def inverse_deviations(variances: Array) -> Array:
    """A column that takes the units out of a block. It is zero where there is no variance."""
    return (1 / xp.sqrt(np.where(variances > 0, variances, np.inf)))[:, None]

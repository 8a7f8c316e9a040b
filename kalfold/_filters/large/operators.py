"""A linear map, however the user holds it: a matrix, a sparse one, an operator or two functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..._arrays import Array, adjoint, checks, xp
from ..._arrays.errors import KalmanError

if TYPE_CHECKING:
    from ..._arrays.basics import Numbers

    Linear: TypeAlias = Numbers | Sequence[Callable[[Array], Numbers]]

Product = Callable[[Array], Array]
# Primes that keep the neighbours of a cell apart on grids of the usual widths.
_COLOURINGS = (23, 29)
# Loose enough for an adjoint in single precision, or one made from differences.
_ADJOINT_SLACK = 1e-3


class Operator:
    """The products `times` and `back` of a block with a user's map and with its adjoint.

    This is the one place that asks what kind of thing the user gave. `given` is what a pickle
    keeps, and `entries` a copy of the matrix, dense or sparse, if there is one. Its rows that are
    not finite are an error, unless they may be `unread`: then they are zero, and `undefined`.
    """

    def __init__(self, given: Any, name: str, unread: bool = False) -> None:
        self.given, self.name, self.undefined = given, name, np.empty(0, int)
        self.entries: Array | None = None
        self.shape: tuple[int, ...] | None = None
        self.kind = self.kind_of(given)
        self.diagonal: Callable[[], object] | None = getattr(given, "diagonal", None)
        parts = given if isinstance(given, tuple | list) else [given]
        if self.is_hidden(given):
            self.shape = given.shape
            self._hide(given.__matmul__, getattr(given, "rmatvec", _no_adjoint))
        elif len(parts) == 2 and all(map(callable, parts)):
            self.given = tuple(parts)
            self._hide(*parts)
        elif any(map(callable, parts)):
            raise KalmanError(
                f"{name} must be a matrix, a LinearOperator or a pair of functions "
                f"(product, adjoint product), but is {given!r}"
            )
        else:
            self._copy(given, unread)

    @staticmethod
    def kind_of(given: object) -> int:
        """`xp.kind`, which here also reads the number type of sparse matrices and operators."""
        dtype = getattr(given, "dtype", None)
        return xp.kind(np.zeros(1, dtype) if isinstance(dtype, np.dtype) else given)

    @staticmethod
    def is_sparse(given: object) -> bool:
        return hasattr(given, "tocsr")

    @staticmethod
    def is_hidden(given: object) -> bool:
        """Whether it has products and a shape, but no entries to read."""
        dense = hasattr(given, "__array__") and not hasattr(given, "matvec")
        multiplies = hasattr(given, "shape") and hasattr(given, "__matmul__")
        return multiplies and not (dense or Operator.is_sparse(given))

    def _hide(self, times: Callable[[Array], object], back: Callable[[Array], object]) -> None:
        self.times: Product = partial(_columnwise, times, self.name)
        self.back: Product = partial(_columnwise, back, "the adjoint of " + self.name)

    def _copy(self, given: Any, unread: bool) -> None:
        if not self.is_sparse(given):
            empty = checks.has_no_rows(given)
            given = np.empty((0, 0)) if empty else checks.matrix(given, self.name)
        elif len(given.shape) == 2:
            given = given.tocsr(copy=True).astype(np.result_type(given.dtype, np.float32))
            given.sum_duplicates()
        else:
            raise KalmanError(f"{self.name} has shape {given.shape}, but must be a matrix")
        self.given = matrix = given
        if not unread:
            checks.finite(stored_entries(matrix), self.name)
        elif not xp.finite(stored_entries(matrix)):
            self.undefined = np.flatnonzero(~np.isfinite(matrix @ np.zeros(matrix.shape[1])))
            matrix = matrix.copy()
            np.nan_to_num(stored_entries(matrix), copy=False, posinf=0, neginf=0)
        self.entries, self.shape, self.diagonal = matrix, matrix.shape, matrix.diagonal
        transposed = adjoint(matrix)
        self.times, self.back = lambda V: matrix @ V, lambda W: transposed @ W

    def check(self, x: Array, rows: int) -> Operator:
        """Itself, if it takes vectors like x to that many entries, and has the right adjoint."""
        name, n = self.name, len(x)
        if self.shape not in (None, (rows, n)):
            raise KalmanError(f"{name} has shape {self.shape}, but must be {(rows, n)}")
        if self.entries is not None:
            require_real(self.entries, name, x)
            return self
        # A wrong adjoint gives a plausible wrong answer, so test `wᴴ (M u) = (Mᴴ w)ᴴ u`.
        draws = np.random.default_rng(0).standard_normal((2, n + rows, 2))
        u, w = np.split(draws[0] + 1j * draws[1] if xp.is_complex(x) else draws[0], [n])
        there = xp.conj(w) * _sized(self.times(u), name, rows)
        back = xp.conj(_sized(self.back(w), "the adjoint of " + name, n)) * u
        require_real(there, name, x)
        gap = np.linalg.norm(there.sum(0) - back.sum(0))
        if gap > _ADJOINT_SLACK * (np.linalg.norm(there) + np.linalg.norm(back)):
            raise KalmanError(
                f"{name} and its adjoint do not match: for a linear map and its conjugate "
                f"transpose, vdot(w, {name} u) equals vdot(adjoint(w), u), but on random vectors "
                f"they are {there.sum(0)[0]:.6g} and {back.sum(0)[0]:.6g}"
            )
        return self

    def spread(self, variances: Array) -> Array:
        """The diagonal of `M diag(variances) Mᴴ`; an estimate, if the entries are hidden."""
        if self.entries is None:
            return row_squares(self.times(probes(np.sqrt(variances))))
        squares = self.entries.copy()
        stored_entries(squares)[...] = xp.squared(stored_entries(squares))
        return xp.real(squares @ variances)


def stored_entries(matrix: Array) -> Array:
    """A dense matrix, or the entries that a sparse one holds."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.data


def require_real(values: Array, name: str, x: Array) -> None:
    if xp.is_complex(values) and not xp.is_complex(x):
        raise KalmanError(f"{name} is complex, but the state is real: give a complex x")


def _no_adjoint(vector: Array) -> Array:
    raise NotImplementedError


def _columnwise(function: Callable[[Array], object], name: str, block: Array) -> Array:
    """A user's function of one flat vector, as a checked product with a block."""
    if not block.shape[1]:  # one column, to learn how many rows there are
        return _columnwise(function, name, np.zeros((len(block), 1), block.dtype))[:, :0]
    try:
        images = [checks.flat(function(v), "the result of " + name) for v in block.T.copy()]
    except NotImplementedError:
        raise KalmanError(
            f"{name.split()[-1]} has no adjoint: give it an rmatvec, or use kalman_ensemble"
        ) from None
    return checks.finite(doubled(np.array(images).T.copy()), "the result of " + name)


def _sized(block: Array, name: str, rows: int) -> Array:
    if len(block) != rows:
        raise KalmanError(
            f"the result of {name} has {checks.entries(len(block))}, but must have {rows}"
        )
    return block


def doubled(array: Array) -> Array:
    return array.astype(np.promote_types(array.dtype, float), copy=False)


def row_squares(block: Array) -> Array:
    """The diagonal of `block blockᴴ`."""
    return xp.real(np.einsum("ij,ij->i", xp.conj(block), block))


def probes(deviations: Array) -> Array:
    """A few columns S with which `row_squares(M @ S)` estimates the variances of `M x`.

    The entries of x are independent, with these standard deviations. Each column holds every
    23rd or 29th of them with a random sign, so the estimate is unbiased, and is exact unless a
    row of M joins two entries of one column.
    """
    n = len(deviations)
    if n <= sum(_COLOURINGS):
        return np.diag(deviations)
    block, rows, first = np.zeros((n, sum(_COLOURINGS))), np.arange(n), 0
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(_COLOURINGS), n))
    for colours, sign in zip(_COLOURINGS, signs):
        block[rows, first + rows % colours] = sign * deviations / len(_COLOURINGS) ** 0.5
        first += colours
    return block


def matrix_of(times: Product, size: int) -> Array:
    """The matrix of a square map, a few columns at a time."""
    return np.hstack([times(np.eye(size, min(64, size - i), -i)) for i in range(0, size, 64)])

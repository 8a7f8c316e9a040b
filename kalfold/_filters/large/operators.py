"""A linear map, however the user holds it: a matrix, a sparse one, an operator or two functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array, adjoint, checks, xp
from ..._arrays.errors import KalmanError

Product = Callable[[Array], Array]
# Primes that keep the neighbours of a cell apart on grids of the usual widths.
_COLOURINGS = (23, 29)
# Loose enough for an adjoint in single precision, or one made from differences.
_ADJOINT_SLACK = 1e-3


def doubled(array: Array) -> Array:
    return array.astype(np.result_type(array.dtype, float), copy=False)


def row_squares(block: Array) -> Array:
    """The diagonal of `block blockᴴ`."""
    return np.einsum("ij,ij->i", xp.conj(block), block).real


def is_sparse(given: object) -> bool:
    return hasattr(given, "tocsr")


def is_operator(given: object) -> bool:
    """Whether it has products and a shape, but no entries to read."""
    has_entries = is_sparse(given) or (hasattr(given, "__array__") and not hasattr(given, "matvec"))
    return hasattr(given, "shape") and hasattr(given, "__matmul__") and not has_entries


def kind(*values: Any) -> int:
    """`xp.kind`, which here also reads the number type of sparse matrices and operators."""
    typed = [v.dtype for v in values if (is_sparse(v) or is_operator(v)) and hasattr(v, "dtype")]
    return int(xp.kind(*values, *[np.empty(0, dtype) for dtype in typed]))


def sparse_copy(given: Any, name: str) -> Any:
    if len(given.shape) != 2:
        raise KalmanError(f"{name} has shape {given.shape}, but must be a matrix")
    matrix = doubled(given.tocsr(copy=True))
    matrix.sum_duplicates()
    checks.finite(matrix.data, name)
    return matrix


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


def columnwise(function: Product, name: str, size: int | None) -> Product:
    """A user's function of one flat vector, as a checked product with a block."""
    name = "the result of " + name

    def one(vector: Array) -> Array:
        result = checks.finite(checks.flat(function(vector.copy()), name), name)
        if size is not None and len(result) != size:
            raise KalmanError(f"{name} has {checks.entries(len(result))}, but must have {size}")
        return result

    def product(block: Array) -> Array:
        if not block.shape[1]:
            return np.empty((size or 0, 0))
        return np.ascontiguousarray(doubled(np.array([one(vector) for vector in block.T])).T)

    return product


class Operator:
    """Products of a block with a map and its adjoint. `entries` is its matrix, if it has one."""

    def __init__(self, times: Product, back: Product, rows: int, entries: Any = None) -> None:
        self.times, self.back, self.rows, self.entries = times, back, rows, entries

    def spread(self, variances: Array) -> Array:
        """The diagonal of `M diag(variances) Mᴴ`; an estimate, if the entries are hidden."""
        if not variances.any():
            return np.zeros(self.rows)
        if self.entries is None:
            return row_squares(self.times(probes(np.sqrt(variances))))
        sizes = abs(self.entries)
        return (sizes.power(2) if is_sparse(sizes) else sizes**2) @ variances


def held(given: Any, name: str) -> Any:
    """The map as a filter keeps it: a checked copy of a matrix, and anything else as it is."""
    if is_sparse(given):
        return sparse_copy(given, name)
    if is_operator(given):
        return given
    if isinstance(given, (tuple, list)) and len(given) == 2 and all(map(callable, given)):
        return tuple(given)
    if callable(given) or (isinstance(given, (tuple, list)) and any(map(callable, given))):
        raise KalmanError(
            f"{name} must be a matrix, a LinearOperator or a pair of functions "
            f"(product, adjoint product), but is {given!r}"
        )
    return checks.finite(checks.matrix(given, name), name)


def operator(given: Any, name: str, rows: int | None, x: Array) -> Operator:
    """What `held` returned, as a map from vectors like x to `rows` entries (None is any number)."""
    n = len(x)
    if isinstance(given, tuple):
        forward, backward = given
        rows = rows or len(columnwise(forward, name, None)(np.zeros_like(x)[:, None]))
    else:
        rows = rows or given.shape[0]
        checks.shaped(given, name, (rows, n), f"it must map {checks.entries(n)} to {rows}")
        if not is_operator(given):
            _require_real(given, name, x)
            transposed = adjoint(given)
            return Operator(lambda V: given @ V, lambda V: transposed @ V, rows, given)
        forward, backward = given.__matmul__, _adjoint_of(given, name)
    made = Operator(
        columnwise(forward, name, rows), columnwise(backward, "the adjoint of " + name, n), rows
    )
    _require_adjoint(made, name, x)
    return made


def _require_real(values: Array, name: str, x: Array) -> None:
    if xp.is_complex(values) and not xp.is_complex(x):
        raise KalmanError(f"{name} is complex, but the state is real: give a complex x")


def _adjoint_of(given: Any, name: str) -> Product:
    def product(vector: Array) -> Array:
        try:
            if hasattr(given, "rmatvec"):
                return given.rmatvec(vector)
        except NotImplementedError:
            pass
        raise KalmanError(f"{name} has no adjoint: give it an rmatvec, or use kalman_ensemble")

    return product


def _require_adjoint(made: Operator, name: str, x: Array) -> None:
    """A wrong adjoint gives a plausible wrong answer, so test `wᴴ (M u) = (Mᴴ w)ᴴ u`."""
    draws = np.random.default_rng(0).standard_normal((2, len(x) + made.rows, 2))
    u, w = np.split(draws[0] + 1j * draws[1] if xp.is_complex(x) else draws[0], [len(x)])
    there, back = xp.conj(w) * made.times(u), xp.conj(made.back(w)) * u
    _require_real(there, name, x)
    gap = np.linalg.norm(there.sum(0) - back.sum(0))
    if gap > _ADJOINT_SLACK * (np.linalg.norm(there) + np.linalg.norm(back)):
        raise KalmanError(
            f"{name} and its adjoint do not match: for a linear map and its conjugate transpose, "
            f"vdot(w, {name} u) equals vdot(adjoint(w), u), but on random vectors they are "
            f"{there.sum(0)[0]:.6g} and {back.sum(0)[0]:.6g}"
        )

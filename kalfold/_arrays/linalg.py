"""Factor a Hermitian matrix and solve with it: by the array library's routines, or else by sweeps.

A unit triangular matrix `I + U` is held as its strict part `U`. A pivot that is dropped becomes
infinite, so that dividing by it removes its row.

`xp.sweep(body, carried, rows)` calls `body(k, *carried, *rows_at_k)` for each k. The body returns
what to carry on and what to emit; the result is the last of the first, and the second stacked.
An emitter knows the two bodies here by their names, and may call LAPACK in their place.
"""

from . import INF, Array, column, outer, xp
from .basics import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .desktop.symbolic import Swept


def eliminate(M: Array, floor: "Array | None" = None) -> tuple[Array, Array]:
    """`U, d` with `M = (I + U)ᴴ diag(d) (I + U)`, dropping pivots that do not exceed `floor`."""
    factors = xp.eliminate(M, floor)
    if factors is not None:
        return factors

    def eliminate_pivot(k: int, rest: Array, later: Array, least: "Array | None" = None) -> "Swept":
        d, row = xp.real(rest[k][k]), xp.where(later, rest[k], 0)
        if least is not None:
            d = xp.where(d <= least, INF, d)
        u = row / d
        return (rest - outer(xp.conj(u), row),), (u, d)

    rows = (xp.above(len(M), len(M)),) + (() if floor is None else (floor,))
    U, d = xp.sweep(eliminate_pivot, (M,), rows)[1]
    return U, d


def _substitute(columns: Array, B: Array, reverse: bool) -> Array:
    """The solution X of `(I + columnsᵀ) X = B`: lower triangular, or upper if `reverse`."""
    X = xp.substitute(columns, B, reverse)
    if X is not None:
        return X

    def substitute_row(k: int, rest: Array, factors: Array) -> "Swept":
        return (rest - (factors * rest[k] if B.ndim == 1 else outer(factors, rest[k])),), ()

    return xp.sweep(substitute_row, (B,), (columns,), reverse)[0][0]


def forward(U: Array, B: Array) -> Array:
    """The solution X of `(I + U)ᴴ X = B`."""
    return _substitute(xp.conj(U), B, False)


def backward(U: Array, B: Array) -> Array:
    """The solution X of `(I + U) X = B`."""
    return _substitute(U.T, B, True)


def solve(factors: tuple[Array, Array], B: Array) -> Array:
    """A solution X of `M X = B`, from `eliminate(M)`; zero in the rows of dropped pivots."""
    U, d = factors
    return backward(U, forward(U, B) / column(d))

"""The work of `linalg` as sweeps over pivots, with selects where a textbook would branch.

`xp.sweep(body, carried, rows)` calls `body(k, *carried, *rows_at_k)` for each k. The body returns
what to carry on and what to emit; the result is the last of the first, and the second stacked.
"""

from .arrays import INF, Array, outer, xp

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def eliminate(M: Array, floor: Array) -> tuple[Array, Array]:
    """`U, d` with `M = (I + U)ᴴ diag(d) (I + U)`, dropping pivots that do not exceed `floor`."""

    def pivot(k: Array, rest: Array, later: Array, least: Array = None) -> "Any":
        d, row = xp.real(rest[k][k]), xp.where(later, rest[k], 0)
        if least is not None:
            d = xp.where(d <= least, INF, d)
        u = row / d
        return (rest - outer(xp.conj(u), row),), (u, d)

    rows = (xp.above(len(M), len(M)),) + (() if floor is None else (floor,))
    U, d = xp.sweep(pivot, (M,), rows)[1]
    return U, d


def substitute(columns: Array, B: Array, reverse: bool) -> Array:
    """The solution X of `(I + columnsᵀ) X = B`: lower triangular, or upper if `reverse`."""

    def clear(k: Array, rest: Array, factors: Array) -> "Any":
        return (rest - (factors * rest[k] if B.ndim == 1 else outer(factors, rest[k])),), ()

    return xp.sweep(clear, (B,), (columns,), reverse)[0][0]

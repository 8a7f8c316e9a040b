"""The two routines of `linalg` as sweeps, for traces and for all that `xp` has no routine for.

`xp.sweep(body, carried, rows)` calls `body(k, *carried, *rows_at_k)` for each k. The body returns
what to carry on and what to emit; the result is the last of the first, and the second stacked.
An emitter knows the two bodies here by their names, and may call LAPACK in their place.
"""

from . import INF, Array, const, outer, xp

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .desktop.symbolic import Swept


def eliminate(M: Array, floor: "Array | None") -> tuple[Array, Array]:
    def eliminate_pivot(k: int, rest: Array, later: Array, least: "Array | None" = None) -> "Swept":
        d, row = xp.real(rest[k][k]), xp.where(later, rest[k], 0)
        if least is not None:
            d = xp.where(d <= least, INF, d)
        u = row / d
        return (rest - outer(xp.conj(u), row),), (u, d)

    rows = (xp.above(len(M), len(M)),) + (() if floor is None else (floor,))
    U, d = xp.sweep(eliminate_pivot, (M,), rows)[1]
    return U, d


def substitute(columns: Array, B: Array, reverse: bool) -> Array:
    def substitute_row(k: int, rest: Array, factors: Array) -> "Swept":
        return (rest - (factors * rest[k] if B.ndim == 1 else outer(factors, rest[k])),), ()

    return xp.sweep(substitute_row, (B,), (columns,), reverse)[0][0]

"""A regression as a triangular table `[R | d]`, and Givens rotations that add rows to it."""

from .._arrays import INF, Array, column, const, outer, xp
from .roots import column_squares, divided, one_hot
from .soundness import require_finite

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .._arrays.desktop.symbolic import Swept


def absorb(table: Array, rows: Array, share: float) -> tuple[Array, Array]:
    """Rotate `rows` into the triangular `table`; return it, and what is left of the rows.

    For one row this is a chain of Givens rotations. The cost is linear in the number of rows.
    What is left of a column, up to `share` of the terms that cancelled in it, is round-off.
    """
    squares = column_squares(table) + column_squares(rows)
    require_finite(squares[: len(table)])

    def rotate(
        k: Array, rest: Array, terms: Array, old: Array, later: Array, own: Array
    ) -> "Swept":
        lead, lying = xp.real(old[k]), rest.T[k]
        weight = xp.sum(xp.squared(lying))
        if xp.decided((weight == 0) & (lead == 0)) is True:
            return (rest, terms), (old * 0, lead)
        # Round-off must not open an empty row: that would claim knowledge of a new direction.
        least = xp.where(lead > 0, 0, terms[k] * share**2)
        is_new = weight - least > 0  # a board cannot ask whether a float exceeds a traced number
        length = xp.sqrt(xp.where(is_new, weight, 0))
        direction = lying / xp.where(is_new, length, INF)
        along = xp.where(later, xp.conj(direction) @ rest, 0)
        if len(rows) > 4:  # a long sum's round-off would pass for a new direction
            along = along + xp.where(
                later, xp.conj(direction) @ (rest - outer(direction, along)), 0
            )
        pivot = xp.where(is_new, xp.sqrt(lead * lead + weight), lead)
        divisor = xp.where(pivot > 0, pivot, INF)
        cos, sin = lead / divisor, length / divisor
        new = xp.where(later, old * cos + along * sin, 0)
        left = rest - outer(direction, along) + outer(direction, along * cos - old * sin)
        terms = terms + xp.squared(new / divisor) * own
        return (xp.where(later, left, 0), terms), (new, pivot)

    n = len(table)
    (rest, _), (table, pivots) = xp.sweep(
        rotate, (rows, squares), (table, xp.above(n, n + 1), squares[:n])
    )
    return table + with_column(xp.diag(pivots), pivots * 0), rest.T[n]


def alone(row: Array) -> tuple[Array, Array]:
    """What `absorb` makes of one row and an empty table, with no loop."""
    lead = one_hot(xp.where(abs(row[:-1]) > 0, xp.countdown(len(row) - 1, row), 0))
    first = lead @ row[:-1]
    table = outer(lead, row * xp.conj(divided(first, abs(first))))
    return table, xp.where(abs(first) > 0, 0, row[-1:])


def with_column(A: Array, z: Array) -> Array:
    return xp.concatenate([A, column(z)], 1)

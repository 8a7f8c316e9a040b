"""What readings say of β in `x = anchor + X β`: the regression `R β = d + unit noise`.

Tables have a column for each β and a last one for what it is set against, as in `[R | d]` and
`[X | -anchor]`. A β that the readings do not bear on has an empty column.
"""

from ..._arrays import INF, Array, adjoint, column, const, outer, xp
from ..._arrays.linalg import forward
from ..roots import column_squares, first_largest, unit_triangle
from ..soundness import magnitude
from .unknown import cleaned

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ..._arrays.desktop.symbolic import Swept


def changed(table: Array, change: Array) -> Array:
    """`table - change`, with an exact zero where the coefficient of a β has cancelled."""
    new = table - change
    return xp.concatenate([cleaned(new[:, :-1], abs(table[:, :-1])), new[:, -1:]], 1)


def constrained(tables: Array, terms: Array, sizes: Array, exact: Array, new: Array) -> "Swept":
    """Solve each `exact` one of the first rows of `tables` for a β, and substitute it in them all.

    `terms` are those rows' own, `sizes` the squares of all terms in each column, and `new` marks
    the rows that are known to bear on a β. It returns the first three as they then are, and the
    square of each row's pivot, which is infinite if the row says nothing new.
    """
    # The rows of X have been through many steps, so an exact reading that is repeated leaves more.
    least = xp.epsilon(tables) ** 0.6

    def pivot(k: int, rest: Array, terms: Array, sizes: Array, exact: Array, new: Array) -> "Swept":
        clarity = abs(rest[k][:-1]) / xp.where(terms[k] > 0, terms[k], INF)
        chosen = xp.where(exact & (clarity > xp.where(new, 0, least)), first_largest(clarity), 0)
        leads = rest[:, :-1] @ chosen
        found = abs(leads[k]) > 0
        row = xp.where(found, rest[k] / xp.where(found, leads[k], 1), 0)
        terms = (terms + outer(abs(leads[: len(terms)]), abs(row[:-1]))) * (1 - chosen)
        sizes = (sizes + xp.squared(row[:-1]) * (sizes @ chosen)) * (1 - chosen)
        square = xp.where(found, xp.squared(leads[k]), INF)
        return (changed(rest, outer(leads, row)), terms, sizes), (square,)

    return xp.sweep(pivot, (tables, terms, sizes), (exact, new))


def solved(held: Array, directions: Array) -> tuple[Array, Array]:
    """The mean of `X β` and a root of its covariance, where the `directions` are `Xᴴ`."""
    U, pivots = unit_triangle(held[:, :-1])
    root = forward(U, directions) / column(pivots)
    return adjoint(root) @ held.T[-1], root


def is_weak(
    held: Array, directions: Array, sizes: Array, variances: Array, more: Array, A: Array, Z: Array
) -> Array:
    """Whether the regression must be held apart from a P whose own `variances` are given.

    It must while the readings have lost a third of their digits in showing some β, since later ones
    will cancel as much of x and P; or a sixth, if `more` directions are open, whose losses add to
    that. But not if it adds little to P, nor if Phi has made the `directions` so nearly parallel
    that solving the regression costs half of the digits.

    It always must if the sensors A, of variances Z, would see P as a difference of terms that much
    larger, as they do midway through a long season.
    """
    (U, pivots), epsilon = unit_triangle(held[:, :-1]), xp.epsilon(held)
    share = xp.where(more, xp.full((), epsilon ** (1 / 3), held), epsilon ** (2 / 3))
    added = column_squares(forward(U, directions) / column(pivots))
    cancels = column_squares(directions / column(pivots)) * epsilon > added + variances
    is_faint = xp.any(xp.squared(pivots) < sizes * share)
    known = magnitude(A, variances) + Z
    is_wide = xp.any((magnitude(A, added) * share > known) & (known > 0))
    return is_wide | is_faint & xp.any(added > variances) & xp.logical_not(xp.any(cancels))

"""Roots for exact sensors, where a source of error is either there or exactly gone.

Round-off that passed for a source would be read by the next exact sensor, and taken for news.
"""

from .._arrays import INF, Array, adjoint, column, const, roundoff, xp
from .._arrays.linalg import eliminate, forward
from .roots import column_squares, reflection, regress

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .._arrays.desktop.symbolic import Swept


def _cancelled(M: Array, terms: Array) -> Array:
    """M with 0 for what is left of `terms` after a step's dozen or so short calculations."""
    return xp.where(abs(M) <= terms * (16 * roundoff(M)), 0, M)


def without_roundoff(root: Array) -> Array:
    """The root without the rows that Gram-Schmidt leaves in place of zeros if P is singular."""
    return _cancelled(root, xp.sqrt(column_squares(root)))


def reorthogonalized(root: Array, A: Array, K: Array, Z: Array, seen: Array) -> Array:
    """The updated root, less what the exact sensors, or exact sums of sensors, still see of it.

    That is round-off of the root before the update, which may dwarf this one.
    """
    U, d = eliminate(Z, xp.where(seen, xp.diagonal(Z) * roundoff(Z), INF))
    exact = xp.where(column(seen & (d == INF)), forward(U, A), 0)
    return xp.where(column_squares(root) > 0, root - root @ adjoint(exact) @ adjoint(K), 0)


def reveal_rank(M: Array, terms: Array, floor: Array) -> tuple[Array, Array, Array]:
    """`roots.orthogonalize`, but each pivot takes one row away, and cancelled entries are 0."""

    def pivot(k: int, rest: Array, terms: Array, later: Array, least: Array) -> "Swept":
        u, d = regress(k, rest, later, least)
        change = reflection(rest, xp.where(d < INF, rest.T[k], 0))[0]
        terms = terms + abs(change)
        return (_cancelled(rest - change, terms), terms), (u, d)

    start, later = (_cancelled(M, abs(terms)), abs(terms)), xp.above(len(floor), M.shape[1])
    (rest, _), (U, d) = xp.sweep(pivot, start, (later, floor))
    return U, d, rest

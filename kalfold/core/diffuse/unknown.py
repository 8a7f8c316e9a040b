"""Directions of which nothing is known, as the rows of a matrix, and how readings remove them.

Rows are never rotated into each other, so whether an entry has cancelled depends on no unit.
"""

from ..._arrays import INF, NAN, Array, adjoint, column, xp
from ..roots import gram


def drift(like: Array) -> float:
    """The share of a sum's terms that can be round-off after a long fold."""
    return float(xp.epsilon(like) ** 0.75)


def cleaned(M: Array, terms: Array) -> Array:
    """M, with an exact zero wherever `terms` of that size cancelled."""
    return xp.where(abs(M) < terms * xp.epsilon(M) ** 0.8, 0, M)


def project(unknown: Array, A: Array) -> Array:
    """The unknown directions as `A` sees them."""
    return cleaned(unknown @ adjoint(A), abs(unknown) @ abs(A).T)


def reach(A: Array) -> Array:
    """The size of A's entries. One that is round-off beside both 1 and its row may stand for 0."""
    size = abs(A)
    row = xp.minimum(xp.sum(size.T, 0), xp.full((), 1.0, A))
    return xp.where(size > 0, size + column(row) / 8, 0)


def tidied(Phi: Array) -> Array:
    """Phi without what a turn by a right angle, or by two, leaves in place of 0."""
    size, tiny = abs(Phi), drift(Phi) / 8
    loops = size * size.T  # which no change of units alters
    faint = (loops > 0) & (loops <= column(xp.sum(loops, 0)) * tiny**2)
    return xp.where(faint & (size + size.T <= tiny), 0, Phi)


def limit(root: Array, unknown: Array) -> Array:
    """The covariance, infinite wherever the unknown directions reach."""
    size = xp.sum(abs(unknown), 0)
    unit = unknown / xp.where(size > 0, size, 1)  # so that squares cannot underflow
    shared = cleaned(gram(unit), abs(unit).T @ abs(unit))
    return xp.where(xp.real(shared) < 0, -INF, xp.where(abs(shared) > 0, INF, gram(root)))


def predictable(expected: Array, unknown: Array) -> Array:
    """The expected reading, NaN for a sensor that sees an unknown direction."""
    return xp.where(xp.sum(abs(unknown), 0) > 0, NAN, expected)


def visible(unknown: Array, A: Array) -> Array:
    """The unknown directions as `A` sees them, by more than what `reach` takes for round-off."""
    seen = unknown @ adjoint(A)
    return xp.where(abs(seen) <= abs(unknown) @ reach(A).T * drift(A), 0, seen)


def in_range(unknown: Array, metric: Array, sizes: "Array | None") -> tuple[Array, Array]:
    """The directions rescaled without round-off, if Phi drives them afar and no row holds them."""
    size, step = xp.sum(abs(unknown).T, 0), xp.full((), xp.epsilon(unknown), unknown)
    small = (size > 0) & (size < xp.epsilon(unknown) ** 2)
    factor = xp.where(size > xp.epsilon(unknown) ** -2, step, xp.where(small, 1 / step, 1))
    factor = factor if sizes is None else xp.where(sizes == 0, factor, 1)
    # Beyond this range the weight of such a direction in the likelihood is left as it is.
    weight = xp.sum(abs(metric), 0) / factor
    fits = (weight < xp.epsilon(unknown) ** -4) & (weight > xp.epsilon(unknown) ** 4)
    return unknown * column(factor), metric / xp.where(fits, factor, 1)

"""Directions of which nothing is known, as the rows of a matrix: how they move, and are spent.

Whether a reading sees such a direction is a question of rank, so it must be asked of few roundings.
The rows are therefore kept in reduced echelon form, where each has a column of its own that holds a
1. That form belongs to the subspace, and carries no round-off of how the subspace was reached.

Their coefficients β have the prior covariance `κ gram(metric)`, for κ without bound. Only the
likelihood depends on the `metric`.
"""

from ..._arrays import INF, NAN, Array, adjoint, column, const, outer, xp
from ..._arrays.linalg import eliminate, forward
from ..innovation import count
from ..roots import column_squares, divided, gram, one_hot, reflection

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ..._arrays.desktop.symbolic import Swept

_LEAST_SINE2 = 1e-4  # such an angle costs two of the four digits in `rank_tolerance`
SMALL = 12  # components, beyond which a diffuse step is too large to unroll


def rank_tolerance(like: Array) -> float:
    """The share of a sum's terms that can be round-off, once a quarter of the digits are lost."""
    return float(xp.epsilon(like) ** 0.75)


def cleaned(M: Array, terms: Array) -> Array:
    """M, with an exact zero wherever `terms` of that size cancelled."""
    return xp.where(abs(M) < terms * rank_tolerance(M), 0, M)


def project(unknown: Array, A: Array) -> Array:
    """The unknown directions as `A` sees them."""
    return cleaned(unknown @ adjoint(A), abs(unknown) @ abs(A).T)


def reduced(M: Array, shares: Array, row: Array) -> Array:
    """M, with its share of `row` taken from each of its rows."""
    return cleaned(M - outer(shares, row), abs(M))


def lengths(M: Array) -> Array:
    """The 1-norm of each row, which no square can make underflow."""
    return xp.sum(abs(M).T, 0)


def chopped(Phi: Array) -> Array:
    """Phi without what a turn by a right angle, or by two, leaves in place of 0."""
    size, tiny = abs(Phi), rank_tolerance(Phi) / 8
    loops = size * size.T  # which no change of units alters
    faint = (loops > 0) & (loops <= column(xp.sum(loops, 0)) * tiny**2)
    return xp.where(faint & (size + size.T <= tiny), 0, Phi)


def chopped_sensors(A: Array, sigma: Array) -> Array:
    """A without entries such as `sin(π t)`: round-off beside 1, their row, and its `sigma`."""
    size, tiny = abs(A), rank_tolerance(A) / 8
    faint = (size <= tiny) & (size <= column(lengths(A)) * tiny)
    return xp.where(faint & (size * sigma <= column(size @ sigma) * tiny), 0, A)


def echelon(M: Array, terms: Array) -> Array:
    """M after Gauss-Jordan elimination on its first columns, whose `terms` are given.

    A row that the earlier ones span comes out as zeros in those columns.
    """
    width = terms.shape[1]

    def pivot(j: int, rest: Array, terms: Array, own: Array) -> "Swept":
        if xp.decided(xp.any(abs(rest[j][:width]) > 0)) is False:
            return (rest, terms), ()
        # Its share of a column depends on no unit, and is small where digits have cancelled.
        chosen = one_hot(divided(abs(rest[j][:width]), xp.sum(terms, 0)))
        leads = rest[:, :width] @ chosen
        row = divided(rest[j], leads[j])
        change = outer(leads, row)
        terms = terms + abs(change[:, :width])
        rest = xp.where(column(own > 0), row, cleaned(rest - change, abs(rest)))
        front = xp.where(column(own > 0), rest[:, :width], cleaned(rest[:, :width], terms))
        rest = front if width == M.shape[1] else xp.concatenate([front, rest[:, width:]], 1)
        return (rest, xp.where(column(own > 0), divided(terms, abs(leads[j])), terms)), ()

    return xp.sweep(pivot, (M, terms), (xp.eye(len(M), M),))[0][0]


def _coordinates(unknown: Array) -> Array:
    """The matrix that reads a combination of the rows off their own columns."""
    used = xp.sum(xp.where(abs(unknown) > 0, xp.full(unknown.shape, 1.0, unknown), 0), 0)
    own = xp.where(used == 1, unknown, 0)
    own = xp.where(abs(own - 1) < rank_tolerance(own), own, 0)
    return adjoint(divided(own, column(xp.sum(xp.squared(own).T, 0))))


def _outside(rows: Array, terms: Array, unknown: Array) -> Array:
    """Whether any of the rows, whose `terms` are given, leaves the span of the directions."""
    shares = rows @ _coordinates(unknown)
    return xp.any(abs(cleaned(rows - shares @ unknown, terms + abs(shares) @ abs(unknown))) > 0)


def _rank(rows: Array) -> Array:
    return count(lengths(rows) > 0, rows)


def _image(unknown: Array, Phi: Array) -> tuple[Array, Array, Array]:
    """The image of the directions, a basis for it, and whether that is the subspace it was.

    Such a subspace must stay as it is. Moving it would magnify its round-off at every step, if it
    fades faster than the rest of the state does, until a sensor saw it.
    """
    image, terms = project(unknown, Phi), abs(unknown) @ abs(Phi).T
    basis = echelon(image, terms)
    stays = xp.logical_not(_outside(image, terms, unknown)) & (_rank(basis) == _rank(unknown))
    return image, xp.where(stays, unknown, basis), stays


def _spans(rows: Array, others: Array) -> tuple[Array, Array]:
    """How many of the rows are plainly independent, and whether `others` leave their span."""
    rows, others = [divided(M, column(lengths(M))) for M in (rows, others)]
    G = gram(adjoint(rows))
    is_empty = xp.diagonal(G) == 0  # such a row gets a pivot of 1, since LAPACK can drop none
    G = G + xp.diag(xp.where(is_empty, xp.diagonal(G) + 1, 0))
    U, d = eliminate(G, xp.diagonal(G) * _LEAST_SINE2)
    inside = xp.sum(xp.squared(forward(U, rows @ adjoint(others))) / column(d), 0)
    leaves = xp.any(inside < column_squares(others.T) * (1 - _LEAST_SINE2))
    return count((d < INF) & xp.logical_not(is_empty), rows), leaves


def carried(unknown: Array, metric: Array, Phi: Array) -> tuple[Array, Array]:
    """The directions and their metric after a motion."""
    image, terms, rank = project(unknown, Phi), abs(unknown) @ abs(Phi).T, _rank(unknown)
    # Mostly the rows will do as they are, moved or not, and two factorisations show that.
    units, turned = xp.sum(abs(image) + abs(unknown), 0), metric @ (image @ _coordinates(unknown))
    spanned, leaves = _spans(divided(image, units), divided(unknown, units))
    stays = xp.logical_not(_outside(image, terms, unknown))
    stays = stays & (_spans(turned, turned)[0] == _rank(metric))
    will_do = (spanned == rank) & (stays | (leaves & xp.all(_clipped(image) == image)))
    # Compiled code for a small state takes every case itself, as an exported file must.
    if xp.usually(will_do, "Phi merges") if len(Phi) > SMALL else xp.decided(will_do) is True:
        return xp.where(stays, unknown, image), xp.where(stays, _clipped(turned), metric)
    image, basis, _ = _image(unknown, Phi)
    return basis, _clipped(_graded(metric @ (image @ _coordinates(basis))))


def paired(unknown: Array, Phi: Array) -> tuple[Array, Array]:
    """A basis for the image of the directions, and where each of its rows came from.

    Beside a row of zeros stands a direction that Phi drops.
    """
    both = xp.concatenate([project(unknown, Phi), unknown], 1)
    both = echelon(both, abs(unknown) @ abs(Phi).T)
    return both[:, : len(Phi)], both[:, len(Phi) :]


def origins(unknown: Array, later: Array, Phi: Array) -> Array:
    """Those of the `unknown` directions that Phi takes to 0, or into the `later` ones."""
    (image, sources), n = paired(unknown, Phi), len(Phi)
    shares = later @ _coordinates(image)
    # Undoing Phi costs up to half of the digits.
    found = cleaned(shares @ sources, abs(shares) @ abs(sources) * xp.epsilon(Phi) ** -0.25)
    stays = _image(later, Phi)[2] & xp.logical_not(_outside(later, abs(later), unknown))
    dropped = xp.where(column(lengths(image) > 0), 0, sources)
    both = xp.concatenate([xp.where(stays, later, found), dropped], 0)
    both = echelon(both, abs(both))
    return xp.where(_rank(later) == _rank(image), unknown, _gathered(both)[:n])


def _gathered(rows: Array) -> Array:
    """The rows with those that are not zeros first."""
    ones = xp.where(lengths(rows) > 0, xp.full((len(rows),), 1.0, rows), 0)
    places, count = ones @ xp.where(xp.above(len(rows), len(rows)), 1 + ones * 0, 0), len(rows)
    return xp.where(column(count - xp.countdown(count, rows)) == places, ones, 0) @ rows


def modulo(rows: Array, unknown: Array) -> Array:
    """Each row less its part along the unknown directions, if that makes no entry larger.

    It changes nothing that is known, and keeps what is never seen from growing until it overflows.
    """
    rest = rows - (rows @ _coordinates(unknown)) @ unknown
    return xp.where(column(lengths(xp.where(abs(rest) > abs(rows), rest, 0)) > 0), rows, rest)


def spent(unknown: Array, is_open: Array, metric: Array, A: Array) -> "Swept":
    """Give each sensor that sees the open rows one of them, and hide the others from it.

    It returns the rows, which of them are still open, and their metric; and for each sensor the
    sigma of its row's β over √κ, infinite if it took none.
    """

    def pivot(k: int, rows: Array, is_open: Array, metric: Array, a: Array) -> "Swept":
        masked = rows * column(is_open)
        shown = cleaned(masked @ xp.conj(a), abs(masked) @ abs(a))
        sizes = lengths(divided(masked, xp.sum(abs(masked), 0)))
        chosen = one_hot(divided(abs(shown), sizes))
        shares = divided(shown, chosen @ shown)
        change, _, sigma = reflection(metric, metric @ shares)
        metric = metric - change
        is_open, row = is_open - chosen, chosen @ rows
        rows = reduced(rows, shares * is_open, row)
        # A second pass leaves the sensor no more of an entry that has cancelled than of any other.
        again = divided(
            (rows @ xp.conj(a)) * abs(divided(shares, abs(shares))) * is_open, chosen @ shown
        )
        rows = xp.where(abs(rows) > 0, rows - outer(again, row), 0)
        return (rows, is_open, metric * is_open), (xp.where(sigma > 0, sigma, INF),)

    return xp.sweep(pivot, (unknown, is_open, metric), (A,))


def _graded(metric: Array) -> Array:
    """A root of the same matrix by pivoted QR, so that no small direction hides in large rows."""

    def pivot(k: int, rest: Array, _: Array) -> "Swept":
        if xp.decided(xp.any(abs(rest) > 0)) is False:
            return (rest,), (rest[k],)
        chosen = one_hot(xp.sum(abs(rest), 0))
        change, row, _ = reflection(rest, rest @ chosen)
        return (xp.where(chosen > 0, 0, rest - change),), (row,)

    return xp.sweep(pivot, (metric,), (metric,))[1][0]


def _clipped(rows: Array) -> Array:
    """The rows, of which one that would leave the range of floats stays at its edge."""
    size, edge = lengths(rows), xp.epsilon(rows) ** 4
    inside = xp.where(size < edge, edge, xp.where(size > 1 / edge, 1 / edge, size))
    return rows * column(divided(inside, size))


def limit(root: Array, unknown: Array) -> Array:
    """The covariance, infinite wherever the unknown directions reach."""
    unit = divided(unknown, xp.sum(abs(unknown), 0))  # so that squares cannot underflow
    shared = cleaned(gram(unit), abs(unit).T @ abs(unit))
    return xp.where(xp.real(shared) < 0, -INF, xp.where(abs(shared) > 0, INF, gram(root)))


def predictable(expected: Array, unknown: Array) -> Array:
    """The expected reading, NaN for a sensor that sees an unknown direction."""
    return xp.where(xp.sum(abs(unknown), 0) > 0, NAN, expected)

"""Refuse a number that overflow or round-off has destroyed. `exact` tells it from a true zero."""

from .._arrays import INF, Array, require, roundoff, xp
from .._arrays.errors import BreakdownError
from .._arrays.linalg import eliminate
from .noise import Noise

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_BREAKDOWN = (
    "numerical breakdown: %s. A factored form keeps twice the digits: try "
    'form="sqrt" or form="information", and diffuse(n) in place of a huge prior'
)
LOST = _BREAKDOWN % "a variance overflowed, went negative or was lost to round-off"
OVERFLOW = _BREAKDOWN % "the estimate overflowed"


def require_finite(*parts: Array) -> None:
    """Refuse a result that has overflowed."""
    for part in parts:
        require(xp.finite(part), BreakdownError, OVERFLOW)


def magnitude(A: Array, variances: Array) -> Array:
    """The diagonal of `A P Aᴴ` as it would be if nothing cancelled."""
    return xp.squared(A) @ variances


def require_pivots(d: Array, floor: Array, seen: Array, Z: Noise) -> None:
    """Noisy sensors cannot be redundant, so with them a vanished pivot is a breakdown."""
    sound = ((d > floor) & (d < INF)) | xp.logical_not(seen)
    require(xp.all(sound) | xp.logical_not(Z.definite), BreakdownError, LOST)


def require_survival(after: Array, before: Array, share: Array, doubt: Array) -> None:
    """Noisy sensors cannot remove a variance, so with them one that is gone is a breakdown.

    A variance is in question once it falls to `share` of what it was, and gone if it is also
    within `doubt`, the round-off of the formula.
    """
    sound = (after >= before * share) | (after >= doubt) | (before == 0)
    require(xp.all(sound), BreakdownError, LOST)


def nonnegative(P: Array, scale: "Callable[[], Array]") -> Array:
    """P, with a variance that is negative by round-off beside `scale()` made exactly zero."""
    sound = xp.decided(xp.all(xp.diagonal(P) >= 0))
    if sound is True or (sound is not False and xp.usually(sound, LOST)):
        return P
    from .exact import without_negatives

    return without_negatives(P, scale())


def pivot_floor(A: Array, P: Array, noise: Noise) -> Array:
    """The size up to which a pivot of `Z + A P Aᴴ` is round-off."""
    return (magnitude(A, xp.diagonal(P)) + noise.variances()) * roundoff(P)


def factorize(APA: Array, noise: Noise, seen: Array, floor: Array) -> tuple[Array, Array]:
    """The factors of `D = Z + APA`, less its gaps and its exact sensors that have no news.

    A gap counts as a reading with infinite noise.
    """
    gaps = xp.diag(xp.where(seen, xp.full(seen.shape, 0.0, APA), INF))
    U, d = eliminate(noise.matrix() + gaps + APA, None if noise.definite is True else floor)
    require_pivots(d, floor, seen, noise)
    return U, d


def vetted(after: Array, P: Array, L: Array, K: Array, noise: Noise, floor: Array) -> Array:
    """The updated covariance, if round-off has left it a meaning. L is given for Joseph's form."""
    before, tiny = xp.diagonal(P), roundoff(P)
    # Where Z vanishes beside A P Aᴴ, as under a huge prior, P also holds the round-off of earlier
    # and larger steps, so a variance must stand well clear of this step's.
    swamped = xp.any(floor > noise.variances()) & noise.definite
    share = xp.where(swamped, xp.full((), xp.epsilon(P) ** (2 / 3), P), tiny)
    doubt = before * share
    if L is not None:  # the round-off of L P Lᴴ, and of L itself where it is near zero
        terms = magnitude(L, before)
        doubt = terms * share + xp.minimum(terms * 16, before * tiny**2)
    if noise.definite is not True:
        from .exact import with_zeros

        return with_zeros(after, before, share, doubt, K, noise)
    require_survival(xp.diagonal(after), before, share, doubt)
    return nonnegative(after, lambda: before + INF)

"""Tell an exact zero from a number that round-off has destroyed, and refuse the second."""

from .arrays import INF, Array, column, roundoff, xp
from .errors import BreakdownError, KalmanError
from .linalg import forward
from .noise import Noise

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_BREAKDOWN = (
    "numerical breakdown: %s. A factored form keeps twice the digits: try "
    'form="sqrt" or form="information", and diffuse(n) in place of a huge prior'
)
_LOST = _BREAKDOWN % "a variance overflowed, went negative or was lost to round-off"
_OVERFLOW = _BREAKDOWN % "the estimate overflowed"


def require_finite(*parts: Array) -> None:
    """Refuse a result that has overflowed."""
    for part in parts:
        xp.require(xp.finite(part), BreakdownError, _OVERFLOW)


def magnitude(A: Array, variances: Array) -> Array:
    """The diagonal of `A P Aᴴ` as it would be if nothing cancelled."""
    return xp.squared(A) @ variances


def require_pivots(d: Array, floor: Array, seen: Array, Z: Noise) -> None:
    """Noisy sensors cannot be redundant, so with them a vanished pivot is a breakdown."""
    sound = ((d > floor) & (d < INF)) | xp.logical_not(seen)
    xp.require(xp.all(sound) | xp.logical_not(Z.definite), BreakdownError, _LOST)


def require_agreement(
    A: Array, z: Array, before: Array, after: Array, d: Array, floor: Array, U: Array
) -> None:
    """An exact reading of what is already known exactly must repeat it. `U, d` factor D."""
    require_finite(floor)  # or a pivot that overflowed would pass for a dropped one
    seen = xp.logical_not(xp.isnan(z))
    news = forward(U, xp.where(seen, z - A @ before, 0))  # given the earlier sensors too
    terms = xp.where(seen, abs(z) + abs(A) @ (abs(before) + abs(after)), 0)
    slack = xp.squared(forward(-abs(U), terms)) * (16 * roundoff(z)) + floor * 100
    clash = seen & (d == INF) & (xp.squared(news) > slack)
    xp.require(
        xp.logical_not(xp.any(clash)),
        KalmanError,
        "z contradicts what is known exactly: Z gives this reading no noise and P no "
        "uncertainty, yet it differs from the estimate. Give Z or Xi some variance",
    )


def surviving(
    after: Array,
    before: Array,
    share: float,
    doubt: Array,
    Z: Noise,
    from_noise: "Callable[[], Array]",
) -> Array:
    """Which variances outlive an update, or None if all must. The rest are exactly zero.

    A variance is in question once it falls to `share` of what it was, and gone if it is also
    within `doubt`, the round-off of the formula. Only an exact sensor can do that honestly, and
    then `from_noise()`, the variance that the sensors' noise accounts for, is nil.
    """
    if Z.definite is True:
        sound = (after >= before * share) | (after >= doubt) | (before == 0)
        xp.require(xp.all(sound), BreakdownError, _LOST)
        return None
    kept = (after > before * share) | (after > doubt)
    tiny = roundoff(after)
    exact = (after >= before * -(tiny**0.5)) & (from_noise() <= before * tiny**1.5)
    sound = kept | (exact & xp.logical_not(Z.definite)) | (before == 0)
    xp.require(xp.all(sound), BreakdownError, _LOST)
    return kept


def only(P: Array, kept: Array) -> Array:
    """P with zeros in the rows and columns that are not kept."""
    return xp.hermitian(xp.where(column(kept) & kept, P, 0))


def nonnegative(P: Array, scale: "Callable[[], Array]") -> Array:
    """P, with a variance that is negative by round-off beside `scale()` made exactly zero."""
    variances = xp.diagonal(P)
    if xp.usually(xp.all(variances >= 0), _LOST):
        return P
    xp.require(xp.all(variances >= scale() * -roundoff(P)), BreakdownError, _LOST)
    return only(P, variances > 0)

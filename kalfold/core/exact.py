"""Sensors without noise and variances that are exactly zero, which most filters never meet."""

from .._arrays import INF, Array, adjoint, column, require, roundoff, xp
from .._arrays.errors import BreakdownError, KalmanError
from .._arrays.linalg import forward
from .noise import Noise
from .soundness import LOST, magnitude, require_finite, require_survival

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable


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
    share: Array,
    doubt: Array,
    Z: Noise,
    from_noise: "Callable[[], Array]",
) -> Array:
    """Which variances outlive an update, or None if all must. The rest are exactly zero.

    Only an exact sensor can honestly remove one, in the sense of `require_survival`, and then
    `from_noise()`, the variance that the sensors' noise accounts for, is nil.
    """
    if Z.definite is True:
        require_survival(after, before, share, doubt)
        return None
    kept = (after > before * share) | (after > doubt)
    tiny = roundoff(after)
    exact = (after + doubt >= before * -(tiny**0.5)) & (from_noise() <= before * tiny**1.5)
    sound = kept | (exact & xp.logical_not(Z.definite)) | (before == 0)
    require(xp.all(sound), BreakdownError, LOST)
    return kept


def with_zeros(P: Array, before: Array, share: Array, doubt: Array, K: Array, Z: Noise) -> Array:
    """P after an update with the gain K, less the variances that exact sensors have removed."""
    tiny = roundoff(before)
    blur = magnitude(K, Z.variances()) * tiny  # correlated noises can cancel, if Z is singular

    def from_noise() -> Array:
        return xp.diagonal(K @ Z.matrix() @ adjoint(K)) - blur

    P = _only(P, surviving(xp.diagonal(P), before, share, doubt + blur, Z, from_noise))
    if Z.definite is not False:  # it comes with each packet, and is seldom singular
        return P
    return _semidefinite(P, before + blur / tiny, xp.minimum(before, doubt / share))


def _semidefinite(P: Array, terms: Array, scale: Array) -> Array:
    """P, rebuilt from its root if exact sensors have left a variance that may be round-off.

    It may also be real, so it stays; but as it stands, it could turn negative at the next step.
    """
    variances = xp.diagonal(P)
    faint = xp.decided(xp.any((variances > 0) & (variances < terms * roundoff(P) ** 0.5)))
    if faint is False:
        return P
    from .roots import gram, square_root

    return xp.where(faint, gram(square_root(P, scale + variances)), P)


def without_negatives(P: Array, scale: Array) -> Array:
    """P, less the variances that are negative by round-off beside `scale`."""
    variances = xp.diagonal(P)
    require(xp.all(variances >= scale * -roundoff(P)), BreakdownError, LOST)
    return _only(P, variances > 0)


def _only(P: Array, kept: Array) -> Array:
    """P with zeros in the rows and columns that are not kept."""
    return xp.hermitian(xp.where(column(kept) & kept, P, 0))

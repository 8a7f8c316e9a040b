"""Sensors without noise and variances that are exactly zero, which most filters never meet."""

from .._arrays import INF, Array, const, require, roundoff, xp
from .._arrays.errors import BreakdownError, KalmanError
from .._arrays.linalg import forward
from .noise import Noise
from .soundness import LOST, WIDE, Audit, faint, magnitude, only, require_finite, require_pivots

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable


def require_agreement(
    A: Array, z: Array, seen: Array, before: Array, after: Array, d: Array, floor: Array, U: Array
) -> None:
    """An exact reading of what is already known exactly must repeat it. `U, d` factor D."""
    require_finite(floor)  # or a pivot that overflowed would pass for a dropped one
    news = forward(U, xp.where(seen, z - A @ before, 0))  # given the earlier sensors too
    terms = xp.where(seen, abs(z) + abs(A) @ (abs(before) + abs(after)), 0)
    require_consistent(xp.where(seen & (d == INF), news, 0), terms, floor, U)


def require_consistent(misfit: Array, terms: Array, floor: Array, U: Array) -> None:
    """The misfit of exact readings must be no more than the round-off of their `terms`."""
    slack = xp.squared(forward(-abs(U), terms)) * (16 * roundoff(misfit)) + floor * 100
    clash = xp.squared(misfit) > slack
    xp.require(
        xp.logical_not(xp.any(clash)),
        KalmanError,
        "z contradicts what is known exactly: Z gives this reading no noise and P no "
        "uncertainty, yet it differs from the estimate. Give Z or Xi some variance",
    )


def surviving(
    after: Array, before: Array, least: Array, most: Array, Z: Noise, noisy: "Callable[[], Array]"
) -> Array:
    """Which variances outlive an update. The rest are exactly zero.

    One is lost below `least`, and may be the round-off of earlier steps up to `most`. Only an exact
    sensor can honestly remove one, and then `noisy()`, the part that noise accounts for, is nil.
    """
    kept, tiny = after > least, roundoff(after)
    sound = kept | (before == 0)
    if Z.definite is not True:
        exact = (noisy() <= before * tiny**1.5) & xp.logical_not(Z.definite)
        sound = sound | (exact & (after + least >= before * -(tiny**0.5)))
        kept = kept & ((after > most) | xp.logical_not(exact))
    require(xp.all(sound), BreakdownError, LOST)
    return kept


def beside(Z: Noise, Xi: Noise) -> Noise:
    """Z, for a state that gains Xi at each step. An exact sensor has no other scale for P.

    A variance that such a sensor all but removes, as in a moving average, needs only the digits
    that will show beside Xi.
    """
    scaled = Noise(Z.cov, Z.definite, Z.root)
    scaled._refill = Xi.variances()
    return scaled


class ExactAudit(Audit):
    """Watches over an update of P by sensors of which some may be exact."""

    def _least_pivots(self) -> Array:
        # An exact sensor that is read again meets the round-off of all the steps since it last was.
        wide = self.floor * 8
        return xp.where((self.noise > 0) & (self.noise <= wide * 16), self.floor, wide)

    def _excused(self) -> Array:
        return xp.logical_not(self.seen & self.Z.definite)

    def buries(self, P: Array, subtracted: bool) -> bool:
        """Also whether exact sensors have left a variance that may be round-off."""
        after = xp.diagonal(P)
        least = self.before * xp.epsilon(P) ** 0.6
        clear = xp.all((after == 0) | (after + self.Z._refill >= least))
        return not xp.usually(clear | self.Z.definite, WIDE) or Audit.buries(self, P, subtracted)

    def passed(self, x: Array, P: Array, K: Array, M: "Array | None") -> Array:
        """The updated P, less the variances that exact sensors have removed."""
        before, after, tiny, Z = self.before, xp.diagonal(P), roundoff(P), self.Z
        require_pivots(self.d, self.floor, self.seen, Z)
        require_agreement(
            self.A, self.z, self.seen, self.x, x, self.d, self._least_pivots(), self.U
        )
        require_finite(x, after)

        # Correlated noises can cancel, if Z is singular.
        terms, blur, doubt = before, magnitude(K, self.noise) * tiny, 0 * before
        if M is not None:  # the round-off of L P Lᴴ, and of L itself where it is near zero
            terms = magnitude(xp.eye(len(P), P) - K @ self.A, before)
            doubt = xp.minimum(terms * 16, before * tiny**2) + abs(xp.diagonal(M)) * tiny
        least, most = [
            xp.minimum(before * share, terms * share + doubt + blur)
            for share in (xp.where(Z.definite, self._share(), tiny), faint(P))
        ]

        def noisy() -> Array:
            return xp.sum(xp.real(Z.after(K) * xp.conj(K)).T, 0) - blur

        return only(P, surviving(after, before, least, most, Z, noisy))

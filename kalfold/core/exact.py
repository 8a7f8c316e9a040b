"""Sensors without noise and variances that are exactly zero, which most filters never meet."""

from .._arrays import INF, Array, Flag, adjoint, column, roundoff, xp
from .._arrays.errors import KalmanError
from .._arrays.linalg import eliminate, forward
from .innovation import IMPOSSIBLE, contradicts, count
from .noise import Noise
from .soundness import (
    DIGITS_AT_RISK,
    NEEDS_ROOT,
    UpdateCheck,
    magnitude,
    max_ratio,
    require_digits,
    require_finite,
    restricted,
)


def require_agreement(
    A: Array, z: Array, seen: Array, before: Array, after: Array, d: Array, floor: Array, U: Array
) -> None:
    """An exact reading of what is already known exactly must repeat it. `U, d` factor D."""
    require_finite(floor)  # or a pivot that overflowed would pass for a dropped one
    innovations = forward(U, xp.where(seen, z - A @ before, 0))  # given the earlier sensors too
    terms = xp.where(seen, abs(z) + abs(A) @ (abs(before) + abs(after)), 0)
    require_consistent(xp.where(seen & (d == INF), innovations, 0), terms, floor, U)


def require_consistent(misfit: Array, terms: Array, floor: Array, U: Array) -> None:
    xp.require(
        xp.logical_not(xp.any(contradicts(misfit, terms, floor, U))), KalmanError, IMPOSSIBLE
    )


def _pivots_exceed(M: Array, least: Array, among: Array) -> Array:
    return xp.all((eliminate(M, xp.where(among, least, INF))[1] < INF) | xp.logical_not(among))


def is_regular(P: Array) -> Array:
    """Whether P is far from singular, components of variance 0 aside."""
    variances = xp.diagonal(P)
    return _pivots_exceed(P, variances * xp.epsilon(P) ** DIGITS_AT_RISK, variances > 0)


def _least_D(Z: Noise, A: Array, Xi: Noise) -> Array:
    return xp.hermitian(Z.matrix() + Xi.after(A) @ adjoint(A))


def covers(Z: Noise, A: Array, size: Array, seen: Array) -> Array:
    """Whether Z and the Xi that excites it outweigh the round-off of an `A P Aᴴ` of this size."""
    Xi = Z._excitation[0]
    assert Xi is not None
    return _pivots_exceed(_least_D(Z, A, Xi), size / max_ratio(size), seen & (size > 0))


def is_excited(Z: Noise, A: Array, Xi: Noise) -> Flag:
    """Whether Xi leaves no reading exactly predictable, however well the last state was known."""
    least = _least_D(Z, A, Xi)
    floor = xp.diagonal(least) * xp.epsilon(least) ** DIGITS_AT_RISK
    return xp.decided(xp.all(eliminate(least, floor)[1] < INF))


def excited(Z: Noise, Xi: Noise, is_sure: bool) -> Noise:
    """Z, for a state that gains Xi at each step. `is_sure` says that it `is_excited`."""
    told = Noise(Z.cov, Z.definite, Z.root)
    told._excitation = Xi, is_sure
    return told


def keeps_noise(P: Array, Xi: Noise, Z: Noise, A: "Array | None", is_excited: Flag) -> bool:
    """Whether a predicted P will do for exact sensors, which can read an Xi under its last digit.

    It will not if it is near singular, unless Xi covers what a fixed A reads of it.
    """
    sound = Z.definite | xp.all(Xi.variances() == 0)
    if A is not None and is_excited is not False:
        A = xp.cast(A, xp.type_of(P))
        size = magnitude(A, xp.diagonal(P))
        sound = sound | covers(excited(Z, Xi, True), A, size, size > 0)
    return _is_spared(sound, is_excited is True) or xp.usually(sound | is_regular(P), NEEDS_ROOT)


def _is_spared(sound: Flag, is_likely: bool) -> bool:
    """Compiled code is spared a factorisation of P if it will hardly ever need one."""
    return xp.usually(sound, NEEDS_ROOT) if is_likely else xp.decided(sound) is True


def _fixed(A: Array, exact: Array, uncertain: Array) -> Array:
    """Components that the `exact` sensors, which are independent, fix whatever P's size.

    A sensor fixes the one that it reads alone, and as many sensors as components fix them all.
    """
    one = xp.full((), 1.0, abs(A))
    reads = xp.where(column(exact) & uncertain & (abs(A) > 0), one, 0)
    each, is_read = xp.sum(reads.T, 0), xp.sum(reads, 0) > 0
    alone = xp.where(each == 1, one, 0) @ reads > 0
    fixed: Array = alone | is_read & (count(each > 0, one) >= count(is_read, one))
    return fixed


class ExactUpdateCheck(UpdateCheck):
    """Watches over an update of P by sensors of which some may be exact.

    P cannot tell a tiny variance from round-off, unless it is that of a whole component. So a root
    takes over if P comes out near singular otherwise, and Xi does not cover that in every sensor.
    """

    def _factorize(self, D: Array) -> tuple[Array, Array]:
        U, d = eliminate(D, xp.where(self.seen, self.floor, INF))
        firm = (d > self.size * xp.epsilon(D) ** DIGITS_AT_RISK) & (d < INF)
        firm = firm | (self.size == 0) | xp.logical_not(self.seen)
        require_digits(xp.all(firm))
        return U, d

    def _excused(self) -> Array:
        return xp.logical_not(self.seen & (self.noise > 0))

    def _nonnegative(self, x: Array, P: Array, K: Array, M: "Array | None") -> Array:
        """The updated P, less the variances that exact sensors have removed."""
        A, before, after, tiny = self.A, self.before, xp.diagonal(P), roundoff(P)
        U, d = self.factors
        require_agreement(A, self.z, self.seen, self.x, x, d, self.floor, U)
        require_finite(x, after)
        terms = magnitude(xp.eye(len(P), P) - K @ A, before) + magnitude(K, self.noise)
        # The round-off of L is left, squared, and could hide all that fainter sources leave.
        read = _fixed(A, (d < INF) & (self.noise == 0), before > 0)
        require_digits(xp.all(read | (terms >= before * tiny**2 * 16)))
        self.clear = read | (after * max_ratio(P) >= terms + before * tiny)
        return restricted(P, xp.logical_not(read | (after <= terms * tiny)))

    def _require_digits(self, P: Array, subtracted: bool) -> None:
        A, Z = self.A, self.Z
        UpdateCheck._require_digits(self, P, False)
        sound, (Xi, is_sure) = Z.definite, Z._excitation
        if Xi is not None:
            sound = sound | covers(Z, A, self.size, self.seen)
        if xp.decided(xp.any(self.seen)) is not False and not _is_spared(sound, is_sure):
            require_digits(sound | (is_regular(P) & xp.all(self.clear)))

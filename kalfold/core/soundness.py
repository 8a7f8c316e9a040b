"""The checks that stand beside the equations, so that round-off never passes for an answer.

Every threshold is a share of the terms that were summed, so none depends on a unit. A ratio of
`epsilon**-s` costs the share s of the digits, and `roundoff` is what a short calculation leaves.
"""

from .._arrays import INF, Array, Flag, column, const, is_single, require, roundoff, xp
from .._arrays.errors import BreakdownError
from .._arrays.linalg import eliminate, solve
from .noise import Noise, Transition

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable

_BREAKDOWN = (
    "numerical breakdown: %s. A factored form keeps twice the digits: try "
    'form="sqrt" or form="information", and diffuse(n) in place of a huge prior'
)
LOST = _BREAKDOWN % "a variance overflowed, went negative or was lost to round-off"
OVERFLOW = _BREAKDOWN % "the estimate overflowed"
NEEDS_ROOT = "P is too wide beside the noise to be carried but by its root"

# The share of its digits that P may lose. What one such loss leaves of the next is under a half.
DIGITS_AT_RISK = 0.4


class NeedsRootError(Exception):
    """P would lose its digits in this half of the step, which a root of P must take instead."""


def require_finite(*parts: Array) -> None:
    """Refuse a result that has overflowed."""
    for part in parts:
        xp.require(xp.finite(part), BreakdownError, OVERFLOW)


def magnitude(A: Array, variances: Array) -> Array:
    """The diagonal of `A P Aᴴ` as it would be if nothing cancelled."""
    return xp.squared(A) @ variances


def require_pivots(d: Array, floor: Array, seen: Array, Z: Noise) -> None:
    """Noisy sensors cannot be redundant, so with them a vanished pivot is a breakdown."""
    sound = xp.all(((d > floor) & (d < INF)) | xp.logical_not(seen))
    require(sound | xp.logical_not(Z.definite), BreakdownError, LOST)


def max_ratio(like: Array) -> float:
    """The ratio of two variances up to which their sum keeps enough digits of the smaller."""
    return float(xp.epsilon(like) ** (DIGITS_AT_RISK - 1))


def checked_prediction(old: Array, P: Array, motion: Transition) -> Array:
    """The predicted P, unless a small variance is lost in a huge one that noise does not match."""
    Phi, before, after = motion.Phi, xp.diagonal(old), xp.diagonal(P)
    least = after / max_ratio(after)
    if not xp.known(before >= least):
        noise, stays = motion.Xi.variances(), xp.squared(xp.diagonal(Phi))
        noise = noise + magnitude(Phi, noise + magnitude(Phi, noise))  # what three steps bring
        small = stays * before + noise
        require_digits(xp.all((before >= least) | (small >= least) | (small * stays == 0)))
    if is_single(P):
        from .single import require_resolved

        require_resolved(motion, before, after)
    return nonnegative(P, lambda: magnitude(Phi, before))


def require_digits(kept: Flag) -> None:
    if not xp.usually(kept, NEEDS_ROOT):
        raise NeedsRootError


def restricted(P: Array, kept: Array) -> Array:
    """P with zeros in the rows and columns that are not kept."""
    return xp.hermitian(xp.where(column(kept) & kept, P, 0))


def nonnegative(P: Array, scale: "Callable[[], Array]") -> Array:
    """P, with a variance that is negative by round-off beside `scale()` made exactly zero."""
    variances = xp.diagonal(P)
    if xp.usually(xp.all(variances >= 0), LOST):
        return P
    xp.require(xp.all(variances >= scale() * -roundoff(P)), BreakdownError, LOST)
    return restricted(P, variances > 0)


class UpdateCheck:
    """Watches over one update of P by noisy sensors. `exact` has the one for any sensors."""

    def __init__(self, x: Array, P: Array, A: Array, z: Array, seen: Array, Z: Noise) -> None:
        self.x, self.P, self.A, self.z, self.seen, self.Z = x, P, A, z, seen, Z
        self.before, self.noise = xp.diagonal(P), Z.variances()
        self.size = magnitude(A, self.before) + self.noise
        self.floor = self.size * roundoff(P)

    def solve(self, D: Array, B: Array) -> Array:
        """`D⁻¹ B`, where a gap has infinite noise."""
        self.factors = self._factorize(D)
        return solve(self.factors, B)

    def result(self, x: Array, P: Array, K: Array, M: "Array | None") -> Array:
        """The updated P, unless it or x is lost. Joseph's form gives its `M = L P`."""
        P = self._nonnegative(x, P, K, M)
        self._require_digits(P, M is None)
        return P

    def weigh(self, v: Array) -> tuple[Array, Array, Array]:
        """As an Innovation does."""
        from .innovation import weigh

        return weigh(self.factors[0], self.factors[1], v)

    def _factorize(self, D: Array) -> tuple[Array, Array]:
        if not xp.known(self.seen):
            D = D + xp.diag(xp.where(self.seen, xp.full(self.seen.shape, 0.0, D), INF))
        U, d = eliminate(D)
        firm = (d > self.size / max_ratio(D)) & (d < INF)
        if not (xp.known(firm) or xp.usually(xp.all(firm | self._excused()), NEEDS_ROOT)):
            from .roots import is_ill_conditioned, root_of

            # A root cannot bring back the digits that P has lost already: twice what it may.
            if not is_ill_conditioned(root_of(self.P), 2 * DIGITS_AT_RISK, False):
                raise NeedsRootError
            require_pivots(d, self.floor, self.seen, self.Z)
        return U, d

    def _excused(self) -> Array:
        return xp.logical_not(self.seen)

    def _share(self) -> Array:
        """The share of a variance below which what is left of it may be round-off."""
        # Where Z vanishes beside A P Aᴴ, P also holds the round-off of earlier and larger steps,
        # for which a third of the digits are set aside.
        negligible = xp.any(self.floor > self.noise)
        share = xp.full((), xp.epsilon(self.P) ** (2 / 3), self.P)
        return xp.where(negligible, share, roundoff(self.P))

    def _nonnegative(self, x: Array, P: Array, K: Array, M: "Array | None") -> Array:
        before, after, tiny = self.before, xp.diagonal(P), roundoff(P)
        require_finite(x, after)
        if xp.known(after >= before * tiny**0.5):  # half of the digits are left
            return P
        share = self._share()
        sound = after >= before * share
        if M is not None:  # a component that is read directly loses nothing to cancellation
            left = xp.squared(1 - xp.sum(K.T * self.A, 0))
            doubt = left * share + xp.where(left * 16 < tiny**2, left * 16, tiny**2)
            sound = sound | (after >= before * doubt + abs(xp.diagonal(M)) * tiny)
        xp.require(xp.all(sound | (before == 0)), BreakdownError, LOST)
        return nonnegative(P, lambda: before + INF)

    def _require_digits(self, P: Array, subtracted: bool) -> None:
        """P must not hold what a sensor has told only as a difference of huge terms."""
        after = xp.diagonal(P)
        held = magnitude(self.A, after) <= self.noise * max_ratio(P)
        sound = xp.known(held) or xp.all(held | self._excused())
        if subtracted:
            sound = sound & xp.all((after >= self.before / max_ratio(P)) | (after == 0))
        require_digits(sound)

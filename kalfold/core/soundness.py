"""The checks that stand beside the equations, so that round-off never passes for an answer.

Every threshold is a share of the terms that were summed, so none depends on a unit.
"""

from .._arrays import INF, Array, Flag, column, const, require, roundoff, xp
from .._arrays.errors import BreakdownError
from .._arrays.linalg import eliminate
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
WIDE = "P is too wide beside the noise to be carried but by its root"
_COARSE = (
    "float32 is too coarse for this model: a component of x moves by less than its last digit. "
    "Use float64, or measure x from a nearby origin"
)


# The share of its digits that P may lose. What one such loss leaves of the next is under a half.
FRAGILE = 0.4


def require_finite(*parts: Array) -> None:
    """Refuse a result that has overflowed."""
    for part in parts:
        xp.require(xp.finite(part), BreakdownError, OVERFLOW)


def magnitude(A: Array, variances: Array) -> Array:
    """The diagonal of `A P Aᴴ` as it would be if nothing cancelled."""
    return xp.squared(A) @ variances


def surely(condition: Array) -> bool:
    """Whether it is known to hold throughout, which spares plain code a closer look."""
    return xp.decided(xp.all(condition)) is True


def require_pivots(d: Array, floor: Array, seen: Array, Z: Noise) -> None:
    """Noisy sensors cannot be redundant, so with them a vanished pivot is a breakdown."""
    sound = xp.all(((d > floor) & (d < INF)) | xp.logical_not(seen))
    require(sound | xp.logical_not(Z.definite), BreakdownError, LOST)


def require_resolved(motion: Transition, before: Array, after: Array) -> None:
    """Refuse a component that sums up moves which single precision rounds away.

    `before` and `after` are the variances on either side of the motion.
    """
    if xp.epsilon(before) < 1e-10:
        return
    digit, own = abs(motion.x) * xp.epsilon(before), xp.squared(xp.diagonal(motion.Phi))
    fine = xp.sqrt(after) > digit * 32
    if not surely(fine):
        others = motion.Phi - xp.diag(xp.diagonal(motion.Phi))
        moves = xp.sqrt(motion.Xi.variances() + magnitude(others, before))
        fine = fine | (moves * 4 >= digit) | (moves == 0) | (own < 0.99)
        xp.require(xp.all(fine), BreakdownError, _COARSE)


def width(like: Array) -> float:
    """The ratio of two variances up to which their sum keeps enough digits of the smaller."""
    return float(xp.epsilon(like) ** -0.6)


def swamps(motion: Transition, before: Array, after: Array) -> bool:
    """Whether the motion buries a small variance under a huge one, and noise does not anyway."""
    least = after / width(after)
    if surely(before >= least):
        return False
    Phi, noise = motion.Phi, motion.Xi.variances()
    stays = xp.squared(xp.diagonal(Phi))
    noise = noise + magnitude(Phi, noise + magnitude(Phi, noise))  # what three steps bring
    small = stays * before + noise
    return not xp.usually(xp.all((small >= least) | (small * stays == 0)), WIDE)


def only(P: Array, kept: Array) -> Array:
    """P with zeros in the rows and columns that are not kept."""
    return xp.hermitian(xp.where(column(kept) & kept, P, 0))


def nonnegative(P: Array, scale: "Callable[[], Array]") -> Array:
    """P, with a variance that is negative by round-off beside `scale()` made exactly zero."""
    variances = xp.diagonal(P)
    if xp.usually(xp.all(variances >= 0), LOST):
        return P
    xp.require(xp.all(variances >= scale() * -roundoff(P)), BreakdownError, LOST)
    return only(P, variances > 0)


def unchanged(old: Array, new: Array, scale: Array, turnover: Array) -> Flag:
    """Whether a step has changed a covariance, or its root, by round-off alone.

    `turnover` is how far the step's parts move each diagonal entry. A recursion that is still
    creeping has a change that is small, but not small beside that, and must go on.
    """
    change, tiny = abs(new - old), roundoff(new)
    return xp.all(change <= scale * tiny) & xp.all(xp.diagonal(change) <= turnover * (64 * tiny))


class Audit:
    """Watches over one update of P by noisy sensors. `exact` has the one for any sensors."""

    def __init__(self, x: Array, P: Array, A: Array, z: Array, seen: Array, Z: Noise) -> None:
        self.x, self.P, self.A, self.z, self.seen, self.Z = x, P, A, z, seen, Z
        self.before, self.noise = xp.diagonal(P), Z.variances()
        self.size = magnitude(A, self.before) + self.noise
        self.floor = self.size * roundoff(P)

    def factorize(self, D: Array) -> "tuple[Array, Array] | None":
        """The factors of D, in which a gap has infinite noise. None if it takes a root of P."""
        if not surely(self.seen):
            D = D + xp.diag(xp.where(self.seen, xp.full(self.seen.shape, 0.0, D), INF))
        self.U, self.d = U, d = eliminate(D)
        firm = (d > self.size / width(D)) & (d < INF)
        if surely(firm):
            return U, d
        if not xp.usually(xp.all(firm | self._excused()), WIDE):
            from .roots import is_fragile, root_of

            if not is_fragile(root_of(self.P), 0.8, False):
                return None
            require_pivots(d, self.floor, self.seen, self.Z)
        return U, d

    def _excused(self) -> Array:
        return xp.logical_not(self.seen)

    def _share(self) -> Array:
        """The share of a variance below which what is left of it may be round-off."""
        # Where Z vanishes beside A P Aᴴ, P also holds the round-off of earlier and larger steps.
        swamped = xp.any(self.floor > self.noise)
        share = xp.full((), xp.epsilon(self.P) ** (2 / 3), self.P)
        return xp.where(swamped, share, roundoff(self.P))

    def passed(self, x: Array, P: Array, K: Array, M: "Array | None") -> Array:
        """The updated P, unless it or x is lost. Joseph's form gives its `M = L P`."""
        before, after, tiny = self.before, xp.diagonal(P), roundoff(P)
        require_finite(x, after)
        if surely(after >= before * tiny**0.5):
            return P
        share = self._share()
        sound = after >= before * share
        if M is not None:  # a component that is read directly loses nothing to cancellation
            terms = xp.squared(1 - xp.sum(K.T * self.A, 0)) * before
            doubt = xp.minimum(terms * 16, before * tiny**2) + abs(xp.diagonal(M)) * tiny
            sound = sound | (after >= terms * share + doubt)
        xp.require(xp.all(sound | (before == 0)), BreakdownError, LOST)
        return nonnegative(P, lambda: before + INF)

    def buries(self, P: Array, subtracted: bool) -> bool:
        """Whether the updated P holds what a sensor has told only as a difference of huge terms."""
        after = xp.diagonal(P)
        held = magnitude(self.A, after) <= self.noise * width(P)
        sound = surely(held) or xp.all(held | self._excused())
        if subtracted:
            sound = sound & xp.all((after >= self.before / width(P)) | (after == 0))
        return not xp.usually(sound, WIDE)

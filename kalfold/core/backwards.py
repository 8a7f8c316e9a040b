"""The smoother's step for a state that carries P, and what keeps every form's step stable.

Going backwards undoes Phi. Where Phi shrinks a direction that Xi does not refill, as in an ARMA
model or a damped trend, each step back magnifies round-off. So a change in the next state that is
no larger than round-off is not passed on.
"""

from .._arrays import INF, Array, adjoint, column, roundoff, xp
from .._arrays.errors import BreakdownError
from .._arrays.linalg import backward, eliminate, forward
from .covariance import Estimate, joseph
from .noise import Noise, Transition
from .soundness import magnitude, nonnegative, require_finite

_FRAGILE = 'the predicted P is too near singular to smooth through: use form="sqrt"'


class FragileError(BreakdownError):
    """P has kept under half of its digits in some direction, which only a root of it would hold."""


def news(U: Array, surprise: Array, size: Array, idle: Array) -> Array:
    """The surprise in each component of the next state, given the components before it.

    `U` factors the predicted P, `size` scales the surprise's round-off, and `idle` marks the
    components whose variance the later readings have left as it was.
    """
    surprise, terms = forward(U, surprise), forward(-abs(U), size)
    return xp.where(idle & (abs(surprise) <= terms * (4 * roundoff(size))), 0, surprise)


def rewind(state: Estimate, motion: Transition, later: Estimate) -> Estimate:
    """One Rauch-Tung-Striebel step: an update whose reading is the smoothed next state."""
    x, P, Phi = state.x, state.P, motion.Phi
    PhiP, Xi, tiny = Phi @ P, motion.Xi, roundoff(P)
    floor = (magnitude(Phi, xp.diagonal(P)) + Xi.variances()) * tiny
    U, d = eliminate(xp.hermitian(Xi.matrix() + PhiP @ adjoint(Phi)), floor)
    firm = ((d < INF) & (d * tiny**0.5 > floor)) | (floor == 0)
    xp.require(xp.all(firm), FragileError, _FRAGILE)

    slopes = forward(U, PhiP) / column(d)
    G = adjoint(backward(U, slopes))
    learned = d - xp.diagonal(forward(U, adjoint(forward(U, later.P))))
    idle = learned <= xp.squared(forward(-abs(U), xp.sqrt(floor)))
    surprise = news(
        U, motion.surprise(later.x), xp.sqrt(floor / tiny) + motion.level(later.x), idle
    )
    mean = motion.shifted(x, adjoint(slopes) @ surprise)
    after = joseph(P - G @ PhiP, G, Phi, Noise(Xi.matrix() + later.P))
    require_finite(mean, xp.diagonal(after))
    return Estimate(mean, nonnegative(after, lambda: xp.diagonal(P) / tiny**0.5))

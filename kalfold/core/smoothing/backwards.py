"""The smoother's step for a state that carries P."""

from ..._arrays import INF, adjoint, column, roundoff, xp
from ..._arrays.errors import BreakdownError
from ..._arrays.linalg import backward, eliminate, forward
from ..covariance import Estimate, joseph
from ..noise import Noise, Transition
from ..soundness import magnitude, nonnegative, require_finite
from .residuals import decorrelated, residual_of

_NEAR_SINGULAR = 'the predicted P is too near singular to smooth through: use form="sqrt"'


class IllConditionedError(BreakdownError):
    """P has kept under half of its digits in some direction, which only a root of it would hold."""


def rewind(state: Estimate, motion: Transition, later: Estimate) -> Estimate:
    """One Rauch-Tung-Striebel step: an update whose reading is the smoothed next state."""
    x, P, Phi = state.x, state.P, motion.Phi
    PhiP, Xi, tiny = Phi @ P, motion.Xi, roundoff(P)
    floor = (magnitude(Phi, xp.diagonal(P)) + Xi.variances()) * tiny
    U, d = eliminate(xp.hermitian(Xi.matrix() + PhiP @ adjoint(Phi)), floor)
    # Each pivot, and later each variance, must keep half of its digits.
    firm = ((d < INF) & (d * tiny**0.5 > floor)) | (floor == 0)
    xp.require(xp.all(firm), IllConditionedError, _NEAR_SINGULAR)

    slopes = forward(U, PhiP) / column(d)
    G = adjoint(backward(U, slopes))
    learned = d - xp.diagonal(forward(U, adjoint(forward(U, later.P))))
    idle = learned <= xp.squared(forward(-abs(U), xp.sqrt(floor)))
    residual, level = residual_of(motion, later.x)
    mean = x + adjoint(slopes) @ decorrelated(U, residual, xp.sqrt(floor / tiny) + level, idle)
    after = joseph(P - G @ PhiP, G, Phi, Noise(Xi.matrix() + later.P), xp.matmul)
    require_finite(mean, xp.diagonal(after))
    xp.require(
        xp.all(xp.diagonal(after) >= xp.diagonal(P) * -(tiny**0.5)),
        IllConditionedError,
        _NEAR_SINGULAR,
    )
    return Estimate(mean, nonnegative(after, lambda: xp.diagonal(P) / tiny**0.5))

"""What keeps the smoother's step stable, in every form.

Going backwards undoes Phi. Where Phi shrinks a direction that Xi does not refill, as in an ARMA
model or a damped trend, each step back magnifies round-off. So a change in the next state that is
no larger than round-off is not passed on.
"""

from ..._arrays import Array, roundoff, xp
from ..._arrays.linalg import forward
from ..noise import Transition


def residual_of(motion: Transition, later: Array) -> tuple[Array, Array]:
    """How far the next state lies from its prediction, and the size of that difference's terms."""
    away = later - motion.x if motion.residual is None else motion.residual(later, motion.x)
    return away, abs(later) + abs(motion.x)


def decorrelated(U: Array, residual: Array, size: Array, idle: Array) -> Array:
    """The residual in each component of the next state, given the components before it.

    `U` factors the predicted P, `size` scales the residual's round-off, and `idle` marks the
    components whose variance the later readings have left as it was.
    """
    residual, terms = forward(U, residual), forward(-abs(U), size)
    return xp.where(idle & (abs(residual) <= terms * (4 * roundoff(size))), 0, residual)

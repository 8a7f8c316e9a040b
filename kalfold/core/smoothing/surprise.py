"""What keeps the smoother's step stable, in every form.

Going backwards undoes Phi. Where Phi shrinks a direction that Xi does not refill, as in an ARMA
model or a damped trend, each step back magnifies round-off. So a change in the next state that is
no larger than round-off is not passed on.
"""

from ..._arrays import Array, roundoff, xp
from ..._arrays.linalg import forward


def news(U: Array, surprise: Array, size: Array, idle: Array) -> Array:
    """The surprise in each component of the next state, given the components before it.

    `U` factors the predicted P, `size` scales the surprise's round-off, and `idle` marks the
    components whose variance the later readings have left as it was.
    """
    surprise, terms = forward(U, surprise), forward(-abs(U), size)
    return xp.where(idle & (abs(surprise) <= terms * (4 * roundoff(size))), 0, surprise)

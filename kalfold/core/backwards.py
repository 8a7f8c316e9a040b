"""The smoother's step for a state that carries P, and what keeps every form's step stable.

Going backwards undoes Phi. Where Phi shrinks a direction that Xi does not refill, as in an ARMA
model or a damped trend, each step back magnifies round-off. So a change in the next state that is
no larger than round-off is not passed on.
"""

from .arrays import INF, Array, adjoint, column, outer, roundoff, xp
from .covariance import Estimate, joseph, predict
from .linalg import backward, eliminate, forward
from .noise import Transition
from .soundness import nonnegative, pivot_floor, require_finite


def news(U: Array, motion: Transition, later: Array, spread: Array, idle: Array) -> Array:
    """The surprise in each component of `later`, given the components before it.

    `U` factors the predicted P, `spread` is its sigmas, and `idle` marks the components whose
    variance the later readings have left as it was.
    """
    away = later - motion.x if motion.residual is None else motion.residual(later, motion.x)
    surprise = forward(U, away)
    terms = forward(-abs(U), abs(later) + abs(motion.x) + spread)
    return xp.where(idle & (abs(surprise) <= terms * (4 * roundoff(later))), 0, surprise)


def rewind(state: Estimate, motion: Transition, later: Estimate) -> Estimate:
    """One Rauch-Tung-Striebel step: an update whose reading is the smoothed next state."""
    x, P, Phi = state.x, state.P, motion.Phi
    floor, tiny = pivot_floor(Phi, P, motion.Xi), roundoff(P)
    U, d = eliminate(predict(state, motion).P, floor)
    slopes = forward(U, Phi @ P) / column(d)

    # What the later readings took from the covariance of each component, given those before it.
    learned = xp.diag(xp.where(d < INF, d, 0)) - forward(U, adjoint(forward(U, later.P)))
    blur = forward(-abs(U), xp.sqrt(floor))
    learned = xp.where(abs(learned) <= outer(blur, blur), 0, learned)
    surprise = news(U, motion, later.x, xp.sqrt(floor / tiny), xp.diagonal(learned) <= 0)
    mean = x + adjoint(slopes) @ surprise

    # Joseph's formula survives a huge prior, but would drown a small pivot in its own round-off.
    weak = xp.where(column(d * tiny**0.75 < floor), slopes, 0)
    G = adjoint(backward(U, slopes - weak))
    after = joseph(P, xp.eye(len(x), P) - G @ Phi, G, motion.Xi.matrix() + later.P)
    taken = adjoint(weak) @ learned @ (slopes - weak * 0.5)
    after = xp.hermitian(after - taken - adjoint(taken))
    require_finite(mean, xp.diagonal(after))
    return Estimate(mean, nonnegative(after, lambda: xp.diagonal(P) / tiny**0.5))

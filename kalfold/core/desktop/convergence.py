"""A P that a step has changed by round-off alone is put back as it was.

The recursion then reaches an exact fixed point, where a compiled loop need not repeat it.
"""

from ..._arrays import Array, Flag, const, outer, roundoff, xp
from ..covariance import Estimate
from ..factored import Factored
from ..noise import Transition
from ..roots import column_squares
from ..state import State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable


def converged(
    before: State, predicted: State, state: State, motion: "Callable[[], Transition | None]"
) -> State:
    """The state that ends a step, with the P of the one `before` if that has converged."""
    is_lasting = isinstance(state, (Estimate, Factored)) and not state._provisional
    is_alike = isinstance(before, type(state)) and type(predicted) is type(state)
    if (moved := motion() if is_lasting and is_alike else None) is None:
        return state
    if len(moved.Phi) != moved.Phi.shape[1]:
        return state
    Xi = moved.Xi
    if isinstance(state, Factored):
        assert isinstance(before, Factored) and isinstance(predicted, Factored)
        old, new, pivots = before.root, state.root, xp.diagonal(before.root)
        sigma = xp.sqrt(column_squares(old))
        turnover = xp.diagonal(predicted.root) - xp.diagonal(new)
        turnover = turnover + Xi.variances() * pivots / xp.where(sigma > 0, sigma * sigma, 1)
        same = _unchanged(old, new, sigma, turnover)
        return state if xp.decided(same) is False else Factored(state.x, xp.where(same, old, new))
    old, middle, new = before._recast().P, predicted._recast().P, state._recast().P
    sigma = xp.sqrt(xp.diagonal(old))
    turnover = xp.diagonal(middle) - xp.diagonal(new) + Xi.variances()
    same = _unchanged(old, new, outer(sigma, sigma), turnover)
    if xp.decided(same) is False:
        return state
    return Estimate(state.x, xp.hermitian(xp.where(same, old, new)))._recast(xp.shape(state.x))


def _unchanged(old: Array, new: Array, scale: Array, turnover: Array) -> Flag:
    """`turnover` is how far the step's parts move each diagonal entry.

    A recursion that is still creeping has a change that is small, but not small beside that.
    """
    change, tiny = abs(new - old), roundoff(new)
    return xp.all(change <= scale * tiny) & xp.all(xp.diagonal(change) <= turnover * (64 * tiny))

"""Changes from one kind of state to another, and the smoothing step between any two."""

from .._arrays import xp
from . import backwards, information
from .covariance import Estimate
from .diffuse import Diffuse
from .factored import Factored
from .information import Information
from .noise import Transition
from .roots import gram, square_root, triangular
from .state import State

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .state import Form


def rewind(state: State, motion: Transition, later: State) -> State:
    """Smooth a filtered state, given the motion to the next one and that one smoothed."""
    if isinstance(state, Estimate) and isinstance(later, Estimate):
        return backwards.rewind(state, motion, later)
    state, later = as_root(state), as_root(later)
    if isinstance(state, Factored) and isinstance(later, Factored):
        return state._rewind(motion, later)
    return _as_diffuse(state)._rewind(motion, _as_diffuse(later))


def as_root(state: State) -> "Factored | Diffuse":
    """The same knowledge as a root of P."""
    if isinstance(state, (Factored, Diffuse)):
        return state
    if isinstance(state, Information):
        return information.as_root(state)
    return Factored(state.x, triangular(square_root(state._recast().P)))


def _as_diffuse(state: "Factored | Diffuse") -> Diffuse:
    if isinstance(state, Diffuse):
        return state
    return Diffuse(state.x, state.root, state.root * 0, "sqrt")


def converted(state: State, form: "Form") -> State:
    """`forms.convert`, for a state that is in another form."""
    state = as_root(state)
    if isinstance(state, Diffuse):
        return Diffuse(state.x, state.root, state.unknown, form, state.metric)
    if form == "sqrt":
        return state
    if form == "information":
        return information.from_root(state)
    return Estimate(state.x, gram(state.root))._recast(xp.shape(state.x))


def settled(state: State) -> State:
    """`forms.settle`, for a provisional state."""
    if not isinstance(state, Diffuse) or state._waits():
        return state
    return converted(Factored(state.x, state.root), state.form)

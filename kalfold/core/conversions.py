"""Changes of form, and the smoothing step. Each form is imported only when a state needs it."""

from .._arrays import xp
from .covariance import Estimate
from .forms import State, equations, recast
from .noise import Transition
from .roots import gram, square_root, triangular


def rewind(state: State, motion: Transition, later: State) -> State:
    """Smooth a filtered state, given the motion to the next one and that one smoothed."""
    if state._equations == later._equations == "covariance":
        from . import backwards

        return backwards.rewind(state, motion, later)
    state, later = as_root(state), as_root(later)
    if state._equations != later._equations:
        state, later = _as_diffuse(state), _as_diffuse(later)
    return equations(state._equations).rewind(state, motion, later)


def as_root(state: State) -> State:
    """The same knowledge as a root of P: a Factored state, or a Diffuse one."""
    if state._equations == "covariance":
        from .factored import Factored

        return Factored(state.x, triangular(square_root(recast(state).P)))
    if state._equations == "information":
        from . import information

        return information.as_root(state)
    return state


def _as_diffuse(state: State) -> State:
    if state._equations == "diffuse":
        return state
    from .diffuse import Diffuse

    return Diffuse(state.x, state.root, state.root * 0, "sqrt")


def converted(state: State, form: str) -> State:
    """`forms.convert`, for a state that is in another form."""
    state = as_root(state)
    if state._equations == "diffuse":
        return type(state)(state.x, state.root, state.unknown, form, state.metric)
    if form == "sqrt":
        return state
    if form == "information":
        from .information import from_root

        return from_root(state)
    return recast(Estimate(state.x, gram(state.root)), xp.shape(state.x))

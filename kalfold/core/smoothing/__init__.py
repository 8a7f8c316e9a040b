"""The step back, from a later smoothed state to an earlier one, for states of any two kinds."""

from ..._arrays import Array
from ..conversions import as_root, finite_part
from ..covariance import Estimate
from ..diffuse.augmented import Diffuse
from ..factored import Factored
from ..noise import Transition
from ..state import State
from . import backwards
from .diffuse import DiffuseRewinding
from .rooted import rewinding


def rewind(state: State, motion: Transition, later: State) -> State:
    """Smooth a filtered state, given the motion to the next one and that one smoothed."""
    if isinstance(state, Estimate) and isinstance(later, Estimate):
        return backwards.rewind(state, motion, later)
    state, later = as_root(state), as_root(later)
    if isinstance(state, Factored) and isinstance(later, Factored):
        step = rewinding(state, motion, later)
        return Factored(state.x + step.shift, step.root())
    back = DiffuseRewinding(_as_diffuse(state), motion, _as_diffuse(later))
    return Diffuse(back.x, back.root(), back.unknown, _as_diffuse(state).form)


def backward_law(state: State, motion: Transition, later: State) -> tuple[Array, Array]:
    """How a filtered state's error follows from the next one's: a gain, and a root of the rest."""
    state, later = as_root(state), as_root(later)
    if isinstance(state, Factored):
        return rewinding(state, motion, finite_part(later)).law()
    return DiffuseRewinding(state, motion, _as_diffuse(later)).law()


def _as_diffuse(state: Factored | Diffuse) -> Diffuse:
    if isinstance(state, Diffuse):
        return state
    return Diffuse(state.x, state.root, state.root * 0, "sqrt")

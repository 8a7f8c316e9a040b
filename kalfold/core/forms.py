"""One predict, one update and one smoothing step, for a state in any form."""

from .._arrays import Array
from .noise import Noise, Transition

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, TypeAlias

    from .noise import Innovation

    State: TypeAlias = Any  # an Estimate, Factored, Information or Diffuse
else:
    State = object

FORMS = {
    "joseph": "covariance",
    "canonical": "covariance",
    "simple": "covariance",
    "sqrt": "factored",
    "information": "information",
}

_loaded: "dict[str, Any]" = {}


def equations(name: str) -> "Any":
    """The module of one kind of state, loaded on first use so that a board holds no other."""
    if name not in _loaded:
        _loaded[name] = __import__(name, globals(), None, ["update"], 1)
    return _loaded[name]


def vector(state: State) -> Array:
    """An array of the state with the shape and type of x, that costs nothing to read."""
    return state.d if state._equations == "information" else state.x


def recast(state: State, shape: "tuple[int, ...] | None" = None, dtype: object = None) -> State:
    """The state with x in the given shape (None is flat), and in the given type (None keeps it)."""
    return equations(state._equations).recast(state, shape, dtype)


def predict(state: State, motion: Transition) -> State:
    """Move the estimate one step on."""
    return equations(state._equations).predict(state, motion)


def update(state: State, A: Array, z: Array, noise: Noise, form: str) -> "tuple[State, Innovation]":
    """Take in the reading z of `A x`, which is NaN where it has a gap."""
    result: tuple[State, Innovation] = equations(state._equations).update(state, A, z, noise, form)
    return result


def widen(state: State, ratio: Array) -> State:
    """The same mean, with the covariance multiplied by `ratio`."""
    return equations(state._equations).widen(state, ratio)


def convert(state: State, form: str) -> State:
    """The same knowledge, carried as `form` carries it. A Diffuse state waits until it can be."""
    if state._equations == FORMS[form]:
        return state
    from .conversions import converted

    return converted(state, form)


def settle(state: State) -> State:
    """A Diffuse state that the data have determined, in the form that it was waiting for."""
    if getattr(state, "_equations", None) != "diffuse":
        return state
    from . import diffuse

    return diffuse.settle(state)

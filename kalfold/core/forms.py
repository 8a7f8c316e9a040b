"""Changes of form that cost a board no heap unless a state needs one."""

from .._arrays import const
from .state import State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import TypeVar

    from .state import Form

    T = TypeVar("T")  # a filter's type names the state that it ends as


def convert(state: State, form: "Form") -> State:
    """The same knowledge, carried as `form` carries it. A Diffuse state waits until it can be."""
    if form in state._forms:
        return state
    from .conversions import converted

    return converted(state, form)


def finalize(state: "T") -> "T":
    """A state that was waiting for its form, in that form if it can now be carried so."""
    if not (isinstance(state, State) and state._provisional):
        return state
    if not state._parts:  # it holds another state, or stands in for a user's own
        return state._finalized()  # type: ignore[attr-defined,no-any-return]
    from .conversions import finalized

    return finalized(state)  # type: ignore[return-value]

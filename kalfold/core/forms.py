"""Changes of form that cost a board no heap unless a state needs one."""

from .._arrays import const
from .state import State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import TypeVar

    from .noise import Transition
    from .state import Form

    T = TypeVar("T")  # a filter's type names the state that it settles into


def convert(state: State, form: "Form") -> State:
    """The same knowledge, carried as `form` carries it. A Diffuse state waits until it can be."""
    if form in state._forms:
        return state
    from .conversions import converted

    return converted(state, form)


def settle(state: "T") -> "T":
    """A state that was waiting for its form, in that form if it can now be carried so."""
    if not (isinstance(state, State) and state._provisional):
        return state
    if not state._parts:  # it only stood in for a user's own
        return state._given()  # type: ignore[return-value]
    from .conversions import settled

    return settled(state)  # type: ignore[return-value]


def steadied(
    before: State, motion: "Callable[[], Transition | None]", predicted: State, state: State
) -> State:
    """The state that ends a whole step, with the old P if that has settled."""
    alike = state._steadies and type(before) is type(predicted) is type(state)
    moved = motion() if alike else None
    return state if moved is None else state._steadied(before, predicted, moved.Xi)

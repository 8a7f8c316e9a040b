"""What a desktop's engine and drivers ask of a filter, beyond its halves. No board loads this."""

from __future__ import annotations

from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from ..._engine import Trusted
from ..carried import require_carried

if TYPE_CHECKING:
    from ..._arrays import Array, Shape
    from ..._arrays.desktop.table import Table
    from ..._engine import Loop
    from ...core.noise import Innovation, Measurement, Transition
    from ...core.state import State, Step

# What a filter keeps of one step for a smoother. Only that filter can read it.
Link: TypeAlias = tuple[Any, ...]
SMOOTHED = "fields", "mixture", "cloud"  # what the way back can carry
# The run in hand, which a filter that compiles its own parts tells of their engine, as `looped`.
driving: ContextVar[Loop[Any] | None] = ContextVar("driving", default=None)
waiting = ContextVar("waiting", default=False)  # whether a step is plain until it earns its program


class Returned(NamedTuple):
    """In a link, the state that a user's halves gave, and the reading's line if it is known."""

    state: State
    line: Measurement | None


class Driven(Trusted):
    _has_innovation = True  # unless it stands for a step of the user's own
    _is_numeric = False  # whether every field of its packets is numbers
    _is_padded = False  # whether rows of NaN at the end of z change nothing
    _is_linear = False  # whether its Phi and A depend on no state
    _is_fixed = False  # whether it has one Phi and A for all packets
    # What `scan` records unless it is told otherwise; None is all that is cheap.
    _keeps: tuple[str, ...] | None = None

    if TYPE_CHECKING:  # the part of `Filter` that the files below it use
        _carries: dict[str, str]

        def _start(self, prior: object) -> State: ...
        def _state_from(self, prior: object, predicts: bool = True) -> State: ...
        def _select(self, packet: object) -> tuple[Any, object]: ...
        def _resolve(self, packet: object) -> tuple[Any, object]: ...
        def _advance(self, state: State, packet: object) -> Step: ...
        def _update(self, state: State, packet: object) -> Step: ...
        def _compared(self, state: State, packet: object) -> tuple[Innovation, Any]: ...
        def _expect(self, state: State, packet: object) -> Any: ...
        def _chart(self, state: State) -> Any: ...
        def _reading(self, packet: object) -> object: ...
        def _with_reading(self, packet: object, z: object = None) -> object: ...

    def _outcome(self, state: Any, packet: object) -> tuple[object, Step | None]:
        """The next state; and all that the packet brought, unless a user's own step took it."""
        step, packet = self._resolve(packet)
        if not isinstance(step, Driven):
            return step(state, packet), None
        return (taken := step._advance(state, packet)).state, taken

    def _stretch(
        self, state: State, table: Table, names: tuple[str, ...]
    ) -> tuple[State, dict[str, Array]] | None:
        """For an untraceable filter with a quicker way than one packet at a time: the state after
        some of the table's first packets, and fields with a row for each, the `names` among them.
        """
        return None

    def _handed_on(self, packet: object) -> tuple[object, object, object] | None:
        """If it leaves its packet to another step: that step, its part of the packet, and the
        function that takes the rest, if any."""
        return None

    def _laid_out(self, state: State, packet: object) -> State:
        """A first state as the later ones will be: in its form, and with all of its fields."""
        return state

    def _ungated(self) -> Any:
        """The same filter with no gate in it, which is what a fit maximises."""
        return self

    def _resolved(self, packet: object) -> tuple[Driven, object]:
        """This filter with each `build` called already, and its packet."""
        return self, packet

    def _reading_shape(self, packet: object) -> Shape | None:
        """() or (b,), if the model tells, and takes each way to write that reading alike."""
        return None

    def _link(self, taken: Step) -> Link:
        """What a smoother keeps of a step, so that it never calls the user's functions again."""
        require_carried(by := taken.by or self, "smoothing", *SMOOTHED)
        if taken.is_textbook or "cloud" in by._carries:  # whose way back takes no reading again
            return taken.before, taken.motion(), taken.measurement
        before, after = (s._recast(np.shape(s.x)) for s in (taken.before, taken.state))
        return before, taken.motion(), Returned(after, taken.measurement)

    def _relinked(self, link: Link) -> tuple[State, Transition | None, Measurement | Returned]:
        """The state that a step met, its motion and its reading, from what `_link` kept."""
        return link

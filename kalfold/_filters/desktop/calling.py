"""A filter's own calls, `step(state, packet)` and its halves, which compiled code then shadows."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from ..._arrays.desktop.cache import Cache
from ..._arrays.desktop.tree import code_of
from ..._engine import (
    Accumulator,
    Engines,
    Plan,
    View,
    ceiling,
    native_first,
    stands_alone,
    tracing,
    unwrapped,
    viewed,
)
from ...core.covariance import Estimate
from ...core.forms import finalize
from ...core.state import State
from .driven import Driven, waiting
from .packets import (
    hides_packets,
    is_filter,
    kind_of,
    takes_numbers,
)
from .runners import Stream, run_view, waited

R = TypeVar("R")
_PLAIN = {np.ndarray, list, float, int, np.float64}
_MOST_REMEMBERED = 1 << 16  # entries
_LONGEST_REST = 31  # packets


class Owner(Protocol):
    """A filter, or `compiled(step)`."""

    _engines: Engines

    def _subject(self) -> object: ...


def from_user(step: object, state: object, packet: object) -> tuple[object, object]:
    """A traced half of the user's hands on stand-ins. Only a `build` may be given those."""
    return unwrapped(state), unwrapped(packet) if takes_numbers(step) else packet


class _Habit:
    """How the filters that hold the same functions of the user's have been used.

    If each is built for one packet and seldom has a program, looking for one takes half as long as
    the step. So a miss is followed by a `rest` from looking, for as many packets as there have
    lately been more `misses` than hits.
    """

    is_brief = False  # whether the last took just one packet
    misses = rest = 0

    def note(self, has_missed: bool) -> None:
        self.rest = self.misses * has_missed
        self.misses = min(self.misses + 1, _LONGEST_REST) if has_missed else max(self.misses - 1, 0)


_habits: Cache[_Habit] = Cache(256)


def _codes(step: object) -> list[object]:
    """What the user's functions in a filter run, whatever they close over."""
    codes: list[object] = []
    for part in step._recipe[1].values() if is_filter(step) else ():  # type: ignore[attr-defined]
        if callable(part):
            codes += _codes(part) if isinstance(part, Driven) else [code_of(part)]
    return codes


def slot(name: str, view: View[object]) -> Callable[[Owner, object, object], Any]:
    """A method that runs a view of its owner. From its second call on, compiled code shadows it.

    That makes a cycle, which would leave each filter built for one packet to the collector.
    """

    def method(owner: Owner, state: object, packet: object) -> object:
        slots, step = vars(owner), owner._subject()
        if tracing.get() is not None and is_filter(step):
            result = viewed((view, step, None), *from_user(step, state, packet))
            return result if stands_alone() else finalize(result)  # a file's state has one layout
        if ceiling() is not None:
            result = run_view(view, step, state, packet, owner)
            return finalize(result) if is_filter(step) else result
        # A half that stayed in Python for being small would outlast its whole in machine code.
        engines = owner._engines if name == "_call" else native_first(owner._engines)
        if step is not owner:  # `compiled` is a request for a first program
            runner = _Accumulating(slots, name, view, step, engines)
            runner.insists = True
            return runner.begin(state, packet)
        if waiting.get():
            return finalize(viewed((view, step, None), state, packet))
        habit = _habits.get((name, *codes), _Habit) if (codes := _codes(step)) else _Habit()
        if name in (called := slots.get("_called", ())):
            habit.is_brief, habit.rest = False, 0
            runner = _Accumulating(slots, name, view, step, engines)
            runner.is_late = is_filter(step)
            return runner(state, packet)
        slots["_called"] = *called, name
        if habit.rest > 0:
            habit.rest -= 1
            return finalize(waited(partial(viewed, (view, step, None)), state, packet))
        runner = _Accumulating({}, name, view, step, engines)
        runner.is_brief, runner.packets, habit.is_brief = habit.is_brief, 1 + habit.misses, True
        try:
            return runner.begin(state, packet)
        finally:
            habit.note(runner.is_waiting)
            vars(runner).clear()

    return method


class _Accumulating(Stream[R]):
    """Puts its compiled code in `slots`, so that calls go straight in."""

    _last: tuple[Any, bytes] = (None, None), b""  # the state that a pair led to, and its P's bits
    _spells_matrices = True

    def __init__(
        self, slots: dict[str, object], slot: str, view: View[R], step: object, engines: Engines
    ) -> None:
        super().__init__(view, step, None, engines)
        self._slots, self._slot, self._finalizes = slots, slot, is_filter(step)
        slots[slot] = slots["_runner"] = self
        self._reads = slot != "_call_predict"

    def begin(self, prior: object, packet: object) -> R:
        try:
            state = self(prior, packet)
        finally:
            self.insists = False
        if self._finalizes:
            self.go_on(state, packet)
        return state

    def _finalized(self, result: R) -> R:
        return finalize(result) if self._finalizes else result

    def __call__(self, state: object, packet: object) -> R:
        return self._finalized(self.step(state, packet))

    def plain(self, state: object, packet: object) -> R:
        return self._finalized(super().plain(state, packet))

    def dispatch(self, state: object, packet: object) -> R:
        if type(state) is not tuple or (checked := self._checked(state)) is None:
            return self._finalized(super().dispatch(state, packet))
        result = self(checked, packet)
        if type(last := cast(object, result)) is Estimate and last.P.size <= _MOST_REMEMBERED:
            self._last = last, last.P.tobytes()
        return result

    def _checked(self, pair: tuple[Any, ...]) -> State | None:
        """A pair as the state that it stands for, which spares it a program of its own.

        The exception is a matrix that the filter's form must factor, which is slow in Python.
        """
        (last, bits), step = self._last, self.model[1]
        if len(pair) != 2 or not _PLAIN.issuperset(map(type, pair)) or tracing.get():
            return None
        if pair[0] is last[0] and pair[1] is last[1] and pair[1].tobytes() == bits:
            return cast(State, last)
        is_lone = type(pair[1]) not in (list, np.ndarray)
        if not (is_filter(step) and hides_packets(step) and (is_lone or self._spells_matrices)):
            return None
        state = step._state_from(pair)
        if is_lone or type(state) is Estimate:
            return state
        self._spells_matrices = False
        return None

    def _choose(self, plan: Plan, step: Accumulator[R]) -> None:
        super()._choose(plan, step)
        kind = kind_of(plan.result)
        self._slots[self._slot] = self if issubclass(kind, State) and kind._provisional else step

"""Hand a step to the engine, a packet at a time, with what only a filter knows of its packets."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeGuard, TypeVar

import numpy as np

from ..._arrays.desktop.input import numbers
from ..._arrays.errors import KalmanError
from ..._engine.binding.call import Step
from ..._engine.binding.choice import PLAIN, PYTHON, Engines, native_first
from ..._engine.graph import UntraceableError, tracing
from ..._engine.running.dispatch import Dispatcher, View, rehearsed, viewed
from ..._engine.running.plans import AnySize, Plan
from ..._engine.surroundings.known import is_own
from ..._engine.tree import (
    NUMBER_TYPES,
    Branch,
    Leaf,
    Loose,
    Spec,
    flatten,
    leaves_of,
    tips,
    with_tips,
)
from ...core.forms import settle
from ...core.state import State
from .driven import Driven

if TYPE_CHECKING:
    from ..seam import Filter, Halves

R = TypeVar("R")
# How often to take a packet's last field, to come to its reading. None is for never.
Depth = int | None


def _is_filter(step: object) -> TypeGuard[Filter]:
    return isinstance(step, Driven)


def _is_numeric(step: object) -> bool:
    """Whether every field of its packets is numbers, as for all of kalfold's other accumulators."""
    return step._is_numeric if isinstance(step, Driven) else is_own(step) or is_own(type(step))


def reading_depth(step: object, packet: object) -> Depth:
    """Where the step's reading lies, unless it may be the user's own.

    This is a rehearsal, so the user's `build` cannot tell that it took place.
    """
    if not _is_filter(step):
        return 0 if _is_numeric(step) else None
    blank = rehearsed(_blank, step, _mended(packet, lambda _: None))
    return None if blank is None else _nesting(blank)


def _blank(step: Filter, packet: object) -> object:
    try:
        return step._with_reading(packet)
    except KalmanError as error:  # which must count, though it be in one arm of a branch
        raise UntraceableError(str(error)) from None


def _nesting(spec: Spec) -> int:
    """How often a last field can be taken."""
    if isinstance(spec, Branch) and spec.names is None and spec.children:
        return 1 + _nesting(spec.children[-1])
    return 0


def _mended(field: object, mend: Callable[[object], object]) -> object:
    """The field, with what the engine cannot look into mended."""
    if isinstance(field, (tuple, list)) and type(field) in (tuple, list):
        return type(field)([_mended(part, mend) for part in field])
    try:
        flatten(field)
    except UntraceableError:
        return mend(field)
    return field


def _as_numbers(field: object) -> object:
    """A masked array, a pandas row or its like as a plain array, where that is possible."""
    try:
        array = numbers(field, "the packet")
    except KalmanError:
        return field
    return array if array.ndim else array.item()


def _tidied(packet: object, depth: Depth) -> object:
    if depth and isinstance(packet, (tuple, list)) and packet:
        return (*packet[:-1], _tidied(packet[-1], depth - 1))
    return _mended(packet, _as_numbers) if depth == 0 else packet


class _Entry(Loose):
    """One of a reading's entries, of a type that has no say in the filter's precision."""

    takes = Loose.takes | {np.dtype(code).type for code in "bBhHiIlLqQf"}


class _DoubleEntry(Loose):
    """The same, beside a state that is double already."""

    takes = _Entry.takes | {np.float64}


def _loosened(field: Spec, entry: type[Loose]) -> Spec:
    """Nested lists of numbers with loose entries, if those differ in type."""
    kinds = set(map(_kind, tips(field)))
    is_mixed = kinds <= entry.takes and (len(kinds) > 1 or type(None) in kinds)
    leaf = Leaf(entry, (), NUMBER_TYPES[float])
    return with_tips(field, lambda _: leaf) if is_mixed and _nesting(field) else field


def _in_fields(packet: Spec, depth: int, change: Callable[[Spec], Spec], every: bool) -> Spec:
    """The spec with its reading changed, or `every` field."""
    if not (depth and isinstance(packet, Branch) and packet.children):
        return change(packet)
    *fields, last = packet.children
    last = _in_fields(last, depth - 1, change, every)
    return packet._replace(children=(*(map(change, fields) if every else fields), last))


def _kind(spec: Spec) -> type:
    if isinstance(spec, Leaf) and spec.kind is np.generic:
        return spec.dtype.type
    return spec.kind if isinstance(spec, (Leaf, Branch)) else type(spec.value)


class Runner(Dispatcher[R]):
    """A dispatcher that finds what can be compiled of a filter whose packets are awkward."""

    def _legible(self, packet: object) -> object:
        if _is_numeric(step := self.model[1]):
            return _tidied(packet, 0)
        if isinstance(packet, (tuple, list)):
            flatten(packet[:-1])  # raises, unless the fault may be the reading's
        return _tidied(packet, reading_depth(step, packet))

    def _specs(self, state: object, packet: object) -> tuple[Spec, Spec]:
        """Gaps and whole numbers fall anywhere in a list, and each mix must not compile anew."""
        (carried, given), step = super()._specs(state, packet), self.model[1]
        is_single = any(leaf.dtype.char in "fF" for leaf in leaves_of(carried))
        loosen = partial(_loosened, entry=_Entry if is_single else _DoubleEntry)
        if any(_in_fields(given, k, loosen, True) != given for k in range(_nesting(given))):
            depth = reading_depth(step, packet)
            given = given if depth is None else _in_fields(given, depth, loosen, _is_numeric(step))
        return carried, given

    def _uncompiled(self, state: object, packet: object) -> R:
        """If the packet selects a filter, that one may still compile."""
        view, step, options = self.model
        inner, packet = step._resolved(packet) if _is_filter(step) else (step, packet)
        if inner is step:
            return super()._uncompiled(state, packet)
        runner = Runner(view, inner, options, self.engines)
        result = runner.step(state, packet)
        self.engine = PLAIN if runner.engine == PLAIN else PYTHON
        return result


def slot(name: str, view: View[object]) -> Callable[[Halves[object], object, object], Any]:
    """A method that runs a view of its owner. From its second call on, compiled code shadows it.

    That makes a cycle, which would leave each filter built for one packet to the collector.
    """

    def method(owner: Halves[object], state: object, packet: object) -> object:
        slots, step = vars(owner), owner._subject()
        # A half that stayed in Python for being small would outlast its whole in machine code.
        engines = owner._engines if name == "_call" else native_first(owner._engines)
        if step is not owner or name in (called := slots.get("_called", ())):
            return _Accumulating(slots, name, view, step, engines)(state, packet)
        slots["_called"] = *called, name
        runner = _Accumulating({}, name, view, step, engines)
        try:
            return runner(state, packet)
        finally:
            vars(runner).clear()

    return method


def _is_shorthand(prior: object) -> bool:
    """Whether it is a vector and a lone number. No step returns its like."""
    if type(prior) is not tuple or len(prior) != 2:
        return False
    return type(prior[0]) in (list, np.ndarray) and type(prior[1]) in (int, float)


class _Accumulating(Runner[R]):
    """Puts its compiled code in `slots`, so that calls go straight in."""

    _spared = 100  # priors to spell out plainly, before they are worth code of their own

    def __init__(
        self, slots: dict[str, object], slot: str, view: View[R], step: object, engines: Engines
    ) -> None:
        super().__init__(view, step, None, engines)
        self._slots, self._slot, self._settles = slots, slot, _is_filter(step)
        slots[slot] = slots["_runner"] = self

    def _settled(self, result: R) -> R:
        return settle(result) if self._settles else result

    def __call__(self, state: object, packet: object) -> R:
        return self._settled(self.step(state, packet))

    def plain(self, state: object, packet: object) -> R:
        return self._settled(viewed(self.model, state, packet))

    def dispatch(self, state: object, packet: object) -> R:
        step = self.model[1]
        is_spared = self._spared > 0 and _is_shorthand(state) and not tracing.get()
        if is_spared and _is_filter(step) and step._is_numeric:
            state, self._spared = step._begin(state), self._spared - 1
        return self._settled(super().dispatch(state, packet))

    def _choose(self, plan: Plan | AnySize, step: Step[R]) -> None:
        super()._choose(plan, step)
        kind = _kind(plan.result)
        self._slots[self._slot] = self if issubclass(kind, State) and kind._provisional else step

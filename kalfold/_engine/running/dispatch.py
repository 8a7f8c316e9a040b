"""Run a step a packet at a time, by the best engine that suits the packet's shapes and types.

Which engine runs depends on those alone, never on how often a step has been called, so the same
call always gives the same bits. When a compiled step's checks fail, the plain one runs in its
place: errors therefore come from one source, whatever the engine.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from ..._arrays.desktop.input import numbers
from ..._arrays.errors import KalmanError
from ..cache import Cache
from ..call import Step
from ..choice import NATIVE, PLAIN, PYTHON
from ..graph import UntraceableError, tracing
from ..tracer.record import family
from ..tracer.recording import Results, trust
from ..tree import Outline, Spec, flatten
from .plans import MISSED, AnySize, Plan, missed, plan_for

# `view(step, options, state, packet)` is what a caller wants of one step.
View = Callable[[Any, Any, Any, Any], Any]
# Emitted Python starts sooner, and machine code runs faster. Both give the same doubles.
QUICK_START, QUICK_RUN = (PYTHON, NATIVE), (NATIVE, PYTHON)
RAISING = "numpy is set to raise floating-point errors"
# A stream whose packets keep changing shape would otherwise compile for ever. So a new shape is
# traced only while there have been this many calls for each, beyond the first few.
_CALLS_PER_SHAPE, _FREE_SHAPES = 100, 64
_FEW_SHAPES = 8


class _Plans:
    """Those for models of one outline, which any runner of such a model may use."""

    def __init__(self) -> None:
        self.for_arguments: Cache[list[Plan | AnySize]] = Cache(1024)
        self.recent: Plan | AnySize | None = None
        self.results: Results = frozenset()


_plans: Cache[_Plans] = Cache(512)


def is_filter(step: object) -> bool:
    return hasattr(type(step), "_advance")


def is_raising(step: object) -> bool:
    """Whether a user's step must run on numpy, for the errors that it has been told to raise."""
    return not is_filter(step) and not {"ignore", "warn"}.issuperset(np.geterr().values())


def viewed(model: tuple[View, Any, Any], state: Any, packet: Any) -> Any:
    """What the compiler traces. Built-in filters check for NaN themselves, and make no warnings."""
    view, step, options = model
    if not is_filter(step):
        return view(step, options, state, packet)
    with np.errstate(all="ignore"), nullcontext() if tracing.get() is None else trust():
        return view(step, options, state, packet)


def rehearsed(function: Callable[..., Any], *arguments: object) -> Spec | None:
    """The spec of what one of kalfold's functions would return, if a trace can tell."""
    try:
        spec = flatten(arguments)[0]
    except UntraceableError:
        return None
    traced = family(function, spec).trace(spec)[0]
    return None if traced.program is None else traced.result


class Runner:
    """`step(state, packet)` computes a view. `engine` says how, and `reason` why not faster."""

    def __init__(self, view: View, step: Any, options: Any, engines: Sequence[str]) -> None:
        self.model, self.engines = (view, step, options), engines
        self.engine, self.reason = PLAIN, getattr(step, "_untraceable", None)
        self.step: Step = self.plain if self.reason or not engines else self._first
        self._steps: dict[Plan | AnySize, Step] = {}
        self._probes: dict[Plan | AnySize, Step] = {}
        self._credit = _FREE_SHAPES * _CALLS_PER_SHAPE

    def plain(self, state: Any, packet: Any) -> Any:
        return viewed(self.model, state, packet)

    def _first(self, state: Any, packet: Any) -> Any:
        """Try what the last model like this one used, which tests the arguments itself."""
        if tracing.get() is not None:
            return self.plain(state, packet)
        try:
            self._outline = outline = Outline(self.model, literal=True)
        except UntraceableError as error:
            self.reason, self.step = str(error), self.plain
            return self.plain(state, packet)
        self._plans = _plans.get((*outline.key, self.engines), _Plans)
        self.step, recent = self.dispatch, self._plans.recent
        return self._run(recent, state, packet) if recent else self.dispatch(state, packet)

    def dispatch(self, state: Any, packet: Any) -> Any:
        if tracing.get() is not None:
            return self.plain(state, packet)
        # Each step tests the arguments itself, far sooner than they can be taken apart.
        for plan, step in list(self._steps.items()) if 1 < len(self._steps) <= _FEW_SHAPES else ():
            if step is not self.step and (result := self._probe(plan)(state, packet)) is not MISSED:
                self._choose(plan, step)
                return result
        try:
            plan, tidy = self._plan(state, packet)
        except UntraceableError as error:
            self.reason = str(error)
            return self._uncompiled(state, packet)
        if plan.engine == PLAIN:
            self.reason, self._plans.recent = plan.reason, None
            return self._uncompiled(state, packet)
        self._plans.recent = plan
        return self._run(plan, state, tidy)

    def learn(self, results: Results, state: Any, packet: Any) -> Any:
        self._plans.results, self._steps, self._probes = results, {}, {}
        return self.dispatch(state, packet)

    def _run(self, plan: Plan | AnySize, state: Any, packet: Any) -> Any:
        if (step := self._steps.get(plan)) is None:
            try:
                step = self._bound(plan, self.dispatch)
            except UntraceableError as error:
                self.engine, self.reason = PLAIN, str(error)
                return self.plain(state, packet)
            if len(self._steps) > 1024:
                self._steps.clear()
            self._steps[plan] = step
        self._choose(plan, step)
        return step(state, packet)

    def _probe(self, plan: Plan | AnySize) -> Step:
        if (probe := self._probes.get(plan)) is None:
            probe = self._probes[plan] = self._bound(plan, missed)
        return probe

    def _bound(self, plan: Plan | AnySize, miss: Step) -> Step:
        step = plan.bind(self, self._outline, miss)
        is_own = self._outline.roots and not is_filter(self.model[1])
        return self._unless_raising(step) if is_own else step

    def _unless_raising(self, step: Step) -> Step:
        return lambda *given: (self.plain if is_raising(None) else step)(*given)

    def _choose(self, plan: Plan | AnySize, step: Step) -> None:
        self.step, self.engine, self.reason = step, plan.engine, plan.reason

    def _plan(self, state: Any, packet: Any) -> tuple[Plan | AnySize, Any]:
        try:
            given = Outline((state, packet), literal=False)
        except UntraceableError:
            if not hasattr(self.model[1], "_motion"):  # only then is every field a number
                raise
            given = Outline((state, packet := _tidied(packet)), literal=False)
        self._credit += 1
        results = self._plans.results
        key: Hashable = (*given.key, *map(id, given.roots), results)
        plans = self._plans.for_arguments.get(key, list)
        for plan in plans:
            if plan.applies(self._outline):
                return plan, packet
        if not plans:
            if self._credit < _CALLS_PER_SHAPE:
                raise UntraceableError("its packets keep changing in shape or type")
            self._credit -= _CALLS_PER_SHAPE
        specs = flatten(state)[0], flatten(packet)[0]
        plan = plan_for(viewed, self.model, specs, self.engines, results)
        plans[:] = plan, *plans[:32]
        return plan, packet

    def _uncompiled(self, state: Any, packet: Any) -> Any:
        """Run plainly; but if the packet selects a filter, that one may still compile."""
        (view, step, options), self.engine = self.model, PLAIN
        inner, packet = step._resolved(packet) if self._selects else (step, packet)
        if inner is step:
            return self.plain(state, packet)
        runner = _Selected(view, inner, options, self.engines)
        result = runner.step(state, packet)
        self.engine = PLAIN if runner.engine == PLAIN else PYTHON
        return result

    @property
    def _selects(self) -> bool:
        return hasattr(type(self.model[1]), "_resolved")


class _Selected(Runner):
    _selects = False


def _tidied(field: Any) -> Any:
    """Masked arrays, pandas rows and their like as plain arrays, where that is possible."""
    if type(field) in (tuple, list):
        return type(field)(map(_tidied, field))
    try:
        flatten(field)
    except UntraceableError:
        try:
            array = numbers(field, "the packet")
        except KalmanError:
            return field
        return array if array.ndim else array.item()
    return field


def _is_shorthand(prior: object) -> bool:
    """Whether it is a vector and a lone number. No step returns its like."""
    if type(prior) is not tuple or len(prior) != 2:
        return False
    return type(prior[0]) in (list, np.ndarray) and type(prior[1]) in (int, float)


def accumulated(
    owner: Any, slot: str, view: View, settle: Callable[[Any], Any], state: Any, packet: Any
) -> Any:
    """Run a view of the owner. From the second call on, its `slot` holds the compiled code.

    That makes a cycle, which would leave each filter built for one packet to the collector.
    """
    slots, step = vars(owner), owner._subject()
    if slot in (called := getattr(owner, "_called", ())):
        return _Accumulating(slots, slot, view, step, owner._engines, settle)(state, packet)
    slots["_called"] = *called, slot
    runner = _Accumulating({}, slot, view, step, owner._engines, settle)
    try:
        return runner(state, packet)
    finally:
        vars(runner).clear()


class _Accumulating(Runner):
    """Puts its compiled code in `slots`, so that calls go straight in.

    `settle` has the last word on a result whose class is `_provisional`.
    """

    _spared = 100  # priors to spell out plainly, before they are worth code of their own

    def __init__(
        self,
        slots: dict[str, object],
        slot: str,
        view: View,
        step: Any,
        engines: Sequence[str],
        settle: Callable[[Any], Any],
    ) -> None:
        super().__init__(view, step, None, engines)
        self._slots, self._slot = slots, slot
        self._settle = settle if is_filter(step) else lambda state: state
        slots[slot] = slots["_runner"] = self

    def __call__(self, state: Any, packet: Any) -> Any:
        return self._settle(self.step(state, packet))

    def plain(self, state: Any, packet: Any) -> Any:
        return self._settle(viewed(self.model, state, packet))

    def dispatch(self, state: Any, packet: Any) -> Any:
        step = self.model[1]
        if self._spared and hasattr(step, "_motion") and _is_shorthand(state) and not tracing.get():
            state, self._spared = step._begin(state), max(self._spared - 1, 0)
        return self._settle(super().dispatch(state, packet))

    def _choose(self, plan: Plan | AnySize, step: Step) -> None:
        super()._choose(plan, step)
        provisional = getattr(getattr(plan.result, "kind", None), "_provisional", False)
        self._slots[self._slot] = self if provisional else step

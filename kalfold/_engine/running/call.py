"""Run a step a packet at a time, by the best engine that suits the packet's shapes and types.

Which engine runs depends on those alone, never on how often a step has been called, so the same
call always gives the same bits.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import nullcontext
from typing import Any, Generic, TypeVar

import numpy as np

from ..._arrays.desktop.cache import Cache
from ..._arrays.desktop.tree import Outline, Spec, flatten
from ..binding.call import Step
from ..binding.choice import NATIVE, PLAIN, PYTHON, Engines
from ..graph import UntraceableError, tracing
from ..record import trace
from ..tracer.recording import Results, trust
from .fallback import Fallback
from .plans import MISSED, Plan, missed, plan_for

R = TypeVar("R")
Accumulator = Callable[[Any, Any], R]  # from a state and a packet, of whatever types it takes
# `view(step, options, state, packet)` is what a caller wants of one step.
View = Callable[[Any, Any, Any, Any], R]
Fold = View[tuple[Any, Any]]  # a view that gives the next state and a record

# Emitted Python starts sooner, and machine code runs faster. Both give the same doubles.
QUICK_START: Engines = PYTHON, NATIVE
QUICK_RUN: Engines = NATIVE, PYTHON
RAISING = "numpy is set to raise floating-point errors"
# A stream whose packets keep changing shape would otherwise compile for ever. So a new shape is
# traced only while there have been this many calls for each, beyond the first few.
_CALLS_PER_SHAPE, _FREE_SHAPES = 1000, 64
_FEW_SHAPES = 8


class _Plans:
    """Those for models of one outline, which any runner of such a model may use."""

    def __init__(self) -> None:
        self.for_arguments: Cache[list[Plan]] = Cache(1024)
        self.recent: Plan | None = None
        self.results: Results = frozenset()


_plans: Cache[_Plans] = Cache(512)


class Trusted:
    """A step that never changes and checks for NaN itself, so it has no use for numpy's errors."""

    _untraceable: str | None = None  # why the engine should leave it alone, if it should
    _is_trusted = True  # unless it only holds another step


def is_trusted(step: object) -> bool:
    return isinstance(step, Trusted) and step._is_trusted


def untraceable(step: object) -> str | None:
    return step._untraceable if isinstance(step, Trusted) else None


def is_raising(step: object) -> bool:
    """Whether a user's step must run on numpy, for the errors that it has been told to raise."""
    return not (is_trusted(step) or {"ignore", "warn"}.issuperset(np.geterr().values()))


def viewed(model: tuple[View[R], object, object], state: object, packet: object) -> R:
    """What the compiler traces."""
    view, step, options = model
    if not is_trusted(step):
        return view(step, options, state, packet)
    with np.errstate(all="ignore"), nullcontext() if tracing.get() is None else trust():
        return view(step, options, state, packet)


def rehearsed(function: Callable[..., object], *arguments: object) -> Spec | None:
    """The spec of what one of kalfold's functions would return, if a trace can tell."""
    try:
        spec = flatten(arguments)[0]
    except UntraceableError:
        return None
    traced = trace(function, spec, live=True)
    return None if traced.program is None else traced.result


class Call(Fallback, Generic[R]):
    """`step(state, packet)` computes a view."""

    def __init__(self, view: View[R], step: object, options: object, engines: Engines) -> None:
        self.model, self.engines = (view, step, options), engines
        self.reason = untraceable(step)
        self.step: Step[R] = self.plain if self.reason or not engines else self._first
        self._steps: Cache[Step[R]] = Cache(1024)
        self._probes: Cache[Step[R]] = Cache(_FEW_SHAPES)
        self._credit = _FREE_SHAPES * _CALLS_PER_SHAPE

    def plain(self, state: object, packet: object) -> R:
        return viewed(self.model, state, packet)

    def _first(self, state: object, packet: object) -> R:
        """Try what the last model like this one used, which tests the arguments itself."""
        if tracing.get() is not None:
            return self.plain(state, packet)
        if (outline := self.tried(Outline, self.model, True)) is None:
            self.step = self.plain
            return self.plain(state, packet)
        self._outline, self._plans = outline, _plans.get((*outline.key, self.engines), _Plans)
        self.step, recent = self.dispatch, self._plans.recent
        return ((recent and self.tried(self._taken, recent)) or self.dispatch)(state, packet)

    def dispatch(self, state: object, packet: object) -> R:
        if tracing.get() is not None:
            return self.plain(state, packet)
        # Each step tests the arguments itself, far sooner than they can be taken apart.
        for old, step in self._steps.items() if 1 < len(self._steps) <= _FEW_SHAPES else ():
            if step is not self.step and (result := self._probe(old)(state, packet)) is not MISSED:
                self._choose(old, step)
                return result
        return (self.tried(self._step_for, state, packet) or self._uncompiled)(state, packet)

    def learn(self, results: Results, state: object, packet: object) -> R:
        self._plans.results, self._steps = results, Cache(1024)
        return self.dispatch(state, packet)

    def _step_for(self, state: object, packet: object) -> Step[R]:
        try:
            given = Outline((state, packet), literal=False)
        except UntraceableError:
            Outline((state, legible := self._legible(packet)), literal=False)
            return lambda state, _: self.step(state, legible)
        plan = self._plan(given, state, packet)
        self._plans.recent = None if plan.engine == PLAIN else plan
        if plan.engine == PLAIN:
            raise UntraceableError(plan.reason)
        return self._taken(plan)

    def _taken(self, plan: Plan) -> Step[R]:
        self._choose(plan, step := self._steps.get(plan, lambda: self._bound(plan, self.dispatch)))
        return step

    def _probe(self, plan: Plan) -> Step[R]:
        return self._probes.get(plan, lambda: self._bound(plan, missed))

    def _bound(self, plan: Plan, miss: Step[R]) -> Step[R]:
        step = plan.bind(self, self._outline, miss)
        is_own = self._outline.roots and not is_trusted(self.model[1])
        return self._unless_raising(step) if is_own else step

    def _unless_raising(self, step: Step[R]) -> Step[R]:
        return lambda *given: (self.plain if is_raising(None) else step)(*given)

    def _choose(self, plan: Plan, step: Step[R]) -> None:
        self.step, self.engine, self.reason = step, plan.engine, plan.reason

    def _plan(self, given: Outline, state: object, packet: object) -> Plan:
        self._credit += 1
        results = self._plans.results
        key: Hashable = (*given.key, *map(id, given.roots), results)
        plans = self._plans.for_arguments.get(key, list)
        for plan in plans:
            if plan.applies(self._outline):
                return plan
        if not plans:
            if self._credit < _CALLS_PER_SHAPE:
                raise UntraceableError("its packets keep changing in shape or type")
            self._credit -= _CALLS_PER_SHAPE
        plan = plan_for(viewed, self.model, self._specs(state, packet), self.engines, results)
        plans[:] = plan, *plans[:32]
        return plan

    def _legible(self, packet: object) -> object:
        """A packet that the engine could not look into, as one that it may."""
        return packet

    def _specs(self, state: object, packet: object) -> tuple[Spec, Spec]:
        return flatten(state)[0], flatten(packet)[0]

    def _uncompiled(self, state: object, packet: object) -> R:
        return self.plain(state, packet)

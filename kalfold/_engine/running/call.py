"""Run a step a packet at a time, by the best engine that suits the packet's shapes and types.

For kalfold's own code, the engine depends on those alone, so the same call gives the same bits.
Users' code gets further programs only as it earns them, and runs plainly until then. So does a line
of theirs that hands a state on to models of ever new sizes.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from traceback import walk_stack
from typing import Any, Generic, TypeVar

import numpy as np

from ..._arrays.desktop.cache import Cache, cached_property
from ..._arrays.desktop.ownership import is_within
from ..._arrays.desktop.tree import Outline, Spec, flatten
from .. import store
from ..binding.call import Step
from ..binding.choice import PLAIN, QUICK_RUN, QUICK_START, Engines, capped
from ..budget import UNEARNED, Budget, lineage
from ..graph import UntraceableError, tracing
from ..program import Program
from ..record import RESTLESS, home, trace
from ..tracer.calls import made
from ..tracer.recording import Results, trust
from . import background
from .fallback import Fallback
from .plans import MISSED, Plan, missed, plan_for

R = TypeVar("R")
Accumulator = Callable[[Any, Any], R]  # from a state and a packet, of whatever types it takes
# `view(step, options, state, packet)` is what a caller wants of one step.
View = Callable[[Any, Any, Any, Any], R]
Fold = View[tuple[Any, Any]]  # a view that gives the next state and a record

RAISING = "numpy is set to raise floating-point errors"
# The operations that are compiled unearned: for a user's function, and for one of kalfold's steps.
_FREE, _FREE_IF_OWN = 400, 4000
_FREE_FOR_A_LINE = 1500  # and for models of ever new sizes that one line of the user's calls
_FEW_SHAPES = 8
# Looking for code takes a fifth as long as a small step. After so many refusals in a row, one
# packet in as many looks.
_FEW_REFUSALS = 32


class _Plans:
    """Those for models of one outline, which any runner of such a model may use."""

    def __init__(self, outline: Outline) -> None:
        self.budget = Budget(_FREE)
        if outline.roots:
            self.budget = store.kept((Call, lineage(outline)), lambda: self.budget)
        self.for_arguments: Cache[list[Plan]] = Cache(1024)
        self.recent: list[Plan] = []  # the last to be looked up comes first
        self.results: Results = frozenset()

    def programs(self) -> list[Program]:
        lists = self.for_arguments.items()
        return [program for _, plans in lists for plan in plans for program in plan.programs]


class Trusted:
    """A step that never changes and checks for NaN itself, so it has no use for numpy's errors."""

    _untraceable: str | None = None  # why the engine should leave it alone, if it should
    _is_trusted = True  # unless it only holds another step


def _users_line() -> tuple[object, int] | None:
    frames = walk_stack(sys._getframe())
    return next(((f.f_code, line) for f, line in frames if not is_within(f.f_globals)), None)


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
        traced = trace(function, flatten(arguments)[0], live=True)
    except UntraceableError:
        return None
    return None if traced.program is None else traced.result


class Call(Fallback, Generic[R]):
    """`step(state, packet)` computes a view."""

    is_late = False  # whether a stream is under way, which an unearned program would hold up
    is_brief = False  # whether it is likely to take just one packet, and so must earn a new shape
    packets = 1  # that each one counts for
    insists = False  # whether it compiles whatever it costs
    _plan_in_use: Plan | None = None
    _refusals = 0  # in a row, of a user's function that has no code and is earning none
    _is_new = False  # whether it has just compiled a program

    def __init__(self, view: View[R], step: object, options: object, engines: Engines) -> None:
        self.model, self.engines = (view, step, options), engines
        self.reason, self._viewed = untraceable(step), capped(engines, viewed)
        self.step: Step[R] = self.plain if self.reason or not engines else self._first
        self._steps: Cache[Step[R]] = Cache(1024)
        self._probes: Cache[Step[R]] = Cache(_FEW_SHAPES)

    @property
    def is_waiting(self) -> bool:
        """Whether the last packet had yet to earn its program."""
        return self.engine == PLAIN and (self.reason or "").endswith(UNEARNED)

    def plain(self, state: object, packet: object) -> R:
        return self._viewed(self.model, state, packet)

    def _first(self, state: object, packet: object) -> R:
        """Try what the last model like this one used, which tests the arguments itself."""
        if tracing.get() is not None:
            return self.plain(state, packet)
        if (outline := self.tried(Outline, self.model, True)) is None:
            self.step = self.plain
            return self.plain(state, packet)
        key = _Plans, self.engines, *outline.key
        plans = store.kept(key, lambda: _Plans(outline), _Plans.programs)
        self._outline, self._plans, self.step = outline, plans, self.dispatch
        step = self.tried(self._taken, plans.recent[0]) if plans.recent else None
        return (step or self.dispatch)(state, packet)

    def dispatch(self, state: object, packet: object) -> R:
        if tracing.get() is not None:
            return self.plain(state, packet)
        if self._refusals > _FEW_REFUSALS and self._refusals % _FEW_REFUSALS:
            self._refusals += 1
            return self._uncompiled(state, packet)
        # Each step tests the arguments itself, far sooner than they can be taken apart.
        for plan in () if self.is_brief else self._plans.recent:
            probe = None if plan is self._plan_in_use else self.tried(self._probe, plan)
            if probe and (result := probe(state, packet)) is not MISSED:
                self._taken(plan)
                return result
        if step := self.tried(self._step_for, state, packet):
            return step(state, packet)
        if self._outline.roots and not str(self.reason).endswith(RESTLESS):
            self._refusals += 1
        return self._uncompiled(state, packet)

    def learn(self, results: Results, state: object, packet: object) -> R:
        self._plans.results, self._plans.recent = results, []
        return self.dispatch(state, packet)

    def prepare(self, state: object, packet: object) -> None:
        """After a first call, compile for the arguments of the next, so that it need not wait."""
        ran, self.insists = (self.engine, self.reason), True
        self.tried(self._step_for, state, packet)
        (self.engine, self.reason), self.insists = ran, False

    def _step_for(self, state: object, packet: object) -> Step[R]:
        try:
            given = Outline((state, packet), literal=False)
        except UntraceableError:
            Outline((state,), literal=False)  # raises, unless the fault is the packet's
            Outline((legible := self._legible(packet),), literal=False)
            return lambda state, _: self.step(state, legible)
        plan = self._plan(given, state, packet)
        if plan.engine == PLAIN:
            raise UntraceableError(plan.reason)
        others = [other for other in self._plans.recent if other is not plan]
        self._plans.recent = [plan, *others[: _FEW_SHAPES - 1]]
        return self._taken(plan)

    def _taken(self, plan: Plan) -> Step[R]:
        self._choose(plan, step := self._steps.get(plan, lambda: self._bound(plan, self.dispatch)))
        return step

    def _probe(self, plan: Plan) -> Step[R]:
        return self._probes.get(plan, lambda: self._bound(plan, missed))

    def _bound(self, plan: Plan, miss: Step[R]) -> Step[R]:
        step = plan.bind(self, self._outline, miss)
        if not self._outline.roots:
            return step
        step = capped(self.engines, step)
        return step if is_trusted(self.model[1]) else self._unless_raising(step)

    def _unless_raising(self, step: Step[R]) -> Step[R]:
        return lambda *given: (self.plain if is_raising(None) else step)(*given)

    def _choose(self, plan: Plan, step: Step[R]) -> None:
        self.step, self.engine, self.reason = step, plan.engine, plan.reason
        self._plan_in_use, self._refusals = plan, 0

    def _plan(self, given: Outline, state: object, packet: object) -> Plan:
        results = self._plans.results
        key = (*given.key, *map(id, given.roots))
        plans = self._plans.for_arguments.get((key, results), list)
        for plan in plans:
            if plan.applies(self._outline):
                return plan
        budget, wanted = self._budget, (*self._outline.key, *key)
        if budget is not self._plans.budget and self._goes_on(state) and not self._plans.programs():
            line = Call, lineage(self._outline), _users_line()
            budget = store.kept(line, lambda: Budget(_FREE_FOR_A_LINE))
        # Shapes that have a program may have a second, for a setting that is of another type.
        is_free = len(plans) == 1 or budget.free > 0
        if budget is self._plans.budget and (self.is_late or (self.is_brief and not plans)):
            is_free = False
        insists = self.insists or self.engines not in (QUICK_START, QUICK_RUN)
        is_halfway = made.get() is not None  # through a plan, and has learnt what it lacked

        def planned() -> partial[Plan]:
            specs = self._specs(state, packet)
            return partial(plan_for, viewed, self.model, specs, self.engines, results)

        if not (insists or is_halfway or is_free):
            if budget.waited(wanted):  # it has come before, and each time must count
                self._refusals = 0
            if budget.earns(wanted, self.packets):
                background.beforehand(partial(planned(), is_early=True))
            if not budget.is_due(wanted):
                raise UntraceableError(": ".join([*map(home, self._outline.roots[:1]), UNEARNED]))
            background.wait()
        plan = planned()()
        budget.spend(wanted, sum(program.operations for program in plan.programs))
        self._is_new = plan.engine != PLAIN
        plans[:] = plan, *plans[:32]
        store.trim()
        return plan

    @cached_property
    def _budget(self) -> Budget:
        is_exact = self._keeps_bits() and not self._outline.roots
        return Budget(_FREE_IF_OWN) if is_exact else self._plans.budget

    def _keeps_bits(self) -> bool:
        """Whether a step with no function of the user's is compiled at once for any packet."""
        return True

    def _goes_on(self, state: object) -> bool:
        """Whether the state may be what another step left, and not the start of a run."""
        return False

    def _legible(self, packet: object) -> object:
        """A packet that the engine could not look into, as one that it may."""
        return packet

    def _specs(self, state: object, packet: object) -> tuple[Spec, Spec]:
        return flatten(state)[0], flatten(packet)[0]

    def _uncompiled(self, state: object, packet: object) -> R:
        return self.plain(state, packet)

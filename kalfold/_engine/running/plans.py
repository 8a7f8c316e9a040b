"""A trace made ready to run a packet at a time, in stages if it leaves calls to Python."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from ..._arrays.desktop.tree import Branch, Outline, Spec, flatten, roots_of
from ..analysis.sizes import Sized, for_any_size
from ..binding.call import R, Step, step_function
from ..binding.choice import PLAIN, PYTHON, Engine, Engines, has_machine_code
from ..budget import Budget
from ..program import Port, Program
from ..python.routines import Function
from ..record import Trace, family, trace
from ..tracer.calls import Arrays, Callback, Made, made, object_at, recalled
from ..tracer.recording import Results, ancestors
from .fallback import Fallback

# What compiled code returns for arguments of another spec, and when a check fails.
MISSED: Any = object()
_FAILED = object()
Given = TypeVar("Given", covariant=True)
_replaying: ContextVar[object] = ContextVar("replaying", default=None)  # whose calls `made` holds


class Caller(Protocol[Given]):
    """Who runs a plan, and takes over where it does not apply."""

    @property
    def model(self) -> object: ...

    def plain(self, state: object, packet: object, /) -> Given: ...

    def learn(self, results: Results, state: object, packet: object, /) -> Given: ...


class _Stage(NamedTuple):
    """It gives the arguments and results of the `traced` calls, then the `opaque` arguments."""

    program: Program
    given: Spec  # the results of all the calls before it
    result: Spec
    traced: list[Callback]
    opaque: list[Callback]


def _tuples(groups: Sequence[Sequence[Port]]) -> Branch:
    return Branch(tuple, None, tuple(Branch(tuple, None, tuple(p.leaf for p in g)) for g in groups))


def _stages(traced: Trace) -> list[_Stage]:
    """Each starts from the arguments, so it repeats the little that it needs of those before it."""
    (inputs, outputs), pending, stages = traced.ports, list(traced.calls), []
    known: list[Sequence[Port]] = []
    checked = 0
    while True:
        inside: list[Callback] = []
        opaque: list[Callback] = []
        awaited: set[object] = set()
        while any(call.is_opaque for call in pending) and not pending[0].is_opaque:
            inside.append(pending.pop(0))
        while pending and pending[0].is_opaque:
            given = pending[0].arguments
            if not awaited.isdisjoint(ancestors(part for port in given for part in port.parts)):
                break
            opaque.append(pending.pop(0))
            awaited.update(part for port in opaque[-1].results for part in port.parts)
        ends = [[*call.arguments, *call.results] for call in inside]
        ends += [list(call.arguments) for call in opaque]
        stop = opaque[0].checks if opaque else len(traced.checks)
        program = Program(
            [*inputs, *[port for ports in known for port in ports]],
            [port for ports in ends for port in ports] if opaque else outputs,
            traced.checks[checked:stop],
        )
        result = _tuples(ends) if opaque else traced.result
        stages.append(_Stage(program, _tuples(known), result, inside, opaque))
        if not opaque or not opaque[-1].results:  # the trace ends there, or is unfinished
            return stages
        known += [call.results for call in (*inside, *opaque)]
        checked = stop


class Plan(Fallback):
    """A step that is compiled, and can be bound to any model of one outline while it `applies`."""

    result: Spec
    programs: list[Program]

    def applies(self, outline: Outline) -> bool:
        return True

    def bind(self, caller: Caller[R], outline: Outline, miss: Step[R]) -> Step[R]:
        """The step for the caller's model, whose outline that is."""
        raise NotImplementedError


class _AnySize(Plan):
    """How `function(model, state, packet)` runs at all the sizes that one program serves."""

    def __init__(self, sized: Sized, leaves: list[object], engines: Engines) -> None:
        self._sized, self._engines, self.result = sized, engines, sized.result
        self.programs = [sized.program]
        self.engine = self._compiled(leaves, missed, missed)[1]

    def _compiled(
        self, leaves: list[object], miss: Function, plain: Function
    ) -> tuple[Function, Engine]:
        program, arguments, result, sizes = self._sized
        specs = arguments.children
        return step_function(program, leaves, specs, result, self._engines, miss, plain, sizes)

    def bind(self, caller: Caller[R], outline: Outline, miss: Step[R]) -> Step[R]:
        return self._compiled(outline.leaves, miss, caller.plain)[0]


def missed(*_: object) -> Any:
    return MISSED


def plan_for(
    function: Function,
    model: object,
    specs: tuple[Spec, ...],
    engines: Engines,
    results: Results,
    is_early: bool = False,
) -> Plan:
    """Sizes that the model does not fix can change, so one program serves them all if it can.

    A plan that `is_early` is not for use: it fills the store, for the same plan to be made quickly.
    """
    model_spec, leaves = flatten(model, (int, float))
    arguments = Branch(tuple, None, (model_spec, *specs))

    def program(given: Branch) -> tuple[Program | None, Spec]:
        traced = trace(function, Branch(tuple, None, (model_spec, *given.children)), live=True)
        return traced.program, traced.result

    if not roots_of(arguments):
        given = Branch(tuple, None, specs)
        if sized := for_any_size(program, model_spec, given, lambda: has_machine_code(engines)):
            return _AnySize(sized, leaves, engines)
    traces = family(function, arguments)
    if is_early:
        traced = traces.ahead(arguments, results)
    else:
        traced = traces.trace(arguments, results, rate_limited=True)[0]
    return _OneSize(traced, arguments, leaves, engines, results)


class _OneSize(Plan):
    """How `function(model, state, packet)` runs, for arguments of one spec and while `applies`."""

    def __init__(
        self,
        traced: Trace,
        arguments: Branch,
        leaves: list[object],
        engines: Engines,
        results: Results,
    ) -> None:
        self._trace, self._engines, self._results = traced, engines, results
        self._specs = specs = arguments.children[1:]
        self._roots = roots_of(Branch(tuple, None, specs))
        self.result, self.reason = traced.result, traced.reason or None
        self._stages = _stages(traced) if traced.calls else []
        self.programs = [traced.program] if traced.program else [s.program for s in self._stages]
        self._last: tuple[list[bytes] | None, list[Function]] = None, []
        self._is_direct, self._failures = not roots_of(arguments), Budget(0)
        if traced.program is not None and self._is_direct:
            compiled = self.tried(self._compiled, traced.program, leaves, (), self.result)
            self.engine = compiled[1] if compiled else PLAIN
        elif traced.program is not None or self._stages:
            self.tried(self._functions, leaves)

    def applies(self, outline: Outline) -> bool:
        return self._trace.read(outline.roots + self._roots) is not None

    def _compiled(
        self,
        program: Program,
        leaves: list[object],
        more: tuple[Spec, ...],
        result: Spec,
        miss: Function = missed,
        plain: Function = lambda *_: _FAILED,
    ) -> tuple[Function, Engine]:
        specs = (*self._specs, *more)
        return step_function(program, leaves, specs, result, self._engines, miss, plain)

    def _functions(self, leaves: list[object]) -> list[Function]:
        """One for each stage. A filter built anew for each packet mostly finds them ready."""
        numbers, (last, functions) = [np.asarray(leaf).tobytes() for leaf in leaves], self._last
        if numbers != last:
            traced, reads = self._trace, self._trace.reads
            if traced.program is not None:
                function, self.engine = self._compiled(
                    traced.program, leaves, (reads,), self.result
                )
                functions = [function]
            else:
                functions = [
                    self._compiled(s.program, leaves, (reads, s.given), s.result)[0]
                    for s in self._stages
                ]
                self.engine = PYTHON
            self._last = numbers, functions
        return functions

    def bind(self, caller: Caller[R], outline: Outline, miss: Step[R]) -> Step[R]:
        if self._is_direct and self._trace.program is not None:
            ends = miss, caller.plain
            return self._compiled(self._trace.program, outline.leaves, (), self.result, *ends)[0]
        functions, roots = self._functions(outline.leaves), outline.roots + self._roots
        if self._stages:
            return self._staged(caller, miss, functions, roots)
        read, function = self._trace.read, functions[0]

        def step(state: object, packet: object) -> R:
            if made.get():
                return caller.plain(state, packet)
            values = read(roots)
            if values is None or (result := function(state, packet, values)) is MISSED:
                return miss(state, packet)
            if result is not _FAILED:
                return cast(R, result)
            if self._failures.earns(None, 1):
                self._trace.lengthen()
            return caller.plain(state, packet)

        return step

    def _staged(
        self, caller: Caller[R], miss: Step[R], functions: list[Function], roots: list[object]
    ) -> Step[R]:
        traced, stages = self._trace, list(zip(self._stages, functions, strict=True))
        places = {call.place for call in traced.calls if call.place[:1] <= (0,)}
        owners = {place: object_at((caller.model,), place) for place in places}

        def step(state: object, packet: object) -> R:
            log: list[Made] = []
            known: list[Arrays] = []
            earlier = made.get() or []  # the calls that an unfinished trace has made
            if earlier and _replaying.get() is not caller:
                return caller.plain(state, packet)
            for stage, function in stages:
                values = traced.read(roots)  # again, since a call may have changed them
                ends = MISSED if values is None else function(state, packet, values, (*known,))
                if ends is MISSED and not log:
                    return miss(state, packet)
                if ends is MISSED or ends is _FAILED:
                    break
                if not stage.opaque:
                    return cast(R, ends)
                for call, both in zip(stage.traced + stage.opaque, ends, strict=True):
                    given, arrays = both[: len(call.arguments)], both[len(call.arguments) :]
                    place, outcome = call.place, None
                    owner = (
                        owners[place] if place in owners else object_at((0, state, packet), place)
                    )
                    try:
                        outcome = recalled(earlier, call.method, owner, given) if earlier else None
                        if call.is_opaque:
                            outcome = outcome or call.method(owner, call.settings, *given)
                    except Exception as error:  # which the plain step may have a way round
                        log.append((call.method, owner, given, error))
                        break
                    known.append(arrays if outcome is None else outcome)
                    log.append((call.method, owner, given, known[-1]))
                    if not call.is_opaque and outcome and not _same(outcome, arrays):
                        break  # so the arguments that came with it are wrong too
                else:
                    continue
                return _replayed(log + earlier, caller, caller.plain, state, packet)
            return self._otherwise(caller, log, earlier, state, packet)

        return np.errstate(all="ignore")(step)

    def _otherwise(
        self, caller: Caller[R], log: list[Made], earlier: list[Made], state: object, packet: object
    ) -> R:
        """Go on with a trace for the shapes that the calls gave, if they are new; else plainly."""
        calls = [call for stage in self._stages for call in (*stage.traced, *stage.opaque)]
        seen: dict[Hashable, Spec] = {}
        for call, (*_, arrays) in zip(calls, log, strict=False):
            if call.is_opaque:
                seen.setdefault(call.key, flatten(arrays)[0])
        results, log = frozenset((dict(self._results) | seen).items()), log + earlier
        if results == self._results:
            return _replayed(log, caller, caller.plain, state, packet)
        return _replayed(log, caller, lambda *given: caller.learn(results, *given), state, packet)


def _same(first: Arrays, second: Arrays) -> bool:
    return all(np.array_equal(a, b, equal_nan=True) for a, b in zip(first, second, strict=True))


def _replayed(
    log: list[Made], caller: Caller[R], step: Step[R], state: object, packet: object
) -> R:
    """The step, with the calls in the log not made again.

    A step inside it runs plainly: compiled, it would work out its traced calls anew.
    """
    calls, whose = made.set(log), _replaying.set(caller)
    try:
        return step(state, packet)
    finally:
        made.reset(calls)
        _replaying.reset(whose)

"""Call a function on traced arguments among stand-ins, and keep the program that results."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from .._arrays.desktop.tree import (
    MOST_LEAVES,
    NUMBER_TYPES,
    TOO_MANY,
    Branch,
    Leaf,
    Outline,
    Spec,
    Static,
    code_of,
    flatten,
    is_root,
    leaves_of,
    roots_of,
    sort_of,
    unflatten,
    with_tips,
)
from . import store
from .budget import Budget
from .graph import MOST_NODES, Check, UntraceableError, tracing
from .program import Port, Program
from .surroundings.functions import UserFunction
from .surroundings.reads import Read
from .surroundings.scene import Scene
from .surroundings.values import Surroundings
from .tracer import control, functions, linalg, statistics, tables  # noqa: F401 - numpy, traced
from .tracer.calls import Callback, Method, Unfinished, made, objects_in, recalled
from .tracer.paths import explore
from .tracer.recording import (
    MOST_PATHS,
    Again,
    Hints,
    PlainPathError,
    Recording,
    Results,
    ancestors,
    current,
    earned_turns,
    located,
)
from .tracer.value import Traced, holds_traced, lift, make, node_type

_MOST_ATTEMPTS = 32
_MOST_VARIANTS = 32
_FREE = 4000  # the operations that are traced unearned, for surroundings that keep changing
_NOTHING = Branch(tuple, None, ())
RESTLESS = "what it reads keeps changing in more than its numbers"


class Trace:
    """A program and the spec of its result, or the reason that there is none.

    It holds while `read(functions)` gives values. Those have the spec `reads`, and follow the
    arguments' leaves as the program's inputs. If it leaves `calls` to Python it has `ports` and
    `checks`, which `stages` cuts up, but no program.
    """

    program: Program | None = None
    reads: Spec = _NOTHING
    calls: Sequence[Callback] = ()
    results: Results | None = None  # what it takes those to give
    ports: tuple[Sequence[Port], Sequence[Port]] = (), ()
    checks: Sequence[Check] = ()

    def __init__(
        self, scene: Scene, read: Sequence[Read], result: Spec = _NOTHING, reason: str = ""
    ) -> None:
        self.read, self.constants = scene.reads.reader(read), scene.constants
        self.result, self.reason = result, reason
        self.cut, self.opaque = scene.graph.cut, scene.graph.hints.opaque

    def lengthen(self) -> None:
        """Give way to a trace with more turns of each loop that this one has `cut` short."""
        earned_turns.update({site: min(3 * n, MOST_PATHS // 2) for site, n in self.cut.items()})

    def whole(self) -> Program:
        """The program, for a caller that can leave nothing to Python."""
        if self.program is None:
            raise UntraceableError(self.reason)
        return self.program


class Family:
    """The traces of a function for one spec of arguments, which differ in the surroundings."""

    def __init__(self, attempt: Callable[[Spec, Hints], Trace], loose: set[Hashable]) -> None:
        self._attempt, self._loose = attempt, loose
        self.traces: list[Trace] = []
        self._budget = Budget(_FREE)
        self._early: dict[Hashable, Trace] = {}  # what `ahead` left, by its hints

    def ahead(self, arguments: Spec, results: Results) -> Trace:
        """A trace for `trace` to take up later, if it holds then.

        It is made in another thread, at no set packet, so meanwhile it counts for nothing.
        """
        loose = frozenset(self._loose)
        traced = self._attempt(arguments, Hints(results, loose))
        self._early = {(results, loose): traced}
        return traced

    def trace(
        self, arguments: Spec, results: Results = frozenset(), rate_limited: bool = False
    ) -> tuple[Trace, tuple[Any, ...]]:
        """The trace that holds now, and the values that it reads.

        `results` has the specs of what the calls that are left to Python give. A caller that may
        ask at every packet is `rate_limited`, and so may be refused.
        """
        roots, budget = roots_of(arguments), self._budget
        for traced in self.traces:
            if traced.results in (None, results) and (values := traced.read(roots)) is not None:
                return traced, values
        if not rate_limited or budget.free > 0 or budget.is_earned(None, 1):
            traced = self._loosened(arguments, results)
            budget.spend(None, traced.program.operations if traced.program else 0)
            if (values := traced.read(roots)) is not None:  # or else another thread was quicker
                traced.results = results if traced.calls else None
                self.traces = [traced, *self.traces[:_MOST_VARIANTS]]
                store.trim()
                return traced, values
            budget.free = 0
        raise UntraceableError(": ".join([*map(home, roots[:1]), RESTLESS]))

    def _loosened(self, arguments: Spec, results: Results) -> Trace:
        """A whole number, or what a library needs, is a constant until it has had a third value."""
        traced = self._early.pop((results, frozenset(self._loose)), None)
        if traced is None or traced.read(roots_of(arguments)) is None:
            hints = Hints(results, self._loose)
            for earlier in self.traces:  # which lacked only some of the `results`
                if earlier.calls and earlier.read(roots_of(arguments)) is not None:
                    hints.opaque |= earlier.opaque
            traced = self._attempt(arguments, hints)
        changing = {
            route
            for route in traced.constants.keys() - self._loose
            if len({t.constants.get(route) for t in (traced, *self.traces)} - {None}) > 2
        }
        if changing:
            general = self._attempt(arguments, Hints(results, self._loose | changing))
            if general.reason == traced.reason:
                self._loose |= changing
                return general
        return traced


def programs_of(traces: Iterable[Trace]) -> list[Program]:
    return [traced.program for traced in traces if traced.program]


def family(
    function: Callable[..., object],
    arguments: Spec,
    gapless: bool = False,
    single: bool = False,
    live: bool = True,
) -> Family:
    """Where to find traces of `function(*arguments)`. The function itself is kalfold's, and pure.

    With `gapless`, the caller promises that no argument holds NaN. With `single`, every number is
    a float32, whatever numpy would make it. Unless `live`, all that is read is a constant.
    """
    key = function, with_tips(arguments, _anonymous), gapless, single, live

    def new() -> Family:
        # What changes at one size will change at the next.
        loose: set[Hashable] = store.kept((function, live, *map(code_of, roots_of(arguments))), set)
        return Family(partial(_attempt, function, gapless, single, live), loose)

    return store.kept((Family, *key), new, lambda kept: programs_of(kept.traces))


def trace(
    function: Callable[..., object], arguments: Spec, single: bool = False, live: bool = False
) -> Trace:
    """The trace for the surroundings as they are now.

    Unless `live`, it is for code that stands alone: its only inputs are the arguments, and it
    leaves no slope to the plain step.
    """
    return family(function, arguments, False, single, live).trace(arguments)[0]


def trace_for(
    function: Callable[..., object],
    model: object,
    outline: Outline,
    specs: tuple[Spec, ...],
    gapless: bool = False,
    rate_limited: bool = False,
) -> tuple[Trace, tuple[Any, ...]]:
    """The trace of `function(model, *arguments)` that holds now, and the values that it reads.

    It first tries the one that last served a model of this outline: a short run feels the search.
    """
    key = Trace, function, gapless, specs, *outline.key
    recent: list[Trace] = [] if any(map(roots_of, specs)) else store.kept(key, list, programs_of)
    for traced in recent:
        if (values := traced.read(outline.roots)) is not None:
            return traced, values
    arguments = Branch(tuple, None, (flatten(model, (int, float))[0], *specs))
    traced, values = family(function, arguments, gapless).trace(
        arguments, rate_limited=rate_limited
    )
    recent[:] = [traced]
    return traced, values


def _anonymous(tip: Leaf | Static) -> Spec:
    if isinstance(tip, Static) and is_root(tip.value):
        return Branch(Static, (sort_of(tip.value),), ())
    return tip


def _attempt(
    function: Callable[..., object],
    gapless: bool,
    single: bool,
    live: bool,
    arguments: Spec,
    hints: Hints,
) -> Trace:
    if live:  # a file must not depend on what has run before
        hints.loops |= earned_turns
    for _ in range(_MOST_ATTEMPTS):
        scene = Surroundings(graph := Recording(hints, single, not live), live)
        token = tracing.set(graph)
        try:
            with np.errstate(all="ignore"):
                return _record(scene, function, arguments, gapless)
        except Again:
            continue
        except Exception as error:
            reason = next(iter(hints.opaque.values()), "")
            return Trace(scene, (), reason=reason or _why(error))
        finally:
            tracing.reset(token)
    return Trace(scene, (), reason="it needs too many of the values it reads as constants")


def _why(error: Exception) -> str:
    if isinstance(error, PlainPathError):
        return str(error)
    frames = reversed(list(traceback.walk_tb(error.__traceback__)))
    return current().spoiled or located(
        f"tracing it raised {type(error).__name__}: {error}", frames
    )


def _record(scene: Scene, function: Callable[..., object], arguments: Spec, gapless: bool) -> Trace:
    graph, count = scene.graph, iter(range(2**30))
    if len(leaves_of(arguments)) > MOST_LEAVES:
        graph.refuse(TOO_MANY)
    inputs = [_port(leaf) for leaf in leaves_of(arguments)]
    if gapless:
        graph.gapless = {part for port in inputs for part in port.parts}

    def stand_in(tip: Leaf | Static) -> Leaf | Static:
        if not isinstance(tip, Static) or not is_root(tip.value):
            return tip
        place = next(count)
        value = scene.value(scene.reads.root(place, tip.value))
        return Static(UserFunction(scene, value) if callable(tip.value) else value)

    def real(tip: Leaf | Static) -> Leaf | Static:
        return Static(scene.real(tip.value)) if isinstance(tip, Static) else tip

    try:
        result = explore(partial(_run, function, with_tips(arguments, stand_in), inputs))
    except Unfinished:
        result = None
    spec, leaves = _flattened(result)
    outputs = [_output(*pair) for pair in zip(leaves_of(spec), leaves, strict=True)]
    spec, calls = with_tips(spec, real), graph.calls.log
    _require_sound()
    scene.require_unwritten()
    staged = any(call.is_opaque for call in calls)
    if staged and graph.calls.loose:
        graph.refuse("it calls a function that runs in Python")

    ends = [
        *outputs,
        *[port for call in calls for port in (*call.arguments, *call.results)],
    ]
    used = set(
        ancestors([*[p for port in ends for p in port.parts], *[c.condition for c in graph.checks]])
    )
    for node in used:
        if node.op == "unknown":
            graph.refuse(f"the compiler does not know {node.attribute}")
    read = [(read, port) for read, port in scene.parameters if not used.isdisjoint(port.parts)]
    if len(read) > MOST_LEAVES:
        graph.refuse(f"it reads over {MOST_LEAVES} separate numbers or arrays")
    inputs += [port for _, port in read]
    for facts in graph.cut.items() if scene.live else ():
        scene.reads.unless("{}.get({}, 0) > {}", *map(scene.reads.fixed, (earned_turns, *facts)))
    traced = Trace(scene, [each for each, _ in read], spec)
    traced.reads = Branch(tuple, None, tuple(port.leaf for _, port in read))
    if staged:
        traced.calls, traced.ports, traced.checks = calls, (inputs, outputs), graph.checks
        traced.reason = next(iter(graph.hints.opaque.values()))
    else:
        traced.program = Program(inputs, outputs, graph.checks)
    return traced


def home(function: object) -> str:
    if type(function) is MethodType:
        function = function.__func__
    if type(function) is not FunctionType:
        return f"a {type(function).__name__}"
    return f"{function.__code__.co_filename}, line {function.__code__.co_firstlineno}"


def _require_sound() -> None:
    graph = current()
    if graph.spoiled or graph.made_text:
        graph.refuse(graph.spoiled or "it turns a value into text")


def _flattened(value: object) -> tuple[Spec, list[Any]]:
    return flatten(value, other=lambda item: lift(item) if holds_traced(item) else None)


def _run(function: Callable[..., object], arguments: Spec, inputs: list[Port]) -> object:
    """One path through the function. `x += z; return x` compiles; other writes are effects."""
    values = [_value(port) for port in inputs]
    given = unflatten(arguments, values)
    current().calls.places = dict(objects_in(given))
    arguments = _flattened(given)[0]  # in which an array with names is a leaf
    result = function(*given)
    spec, leaves = _flattened(given)
    returned = {id(leaf) for leaf in _flattened(result)[1]}
    changed = [new for new, old in zip(leaves, values, strict=False) if new is not old]
    changed += [v for v, port in zip(values, inputs, strict=True) if v.parts != port.parts]
    is_altered = with_tips(spec, _outline) != with_tips(arguments, _outline)
    if is_altered or not returned.issuperset(map(id, changed)):
        current().refuse("it changes an argument in place; a copy() would compile")
    return result


def _outline(tip: Leaf | Static) -> Spec:
    return tip if isinstance(tip, Static) else _NOTHING


def _port(leaf: Leaf) -> Port:
    count, graph = 2 if leaf.dtype.kind == "c" else 1, current()
    parts = [graph.fresh("input", (), leaf.shape, node_type(leaf.dtype)) for _ in range(count)]
    return Port(leaf, tuple(parts))


def _value(port: Port) -> Traced:
    return make(port.parts, port.leaf.dtype, issubclass(port.leaf.kind, tuple(NUMBER_TYPES)))


def _output(leaf: Leaf, result: object) -> Port:
    value = lift(result)
    if value.dtype.kind in "iu":
        value = value + 0  # which checks that a double holds it exactly
    return Port(leaf, value.parts)


def _outputs(arrays: Sequence[object]) -> list[Port]:
    return [_output(lift(array).spec, array) for array in arrays]


def evaluated(method: Method, owner: object, settings: Hashable, *arrays: Any) -> tuple[Any, ...]:
    """`method(owner, settings, *arrays)`, a tuple of arrays, where the owner has users' code.

    If they cannot be traced, the compiled step stops here for Python to make the call. It is made
    once, even if the plain step then takes over.
    """
    if tracing.get() is None:
        return recalled(made.get(), method, owner, arrays) or method(owner, settings, *arrays)
    graph = current()
    calls, place = graph.calls, graph.calls.places.get(id(owner))
    if place is None or calls.depth or calls.loose:
        return method(owner, settings, *arrays)
    call = Callback(method, place, settings, (), (), len(graph.checks))
    if call.key not in graph.hints.opaque:
        return attempted(call, arrays, lambda: method(owner, settings, *arrays))

    call = call._replace(arguments=_outputs(arrays), is_opaque=True)
    if any(port.parts[0].in_sweep for port in call.arguments):
        graph.refuse(graph.hints.opaque[call.key])
    if (spec := graph.hints.results.get(call.key)) is None:
        calls.log.append(call)
        raise Unfinished
    calls.log.append(call._replace(results=[_port(leaf) for leaf in leaves_of(spec)]))
    return tuple(map(_value, calls.log[-1].results))


def attempted(
    call: Callback, arrays: Sequence[object], run: Callable[[], tuple[Any, ...]]
) -> tuple[Any, ...]:
    """Trace a call; if that fails, start again with a hint that it is opaque."""
    graph = current()
    before = len(graph.nodes)
    try:
        with graph.calls.inside():
            results = explore(run)
        _require_sound()
    except Exception as error:
        if len(graph.nodes) >= MOST_NODES and before > MOST_NODES // 2 and not graph.hints.opaque:
            raise  # the step is too long, and this call is not to blame
        graph.hints.opaque[call.key] = _why(error)
        raise Again from None
    if not graph.hints.opaque:
        return results
    # Nodes of their own, at which a later stage can start without running this call again.
    ports = [
        Port(v.spec, tuple(graph.fresh("copy", [p], p.shape, p.dtype) for p in v.parts))
        for v in map(lift, results)
    ]
    graph.calls.log.append(call._replace(arguments=_outputs(arrays), results=ports))
    return tuple(map(_value, ports))

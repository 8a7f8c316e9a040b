"""Call a function on traced arguments, and keep the program that results."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..cache import Cache
from ..graph import Graph, UntraceableError, tracing
from ..program import Port, Program
from ..tree import (
    NUMBER_TYPES,
    Branch,
    Leaf,
    Spec,
    flatten,
    functions_of,
    is_namedtuple,
    leaves_of,
    unflatten,
)
from . import control, functions  # noqa: F401 - they teach traced values numpy's functions
from .purity import is_method
from .value import Traced, holds_traced, lift, make, node_type, single_only
from .watch import Watch

# Every number in a nested list is a leaf of its own, and handling thousands gains nothing.
MOST_LEAVES = 400


@dataclass
class Trace:
    """A program and the spec of its result, or why there is none."""

    program: Program | None
    result: Any = None
    watch: Watch | None = None
    reason: str = ""


_traces: Cache[Trace] = Cache(256)


def trace(
    function: Callable[..., Any], arguments: Spec, gapless: bool = False, single: bool = False
) -> Trace:
    """The trace of `function(*arguments)`, for any arguments with that spec.

    With `gapless`, the caller promises that no input holds NaN. With `single`, every number is a
    float32, whatever numpy would make it.
    """
    key = function, arguments, gapless, single
    known = _traces.get(key, lambda: _attempt(*key))
    if known.watch is not None and known.watch.changed():
        _traces.discard(key)
        return _traces.get(key, lambda: _attempt(*key))
    return known


def _attempt(function: Callable[..., Any], arguments: Spec, gapless: bool, single: bool) -> Trace:
    if len(leaves_of(arguments)) > MOST_LEAVES:
        return Trace(
            None, reason=f"its arguments hold over {MOST_LEAVES} separate numbers or arrays"
        )
    try:
        watch = Watch([*functions_of(arguments), *_methods_of(arguments)])
    except UntraceableError as error:
        return Trace(None, reason=str(error))

    graph, outcome = Graph(), None
    graph_token, single_token = tracing.set(graph), single_only.set(single)
    try:
        with np.errstate(all="ignore"):
            outcome = _record(graph, function, arguments, gapless)
    except Exception as error:
        graph.spoiled = graph.spoiled or f"tracing it raised {type(error).__name__}: {error}"
    finally:
        tracing.reset(graph_token)
        single_only.reset(single_token)
        has_effects = watch.changed()
        watch.restore()
    if has_effects:
        return Trace(None, reason="it changes something outside itself")
    if graph.spoiled or outcome is None:
        return Trace(None, watch=watch, reason=graph.spoiled or "")
    return Trace(*outcome, watch)


def _record(
    graph: Graph, function: Callable[..., Any], arguments: Spec, gapless: bool
) -> tuple[Program, Spec]:
    inputs = [_port(graph, leaf) for leaf in leaves_of(arguments)]
    if gapless:
        graph.gapless = {part for port in inputs for part in port.parts}
    values = [make(port.parts, port.leaf.dtype, port.leaf.kind in NUMBER_TYPES) for port in inputs]
    result = function(*unflatten(arguments, values))
    spec, leaves = flatten(result, other=lambda item: lift(item) if holds_traced(item) else None)
    if functions_of(spec):
        graph.refuse("its result holds a function")
    _refuse_lost_writes(graph, inputs, values, leaves)
    outputs = [
        _output(leaf, lift(value)) for leaf, value in zip(leaves_of(spec), leaves, strict=True)
    ]
    return Program(inputs, outputs, graph.checks), spec


def _methods_of(spec: Spec) -> Iterator[Any]:
    """The methods and properties that a user has given to the namedtuples in a spec."""
    if isinstance(spec, Branch):
        if is_namedtuple(spec.kind):
            members = [member for kind in spec.kind.__mro__ for member in vars(kind).items()]
            yield from (member for name, member in members if is_method(name, member))
        for child in spec.children:
            yield from _methods_of(child)


def _refuse_lost_writes(
    graph: Graph, inputs: list[Port], given: list[Traced], results: list[Any]
) -> None:
    """`x += z; return x` compiles. Any other write to an argument is an effect to be kept."""
    for value, port in zip(given, inputs, strict=True):
        if value.parts != port.parts and not any(result is value for result in results):
            graph.refuse("it changes an argument in place; a copy() would compile")


def _port(graph: Graph, leaf: Leaf) -> Port:
    count = 2 if leaf.dtype.kind == "c" else 1
    parts = [graph.fresh("input", (), leaf.shape, node_type(leaf.dtype)) for _ in range(count)]
    return Port(leaf, tuple(parts))


def _output(leaf: Leaf, value: Traced) -> Port:
    if value.dtype.kind in "iu":
        value = value + 0  # which checks that a double holds it exactly
    return Port(leaf, value.parts)

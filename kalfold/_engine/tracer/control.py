"""What a trace records beyond numpy: loops over pivots and over points, and symmetry."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from operator import and_
from typing import Any

import numpy as np

from ..graph import DOUBLE, Node, Sweep, needs
from .paths import explore
from .recording import ancestors, current, trust
from .value import FUNCTIONS, Traced, lift, make

# A step with so few points, and operations on them, is mostly unrolled to numbers anyway.
_FEW_ROWS, _FEW_NODES = 12, 1000


def hermitian(M: Traced) -> Traced:
    """The Hermitian matrix with M's upper triangle. The lower one is then never computed."""
    graph, real = current(), M.parts[0]
    parts = [real if real.op == "mirror" else graph.make("mirror", [real], M.shape, real.dtype)]
    if len(M.parts) == 2:
        upper = np.triu(M.imag, 1)
        parts += (upper - upper.T).parts
    return make(parts, M.dtype)


def _nodes(values: Sequence[Traced]) -> list[Node]:
    return [part for value in values for part in value.parts]


def _regrouped(nodes: Sequence[Node], like: Sequence[Traced]) -> tuple[Traced, ...]:
    supply = iter(nodes)
    return tuple(make([next(supply) for _ in value.parts], value.dtype) for value in like)


def sweep(
    body: Callable[..., Sequence[Sequence[object]]],
    carried: Sequence[object],
    rows: Sequence[object],
    reverse: bool,
) -> tuple[Sequence[Traced], Sequence[Traced]]:
    """Record a loop once, however long it is. `_arrays.linalg` describes the arguments."""
    graph, first, start = current(), [lift(value) for value in carried], len(current().nodes)
    counter = make([graph.fresh("counter", (), (), DOUBLE)], np.dtype(int))
    inside = [graph.fresh("carried", (), part.shape, part.dtype) for part in _nodes(first)]
    tables = [lift(table) for table in rows]
    results = body(counter, *_regrouped(inside, first), *[table[counter] for table in tables])
    updated, emitted = ([lift(value) for value in values] for values in results)
    if [value.dtype for value in updated] != [value.dtype for value in first]:
        wider = [old.astype(new.dtype) for old, new in zip(first, updated, strict=True)]
        return sweep(body, wider, rows, reverse)

    count, members = len(tables[0]), [node for node in graph.nodes[start:] if node.in_sweep]
    loop = Sweep(
        count,
        reverse,
        inside,
        _nodes(updated),
        _nodes(emitted),
        members,
        body.__name__,
        _nodes(tables),
    )
    whole = graph.fresh("sweep", _nodes(first), (), DOUBLE, loop)
    shapes = [(node.shape, node.dtype) for node in inside]
    shapes += [((count, *node.shape), node.dtype) for node in loop.emitted]
    nodes = [graph.fresh("result", [whole], *shape, i) for i, shape in enumerate(shapes)]
    values = _regrouped(nodes, [*first, *emitted])
    return values[: len(first)], values[len(first) :]


def as_value(node: Node) -> Any:
    return make([node], np.dtype(node.dtype))


def seeded(x: Traced) -> Traced:
    """x as a node of its own, so that only what is then computed from it moves with it."""
    first = x.parts[0]
    return make([current().fresh("copy", [first], x.shape, first.dtype), *x.parts[1:]], x.dtype)


def remade(nodes: Iterable[Node], twins: dict[Node, Node]) -> dict[Node, Node]:
    """Record the nodes once more, with some replaced by their `twins`, which gain the rest."""
    graph = current()
    for node in nodes:
        if node not in twins and any(arg in twins for arg in needs(node)):
            if node.op == "sweep":
                graph.refuse("the compiler cannot differentiate a loop here")
            args = [twins.get(arg, arg) for arg in node.args]
            with trust(node.trusted):
                twins[node] = graph.make(node.op, args, node.shape, node.dtype, node.attribute)
    return twins


def each_row(rows: Traced, function: Callable[[Traced], object]) -> Traced | None:
    """The function of each row, recorded once and run as a loop; None if that will not do.

    A call that is left to Python cannot stop a loop, and a slope must see each switch.
    """
    graph, earlier = current(), len(current().checks)
    if graph.hints.opaque or graph.calls.depth or len(rows.parts) > 1:
        return None
    first = seeded(rows[0])
    result, checks = explore(lambda: lift(function(first.copy()))), graph.checks[earlier:]
    nodes = ancestors([*result.parts, *[check.condition for check in checks]])
    nodes = [node for node in nodes if node.number > first.parts[0].number]
    is_short = len(rows) <= _FEW_ROWS and len(rows) * len(nodes) <= _FEW_NODES
    if is_short or len(result.parts) > 1 or any(node.op == "sweep" for node in nodes):
        del graph.checks[earlier:]
        return None

    def turn(_: Traced, idle: Traced, row: Traced) -> list[list[Traced]]:
        twins = remade(nodes, {first.parts[0]: row.parts[0]})
        sound = [as_value(twins.get(check.condition, check.condition)) for check in checks]
        value = as_value(twins.get(result.parts[0], result.parts[0]))
        return [[idle], [value, reduce(and_, sound, lift(True))]]

    values, sound = sweep(turn, [False], [rows], False)[1]  # a sweep must carry something
    if checks:
        del graph.checks[earlier:]
        sound._required(checks[0].message)
    return values


FUNCTIONS.update(hermitian=hermitian, sweep=sweep, each_row=each_row)

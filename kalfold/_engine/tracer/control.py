"""What a trace records beyond numpy: loops over pivots, and symmetry."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..graph import DOUBLE, Node, Sweep
from .recording import current, trust
from .value import FUNCTIONS, Traced, lift, make

__all__ = ["trust"]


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


FUNCTIONS.update(hermitian=hermitian, sweep=sweep)

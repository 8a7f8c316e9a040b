"""The gradient of one number by many, from a trace that is run forward and then back in numpy.

It costs a few times as much as the function, however many numbers there are, and compiles nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.tree import flatten
from ..graph import BOOL, Node, Sweep, UntraceableError, compute
from ..record import family
from .forward import PARTIALS


@dataclass(eq=False, slots=True)
class _Cell:
    """A value, and the result's derivative by it, which is None unless x moves the value."""

    value: Array
    weight: Array | None = None
    op: str = ""
    attribute: object = None
    sources: Sequence[_Cell] = ()


@np.errstate(all="ignore")
def gradient(function: Callable[..., object], x: Array, *others: object) -> Array:
    """The derivative of the real number `function(x, *others)` by x, in its shape.

    It raises UntraceableError unless the trace holds at these values and has a finite slope there.
    """
    spec, leaves = flatten((x, *others))
    traced, reads = family(function, spec).trace(spec)
    program = traced.whole()
    cells = {node: _Cell(node.attribute) for node in program.constants}
    for port, leaf in zip(program.inputs, (*leaves, *reads), strict=True):
        for part, value in zip(port.parts, (np.real(leaf), np.imag(leaf)), strict=False):
            cells[part] = _Cell(np.asarray(value, part.dtype))
    found = cells[program.inputs[0].parts[0]].weight = np.zeros(x.shape)
    tape = _Tape()
    tape.run(program.nodes, cells)
    for check in program.checks:
        if not cells[check.condition].value:
            raise UntraceableError(check.message)
    tape.rewind(cells[program.outputs[0].parts[0]])
    if not np.isfinite(found).all():
        raise UntraceableError("its slope is not finite")
    return found


class _Tape:
    """The cells that x moves, in the order of their making."""

    def __init__(self) -> None:
        self._cells: list[_Cell] = []

    def run(self, nodes: Iterable[Node], cells: dict[Node, _Cell]) -> None:
        for node in nodes:
            op, sources = node.op, [cells[arg] for arg in node.args]
            values = [source.value for source in sources]
            if op == "sweep":
                results = self._swept(node.attribute, sources, cells)
                cells[node] = _Cell(np.zeros(0), sources=results)
            elif op == "result":
                cells[node] = sources[0].sources[node.attribute]
            elif op == "row":
                cells[node] = self._kept(values[0][int(values[1])], op, None, sources)
            elif op not in ("carried", "counter"):
                value = np.asarray(compute(op, values, node.dtype, node.attribute))
                is_step = node.dtype == BOOL or op in ("floor", "rint")
                cells[node] = self._kept(value, op, node.attribute, () if is_step else sources)

    def _kept(self, value: Array, op: str, attribute: object, sources: Sequence[_Cell]) -> _Cell:
        if all(source.weight is None for source in sources):
            return _Cell(value)
        self._cells.append(_Cell(value, np.zeros(value.shape), op, attribute, sources))
        return self._cells[-1]

    def _swept(self, loop: Sweep, carried: list[_Cell], cells: dict[Node, _Cell]) -> list[_Cell]:
        order, turns = -1 if loop.reverse else 1, []
        counters = [node for node in loop.body if node.op == "counter"]
        for turn in range(loop.count)[::order]:
            cells.update(zip(loop.carried, carried, strict=True))
            cells.update(dict.fromkeys(counters, _Cell(np.array(float(turn)))))
            self.run(loop.body, cells)
            carried = [cells[node] for node in loop.updated]
            turns.append([cells[node] for node in loop.emitted])
        for rows in zip(*turns[::order], strict=True):
            carried.append(self._kept(np.array([row.value for row in rows]), "stack", None, rows))
        return carried

    def rewind(self, result: _Cell) -> None:
        if result.weight is not None:
            result.weight += 1
        for cell in reversed(self._cells):
            if cell.weight is not None and cell.weight.any():
                for source, share in zip(cell.sources, _shares(cell, cell.weight), strict=False):
                    if source.weight is not None:
                        source.weight += share if source.weight.ndim else np.sum(share)


@cache
def _upper(n: int) -> Array:
    return np.tri(n).T - np.eye(n) / 2


def _shares(cell: _Cell, weight: Array) -> Iterable[Array]:
    """What the cell's weight adds to that of each source."""
    op, y, values = cell.op, cell.value, [source.value for source in cell.sources]
    first = values[0]
    if op in ("cast", "copy"):
        return [weight]
    if op == "stack":
        return list(weight)
    if op == "matmul":
        return weight @ values[1].T, first.T @ weight
    if op == "mirror":
        return [(weight + weight.T) * _upper(len(weight))]
    if op == "row":
        return [np.multiply.outer(np.arange(len(first)) == values[1], weight)]
    if op in ("gather", "take"):
        places, tables = (values[1], values[:1]) if op == "take" else (cell.attribute, values)
        ends = np.cumsum([table.size for table in tables])
        total = np.bincount(np.asarray(places, int).ravel(), weight.ravel(), ends[-1])
        return [total[end - a.size : end].reshape(a.shape) for end, a in zip(ends, tables)]

    if op == "reduce" and cell.attribute == "add":
        return [weight]
    if op == "reduce" and cell.attribute == "multiply":
        partials: Sequence[Array] = [y / first]
    elif op == "reduce":
        partials = [(first == y) / (first == y).sum(0)]
    elif op == "where":
        partials = first, first, ~first
    elif op in ("minimum", "maximum"):
        partials = y == first, y != first
    elif op in PARTIALS:
        partials = PARTIALS[op](y, *values)
    else:
        raise UntraceableError(f"the compiler cannot differentiate its {op}")
    # An arm that is not taken has no weight, and its slope may be undefined.
    return [np.where(weight == 0, 0, weight * partial) for partial in partials]

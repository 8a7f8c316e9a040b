"""Run a program on many series at once: each array gets a last axis, for the series or 1 long."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._arrays import Array
from ..graph import Node, Shape, Sweep, needs
from ..program import Port, Program, Roles
from .routines import Function, mirrored

_SMALL_PRODUCT = 1000  # terms, up to which einsum beats a call to BLAS for each series


class LanesLoop:
    """`kernel.CompiledLoop` describes the call."""

    lanes, parallel, cost = 1, False, 4

    def __init__(self, program: Program, roles: Roles) -> None:
        self._program, self._fixed, self._carried = program, roles.fixed, dict(roles.carried)
        self._streamed, self._recorded = roles.streamed(program), roles.recorded(program)
        self._offsets = program.offsets(roles.fixed)
        invariant = program.invariant(roles.fixed)
        self._once = _Nodes([node for node in program.nodes if node in invariant])
        self._each = _Nodes([node for node in program.nodes if node not in invariant])
        # So that the largest array stays in the processor's cache.
        self.most_series = max(8, 50_000 // max((node.size for node in program.nodes), default=1))

    @np.errstate(all="ignore")
    def __call__(
        self,
        parameters: Array,
        inputs: Sequence[Array],
        outputs: Sequence[Array],
        steps: int,
        failed: Array,
    ) -> int:
        program, table = self._program, parameters[:, 0].T
        values = {
            node: table[start::stride][: node.size].astype(node.dtype).reshape(*node.shape, -1)
            for node, (start, stride) in self._offsets.items()
        }
        self._once.compute(values)
        for index in self._carried:
            values |= _read(program.inputs[index], inputs[index][:, 0])
        for t in range(steps):
            for index in self._streamed:
                values |= _read(program.inputs[index], inputs[index][:, t])
            self._each.compute(values)
            for check in program.checks:
                failed |= ~values[check.condition]
            for index in self._recorded:
                _write(program.outputs[index], values, outputs[index][:, t])
            values |= {
                old: values[new]
                for i, o in self._carried.items()
                for old, new in zip(program.inputs[i].parts, program.outputs[o].parts, strict=True)
            }
        for index, output in self._carried.items():
            _write(program.inputs[index], values, outputs[output][:, 0])
        return steps


def _last(array: Array) -> Array:
    return array.transpose(*range(1, array.ndim), 0)


def _read(port: Port, array: Array) -> dict[Node, Array]:
    halves = (array.real, array.imag) if len(port.parts) == 2 else (array,)
    return {p: _last(half).astype(p.dtype, "C") for p, half in zip(port.parts, halves, strict=True)}


def _write(port: Port, values: dict[Node, Array], array: Array) -> None:
    halves = (array.real, array.imag) if len(port.parts) == 2 else (array,)
    for part, half in zip(port.parts, halves, strict=True):
        _last(half)[...] = values[part]


class _Nodes:
    def __init__(self, nodes: Sequence[Node]) -> None:
        self._steps = [
            (node, needs(node), _operation(node))
            for node in nodes
            if node.op not in ("carried", "counter")
        ]

    def compute(self, values: dict[Node, Array]) -> None:
        for node, args, operation in self._steps:
            values[node] = operation(*[values[arg] for arg in args])


def _operation(node: Node) -> Function:
    op, attribute = node.op, node.attribute
    if op == "gather" and len(node.args) == 1 and _transposes(attribute, node.args[0].shape):
        return lambda matrix: matrix.swapaxes(0, 1)
    if op in ("gather", "mirror"):
        return partial(_gathered, attribute if op == "gather" else mirrored(node.shape[0]))
    if op == "sweep":
        return partial(_swept, attribute, _Nodes(attribute.body))
    if op == "result":
        return lambda results: results[attribute]
    if op in ("cast", "copy"):
        return lambda array: array.astype(node.dtype)
    if op == "reduce":
        return partial(getattr(np, attribute).reduce, axis=0)
    own: dict[str, Function] = {
        "matmul": _product,
        "take": _taken,
        "row": np.ndarray.__getitem__,
    }
    return own.get(op) or getattr(np, op)


def _transposes(places: Array, shape: Shape) -> bool:
    return len(shape) == 2 and np.array_equal(places.T, np.arange(math.prod(shape)).reshape(shape))


def _gathered(places: Array, *sources: Array) -> Array:
    rows = [source.reshape(-1, source.shape[-1]) for source in sources]
    return (np.concatenate(_alike(rows)) if len(rows) > 1 else rows[0]).take(places, 0)


def _alike(arrays: Sequence[Array]) -> list[Array]:
    series = max(array.shape[-1] for array in arrays)
    return [a if a.shape[-1] == series else a.repeat(series, -1) for a in arrays]


def _taken(table: Array, places: Array) -> Array:
    series = table.shape[-1]
    return table.reshape(-1, series)[places.astype(np.intp), np.arange(series)]


def _product(a: Array, b: Array) -> Array:
    (rows, inner, _), columns = a.shape, b.shape[1]
    product: Array
    if a.shape[2] == 1:
        product = a[..., 0].dot(b.reshape(inner, -1)).reshape(rows, columns, -1)
    elif b.shape[2] == 1:
        product = np.matmul(b[..., 0].T, a)
    elif rows * inner * columns <= _SMALL_PRODUCT or 1 in (rows, inner, columns):
        product = np.einsum("iks,kjs->ijs", a, b)
    else:
        product = _last(a.transpose(2, 0, 1).copy() @ b.transpose(2, 0, 1).copy()).copy()
    return product


def _swept(loop: Sweep, body: _Nodes, *given: Array) -> list[Array]:
    carried, outside = given[: len(loop.carried)], given[len(loop.carried) :]
    values, emitted = dict(zip(loop.outside, outside, strict=True)), []
    counters = [node for node in loop.body if node.op == "counter"]
    for k in reversed(range(loop.count)) if loop.reverse else range(loop.count):
        values |= dict.fromkeys(counters, np.array(k)) | dict(
            zip(loop.carried, carried, strict=True)
        )
        body.compute(values)
        carried = tuple(values[node] for node in loop.updated)
        emitted.append([values[node] for node in loop.emitted])
    stacks = zip(*emitted[:: -1 if loop.reverse else 1], strict=True)
    return [*carried, *[np.array(_alike(rows)) for rows in stacks]]

"""Run one step of a program on each row of its inputs, with little to set up at each call."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import cast

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.tree import Leaf, storage
from ..native.calling import NativeLoop
from ..program import Program, Roles, pattern
from .choice import NATIVE, QUICK_RUN, Emitter, Engines, choose
from .kernel import loop_for
from .patterns import chosen


class RowKernel:
    """The program's first inputs take the `fixed_values`. `shared` marks those of the others that
    are the same for every row, and so come without an axis for the rows."""

    def __init__(
        self,
        program: Program,
        fixed_values: Sequence[object],
        shared: Sequence[bool],
        engines: Engines,
    ) -> None:
        roles, parameters = Roles(tuple(range(len(fixed_values)))), program.parameters(fixed_values)
        choice, special = chosen(program, roles.fixed, pattern(parameters), engines)
        self.engine, self.reason = choice.engine, choice.reason
        emitter = choice.emitter if choice.emitter is Emitter.MACHINE else Emitter.LANES
        same = (True,) * (1 + len(fixed_values)) + tuple(shared)
        self._loop = loop_for(emitter, program, roles, special, {}, same)
        self._parameters, self._unread = parameters, len(fixed_values)
        moving = zip(program.inputs[len(fixed_values) :], shared, strict=True)
        self._inputs = [(port.leaf.shape, storage(port.leaf), one) for port, one in moving]
        self._outputs = [(port.leaf.shape, storage(port.leaf)) for port in program.outputs]
        leaves = enumerate(port.leaf for port in program.outputs)
        self._casts = [(i, leaf.dtype) for i, leaf in leaves if leaf.dtype != storage(leaf)]
        self._native: Callable[[list[Array], Array], object] | None = None
        if choice.emitter is Emitter.MACHINE:
            read = zip(program.inputs[self._unread :], shared, strict=True)
            sizes = [0 if one else _bytes(port.leaf) for port, one in read]
            sizes += [_bytes(port.leaf) for port in program.outputs]
            call = cast(NativeLoop, self._loop).prepared(parameters, self._unread, len(sizes))
            self._native = partial(call, sizes, [0] * len(sizes), 1)

    def __call__(self, count: int, arrays: Sequence[object]) -> tuple[list[Array], Array | None]:
        """New arrays (count, ...), and None or a mask that covers the rows whose checks failed.

        The caller vouches for the shapes of the `arrays`.
        """
        given = zip(arrays, self._inputs, strict=True)
        inputs = [np.asarray(array, port[1], "C") for array, port in given]
        outputs = [np.empty((count, *shape), dtype) for shape, dtype in self._outputs]
        failed, void = np.zeros(count, bool), None
        if count:
            (self._native or self._on_numpy)(inputs + outputs, failed)
        if 1 in failed.tobytes():
            void = np.repeat(failed[:: self._loop.lanes], self._loop.lanes)[:count]
            for array in outputs:
                array[void] = 0
        for i, dtype in self._casts:
            outputs[i] = outputs[i].astype(dtype)
        return outputs, void

    def _on_numpy(self, arrays: list[Array], failed: Array) -> None:
        parameters, count = self._parameters[:, None], len(self._inputs)
        inputs = [
            array.reshape(1 if one else len(failed), 1, *shape)
            for array, (shape, _, one) in zip(arrays, self._inputs, strict=False)
        ]
        outputs = [array[:, None] for array in arrays[count:]]
        with np.errstate(all="ignore"):
            self._loop(parameters, [parameters] * self._unread + inputs, outputs, 1, failed)


def pairs(program: Program) -> Callable[[Array, Array], Array] | None:
    """Machine code for a number (S, M) from each of S rows and each of M others, if it can be had.

    The program takes a row and an other, and returns that row and the number.
    """
    roles = Roles((), ((0, 0),))  # carried, a row stays in registers while the others pass
    is_simple = program.unrolls and not program.checks
    if not is_simple or choose(program, (), b"", QUICK_RUN).engine != NATIVE:
        return None
    loop = loop_for(Emitter.MACHINE, program, roles, b"", {}, (True, False, True))
    row, other = (_bytes(port.leaf) for port in program.inputs)
    number = program.outputs[1].leaf
    call = cast(NativeLoop, loop).prepared(program.parameters(()), 0, 4)
    size = _bytes(number)

    def run(rows: Array, others: Array) -> Array:
        """The caller vouches that both are contiguous, and of the program's shapes and types."""
        numbers = np.empty((len(rows), len(others)), number.dtype)
        strides = [row, 0, row, size * len(others)], [0, other, 0, size]
        arrays = [rows, others, np.empty_like(rows), numbers]
        call(*strides, len(others), arrays, np.zeros(len(rows), bool))
        return numbers

    return run


def _bytes(leaf: Leaf) -> int:
    return prod(leaf.shape) * storage(leaf).itemsize

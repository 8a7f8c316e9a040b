"""Run one step of a program on each row of its inputs, with little to set up at each call."""

from __future__ import annotations

import struct
from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from .._arrays import Array
from .choice import NATIVE, PYTHON, Emitter, choose
from .kernel import Loop, loop_for
from .program import Program, Roles, pattern
from .tree import storage


class Rows:
    """The program's first inputs take the `fixed_values`. `shared` marks those of the others that
    are the same for every row, and so come without an axis for the rows."""

    def __init__(
        self,
        program: Program,
        fixed_values: Sequence[object],
        shared: Sequence[bool],
        engines: Sequence[str] = (NATIVE, PYTHON),
    ) -> None:
        roles, parameters = Roles(tuple(range(len(fixed_values)))), program.parameters(fixed_values)
        special = pattern(parameters)
        choice = choose(program, roles.fixed, special, engines)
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
            sizes = [prod(shape) * dtype.itemsize * (not one) for shape, dtype, one in self._inputs]
            sizes += [prod(shape) * dtype.itemsize for shape, dtype in self._outputs]
            self._native = _one_step(self._loop, parameters, self._unread, sizes)

    def __call__(self, count: int, arrays: Sequence[object]) -> tuple[list[Array], Array | None]:
        """New arrays (count, ...), and None or a mask that covers the rows whose checks failed.

        The caller vouches for the shapes of the `arrays`.
        """
        pairs = zip(arrays, self._inputs, strict=True)
        inputs = [np.asarray(array, port[1], "C") for array, port in pairs]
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


def _one_step(
    loop: Loop, parameters: Array, unread: int, sizes: Sequence[int]
) -> Callable[[list[Array], Array], object]:
    """A native loop with its table of strides made once. It takes the arrays, and `failed`.

    Those are the inputs after the `unread` ones, then the outputs, with `sizes` bytes in a row.
    """
    from .native.arrays import address
    from .native.frame import FIRST_INPUT, SCRATCH
    from .native.kernel import NativeLoop

    assert isinstance(loop, NativeLoop)
    rows = [address(parameters), 0, 0] * (FIRST_INPUT + unread)  # Rows keeps them alive
    first = len(rows)
    rows += [entry for size in sizes for entry in (0, size, 0)]
    pack = struct.Struct(f"{len(rows)}q").pack

    def run(arrays: list[Array], failed: Array) -> object:
        table = rows.copy()
        table[first::3] = map(address, arrays)
        if loop.scratch:
            scratch = np.zeros(loop.scratch, np.uint8)
            table[3 * SCRATCH] = address(scratch)
        return loop.kernel(pack(*table), len(failed), 1, address(failed))

    return run

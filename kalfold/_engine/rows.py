"""Run one step of a program on each row of its inputs, with little to set up at each call."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .choice import NATIVE, PYTHON, Emitter, choose
from .kernel import loop_for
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
        self._parameters = parameters[:, None]
        self._unread = [self._parameters] * len(fixed_values)
        moving = zip(program.inputs[len(fixed_values) :], shared, strict=True)
        self._inputs = [(port.leaf.shape, storage(port.leaf), one) for port, one in moving]
        self._outputs = [(port.leaf, storage(port.leaf)) for port in program.outputs]

    def __call__(self, count: int, arrays: Sequence[object]) -> tuple[list[Array], Array | None]:
        """New arrays (count, ...), and None or a mask that covers the rows whose checks failed."""
        inputs = self._unread + [
            np.asarray(array, dtype, "C").reshape(1 if shared else count, 1, *shape)
            for array, (shape, dtype, shared) in zip(arrays, self._inputs, strict=True)
        ]
        outputs = [np.empty((count, 1, *leaf.shape), dtype) for leaf, dtype in self._outputs]
        failed, lanes = np.zeros(count, bool), self._loop.lanes
        if count:
            self._loop(self._parameters, inputs, outputs, 1, failed)
        void = np.repeat(failed[::lanes], lanes)[:count] if 1 in failed.tobytes() else None
        for array in outputs if void is not None else ():
            array[void] = 0
        pairs = zip(outputs, self._outputs, strict=True)
        return [array[:, 0].astype(leaf.dtype, copy=False) for array, (leaf, _) in pairs], void

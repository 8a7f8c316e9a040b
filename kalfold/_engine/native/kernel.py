"""Compile a program to a kernel, and run that over arrays of series and steps."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..cache import Cache
from ..graph import DOUBLE
from ..program import Program, pattern
from ..tree import Leaf, storage
from ..unroll import Structure, unroll_loop
from . import registers
from .frame import PARAMETERS, Roles
from .ir import Function
from .jit import MachineCode, vector_bytes
from .threads import run_jobs

# Python hears Ctrl-C only between calls, so one call does about this much: some 10 ms.
_WORK_PER_CALL = 200_000_000
_MOST_COPIED = 1 << 18  # numbers of an input that are converted at a time
_INDEX, _ADDRESS = ctypes.c_int64, ctypes.c_void_p
_SIGNATURE = ctypes.CFUNCTYPE(_INDEX, _ADDRESS, _INDEX, _INDEX, _INDEX, _INDEX, _ADDRESS)

_kernels: Cache[tuple[MachineCode, Any]] = Cache(128)
_code: Cache[tuple[MachineCode, Any]] = Cache(128)


def lower(
    program: Program, roles: Roles, special: bytes, structures: Mapping[int, Structure]
) -> list[Function]:
    if not program.unrolls:
        from .loops.kernel import kernel

        return kernel(program, roles)
    unrolled = unroll_loop(program, roles.fixed, special, roles.carried, structures)
    return registers.kernel(program, roles, unrolled)


def _compiled(functions: list[Function]) -> tuple[MachineCode, Any]:
    def build() -> tuple[MachineCode, Any]:
        code = MachineCode(*functions)
        return code, _SIGNATURE(code.address("kernel"))

    # States that start with different zeros mostly end at the same code.
    return _code.get("".join(f.text() + "".join(f.declarations) for f in functions), build)


def _structure(states: Any) -> Structure:
    """The zeros and the symmetry that the first states of all series share."""
    if states.dtype.kind == "c":
        return tuple(range(2 * states[0].size))
    states = states.view(f"u{states.itemsize}")  # bits, since -0.0 is not 0.0
    places, used = np.arange(states[0].size).reshape(states.shape[1:]), states.any(axis=0)
    if places.ndim == 2 and np.array_equal(states, states.swapaxes(1, 2)):
        places = np.minimum(places, places.T)
    # A zero keeps its place in the symmetry, for when it stops being zero.
    return tuple(np.where(used, places, ~places).ravel().tolist())


def is_shared(array: Any) -> bool:
    """Whether every series sees the same memory."""
    return bool(len(array) == 1 or array.strides[0] == 0)


def _usable(array: Any, leaf: Leaf) -> Any:
    """An array (S, T, ...) whose last axes the kernel can read, with repeats left unexpanded."""
    if array.dtype == storage(leaf) and array[0, 0, ...].flags.c_contiguous:
        return array
    distinct = array[tuple(slice(None) if stride else slice(1) for stride in array.strides[:2])]
    return np.broadcast_to(np.ascontiguousarray(distinct, storage(leaf)), array.shape)


def _from(arrays: Mapping[int, Any], step: int) -> dict[int, Any]:
    return {index: array[:, step:] for index, array in arrays.items()}


class Kernel:
    """A program bound to arrays, whose axes are series, steps, then the leaf's own.

    An input has one series if all share it. A carried input has one step: the first state. So has
    one that is `fixed`.
    """

    def __init__(
        self,
        program: Program,
        inputs: Sequence[Any],
        fixed: Sequence[int],
        carried: Sequence[tuple[int, int]],
        series: int,
    ) -> None:
        self.program, self.inputs, self.series = program, list(inputs), series
        for port, array in zip(program.inputs, inputs, strict=True):
            if array.shape[2:] != port.leaf.shape or len(array) not in (1, series):
                raise ValueError(f"an array of shape {array.shape} does not fit {port.leaf}")
        rows = 1 if all(is_shared(inputs[i]) for i in fixed) else series
        parameters = np.array(
            [
                program.parameters(inputs[i][s % len(inputs[i]), 0] for i in fixed)
                for s in range(rows)
            ]
        )
        self.parameters = parameters[:, None]
        self.state = {}
        for index, output in carried:
            leaf = program.inputs[index].leaf
            self.state[output] = self.inputs[index] = np.empty(
                (series, 1, *leaf.shape), storage(leaf)
            )
            self.state[output][...] = inputs[index]

        lanes, shared, special, structures = 1, [], b"", {}
        if program.unrolls:
            special = pattern(parameters)
            structures = {index: _structure(inputs[index][:, 0]) for index, _ in carried}
            if series > 1:
                doubles = any(node.dtype == DOUBLE for node in program.nodes)
                lanes = vector_bytes() // (8 if doubles else 4)
                shared = [PARAMETERS] * (rows == 1)
                shared += [1 + i for i, array in enumerate(self.inputs) if is_shared(array)]
        self.roles = roles = Roles(tuple(fixed), tuple(carried), tuple(shared), lanes)
        self._code, self._function = _kernels.get(
            (program.key, roles, special, *structures.values()),
            lambda: _compiled(lower(program, roles, special, structures)),
        )
        streamed = set(range(len(inputs))) - {*fixed, *dict(carried)}
        self._streamed = sorted(streamed)
        widest = max([program.inputs[i].width for i in streamed], default=1)
        self._steps_per_call = max(
            1, min(_WORK_PER_CALL // (program.work + 200), _MOST_COPIED // widest)
        )
        self._failed = np.zeros(series, bool)

    def _call(self, outputs: Mapping[int, Any], series: range, start: int, stop: int) -> int:
        """Run some series from `start` to `stop`. The outputs begin at `start`."""
        some = slice(series.start, series.stop)
        results = {**outputs, **self.state}
        arrays = [self.parameters, *self.inputs, *[results[i] for i in range(len(results))]]
        arrays = [array if len(array) == 1 else array[some] for array in arrays]
        for i in self._streamed:
            arrays[1 + i] = _usable(arrays[1 + i][:, start:stop], self.program.inputs[i].leaf)
        table = np.array(
            [(a.ctypes.data, a.strides[0] * (len(a) > 1), a.strides[1]) for a in arrays], np.int64
        )
        failed = self._failed[some].ctypes.data
        return start + int(
            self._function(table.ctypes.data, 0, len(series), 0, stop - start, failed)
        )

    def _check(self, outputs: Mapping[int, Any], start: int, stop: int) -> None:
        """The kernel trusts its pointers, so every extent is checked here."""
        fits = all(self.inputs[i].shape[1] >= stop for i in self._streamed)
        for index, port in enumerate(self.program.outputs):
            if index not in self.state:
                array = outputs[index]
                fits &= array.shape == (self.series, stop - start, *port.leaf.shape)
                fits &= array.dtype == storage(port.leaf)
                fits &= array.flags.writeable and array[0, 0, ...].flags.c_contiguous
        if not fits:
            raise ValueError("the arrays do not fit the kernel")

    def run(
        self, outputs: Mapping[int, Any], start: int, stop: int, progress: Callable[[int], Any]
    ) -> int:
        """Run one series from `start` to `stop` or a failed check, and return where it stopped."""
        self._check(outputs, start, stop)
        for first in range(start, stop, self._steps_per_call):
            last = min(first + self._steps_per_call, stop)
            reached = self._call(_from(outputs, first - start), range(1), first, last)
            progress(reached - first)
            if reached < last:
                return reached
        return stop

    def run_many(self, outputs: Mapping[int, Any], steps: int, threads: int) -> Any:
        """Run every series, and return a mask of those whose results are void."""
        self._check(outputs, 0, steps)
        lanes = self.roles.lanes
        # Equal shares, a few for each thread if they are long, so that the threads end together.
        rounds = math.ceil(self.series * steps * 3 / (self._steps_per_call * threads))
        size = math.ceil(self.series / (rounds * threads * lanes)) * lanes
        span = max(1, self._steps_per_call // size)

        def share(first: int) -> Iterator[int]:
            some = range(first, min(first + size, self.series))
            for start in range(0, steps, span):
                yield self._call(_from(outputs, start), some, start, min(start + span, steps))

        run_jobs([share(first) for first in range(0, self.series, size)], threads)
        return np.repeat(self._failed[::lanes], lanes)[: self.series]

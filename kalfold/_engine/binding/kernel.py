"""Run a program in a loop over arrays of series and steps, on any engine."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.tree import Leaf, storage
from .. import store
from ..native.calling import NativeLoop
from ..program import Program, Roles, Structure, pattern
from ..python.lanes import LanesLoop
from ..python.loop import ArraysLoop, NumbersLoop
from .choice import NATIVE, Emitter, Engines, choose
from .patterns import chosen
from .threads import run_jobs

# Python hears Ctrl-C only between calls, so a first call does about this much: some 10 ms.
_WORK_PER_CALL = 200_000_000
_QUICK_CALL, _MOST_GROWTH = 0.004, 64  # once the state has settled, calls can take more steps
_BRIEF = 1_000_000_000  # work that takes a small part of the time to compile it
_WORTH_OWN_CODE = 20_000  # steps, which a plain run would take a second for
_MOST_COPIED = 1 << 18  # numbers of an input that are converted at a time


class CompiledLoop(Protocol):
    lanes: int  # series that stop together
    parallel: bool  # whether threads gain anything
    most_series: int  # in one call
    cost: int  # its time for a unit of work, beside machine code's

    def __call__(
        self,
        parameters: Array,
        inputs: Sequence[Array],
        outputs: Sequence[Array],
        steps: int,
        failed: Array,
    ) -> int:
        """Run each series that `failed` has an entry for, and mark those that fail a check.

        Arrays have axes for series and steps. It returns the step at which the last one stopped.
        """


def loop_for(
    emitter: Emitter,
    program: Program,
    roles: Roles,
    special: bytes,
    structures: Mapping[int, Structure],
    shared: tuple[bool, ...],
    brief: bool = False,
) -> CompiledLoop:
    """With many series, `shared` tells whether all have the same parameters, and each input."""
    if emitter in (Emitter.LANES, Emitter.ARRAYS):
        kind = LanesLoop if emitter is Emitter.LANES else ArraysLoop
        return store.kept(
            (program.key, roles, kind), lambda: kind(program, roles), lambda _: [program]
        )

    def build() -> CompiledLoop:
        if emitter is Emitter.NUMBERS:
            return NumbersLoop(program, roles, special, structures)
        return NativeLoop(program, roles, special, structures, shared, brief)

    key = program.key, roles, special, emitter is Emitter.MACHINE and shared
    return store.kept((*key, *structures.values()), build, lambda _: [program])


def _structure(states: Array) -> Structure:
    """The zeros and the symmetry that the first states of all series share."""
    if states.dtype.kind == "c":
        return tuple(range(2 * states[0].size))
    bits = states.view(f"u{states.itemsize}")  # since -0.0 is not 0.0
    mirrors = bits.ndim == 3 and bits.shape[1] == bits.shape[2]
    mirrors = mirrors and bits.tobytes() == bits.swapaxes(1, 2).tobytes()
    used = bits.any(axis=0) if len(bits) > 1 else bits.astype(bool)
    return _places(bits.shape[1:], used.tobytes(), mirrors)


@lru_cache(maxsize=256)
def _places(shape: tuple[int, ...], used: bytes, symmetric: bool) -> Structure:
    places = np.arange(len(used)).reshape(shape)
    places = np.ravel(np.minimum(places, places.T) if symmetric else places)
    # A zero keeps its place in the symmetry, for when it stops being zero.
    return tuple(np.where(np.frombuffer(used, bool), places, ~places).tolist())


def is_shared(array: Array) -> bool:
    """Whether every series sees the same memory."""
    return len(array) == 1 or array.strides[0] == 0


def _usable(array: Array, leaf: Leaf) -> Array:
    """An array (S, T, ...) whose last axes a loop can read, with repeats left unexpanded."""
    if array.dtype == storage(leaf) and array[0, 0, ...].flags.c_contiguous:
        return array
    distinct = array[tuple(slice(None) if stride else slice(1) for stride in array.strides[:2])]
    return np.broadcast_to(np.ascontiguousarray(distinct, storage(leaf)), array.shape)


class Kernel:
    """A program bound to arrays, whose axes are series, steps, then the leaf's own.

    An input has one series if all share it. A carried input has one step: the first state. So has
    one that is `fixed`. `engine` is that one of `engines` which suits about so many `steps`, and
    `reason` says why it is not native.
    """

    def __init__(
        self,
        program: Program,
        inputs: Sequence[Array],
        fixed: Sequence[int],
        carried: Sequence[tuple[int, int]],
        series: int,
        steps: int | None = None,
        engines: Engines = ("native",),
    ) -> None:
        self.program, self.series, self._carried, self._fixed = program, series, carried, fixed
        for port, array in zip(program.inputs, inputs, strict=True):
            if array.shape[2:] != port.leaf.shape or len(array) not in (1, series):
                raise ValueError(f"an array of shape {array.shape} does not fit {port.leaf}")
        rows = 1 if series == 1 or all(is_shared(inputs[i]) for i in fixed) else series
        parameters = program.parameters([inputs[i][:rows, :1] for i in fixed], rows)
        roles, special = Roles(tuple(fixed), tuple(carried)), pattern(parameters)
        how = program, roles.fixed, special, engines, series, steps
        is_long = series * max([a.shape[1] for a in inputs], default=0) > _WORTH_OWN_CODE
        choice, special = (choose(*how), special) if is_long else chosen(*how)
        self.engine, self.reason, emitter = choice.engine, choice.reason, choice.emitter
        self._unrolls = emitter is Emitter.NUMBERS or (self.engine == NATIVE and program.unrolls)
        self._parameters, self._streamed = parameters[:, None], roles.streamed(program)
        self._structures = self._start(list(inputs))

        shared = tuple(map(is_shared, [self._parameters, *self.inputs])) if series > 1 else ()
        brief = steps is not None and steps * series * program.work < _BRIEF
        self._loop = loop_for(emitter, program, roles, special, self._structures, shared, brief)
        widest = max([program.inputs[i].width for i in self._streamed], default=1)
        self._most = max(1, _MOST_COPIED // widest)
        self._pace = _WORK_PER_CALL // ((program.work + 200) * self._loop.cost)

    def _start(self, inputs: list[Array]) -> dict[int, Structure]:
        """Take these inputs, with a state of its own, and return what unrolled code may assume."""
        self.inputs, self._failed = inputs, np.zeros(self.series, bool)
        self.state: dict[int, Array] = {}
        structures = {}
        for index, output in self._carried:
            leaf, given = self.program.inputs[index].leaf, inputs[index]
            first = np.empty((self.series, 1, *leaf.shape), storage(leaf))
            first[...] = given
            self.state[output] = inputs[index] = first
            if self._unrolls:
                structures[index] = _structure(first[: len(given), 0])
        return structures

    def _copy(self) -> Kernel:
        twin = Kernel.__new__(Kernel)
        vars(twin).update(vars(self))
        return twin

    def emptied(self) -> Kernel:
        """The same with no state and no steps' arrays, to be `restarted`."""
        twin, moving = self._copy(), len(self._carried) + len(self._streamed)
        twin.inputs, twin.state = self.inputs[: len(self.inputs) - moving], {}
        return twin

    def restarted(self, moving: list[Array]) -> Kernel | None:
        """An `emptied` one with new last inputs of the old shapes; None if it needs other code."""
        twin = self._copy()
        return twin if twin._start(self.inputs + moving) == self._structures else None

    def repeated(self, index: int, steps: int) -> Callable[[Array], Array]:
        """`run_many` in machine code, always from the first states, and for the first few series.

        It takes their rows of the fixed input `index`, on which no code may be specialised.
        """
        loop, inputs, port = self._loop, list(self.inputs), self.program.inputs[index]
        assert isinstance(loop, NativeLoop)
        self._check({}, 0, steps)
        for i in self._streamed:
            inputs[i] = _usable(inputs[i], self.program.inputs[i].leaf)
        for i, _ in self._carried:
            inputs[i] = inputs[i].copy()
        call = loop.bound(self._parameters, inputs, list(self.state.values()))
        start = self.program.offsets(self._fixed)[port.parts[0]][0]
        rows = self._parameters[:, 0, start : start + port.width]

        def run(values: Array) -> Array:
            rows[: len(values)] = values
            call(steps, failed := np.zeros(len(values), bool))
            return failed[:: loop.lanes].repeat(loop.lanes)[: len(values)]

        return run

    def _calls(
        self, outputs: Mapping[int, Array], some: slice, start: int, stop: int
    ) -> Iterator[int]:
        """Run some series from `start`, where the outputs begin, and yield each call's steps."""
        failed, done = self._failed[some], 0
        parameters, *inputs = (
            a if len(a) == 1 else a[some] for a in (self._parameters, *self.inputs)
        )
        most = max(
            1,
            min(self._pace * _MOST_GROWTH if self._loop.parallel else self._pace, self._most)
            // len(failed),
        )
        pace = max(1, min(self._pace // len(failed), most))
        while (count := min(pace, stop - start - done)) > 0:
            given, began = list(inputs), time.perf_counter()
            for i in self._streamed:
                given[i] = _usable(
                    inputs[i][:, start + done :][:, :count], self.program.inputs[i].leaf
                )
            results = [
                self.state[o][some] if o in self.state else outputs[o][some, done:]
                for o in range(len(self.program.outputs))
            ]
            reached = self._loop(parameters, given, results, count, failed)
            if time.perf_counter() - began < _QUICK_CALL:
                pace = min(4 * pace, most)
            yield reached
            if reached < count and len(failed) == 1:
                return
            done += count

    def _check(self, outputs: Mapping[int, Array], start: int, stop: int) -> None:
        """Machine code trusts its pointers, so every extent and layout is checked here."""
        fits = all(a.flags.c_contiguous for a in (self._parameters, *self.state.values()))
        for index in self._streamed:
            _, steps, *shape = self.inputs[index].shape
            fits &= steps >= stop and tuple(shape) == self.program.inputs[index].leaf.shape
        for index, port in enumerate(self.program.outputs):
            if index not in self.state:
                array = outputs[index]
                fits &= array.shape == (self.series, stop - start, *port.leaf.shape)
                fits &= array.dtype == storage(port.leaf)
                fits &= array.flags.writeable and array[0, 0, ...].flags.c_contiguous
        if not fits:
            raise ValueError("the arrays do not fit the kernel")

    def run(
        self, outputs: Mapping[int, Array], start: int, stop: int, progress: Callable[[int], object]
    ) -> int:
        """Run one series from `start` to `stop` or a failed check, and return where it stopped."""
        self._check(outputs, start, stop)
        for steps in self._calls(outputs, slice(1), start, stop):
            progress(steps)
            start += steps
        return start

    def run_many(self, outputs: Mapping[int, Array], steps: int, threads: int) -> Array:
        """Run every series, and return a mask of those whose results are void."""
        self._check(outputs, 0, steps)
        lanes, size = self._loop.lanes, self._loop.most_series
        if self._loop.parallel:
            # Equal shares, a few for each thread if they are long, so that all end together.
            rounds = math.ceil(
                self.series * steps * 3 / (max(1, min(self._pace, self._most)) * threads)
            )
            size = math.ceil(self.series / (rounds * threads * lanes)) * lanes
        shares = [slice(first, first + size) for first in range(0, self.series, size)]
        run_jobs(
            [self._calls(outputs, some, 0, steps) for some in shares],
            threads if self._loop.parallel else 1,
        )
        return np.repeat(self._failed[::lanes], lanes)[: self.series]

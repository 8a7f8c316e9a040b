"""Run a function of one column on every column of some arrays, across vector lanes and cores."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial, reduce
from itertools import pairwise, repeat, starmap
from math import prod
from operator import is_
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.cache import cached_property
from ..._arrays.desktop.tree import Leaf, Outline, storage
from .. import disk, store
from ..binding.choice import NATIVE, PLAIN, PYTHON, Engines
from ..binding.threads import processors, run_jobs
from ..graph import DOUBLE, UntraceableError
from ..native import llvm
from ..native.arrays import address
from ..program import Program, pattern
from ..python import draws
from ..python.columns import on_rows
from ..record import Trace, trace_for
from ..straight.unroll import unroll
from ..tracer.recording import current
from ..tracer.value import Traced, lift, make
from .fallback import Fallback

if TYPE_CHECKING:
    from concurrent.futures import Executor

# Sums are taken by lane, then by share. Neither depends on the processor or on the threads.
LANES, _SHARE = 16, 16_384
_NUMPY_SHARE = 8192  # few enough for its rows to stay in the cache
_MOST_SUMS = 300  # beyond this they are far from fitting in registers, and BLAS is quicker
_MOST_DOTS = 30  # up to this, a dot product for each sum is quicker than BLAS on so thin a matrix
_MOST_UNROLLED = (
    30_000  # in `Program.size`: a column takes as long as some dozens of calls to numpy
)
_WORTH_THREADS = 16  # shares that outlast starting a thread; a quarter of that outlast waking one
_MOST_COPIED = 1024  # entries of an array of the model's; a larger one is read where it lies
_DOUBLE = np.dtype(float)


def uniform(key: Any, counter: Any) -> Any:
    """`draws.uniform`, for a function that runs `Across`."""
    if isinstance(key, Traced):
        return make([current().apply("uniform", key.parts[0], lift(counter).parts[0])], _DOUBLE)
    return draws.uniform(key, counter)


@cache
def _marked(function: Callable[..., object]) -> Callable[..., object]:
    """The function, whose trace knows that it `is_across`."""

    def traced(*arguments: object) -> object:
        current().is_across = True
        return function(*arguments)

    return traced


class Across(Fallback):
    """`run()` calls `function(model, *column, *shared)` for each place on the columns' last axis.

    Its result goes to the same place in `out`, which may be one of the columns. With the
    `reduction` "greatest", `out` gets just the result whose first entry is that. With "sum", the
    function gives two vectors, and `out` gets the sum of their outer products.

    The arrays are contiguous doubles, which `run` reads as they then are. What users' functions
    read is taken now, if they compile.
    """

    _outline: Outline
    _trace: Trace
    _held: list[Array]  # the inputs that come from the model, and from what its functions read

    def __init__(
        self,
        function: Callable[..., Any],
        model: Any,
        columns: Sequence[Array],
        shared: Sequence[Array],
        out: Array,
        engines: Engines,
        reduction: Literal["sum", "greatest"] | None = None,
    ) -> None:
        self._function, self._model, self._reduction = function, model, reduction
        self._columns, self._shared, self._out = columns, shared, out
        count = self._count = columns[0].shape[-1]
        self._call: Callable[[bytes], int] | None = None
        if engines:
            self.tried(self._compile, engines)
        size = _SHARE if self._call else _NUMPY_SHARE
        if count < 2 * size:
            self._totals, spans = None, [(slice(0, count), out)]
        else:
            edges = [*range(0, count - size + 1, size), count]  # the last takes the rest
            self._totals = np.empty((len(edges) - 1, *out.shape)) if reduction else None
            outs = repeat(out) if self._totals is None else self._totals
            spans = list(zip(starmap(slice, pairwise(edges)), outs))
        self._shares = list(starmap(self._job, spans))

    def _job(self, some: slice, out: Array) -> partial[None]:
        """What runs a share of the columns. It is unbound, or a cycle would hold the arrays."""
        if self._call:
            table = self._table(some.start, some.stop, out)
            return partial(Across._natively, some=some, out=out, table=table)
        if self.engine == PLAIN:
            return partial(Across._singly, some=some, out=out)
        return partial(Across._on_numpy, some=some, out=out, inputs=self._flat(some))

    def run(self) -> None:
        run_passes([self])

    def _gather(self) -> None:
        if (totals := self._totals) is not None:
            is_sum = self._reduction == "sum"
            self._out[...] = totals.sum(0) if is_sum else totals[totals[:, 0].argmax()]

    def rebound(self, model: tuple[object, ...]) -> bool:
        """Take another model, and what its functions now read, if the same code will serve."""
        if self.engine == PLAIN:
            return False
        is_same = all(map(is_, model, self._model))
        outline = self._outline if is_same else Outline((model,), literal=True)
        if outline.key != self._outline.key:
            return False
        if (values := self._trace.read(outline.roots)) is None:
            return False
        for held, new in zip(self._held, (*outline.leaves, *values), strict=True):
            if held.size <= _MOST_COPIED:
                held[...] = new
            elif held is not new:
                return False
        self._model, self._outline = model, outline
        return True

    def _compile(self, engines: Engines) -> None:
        outline, arrays = Outline((self._model,), literal=True), (*self._columns, *self._shared)
        shapes = [array.shape[:-1] for array in self._columns] + [a.shape for a in self._shared]
        specs = tuple([Leaf(np.ndarray if s else np.generic, s, _DOUBLE) for s in shapes])
        function = _marked(self._function)
        trace, values = trace_for(function, self._model, outline, specs, rate_limited=True)
        places = range(len(outline.leaves), len(outline.leaves) + len(self._columns))
        how = places, self._reduction
        self._compiled = compiled = store.kept(
            (trace, how), lambda: _Unrolled(trace.whole(), *how), lambda kept: [kept.program]
        )
        given = zip([*outline.leaves, *arrays, *values], compiled.types, strict=True)
        self._inputs = [np.asarray(array, dtype, "C") for array, dtype in given]
        self._outline, self._trace, self._held = outline, trace, []
        for i, array in enumerate(self._inputs):
            if not 0 <= i - len(outline.leaves) < len(arrays):
                self._inputs[i] = array.copy() if array.size <= _MOST_COPIED else array
                self._held.append(self._inputs[i])
        # Machine code trusts its pointers.
        fits = self._out.shape == compiled.shape + (self._count,) * (not self._reduction)
        fits &= all(array.shape[-1] == self._count for array in self._columns)
        if not (fits and all(map(_is_dense, (*arrays, self._out)))):
            raise ValueError("the arrays do not fit the function")

        if NATIVE not in engines:
            self.reason = f'engine="{PYTHON}" was asked for'
        elif self._count < LANES:
            self.reason = f"machine code takes {LANES} at a time"
        elif compiled.calls_library:
            self.reason = "it calls a library's function, which takes whole arrays"
        elif not compiled.program.unrolls or prod(compiled.shape) > _MOST_SUMS:
            self.reason = "it is too large for machine code"
        else:
            self.reason = llvm.why_unavailable()
        self._call = None if self.reason else self.tried(lambda: compiled.native)
        self.engine = NATIVE if self._call else PYTHON

    def _natively(self, some: slice, out: Array, table: bytes) -> None:
        assert self._call
        first, last = some.start, some.stop
        reached = self._call(table)
        while reached < last:
            stop = last if self._reduction else min(reached + LANES, last)
            self._singly(slice(first if self._reduction else reached, stop), out)
            reached = stop if stop == last else self._call(self._table(stop, last, out))

    def _table(self, first: int, last: int, out: Array) -> bytes:
        places = list(map(address, [self._compiled.parameters, *self._inputs, out]))
        return struct.pack(f"{len(places) + 3}q", first, last, self._count, *places)

    def _flat(self, some: slice) -> list[Array]:
        """The inputs as real numbers: a row of each column's, or a vector."""
        return [
            array.reshape(-1, self._count)[:, some]
            if i in self._compiled.columns
            else array.reshape(-1).view(array.real.dtype)
            for i, array in enumerate(self._inputs)
        ]

    @np.errstate(all="ignore")
    def _on_numpy(self, some: slice, out: Array, inputs: list[Array]) -> None:
        try:
            results, conditions = self._compiled.on_numpy(*inputs)
        except Exception:  # a library's, which may not mind any one column
            self._singly(some, out)
            return
        is_sound = all(np.count_nonzero(each) == each.size for each in conditions)
        if is_sound and len(results) == 1 and not self._reduction:
            out.reshape(-1)[some] = results[0]
            return
        rows = np.empty((len(results), some.stop - some.start))
        for place, result in enumerate(results):
            rows[place] = result
        if is_sound:
            self._put(rows, some, out)
        elif self._reduction:
            self._singly(some, out)
        else:
            sound = np.broadcast_to(reduce(np.logical_and, conditions), rows.shape[1])
            np.copyto(out.reshape(-1, self._count)[:, some], rows, where=sound)
            self._singly(some.start + np.flatnonzero(~sound), out)

    @np.errstate(all="ignore")
    def _singly(self, some: slice | Array, out: Array) -> None:
        given = [np.moveaxis(array[..., some], -1, 0).copy() for array in self._columns]
        shared = [array[()] for array in self._shared]
        results = [self._function(self._model, *column, *shared) for column in zip(*given)]
        if self._reduction == "sum":
            results = list(map(np.concatenate, results))
        self._put(np.reshape(results, (len(results), -1)).T, some, out)

    def _put(self, rows: Array, some: slice | Array, out: Array) -> None:
        """Take in the results of some columns, which have a row for each of their numbers."""
        if self._reduction == "sum" and out.size <= _MOST_DOTS:
            np.vecdot(rows[: len(out), None], rows[len(out) :], out=out)
        elif self._reduction == "sum":
            np.matmul(rows[: len(out)], rows[len(out) :].T, out=out)
        elif self._reduction:
            out[...] = rows[:, rows[0].argmax()]
        else:
            out.reshape(-1, self._count)[:, some] = rows


def run_passes(passes: Sequence[Across], pool: Executor | None = None) -> None:
    """Run them in order. Up to a reduction, a thread takes its share of the columns through all."""
    chain: list[Across] = []
    fewest = _WORTH_THREADS // 4 if pool else _WORTH_THREADS
    for across in passes:
        chain.append(across)
        if across._reduction or across is passes[-1]:
            if len(across._shares) >= fewest and all(each._call for each in chain):
                jobs = zip(*[each._shares for each in chain], strict=True)
                run_jobs([_in_turn(job, chain) for job in jobs], processors(), pool)
            else:
                for each in chain:
                    for share in each._shares:
                        share(each)
            across._gather()
            chain = []


def _in_turn(shares: Sequence[partial[None]], passes: list[Across]) -> Iterator[None]:
    return (share(across) for share, across in zip(shares, passes, strict=True))


def relay(
    passes: Sequence[Across], reads: Sequence[tuple[Array, Array]], record: tuple[Array, Array]
) -> Callable[[int, int], int]:
    """A function that runs the passes at each turn from a start to a stop, all in machine code.

    `reads` and `record` are pairs of a buffer and an array with a row for each turn: before a turn
    the buffers are filled, and after it one is kept. The function returns the turn that it reached.
    That falls short at a failed check of the first pass, and is the start unless all passes are
    native and short. A failed check of another pass leaves a turn half done, which is an error.
    """
    if not all(across._call and len(across._shares) == 1 for across in passes):
        return lambda start, _: start
    with disk.lock:
        from ..native import relay as native

    tables = [np.frombuffer(across._shares[0].keywords["table"], np.int64) for across in passes]
    calls = [(vars(a._call)["address"], address(t), a._count) for a, t in zip(passes, tables)]
    pairs = [*reads, record]
    if not all(_is_dense(a) and _is_dense(b) and b.shape[1:] == a.shape for a, b in pairs):
        raise ValueError("the rows do not fit their buffers")
    copies = [(address(buffer), address(rows), buffer.size) for buffer, rows in pairs]
    plan = np.array([*copies[:-1], *calls, copies[-1]], np.int64).tobytes()
    call, turns = native.relay(len(reads), len(passes)), min(len(rows) for _, rows in pairs)

    def run(start: int, stop: int) -> int:
        reached = call(plan, start, stop) if 0 <= start < stop <= turns else start
        if reached < 0:
            raise UntraceableError("a check failed in the middle of a turn")
        return reached

    vars(run)["held"] = passes, pairs  # which must live as long as their addresses are used
    return run


def _is_dense(array: Array) -> bool:
    return array.flags.carray and array.dtype == _DOUBLE


class _Unrolled:
    """A program whose inputs at the places `columns` have one for each, and its code."""

    def __init__(self, program: Program, columns: range, reduction: str | None) -> None:
        if any(port.parts[1:] or port.parts[0].dtype != DOUBLE for port in program.outputs):
            raise UntraceableError("its result is not real, in double precision")
        if program.size > _MOST_UNROLLED:
            raise UntraceableError("its arrays are so large that numpy does as well on each")
        self.program, self.columns, self.parameters = program, columns, program.parameters(())
        self.calls_library = any(node.op == "call" for node in program.nodes)
        self.types = [storage(port.leaf) for port in program.inputs]
        self.shape = sum((port.leaf.shape for port in program.outputs), ())
        held = {i: tuple(range(program.inputs[i].width)) for i in columns}
        self._terms, self._reduction = (
            unroll(program, (), pattern(self.parameters), held),
            reduction,
        )

    @cached_property
    def native(self) -> Callable[[bytes], int]:
        with disk.lock:
            from ..native.columns import kernel

        return kernel(self.program, self._terms, self.columns, self._reduction, LANES)

    @cached_property
    def on_numpy(self) -> Callable[..., tuple[list[Any], list[Any]]]:
        return on_rows(self._terms, self.parameters[0])

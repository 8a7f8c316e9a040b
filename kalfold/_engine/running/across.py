"""Run a function of one column on every column of some arrays, across vector lanes and cores."""

from __future__ import annotations

import struct
from collections.abc import Callable, Sequence
from itertools import pairwise, starmap
from math import prod
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.cache import Cache
from ..._arrays.desktop.tree import Leaf, Outline, storage
from ..binding.choice import NATIVE, PLAIN, PYTHON, Engines
from ..binding.threads import processors, run_jobs
from ..graph import DOUBLE, Node, UntraceableError
from ..native import llvm
from ..native.arrays import address
from ..program import Program, pattern
from ..python import draws
from ..python.lanes import Nodes
from ..record import Trace, trace_for
from ..tracer.recording import current
from ..tracer.value import Traced, lift, make
from .fallback import Fallback

# Sums are taken by lane, then by share. Neither depends on the processor or on the threads.
_LANES, _SHARE = 16, 8192
_MOST_SUMS = 300  # beyond this they are far from fitting in registers, and BLAS is quicker
_WORTH_THREADS = 20_000_000  # in `Program.work`: a millisecond, of which starting them is a tenth
_DOUBLE = np.dtype(float)

_kernels: Cache[_ColumnProgram] = Cache(256)


def uniform(key: Any, counter: Any) -> Any:
    """`draws.uniform`, for a function that runs `Across`."""
    if isinstance(key, Traced):
        return make([current().apply("uniform", key.parts[0], lift(counter).parts[0])], _DOUBLE)
    return draws.uniform(key, counter)


class Across(Fallback):
    """`run()` calls `function(model, *column, *shared)` for each place on the `columns`' last axis.

    If the function gives an array, that goes to the same place in `out`, which may be one of the
    columns. If it gives two vectors, `out` gets the sum of their outer products.

    The arrays are contiguous doubles, which `run` reads as they then are. What users' functions
    read is taken now, if they compile.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        model: object,
        columns: Sequence[Array],
        shared: Sequence[Array],
        out: Array,
        engines: Engines,
        sums: bool = False,
    ) -> None:
        self._function, self._model, self._sums = function, model, sums
        self._columns, self._shared, self._out = columns, shared, out
        count = self._count = columns[0].shape[-1]
        self._call: Callable[[bytes], int] | None = None
        if engines:
            self.tried(self._compile, engines)
        edges = [*range(0, max(count - _SHARE, 0) + 1, _SHARE), count]  # the last takes the rest
        self._totals = np.empty((len(edges) - 1, *out.shape)) if sums and edges[2:] else None
        outs = [out] * len(edges) if self._totals is None else self._totals
        spans = [(*span, part) for span, part in zip(pairwise(edges), outs)]
        self._shares = [(*span, self._table(*span) if self._call else b"") for span in spans]
        self._is_long = self._call and self._kernel.program.work * count > _WORTH_THREADS

    def run(self) -> None:
        if self._is_long:
            run_jobs([starmap(self._share, [share]) for share in self._shares], processors())
        else:
            for share in self._shares:
                self._share(*share)
        if self._totals is not None:
            np.add.reduce(self._totals, out=self._out)

    def _share(self, first: int, last: int, out: Array, table: bytes) -> None:
        if self._call is None:
            (self._singly if self.engine == PLAIN else self._on_numpy)(slice(first, last), out)
            return
        reached = self._call(table)
        while reached < last:
            stop = last if self._sums else min(reached + _LANES, last)
            self._singly(slice(first if self._sums else reached, stop), out)
            reached = stop if stop == last else self._call(self._table(stop, last, out))

    def _compile(self, engines: Engines) -> None:
        outline = Outline((self._model,), literal=True)
        shapes = [array.shape[:-1] for array in self._columns] + [a.shape for a in self._shared]
        specs = tuple([Leaf(np.ndarray if s else np.generic, s, _DOUBLE) for s in shapes])
        trace, values = trace_for(self._function, self._model, outline, specs, rate_limited=True)
        columns = range(len(outline.leaves), len(outline.leaves) + len(self._columns))
        self._kernel = kernel = _kernels.get(
            (trace, columns), lambda: _ColumnProgram(trace, columns)
        )
        given = zip([*outline.leaves, *self._columns, *self._shared, *values], kernel.types)
        self._inputs = [np.asarray(array, dtype, "C") for array, dtype in given]
        # Machine code trusts its pointers.
        fits = self._out.shape == kernel.shape + (self._count,) * (not self._sums)
        fits &= all(a.shape[-1] == self._count for a in self._columns)
        arrays = *self._columns, *self._shared, self._out
        if not (fits and all(a.flags.c_contiguous and a.dtype == _DOUBLE for a in arrays)):
            raise ValueError("the arrays do not fit the function")

        if NATIVE not in engines:
            self.reason = f'engine="{PYTHON}" was asked for'
        elif self._count < _LANES:
            self.reason = f"machine code takes {_LANES} at a time"
        else:
            self.reason = kernel.too_large or llvm.why_unavailable()
        self._call = None if self.reason else self.tried(kernel.native)
        self.engine = NATIVE if self._call else PYTHON

    def _table(self, first: int, last: int, out: Array) -> bytes:
        places = list(map(address, [self._kernel.parameters, *self._inputs, out]))
        return struct.pack(f"{len(places) + 3}q", first, last, self._count, *places)

    @np.errstate(all="ignore")
    def _on_numpy(self, some: slice, out: Array) -> None:
        kernel, first, last = self._kernel, some.start, some.stop
        results, sound = kernel.on_numpy(self._inputs, some)
        if self._sums:
            a, b = (np.broadcast_to(r, (len(r), last - first)) for r in results)
            np.matmul(a, b.T, out=out) if sound.all() else self._singly(some, out)
        elif sound.all():
            out[..., some] = results[0]
        else:
            np.copyto(out[..., some], results[0], where=sound)
            self._singly(first + np.flatnonzero(~np.broadcast_to(sound, last - first)), out)

    @np.errstate(all="ignore")
    def _singly(self, some: slice | Array, out: Array) -> None:
        rows = [np.moveaxis(array[..., some], -1, 0).copy() for array in self._columns]
        shared = [array[()] for array in self._shared]
        results = [self._function(self._model, *row, *shared) for row in zip(*rows)]
        if self._sums:
            a, b = map(np.array, zip(*results))
            out[...] = a.T @ b
        else:
            out[..., some] = np.moveaxis(np.array(results), 0, -1)


class _ColumnProgram:
    """What a trace needs to run across columns."""

    def __init__(self, trace: Trace, columns: range) -> None:
        self.program: Program = trace.whole()
        program, self.columns = self.program, columns
        if any(port.parts[1:] or port.parts[0].dtype != DOUBLE for port in program.outputs):
            raise UntraceableError("its result is not real, in double precision")
        self.types = [storage(port.leaf) for port in program.inputs]
        self.shape = sum((port.leaf.shape for port in program.outputs), ())
        self.parameters = program.parameters(())
        is_small = program.unrolls and prod(self.shape) <= _MOST_SUMS
        self.too_large = None if is_small else "it is too large to unroll"
        self._constants = {node: node.attribute[..., None] for node in program.constants}
        self._nodes = Nodes(program.nodes)
        self._native: Callable[[bytes], int] | None = None

    def native(self) -> Callable[[bytes], int]:
        if self._native is None:
            with llvm.lock:  # or a fork could inherit half a module
                from ..native.columns import kernel

            self._native = kernel(self.program, self.columns, pattern(self.parameters), _LANES)
        return self._native

    def on_numpy(self, inputs: Sequence[Array], some: slice) -> tuple[list[Array], Array]:
        """The outputs for some columns, and flags for those whose checks hold."""
        values: dict[Node, Array] = self._constants.copy()
        for i, (port, array) in enumerate(zip(self.program.inputs, inputs, strict=True)):
            array = array[..., some] if i in self.columns else array[..., None]
            for part, half in zip(
                port.parts, (array.real, array.imag if port.parts[1:] else array)
            ):
                values[part] = half.astype(part.dtype, copy=False)
        self._nodes.compute(values)
        sound = np.ones(1, bool)
        for check in self.program.checks:
            sound = sound & values[check.condition]
        return [values[port.parts[0]] for port in self.program.outputs], sound

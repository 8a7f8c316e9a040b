"""Run one native loop over many series: a series to a vector lane, and threads across them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.table import Table
from ..._arrays.desktop.tree import storage
from ..analysis.share import cut
from ..binding.choice import NATIVE, Engine, Engines
from ..binding.kernel import Kernel, is_shared
from ..program import Port, Program
from .loops import Gathered, Loop, Model


class Batch(NamedTuple):
    """The last states and the records, as arrays (S, steps, ...), and which series are void."""

    loop: Loop
    states: list[Array]
    records: list[Array]
    failed: Array
    engine: Engine
    reason: str | None


def processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _gapless(table: Table) -> bool:
    floats = [a[:1] if is_shared(a) else a for a in table.arrays if a.dtype.kind in "fc"]
    # The first series is a cheap sample, and a sum is NaN if any term is.
    with np.errstate(all="ignore"):
        return not any(np.isnan(a[0].sum()) or np.isnan(a.sum()) for a in floats)


def run_batch(
    models: Sequence[Model],
    states: Gathered,
    table: Table,
    series: int,
    threads: int,
    backwards: bool = False,
    engines: Engines = (NATIVE,),
) -> Batch:
    """Fold a view over every series. Where the series have work in common, it is done once."""
    order = -1 if backwards else 1
    table, steps = table[::order], table.length
    loop = Loop(models, states, table, gapless=_gapless(table))
    count, carried = len(loop.carried), loop.carried
    kernels: list[Kernel] = []

    def run(
        program: Program, inputs: list[Array], outputs: list[int], width: int
    ) -> tuple[list[Array], Array]:
        """Run a program whose first outputs are those that `outputs` lists of the whole's."""
        pairs = [(i, outputs.index(o)) for i, o in carried if o in outputs]
        # The other half's states are no longer inputs, but they must still name an array.
        unused = [i for i, o in carried if o not in outputs]
        inputs = [a[:1] if i in unused or width == 1 else a for i, a in enumerate(inputs)]
        kernel = Kernel(
            program, inputs, sorted([*loop.fixed, *unused]), pairs, width, steps, engines
        )
        kernels.append(kernel)
        records = {
            i: _empty(port, width, steps)[:, ::order]
            for i, port in enumerate(program.outputs)
            if i not in kernel.state
        }
        failed = kernel.run_many(records, steps, threads)
        results = records | kernel.state
        return [results[i] for i in range(len(results))], failed

    differing = [i for i, array in enumerate(loop.inputs) if not is_shared(array)]
    halves = cut(loop.program, differing, loop.fixed, carried) if series > 1 else None
    if halves is None:
        results, failed = run(
            loop.program, loop.inputs, list(range(len(loop.program.outputs))), series
        )
    else:
        common, spoiled = run(halves.common, loop.inputs, halves.shared, 1)
        own, failed = list[Array](), np.zeros(series, bool)
        if halves.own or halves.each.checks:
            own, failed = run(
                halves.each, loop.inputs + common[len(halves.shared) :], halves.own, series
            )
        found = dict(zip(halves.shared, common, strict=False)) | dict(
            zip(halves.own, own, strict=True)
        )
        results, failed = [found[i] for i in range(len(found))], failed | spoiled[0]

    records = []
    for port, array in zip(loop.program.outputs[count:], results[count:], strict=True):
        with np.errstate(invalid="ignore"):  # the rows of a void series hold anything
            typed = array[:, ::order].astype(port.leaf.dtype, copy=False)
        records.append(
            typed if len(typed) == series else np.broadcast_to(typed, (series, *typed.shape[1:]))
        )
    return Batch(loop, results[:count], records, failed, kernels[-1].engine, kernels[-1].reason)


def _empty(port: Port, series: int, steps: int) -> Array:
    return np.empty((series, steps, *port.leaf.shape), storage(port.leaf))

"""Fold views over many series at once: a series to a vector lane, and threads across them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.table import Group, Table, beside
from ..._arrays.desktop.tree import Branch, Leaf, flatten, leaves_of, parts_of, storage, unflatten
from .. import store
from ..analysis.share import cut
from ..binding.choice import PLAIN, Engines
from ..binding.kernel import Kernel, is_shared
from ..binding.threads import processors
from ..graph import UntraceableError
from ..program import Program
from .call import Fold
from .fallback import Fallback
from .scan import CHANGES, Scan, gathered, shared

_NO_STATE = Table(Branch(tuple, None, ()), [], 1)
_FLAG = Leaf(np.generic, (), np.dtype(bool))
_MOST_CHANGES = 4  # of the state's structure in one pass, each of which is compiled


class BatchLoop(Fallback):
    """One group of series, with a step and a first state for each or for all.

    `states` is a table of one step, which moves on. `failed` marks the series that it has left,
    whose results are void.
    """

    def __init__(
        self,
        steps: Sequence[object],
        group: Group,
        states: Sequence[object],
        engines: Engines,
        threads: int | None = None,
    ) -> None:
        self.places, self.present, self.states = group.places, group.present, gathered(states)
        self._steps, self._engines, self._threads = steps, engines, threads or processors()
        self.failed = np.zeros(len(group.places), bool)

    def fold(
        self, view: Fold, options: object, parts: Sequence[Table], backwards: bool = False
    ) -> list[Table]:
        """The records of tables that follow one another in time, as such tables again."""
        order = -1 if backwards else 1
        records: list[Table] = []
        present = None if self.present is None else self.present[:, ::order]
        for table in [part[::order] for part in parts[::order]]:
            while table.length:
                records.append(found := self._advance(view, options, table, present, order))
                if len(records) > len(parts) + _MOST_CHANGES:
                    raise UntraceableError(CHANGES)
                table = table[found.length :]
                present = None if present is None else present[:, found.length :]
        return records[::order]

    def _advance(
        self, view: Fold, options: object, table: Table, present: Array | None, order: int
    ) -> Table:
        """Run the whole table; or one step of it, if that gives the state another structure."""
        if present is None:
            scan = self._scan(view, options, self.states, table)
        else:
            flagged = beside(Table(_FLAG, [present[:, : table.length]], table.length), table)
            scan = self._scan(_padded, (view, options), self.states, flagged)
        if scan.repeats:
            states, records = self._run(scan, table.length, order)
            self.states = Table(scan.state_spec, states, 1)
            return Table(scan.record_spec, records, table.length)
        if present is not None and not present[:, 0].all():
            raise UntraceableError("its state changes in structure as a series ends")
        scan = self._scan(_uncarried, (view, options), _NO_STATE, beside(self.states, table[:1]))
        (state, record), records = parts_of(scan.record_spec), self._run(scan, 1, order)[1]
        count = len(leaves_of(state))
        self.states = Table(state, list(map(shared, records[:count])), 1)
        return Table(record, records[count:], 1)

    def _scan(self, view: Fold, options: object, states: Table, table: Table) -> Scan:
        models = [(view, step, options) for step in self._steps]
        return Scan(models, states, table, gapless=is_gapless(table))

    def _run(self, scan: Scan, steps: int, order: int) -> tuple[list[Array], list[Array]]:
        """The last states, and the records. Work that the series have in common is done once."""
        series, program, count = len(self.places), scan.program, len(scan.carried)

        def run(part: Program, inputs: list[Array], outputs: list[int], width: int) -> list[Array]:
            """Run a program whose first outputs are those that `outputs` lists of the whole's."""
            pairs = [(i, outputs.index(o)) for i, o in scan.carried if o in outputs]
            # The other half's states are no longer inputs, but they must still name an array.
            unused = [i for i, o in scan.carried if o not in outputs]
            inputs = [a[:1] if i in unused or width == 1 else a for i, a in enumerate(inputs)]
            fixed = sorted([*scan.fixed, *unused])
            kernel = Kernel(part, inputs, fixed, pairs, width, steps, self._engines)
            records = {
                i: np.empty((width, steps, *port.leaf.shape), storage(port.leaf))[:, ::order]
                for i, port in enumerate(part.outputs)
                if i not in kernel.state
            }
            self.failed |= kernel.run_many(records, steps, self._threads)
            if self.engine == PLAIN or steps > 1:
                self.engine, self.reason = kernel.engine, kernel.reason
            return [array for _, array in sorted((records | kernel.state).items())]

        differing = [i for i, array in enumerate(scan.inputs) if not is_shared(array)]
        roles = tuple(differing), tuple(scan.fixed), tuple(scan.carried)
        halves = None
        if series > 1:
            halves = store.kept((program, roles), lambda: cut(program, *roles), lambda _: [program])
        if halves is None:
            results = run(program, scan.inputs, list(range(len(program.outputs))), series)
        else:
            common = run(halves.common, scan.inputs, halves.shared, 1)
            found = dict(zip(halves.shared, common, strict=False))
            if halves.own or halves.each.checks:
                own = run(halves.each, scan.inputs + common[len(found) :], halves.own, series)
                found.update(zip(halves.own, own, strict=True))
            results = [found[i] for i in range(len(found))]

        records = []
        for port, array in zip(program.outputs[count:], results[count:], strict=True):
            with np.errstate(invalid="ignore"):  # the rows of a void series hold anything
                typed = array[:, ::order].astype(port.leaf.dtype, copy=False)
            shape = series, *typed.shape[1:]
            records.append(typed if len(typed) == series else np.broadcast_to(typed, shape))
        return results[:count], records


def is_gapless(table: Table) -> bool:
    floats = [a[:1] if is_shared(a) else a for a in table.arrays if a.dtype.kind in "fc"]
    # The first series is a cheap sample, and a sum is NaN if any term is.
    with np.errstate(all="ignore"):
        return not any(np.isnan(a[0].sum()) or np.isnan(a.sum()) for a in floats)


def _padded(
    step: object, inner: tuple[Fold, object], state: object, flagged: tuple[Array, object]
) -> tuple[object, object]:
    """The view that leaves a state as it is where its series has no packet."""
    (view, options), (present, packet) = inner, flagged
    moved, record = view(step, options, state, packet)
    (spec, new), (before, old) = (flatten(s, other=lambda traced: traced) for s in (moved, state))
    if spec != before:
        return moved, record
    return unflatten(
        spec, [np.where(present, *pair) for pair in zip(new, old, strict=True)]
    ), record


def _uncarried(
    step: object, inner: tuple[Fold, object], _: object, both: tuple[object, object]
) -> tuple[object, object]:
    """The view whose state comes in the packet, and goes out in the record, in any structure."""
    (view, options), (state, packet) = inner, both
    return (), view(step, options, state, packet)

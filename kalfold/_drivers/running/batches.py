"""One compiled loop over a group of series, whose lengths may differ and whose state may change."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.table import Table, beside
from ..._arrays.desktop.tree import (
    Branch,
    Leaf,
    Spec,
    flatten,
    leaves_of,
    parts_of,
    restored,
    unflatten,
)
from ..._engine import Batch, Engine, Engines, Fold, UnsteadyError, UntraceableError, run_batch
from ..sources.series import Group
from ..sources.tables import table_of
from .sinks import Record

# A structure, and its leaves with axes for series and steps. What all series share is held once.
States: TypeAlias = tuple[Spec, list[Array]]
_NO_STATE: States = Branch(tuple, None, ()), []
_FLAG = Leaf(np.generic, (), np.dtype(bool))
_MOST_CHANGES = 4  # of the state's structure in one pass, each of which is compiled


def _padded(
    step: object, inner: tuple[Fold, object], state: object, flagged: tuple[Array, object]
) -> tuple[object, Record]:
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
) -> tuple[object, Record]:
    """The view whose state comes in the packet, and goes out in the record, in any structure."""
    (view, options), (state, packet) = inner, both
    return (), view(step, options, state, packet)


class Batches:
    """Folds views over one group. `states` moves on, and `failed` marks series that are void."""

    def __init__(
        self,
        steps: Sequence[object],
        group: Group,
        states: States,
        threads: int,
        engines: Engines,
    ) -> None:
        self.places, self.present, self.states = group.places, group.present, states
        self._steps, self._threads, self._engines = steps, threads, engines
        self.failed = np.zeros(len(group.places), bool)
        self.engine: Engine | None = None
        self.reason: str | None = None

    def fold(
        self, view: Fold, options: object, parts: Sequence[Table], backwards: bool = False
    ) -> list[Table]:
        """The records of tables that follow one another in time, as such tables again."""
        order = -1 if backwards else 1
        times = range(sum(table.length for table in parts))[::order]
        records: list[Table] = []
        for table in parts[::order]:
            while table.length:
                found = self._advance(
                    view, options, table, times[: table.length][::order], backwards
                )
                records.append(found)
                if len(records) > len(parts) + _MOST_CHANGES:
                    raise UnsteadyError("its state changes in structure from step to step")
                table, times = table[::order][found.length :][::order], times[found.length :]
        return records[::order]

    def _advance(
        self, view: Fold, options: object, table: Table, times: range, backwards: bool
    ) -> Table:
        """Run the whole table; or one step of it, if that gives the state another structure."""
        present = None if self.present is None else self.present[:, times.start : times[-1] + 1]
        try:
            if present is None:
                batch = self._run(view, options, self.states, table, backwards)
            else:
                flagged = beside(table_of(_FLAG, [present], table.length), table)
                batch = self._run(_padded, (view, options), self.states, flagged, backwards)
        except UnsteadyError:
            step = slice(-1, None) if backwards else slice(1)
            if present is not None and not present[:, step].all():
                raise UntraceableError("its state changes in structure as a series ends") from None
            return self._once(view, options, table[step])
        self.states = self.states[0], batch.states
        return table_of(batch.loop.record_spec, batch.records, table.length)

    def _once(self, view: Fold, options: object, table: Table) -> Table:
        both = beside(table_of(*self.states, 1), table)
        batch = self._run(_uncarried, (view, options), _NO_STATE, both, False)
        state, record = parts_of(batch.loop.record_spec)
        count = len(leaves_of(state))
        self.states = state, [a[:1] if (a == a[:1]).all() else a for a in batch.records[:count]]
        return table_of(record, batch.records[count:], 1)

    def _run(self, view: Fold, options: object, states: States, table: Table, back: bool) -> Batch:
        models = [(view, step, options) for step in self._steps]
        batch = run_batch(
            models, states, table, len(self.places), self._threads, back, self._engines
        )
        self.failed |= batch.failed
        if self.engine is None or table.length > 1:
            self.engine, self.reason = batch.engine, batch.reason
        return batch


def state_of(states: States, series: int) -> object:
    spec, arrays = states
    pairs = zip(leaves_of(spec), arrays, strict=True)
    return unflatten(spec, [restored(leaf, array[series % len(array), 0]) for leaf, array in pairs])

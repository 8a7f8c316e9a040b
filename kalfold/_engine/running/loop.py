"""Fold a view over one series' table in a compiled loop."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, Generic, Protocol, TypeVar

from ..._arrays import Array
from ..._arrays.desktop.cache import Cache
from ..._arrays.desktop.table import Table, is_invariant, value_at
from ..._arrays.desktop.tree import Outline, Spec, roots_of
from .. import store
from ..binding.choice import PYTHON, QUICK_RUN, TOO_SHORT, Engine, Engines
from ..binding.kernel import Kernel
from ..budget import UNEARNED, Budget, lineage
from ..graph import UntraceableError
from ..python.routines import Function
from .call import Fold, is_trusted, viewed
from .fallback import Fallback
from .scan import CHANGES, Scan, as_arrays, gathered

_FREE = 1600  # the operations that are compiled unearned, in loops round a user's function
_WORTH_STARTING = 32  # packets, which take about as long singly as a loop does to set up


class Records(Protocol):
    def room(self, spec: Spec, count: int) -> list[Array]:
        """An array for each leaf of a record, with up to `count` rows."""

    def commit(self, count: int) -> None:
        """So many of those rows have been written."""


R = TypeVar("R", bound=Records)


class Loop(Fallback, Generic[R]):
    """Whatever stops it, `state`, `count` and the records agree. `function` is what it traces."""

    advanced: Callable[[int], object]  # is told of each few steps that are done

    def __init__(
        self,
        model: tuple[Fold, Any, object],
        engines: Engines,
        state: Any,
        function: Function = viewed,
    ) -> None:
        self.model, self.engines, self._function = model, engines, function
        self.state, self.count = state, 0
        self.looped: tuple[Engine, str | None] | None = None  # how the last compiled loop ran

    def singly(self, engines: Engines, packets: Iterable[object], records: R) -> None:
        """Take the packets that the loop leaves, by a `Call`."""
        raise NotImplementedError

    def waits(self, done: int) -> bool:
        """Whether the state, after so many packets, will too soon change to be worth a loop."""
        raise NotImplementedError

    def through(self, table: Table, records: R) -> None:
        first, backoff = self.count, 1
        # The few packets that the loop cannot take are not worth machine code of their own.
        few = (PYTHON,) if PYTHON in self.engines else self.engines
        while (done := self.count - first) < table.length:
            engines, left = few, 1
            if not self.waits(done):
                steps = self.tried(self._compiled, table[done:], records)
                if steps is None:
                    engines, left = self.engines, table.length
                else:  # a step that keeps failing its checks is retried ever more rarely
                    left = 1 if steps >= _WORTH_STARTING else backoff
                    backoff = 2 * left
            if places := range(self.count - first, table.length)[:left]:
                self.singly(engines, map(table.packet, places), records)

    def _compiled(self, table: Table, records: R) -> int:
        """Run to the end of the table, or to a failed check, and return how far that was."""
        scan, kernel = self._bound(table)
        if kernel is None:
            self.reason = CHANGES
            return 0
        # The kernel moves its state in place, and Ctrl-C comes before it says how far.
        reached: tuple[int, list[Array]] = 0, []
        recorded = reached

        def advanced(steps: int) -> None:
            nonlocal reached
            reached = reached[0] + steps, [array.copy() for array in kernel.state.values()]
            self.advanced(steps)

        try:
            stop = 0
            while reached[0] == stop < table.length:
                done = reached[0]
                room = records.room(scan.record_spec, table.length - done)
                stop = done + len(room[0]) if room else table.length
                outputs = {i: array[None] for i, array in enumerate(room, len(scan.carried))}
                try:
                    kernel.run(outputs, done, stop, advanced)
                finally:
                    records.commit(reached[0] - done)
                    recorded = reached
        finally:
            if steps := recorded[0]:
                self.state, self.count = value_at(scan.state_spec, recorded[1]), self.count + steps
                self.looped = kernel.engine, kernel.reason
        return steps

    def _earned(self, table: Table, first: Outline) -> Scan:
        outline = Outline(self.model, literal=True)
        if not outline.roots or self.engines != QUICK_RUN:
            return Scan([self.model], gathered([self.state]), table, self._function)
        budget = store.kept((Loop, lineage(outline)), lambda: Budget(_FREE))
        key = *outline.key, *first.key, table.spec
        is_known = budget.is_earned(key, 0)
        if not (budget.free > 0 or budget.is_earned(key, table.length)):
            raise UntraceableError(UNEARNED)
        scan = Scan([self.model], gathered([self.state]), table, self._function)
        if not is_known:
            budget.spend(key, scan.program.operations, is_final=True)
        return scan

    def _bound(self, table: Table) -> tuple[Scan, Kernel | None]:
        """A trusted step never changes, so it keeps its kernels, which spares a short run."""
        (view, step, options), first = self.model, Outline((self.state,), literal=False)
        wanted = Outline((options,), literal=True)
        kept: list[tuple[Scan, Kernel]] = []
        is_own = is_trusted(step) and not (first.roots or wanted.roots or wanted.leaves)
        if is_own and not any(map(is_invariant, table.arrays)):
            key = self._function, view, self.engines, table.spec, *wanted.key, *first.key
            kept = vars(step).setdefault("_kernels", Cache(16)).get(key, list)
        for scan, emptied in kept:
            if kernel := emptied.restarted([*as_arrays(first.leaves), *table.arrays]):
                return scan, kernel
        scan = self._earned(table, first)
        if not scan.repeats:
            return scan, None
        # Users' functions take long to trace, so there Python would not start much sooner.
        steps = table.length if scan.is_closed else None
        kernel = Kernel(scan.program, scan.inputs, scan.fixed, scan.carried, 1, steps, self.engines)
        if scan.is_closed and not roots_of(table.spec) and kernel.reason != TOO_SHORT:
            scan.inputs, kept[:] = [], [(scan, kernel.emptied())]
        return scan, kernel

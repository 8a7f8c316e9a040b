"""Fold a view over one short series again and again, with other numbers in each vector lane."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.table import Table, beside
from ..._arrays.desktop.tree import Leaf
from ..binding.choice import NATIVE, QUICK_RUN, has_machine_code
from ..binding.kernel import Kernel
from ..graph import UntraceableError
from .batch import is_gapless
from .call import Fold
from .scan import CHANGES, Scan

_MOST_WORK = 20_000_000  # in one call, which Ctrl-C must wait for: some milliseconds
_MOST_LANES = 128


class Trials:
    """A `BatchLoop` that is set up once, for a search whose passes cost less than their setting up.

    The view's packet is `(values, packet)`, with `size` values, and it keeps no record. What is
    wanted of it is the last array in its state.
    """

    def __init__(self, view: Fold, step: object, state: Table, table: Table, size: int) -> None:
        if not has_machine_code(QUICK_RUN):
            raise UntraceableError("there is no machine code")
        # Lanes that differ keep the code from being compiled for a special case.
        values = np.arange(2.0, 2 + _MOST_LANES * size).reshape(_MOST_LANES, size)[:, None]
        given = Table(Leaf(np.ndarray, (size,), values.dtype), [values], 1)
        scan = Scan([(view, step, None)], state, beside(given, table), gapless=is_gapless(table))
        if not scan.repeats:
            raise UntraceableError(CHANGES)
        if not (fitting := _MOST_WORK // (scan.program.work * table.length + 1)):
            raise UntraceableError("one pass is too long")
        self._most = min(fitting, _MOST_LANES)
        roles = scan.fixed, scan.carried
        kernel = Kernel(scan.program, scan.inputs, *roles, _MOST_LANES, table.length, (NATIVE,))
        place = next(i for i, array in enumerate(scan.inputs) if array is values)
        self._run = kernel.repeated(place, table.length)
        self._wanted = list(kernel.state.values())[-1][:, 0]

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """For each row of values: that array, stacked, and which rows are void."""
        found, failed = (
            np.empty((len(values), *self._wanted.shape[1:])),
            np.empty(len(values), bool),
        )
        for start in range(0, len(values), self._most):
            some = slice(start, start + self._most)
            failed[some] = self._run(values[some])
            found[some] = self._wanted[: len(values[some])]
        return found, failed

"""The likelihood of one series, over packets that are read and converted only once."""

from __future__ import annotations

from contextlib import suppress
from itertools import repeat
from typing import Any

import numpy as np

from ..._arrays.desktop.input import DOUBLE, SINGLE, kind
from ..._drivers import views
from ..._drivers.packets import snapshot
from ..._drivers.running.run import Run, as_source, start
from ..._drivers.running.sinks import Fields, Total
from ..._drivers.sources.tables import NO_GAPS, tabulate
from ..._engine.call import PLAIN
from ..._engine.running.dispatch import QUICK_START, Runner
from ..._engine.running.table import Table, beside
from ..._filters.base import Filter
from ..._filters.kalman import Layout
from ..._filters.wrappers.gate import Gated
from ...core.state import State

# Beyond this many packets, tracing takes less time than a loop that builds the model at each step.
_LONG = 20_000


def ungated(step: Filter, packet: Any) -> tuple[Any, Any]:
    """The filter that the packet selects, out of any gates, and the packet as it takes it."""
    step, packet = step._select(packet)
    while isinstance(step, Gated):
        step = step.step
    return step, packet


def _conditional(step: Filter, _: object, state: Any, packet: Any) -> tuple[Any, Any]:
    """The view for the density of a reading, given those that were spent on a diffuse start.

    What a spent reading adds depends on Phi and A but not on the data. It has no maximum as
    they shrink, so a search must not see it.
    """
    step, packet = ungated(step, packet)
    result = step._advance(state, packet)
    density = views.report(result, ("log_likelihoods",))["log_likelihoods"]
    spent = result.innovation.spent_log_det
    if spent is not None:
        density = density + spent() * (1 if np.iscomplexobj(result.state.x) else 0.5)
    return result.state, density


class Series:
    """Packets and their prior. `left_out` marks the readings that `likelihood` takes for gaps."""

    def __init__(self, step: Filter, packets: Any, prior: Any) -> None:
        source: Any = as_source(step, packets)
        if not isinstance(source, Table):
            source = as_source(step, [snapshot(packet) for packet in source])
        self._all = self._used = source
        self._prior = prior
        self._first: Any = None
        self._compiles: bool | None = None
        self.left_out = np.zeros(source.length if isinstance(source, Table) else len(source), bool)

    def _start(self, step: Filter) -> Any:
        """The prior in double precision, since differences of likelihoods need every digit."""
        if self._first is None:
            state = start(step, self._prior)
            single = isinstance(state, State) and state._parts and kind(state._vector()) & SINGLE
            self._first = Layout(state, DOUBLE).outward(state) if single else state
        return self._first

    def likelihood(self, step: Filter, general: Filter | None, params: dict[str, float]) -> float:
        """What a search maximises. No gate acts in it.

        `general` is the same filter with `params` in its packet. It is traced only once, where a
        step that holds new functions is traced each time, so it runs instead if it compiles.
        """
        state, source, total = self._start(step), self._used, Total()
        if general is not None and self._suits(general, params, state):
            step = general
            if isinstance(source, Table):
                source = beside(tabulate(repeat(params), NO_GAPS), source)
            else:
                source = zip(repeat(params), source)
        run = Run(_conditional, step, None, None, state)
        run.repeated = True
        run.over(source, total)
        return total.result()

    def _suits(self, general: Filter, params: dict[str, float], state: Any) -> bool:
        if self._compiles is None and 0 < len(self.left_out) < _LONG:
            runner = Runner(_conditional, general, None, QUICK_START)
            with suppress(ValueError, ArithmeticError):  # the run itself says what is wrong
                runner.step(state, (params, self._packet(0)))
                self._compiles = runner.engine != PLAIN
        return bool(self._compiles)

    def _packet(self, t: int) -> Any:
        return self._all.packet(t) if isinstance(self._all, Table) else self._all[t]

    def scan(self, step: Filter, *names: str) -> dict[str, Any]:
        """Fields of the step's own Track over all the packets, with its gates at work."""
        fields = Fields(len(self.left_out))
        Run(views.fields, step, names, None, self._start(step)).over(self._all, fields)
        return fields.result()

    def leave_out(self, step: Filter, marked: Any) -> None:
        pairs = zip(map(self._packet, range(len(marked))), marked, strict=True)
        packets = [step._with_reading(packet) if out else packet for packet, out in pairs]
        self._used, self.left_out = as_source(step, packets), marked

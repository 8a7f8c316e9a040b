"""The likelihood of one series, over packets that are read and converted only once."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._accumulators.filter import Filter, Layout
from ..._accumulators.gate import Gated
from ..._accumulators.numpy_input import DOUBLE, SINGLE, kind
from ..._drivers import views
from ..._drivers.run import Run, as_source, start
from ..._drivers.sinks import Fields, Total
from ..._drivers.streams import snapshot
from ..._drivers.tables import Table
from ...core import forms


def ungated(step: Filter, packet: Any) -> tuple[Any, Any]:
    """The filter that the packet selects, out of any gates, and the packet as it takes it."""
    step, packet = step._resolve(packet)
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
    spent = getattr(result.innovation, "spent_log_det", None)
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
        self.left_out = np.zeros(source.length if isinstance(source, Table) else len(source), bool)

    def _start(self, step: Filter) -> Any:
        """The prior in double precision, since differences of likelihoods need every digit."""
        state = start(step, self._prior)
        if hasattr(state, "_equations") and kind(forms.vector(state)) & SINGLE:
            return Layout(state, DOUBLE).outward(state)
        return state

    def likelihood(self, step: Filter) -> float:
        """What a search maximises. No gate acts in it."""
        total = Total()
        Run(_conditional, step, None, None, self._start(step)).over(self._used, total)
        return total.result()

    def scan(self, step: Filter, *names: str) -> dict[str, Any]:
        """Fields of the step's own Track over all the packets, with its gates at work."""
        fields = Fields(len(self.left_out))
        Run(views.fields, step, names, None, self._start(step)).over(self._all, fields)
        return fields.result()

    def leave_out(self, step: Filter, marked: Any) -> None:
        packet = self._all.packet if isinstance(self._all, Table) else self._all.__getitem__
        packets = [step._blank(packet(t)) if out else packet(t) for t, out in enumerate(marked)]
        self._used, self.left_out = as_source(step, packets), marked

"""Joint probabilistic data association, for tracks that compete for one frame's candidates."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._arrays import Array, xp
from ..._arrays.desktop.matching import by_sensor
from ..._engine import Results
from ...core.innovation import score
from ...core.state import State
from ..filter import Filter, Step
from ..wrappers.wrapper import Wrapper
from .assignment import chances
from .batch import Batch, Shared, checked, floats
from .batched import Batched, row_of, track_of
from .candidates import candidates


class Joint(Wrapper):
    step: Batched

    def __init__(self, step: Any, clutter: Array, detection: Array) -> None:
        self.step, self.clutter, self.detection = step, clutter, detection
        self._recipe = "associating", {"step": step, "clutter": clutter, "detection": detection}

    def _around(self, step: Filter) -> Filter:
        return Joint(step, self.clutter, self.detection)

    def _within(self, wrapper: Wrapper) -> Filter:
        return self._around(self.step._within(wrapper))

    def _select(self, packet: object) -> tuple[Filter, object]:
        return self, packet

    def _update(self, state: State, packet: object) -> Step:
        batch, tracks, holding = checked(state), self.step, self.step._with_reading
        z = floats(by_sensor(tracks, tracks._reading(packet)), "z")
        is_gap, count = bool(z.size) and np.isnan(z).all(), len(batch.x)
        rows = np.empty((0, 0))
        if count and z.size and not is_gap:
            rows = np.array(candidates(np.atleast_1d(z), tracks._expect(batch, packet).z.shape[1]))
            rows = rows[~np.isnan(rows[:, 0])]
        # A certain detection would leave no assignment at all when there are too few candidates.
        missed = np.log(max(1 - float(self.detection), np.finfo(float).eps))
        odds = np.full((count, len(rows)), np.log(self.detection) - np.log(self.clutter) - missed)
        for column, row in zip(odds.T, rows, strict=True):
            column += _only(tracks._run(_density, batch, holding(packet, Shared(row)), True))[0]
        found, totals = chances(odds)

        # Each round mixes in every track's next likeliest candidate.
        mixed, held, best = batch, (1 - found.sum(1)).clip(0), None
        for places in np.argsort(-found, 1)[:, : (found > 0).sum(1).max(initial=0)].T:
            more = found[np.arange(count), places]
            picked = np.where(more[:, None] > 0, rows[places], np.nan)
            weights = np.stack([np.where(more > 0, held, 1), more], 1)
            given = weights, tracks._packet(holding(packet, picked), count, True)
            results = tracks._mapped(_mixed)(count, (batch._rows(), mixed._rows()), given)
            mixed, held, best = (
                Batch._of(_only(results)),
                held + more,
                picked if best is None else best,
            )
        taken = tracks._update(batch, holding(packet, best))
        taken.state, taken.rejected = taken.state if best is None else mixed, None
        taken.innovation.density = lambda: (totals + missed) * (not is_gap)
        return taken


def _only(results: Results | None) -> Any:
    assert results is not None
    return results[0]


def _density(step: Filter, _: None, row: object, packet: object) -> Results:
    step, state, packet = track_of(step, row, packet)
    return (score(step._compared(state, packet)[0], xp.is_complex(state.x)),), None


def _mixed(
    step: Filter, _: None, rows: tuple[object, object], given: tuple[Array, object]
) -> Results:
    (weights, packet), mixed = given, track_of(step, rows[1], given[1])[1]
    step, state, packet = track_of(step, rows[0], packet)
    return row_of(step.mix([mixed, step._update(state, packet).state], weights, packet)), None

"""One Track from the series that ran side by side, and those that ran alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.table import value_at
from ..._engine import BatchLoop
from ...core.forms import finalize
from .. import views
from ..results import Track, Tracks
from ..sources.each import Each
from ..sources.series import Series
from .sinks import pad

Found = Sequence[tuple[BatchLoop, dict[str, Array]]]  # fields (s, T, ...) for each group


def gathered(series: Series, found: Found, alone: Mapping[int, Track]) -> Tracks:
    """Where a series is in both, the run on its own counts."""
    lengths = series.lengths.copy()
    lengths[list(alone)] = [len(track) for track in alone.values()]
    shape = series.count, int(lengths.max())
    flat = series.ids is not None or bool(lengths.min() < shape[1])
    fields: dict[str, Array]
    if len(found) == 1 and not (flat or alone):
        fields = found[0][1]
    else:
        fields = _rows(found, alone, lengths)
        if not flat:
            fields = {name: rows.reshape(shape + rows.shape[1:]) for name, rows in fields.items()}
    states = {}
    if not found and any("states" in vars(track) for track in alone.values()):
        states["states"] = [vars(track).get("states", []) for track in alone.values()]
    runs: list[BatchLoop | Track] = [*[batch for batch, _ in found], *alone.values()]
    ran = [run for run in runs if isinstance(run, BatchLoop) or len(run)] or runs
    slowest = next((run for run in ran if run.engine != "native"), ran[0])
    how = _last(series, found, alone), slowest.engine, slowest.reason
    labels = series.index(flat), series.ids, lengths if flat else None
    return Tracks(fields | states, shape, *how, *labels)._under(series.heading())


def _rows(found: Found, alone: Mapping[int, Track], lengths: Array) -> dict[str, Array]:
    """The fields of all series, with their rows one series after another."""
    starts, total = lengths.cumsum() - lengths, int(lengths.sum())
    # A run over no packets can only guess at its fields.
    own = {place: track._arrays for place, track in alone.items() if len(track) or not total}
    firsts = [{name: array[0] for name, array in fields.items()} for _, fields in found]
    whole = {}
    for name in views.FIELDS:
        if samples := [fields[name] for fields in (*firsts, *own.values()) if name in fields]:
            shape = map(max, zip(*{sample.shape[1:] for sample in samples}, strict=True))
            dtype = np.result_type(*{sample.dtype for sample in samples})
            whole[name] = np.empty((total + 1, *shape), dtype)  # the last row takes the padding
    for batch, fields in found:
        for name, array in fields.items():
            where = starts[batch.places, None] + np.arange(array.shape[1])
            where = where if batch.present is None else np.where(batch.present, where, total)
            whole[name][where] = array
    for place, fields in own.items():
        for name, rows in whole.items():
            pad(rows[starts[place] : starts[place] + lengths[place]], fields.get(name))
    return {name: rows[:total] for name, rows in whole.items()}


def _last(series: Series, found: Found, alone: Mapping[int, Track]) -> Each:
    """The last states, each made on request. They must not keep the user's packets alive."""
    lasts, keys = {place: track.last for place, track in alone.items()}, series.names()
    states = [batch.states for batch, _ in found]
    groups, ranks = np.zeros((2, series.count), int)
    for group, (batch, _) in enumerate(found):
        groups[batch.places], ranks[batch.places] = group, np.arange(len(batch.places))

    def last(place: int) -> object:
        if place in lasts:
            return lasts[place]
        table = states[groups[place]]
        return finalize(value_at(table.spec, table.arrays, 0, ranks[place]))

    return Each(series.count, last, keys)

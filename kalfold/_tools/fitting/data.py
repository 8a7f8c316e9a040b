"""The data that a fit keeps, and the driver that suits them."""

from __future__ import annotations

from collections import deque
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from ..._arrays.desktop.frames import is_table
from ..._arrays.errors import KalmanError
from ..._drivers import forecasting, many, scanning, smoothing, views
from ..._drivers.results import Track
from ..._drivers.results.future import are_labels
from ..._drivers.sources.columns import Columns, index_of, mapped
from ..._drivers.sources.each import Each
from ..._drivers.sources.panels import PanelLayout
from ..._drivers.sources.series import Series
from ...core.diffuse.augmented import Diffuse
from ..cluster import scan_partitions
from ..cluster.partitions import is_frame

_MOST_DIFFUSE = 800  # states; an ARIMA with a season of 365 has 733, and takes minutes to smooth


class Data(NamedTuple):
    """`layout` holds the keywords of `scan_many`, or is None for one series.

    `regressors` counts those that come before z in each packet, if it is `(regressors, z)`.
    """

    packets: Any
    layout: dict[str, Any] | None = None
    regressors: int = 0

    def run(self, step: Any, prior: Any, keep: Any, smooth: bool = False) -> Track:
        if isinstance(prior, Diffuse) and len(prior.variance) > _MOST_DIFFUSE:
            raise KalmanError(
                f"a diffuse start of {len(prior.variance)} states would take far too long, and a "
                f"Fit runs one of at most {_MOST_DIFFUSE}: model a long season by a few harmonics"
            )
        if self.layout is None and not isinstance(step, Each) and not isinstance(prior, Each):
            alone = smoothing.smooth if smooth else scanning.scan
            return alone(step, self.packets, prior, keep=keep)
        options = {"keep": keep or views.USUAL, **(self.layout or {})}
        if is_frame(self.packets):
            return scan_partitions(step, self.packets, prior, smooth=smooth, **options).compute()
        packets = [self.packets] if self.layout is None else self.packets
        return (many.smooth_many if smooth else many.scan_many)(step, packets, prior, **options)

    def resumed(self, step: Any, skipped: int, state: object) -> Track:
        """One series' innovations, from the state after its first readings, which have none."""
        rest = mapped(lambda field: getattr(field, "iloc", field)[skipped:], self.packets)
        track = scanning.scan(step, rest, state, keep=("innovations", "D"))
        fields = {
            name: np.concatenate([np.full((skipped, *field.shape[1:]), np.nan), field])
            for name, field in track._arrays.items()
        }
        run = track.last, track.engine, track.reason, index_of(self.packets)
        return Track(fields, (skipped + len(track),), *run)._under(track._heading)

    def forecast(self, step: Any, ahead: Any, past: Track) -> Track:
        def planned(given: Any) -> object:
            is_rows = is_table(given) or hasattr(given, "shape") or hasattr(given, "to_numpy")
            is_rows |= isinstance(given, list) and not any(isinstance(row, tuple) for row in given)
            is_rows = is_rows and np.iterable(given) and not are_labels(given)
            return Columns((given, None)) if is_rows else given

        if self.regressors and isinstance(ahead, Each):
            ahead = Each(len(ahead), list(map(planned, ahead)).__getitem__, ahead._keys)
        elif self.regressors and isinstance(ahead := planned(ahead), int):
            raise KalmanError(
                f"each packet brings {self.regressors} number{'s' * (self.regressors > 1)} beside "
                "z, so ahead must hold their future values, with a row for each step"
            )
        return forecasting.forecast(step, ahead, past)


def copied(field: object) -> object:
    return list(field) if isinstance(field, deque) else copy(field)


def kept(packets: object, series: Series, layout: PanelLayout | None) -> Data:
    """A copy, so that a Fit goes on describing what was fitted. `series` is the packets, read."""
    first = series.one(0)
    is_pair = isinstance(first, Columns) and len(first.fields) == 2
    shape = getattr(first.fields[0], "shape", None) if is_pair else None
    if is_pair and isinstance(first.fields[0], list) and first.fields[0]:
        shape = 0, np.size(first.fields[0][0]) if not isinstance(first.fields[0][0], tuple) else 0
    regressors = int(np.prod(shape[1:])) if shape else 0
    if layout is None:
        return Data(mapped(copied, first), None, regressors)
    if layout.by is None and not hasattr(packets, "shape"):
        ones = [mapped(copied, series.one(s)) for s in range(series.count)]
        packets = Each(len(ones), ones.__getitem__, series.names())
    return Data(copy(packets), layout._asdict(), regressors)

"""The Tracks of many partitions, before they are computed."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..._arrays.desktop.extras import needed
from ..._arrays.errors import KalmanError
from ..._drivers.many import each
from ..._drivers.results import Track
from .partitions import lazily

# For each field, the shape and type that it has for one series.
Layout = dict[str, tuple[tuple[int, ...], Any]]
_NO_SERIES = "partitions must hold at least one series"


def _layout(track: Track | None) -> Layout | None:
    if track is None:
        return None
    arrays = {name: array for name, array in track._fields().items() if name != "states"}
    return {name: (array.shape[1:], array.dtype) for name, array in arrays.items()}


def _field(track: Track | None, *, name: str, layout: Layout, partition: int) -> Any:
    shape, dtype = layout[name]
    if track is None:
        return np.empty((0, *shape), dtype)
    array = getattr(track, name)
    if (array.shape[1:], array.dtype) != (shape, dtype):
        raise KalmanError(
            f"the series must be of one length and type, but {name} is {array.dtype} "
            f"{array.shape[1:]} in partition {partition} and {dtype} {shape} in the first"
        )
    return array


class LazyTrack:
    """What `scan_partitions` returns: each kept attribute of the Track, as a Dask array."""

    def __init__(self, parts: list[Any], sizes: Any, kept: tuple[str, ...]) -> None:
        self._parts, self._sizes, self._kept = parts, sizes or [np.nan] * len(parts), kept

    @cached_property
    def _layout(self) -> Layout:
        """Dask wants shapes in advance, and only running a partition tells them."""
        for part in self._parts:
            layout: Layout | None = lazily(_layout, part).compute()
            if layout is not None:
                return layout
        raise KalmanError(_NO_SERIES)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "variance" and "P" in self._kept:
            return np.diagonal(self.P, axis1=-2, axis2=-1).real
        if name == "sigma":
            return np.sqrt(self.variance)
        if name == "log_likelihood":
            return self.log_likelihoods.sum(axis=-1, dtype=float)
        if name not in self._kept or name not in self._layout:
            raise AttributeError(
                f"these Tracks hold {', '.join(self._kept)}, but not {name}; "
                "see the driver's keep, or compute() them"
            )
        da, (shape, dtype) = needed("dask.array", "scan_partitions"), self._layout[name]
        blocks = [
            lazily(_field, part, name=name, layout=self._layout, partition=place)
            for place, part in enumerate(self._parts)
        ]
        pairs = zip(blocks, self._sizes, strict=True)
        return da.concatenate([da.from_delayed(b, (size, *shape), dtype) for b, size in pairs])

    def compute(self, **options: Any) -> Track:
        """The `Track` of all S series, in this process. `options` go to `dask.compute`."""
        parts = needed("dask", "scan_partitions").compute(*self._parts, **options)
        tracks = [track for track in parts if track is not None]
        if not tracks:
            raise KalmanError(_NO_SERIES)
        first, layout = tracks[0], _layout(tracks[0]) or {}
        fields: dict[str, Any] = {
            name: np.concatenate(
                [_field(t, name=name, layout=layout, partition=k) for k, t in enumerate(parts)]
            )
            for name in layout
        }
        if "states" in first._fields():
            fields["states"] = [states for track in tracks for states in track.states]
        last = each(state for track in tracks for state in track.last)
        slowest = next((track for track in tracks if track.reason), first)
        shape = (len(last), first._shape[1])
        return Track(fields, shape, last, slowest.engine, slowest.reason, first.index)

    def __repr__(self) -> str:
        return f"<lazy Track in {len(self._parts)} partitions; holds {', '.join(self._kept)}>"

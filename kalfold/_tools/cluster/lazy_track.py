"""The Tracks of many partitions, before they are computed."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.cache import cached_property
from ..._arrays.desktop.extras import needed
from ..._arrays.desktop.frames import Frame
from ..._arrays.errors import KalmanError
from ..._drivers.results import Track
from ..._drivers.sources.each import each
from ..._drivers.sources.panels import table_by_id
from .partitions import Delayed, lazily

# For each field, the shape and type that it has for one series.
Shapes = dict[str, tuple[tuple[int, ...], np.dtype]]


class LazyTrack:
    """What `scan_partitions` returns: the kept attributes as Dask arrays, or a Dask data frame.

    `sample()` is None, unless the series came as a long table. Then it is the Track of one row,
    and `unknown` are the keys whose categories Dask does not know.
    """

    def __init__(
        self,
        parts: list[Delayed],
        sizes: Sequence[float] | None,
        kept: tuple[str, ...],
        sample: Callable[[], Track] | None = None,
        unknown: Sequence[Hashable] = (),
    ) -> None:
        self._parts, self._sizes, self._kept = parts, sizes or [np.nan] * len(parts), kept
        self._sample, self._unknown = sample, unknown

    @cached_property
    def _shapes(self) -> Shapes:
        """Dask wants shapes in advance, and only running a partition tells them."""
        for part in self._parts:
            count, shapes = lazily(_shapes, part).compute()
            if count:
                break
        return dict(shapes)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if self._sample is not None:
            if name == "log_likelihood":
                return self._table(_likelihoods)
            raise AttributeError(f"a long table gives no {name}, but to_frame() and compute()")
        if name == "variance" and "P" in self._kept:
            return np.diagonal(self.P, axis1=-2, axis2=-1).real
        if name == "sigma":
            return np.sqrt(self.variance)
        if name == "log_likelihood":
            return np.nansum(self.log_likelihoods, axis=-1, dtype=float)
        if name not in self._shapes:
            raise AttributeError(
                f"these Tracks hold {', '.join(self._shapes)}, but not {name}; "
                "see the driver's keep, or compute() them"
            )
        da, (shape, dtype) = needed("dask.array", "scan_partitions"), self._shapes[name]
        blocks = [
            lazily(_field, part, name=name, shapes=self._shapes, partition=place)
            for place, part in enumerate(self._parts)
        ]
        pairs = zip(blocks, self._sizes, strict=True)
        return da.concatenate([da.from_delayed(b, (size, *shape), dtype) for b, size in pairs])

    def to_frame(
        self,
        names: Sequence[str] | None = None,
        *,
        sensors: Sequence[str] | None = None,
        coverage: float | None = None,
    ) -> Frame:
        """`Track.to_frame` of a long table, as a Dask data frame with ids and times for columns."""
        return self._table(partial(Track.to_frame, names=names, sensors=sensors, coverage=coverage))

    def _table(self, of: Callable[[Track], Frame]) -> Frame:
        if self._sample is None:
            raise KalmanError("to_frame is for a long table; use the arrays, or compute() first")
        empty = of(self._sample()).reset_index().iloc[:0]  # Dask has no index of several levels
        frames = [lazily(_frame, part, of=of, empty=empty) for part in self._parts]
        dd = needed("dask.dataframe", "to_frame")
        # The sample has the categories of one partition, which need not be those of the others.
        meta = dd.utils.clear_known_categories(empty, self._unknown, index=False)
        return dd.from_delayed(frames, meta=meta, verify_meta=False)

    def compute(self, **options: object) -> Track:
        """The `Track` of all S series, in this process. `options` go to `dask.compute`."""
        parts = needed("dask", "scan_partitions").compute(*self._parts, **options)
        whole = _joined(tracks := [track for track in parts if len(track)])
        return whole._under(tracks[0]._heading) if whole else parts[0]

    def __repr__(self) -> str:
        return f"<lazy Track in {len(self._parts)} partitions; holds {', '.join(self._kept)}>"


def _shapes(track: Track) -> tuple[int, Shapes]:
    arrays = {name: getattr(track, name) for name in track._arrays}
    return len(track), {name: (array.shape[1:], array.dtype) for name, array in arrays.items()}


def _field(track: Track, *, name: str, shapes: Shapes, partition: int) -> Array:
    shape, dtype = shapes[name]
    array: Array = getattr(track, name) if len(track) else np.empty((0, *shape), dtype)
    if (array.shape[1:], array.dtype) != (shape, dtype):
        raise KalmanError(
            f"a Dask array needs series of one length and type, but {name} is {array.dtype} "
            f"{array.shape[1:]} in partition {partition} and {dtype} {shape} in the first"
        )
    return array


def _frame(track: Track, *, of: Callable[[Track], Frame], empty: Frame) -> Frame:
    if not len(track):
        return empty
    # A shuffle turns partitions with different categories into plain values.
    categorical = [name for name, kind in empty.dtypes.items() if kind == "category"]
    return of(track).reset_index().astype(dict.fromkeys(categorical, "category"))


def _likelihoods(track: Track) -> Frame:
    return table_by_id(track.ids, "log_likelihood", np.asarray(track.log_likelihood))


def _joined(tracks: list[Track]) -> Track | None:
    """What `scan_many` would give of all their series."""
    if not tracks:
        return None
    first, slowest = tracks[0], next((track for track in tracks if track.reason), tracks[0])
    lengths = np.concatenate(
        [np.full(len(t), t._shape[1]) if t.lengths is None else t.lengths for t in tracks]
    )
    shape, flat = (len(lengths), int(lengths.max())), first.ids is not None or np.ptp(lengths)
    fields: dict[str, Any] = {
        name: np.concatenate(
            [_rows(track, name) if flat else track._arrays[name] for track in tracks]
        )
        for name in first._arrays
    }
    if "states" in first._fields():
        fields["states"] = [states for track in tracks for states in track.states]
    last, how = (
        [state for track in tracks for state in track.last],
        (slowest.engine, slowest.reason),
    )
    if first.ids is None:
        index = None if flat else first.index
        return Track(fields, shape, each(last), *how, index, None, lengths if flat else None)
    ids = first.ids.append([track.ids for track in tracks[1:]])
    index = None if first.index is None else first.index.append([t.index for t in tracks[1:]])
    order = ids.argsort()
    rows = np.argsort(order.argsort().repeat(lengths), kind="stable")
    for name, field in fields.items():
        fields[name] = [field[s] for s in order] if name == "states" else field[rows]
    by_id = each(dict(zip(ids[order], [last[s] for s in order], strict=True)))
    index = None if index is None else index[rows]
    return Track(fields, shape, by_id, *how, index, ids[order], lengths[order])


def _rows(track: Track, name: str) -> Array:
    array = track._arrays[name]
    return array.reshape(-1, *array.shape[2:]) if track.lengths is None else array

"""One column of labels as numpy's numbers or times, and back, whichever library holds it."""

from __future__ import annotations

import sys
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone, tzinfo
from importlib.util import find_spec

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.clock import DURATION, NUMBER, is_time, ticks
from ..._arrays.desktop.frames import frame_rows, instants
from ..._arrays.errors import KalmanError
from .labels import Labels, as_pandas, is_from, levels, library_of

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_DAY = np.timedelta64(1, "D")


def first_of(column: Labels) -> object:
    return next(iter(frame_rows(column[:1], "labels")), None)


class Axis:
    """`values` are numbers, durations, times in UTC, or the ordinals of periods."""

    def __init__(self, labels: Labels) -> None:
        self.name, column = levels(labels)[0]
        first = column[0] if is_from("pandas", column, "Index") else first_of(column)
        if library_of(labels) == "pyarrow" and find_spec("pandas"):
            column = as_pandas(labels)
        self._column, self._first = column, first
        self.zone: tzinfo | None = getattr(first, "tzinfo", None)
        self.is_periods = is_from("pandas", column, "PeriodIndex")
        self.values: Array = column.asi8 if self.is_periods else _values(column, first)

    def wall(self, times: Array) -> Array:
        """What the zone's clocks show."""
        if self.zone is None:
            return times
        seconds = times.astype("M8[s]").astype(np.int64).tolist()
        shifts = [(_EPOCH + timedelta(0, s)).astimezone(self.zone).utcoffset() for s in seconds]
        return np.asarray(times + np.array(shifts, "m8[s]"))

    def instants(self, wall: Array) -> Array:
        """When the clocks first show this; or, if summer time skips it, when they jump."""
        if self.zone is None or not len(wall):
            return wall
        early, late = (wall + (near - self.wall(near)) for near in (wall - _DAY, wall + _DAY))
        found = np.where(self.wall(early) == wall, early, late)
        skipped = self.wall(found) != wall
        # Clocks jump from one quarter of an hour to another.
        found[skipped] = self.instants((wall[skipped].astype("M8[15m]") + 1).astype(wall.dtype))
        return found

    def read(self, other: Axis) -> Array | None:
        """The other's labels on this axis, if they are of its kind. A bare time is on its clock."""
        values = instants(other._column) if other.is_periods else other.values
        kinds = {"M" if self.is_periods else self.values.dtype.kind, values.dtype.kind}
        if kinds == {"M", "m"} and self.values.dtype.kind == "M":
            return values  # from the end of the past
        if kinds != {"M"}:
            return values if kinds <= set("iuf") or kinds == {"m"} else None
        if self.is_periods:
            dates = sys.modules["pandas"].DatetimeIndex(other.wall(values))
            return np.asarray(dates.to_period(self._column.freq).asi8)
        if self.zone is None:
            return other.wall(values)
        return values if other.zone else self.instants(values + np.timedelta64(0, "s"))

    def labels(self, values: Array) -> Labels:
        """In the library, type, unit and zone that they came in. It is None for text."""
        like, first = self._column, self._first
        if isinstance(first, str) or is_from("pyarrow", like, "ChunkedArray"):
            return None
        if is_from("polars", like, "Series"):
            column = sys.modules["polars"].Series(like.name, values)
            narrow = column.cast(like.dtype, strict=False)  # which takes bare times for UTC
            return narrow if narrow.null_count() == column.null_count() else column
        pd = sys.modules["pandas"]
        if self.is_periods:
            return pd.PeriodIndex.from_ordinals(values, freq=like.freq, name=self.name)
        if type(first) is date:
            values = values.astype("M8[D]").astype(object)
        index = pd.Index(values, name=self.name)
        index = index.tz_localize("UTC").tz_convert(self.zone) if self.zone else index
        return index.astype(like.dtype) if hasattr(like.dtype, "pyarrow_dtype") else index

    def shown(self, value: Array) -> str:
        """One value, (1,), for a message."""
        labels = self.labels(value)
        return str(value[0] if labels is None else labels[0]).removesuffix(" 00:00:00")

    def is_numbering(self) -> bool:
        """Whether they only count the rows, from 0 or 1."""
        values = self.values
        is_whole = values.dtype.kind in "iu" and not self.is_periods
        return bool(is_whole and values[0] in (0, 1) and (np.diff(values) == 1).all())


def axis_of(labels: Labels) -> Axis | None:
    """None unless the labels are one column of numbers or times."""
    if labels is not None and len(labels) and len(levels(labels)) == 1:
        with suppress(ValueError):
            return Axis(labels)
    return None


def _values(column: Labels, first: object) -> Array:
    values = np.asarray(instants(column))
    if values.dtype.kind in "iufMm":
        return values.astype(np.int64) if values.dtype.kind in "iu" else values
    if isinstance(first, str) and is_time(first):
        return np.array([label.removesuffix("Z") for label in map(str, values)], "M8[us]")
    kinds, counts = zip(*[ticks(label, "a label") for label in values], strict=True)
    if len(set(kinds)) > 1:
        raise KalmanError("the labels are not of one kind")
    if kinds[0] == NUMBER:
        return np.array(counts, None if type(counts[0]) is int else float)
    return np.array(
        [count // 1000 for count in counts], "m8[us]" if kinds[0] == DURATION else "M8[us]"
    )

"""Timestamps of every kind as numbers that compare and subtract exactly."""

from __future__ import annotations

import math
import re
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..errors import KalmanError
from .frames import Frame, instants, library

if TYPE_CHECKING:
    from ..basics import Array

Ticks: TypeAlias = Any  # an int, a float or a Fraction, which all compare and subtract
Unit: TypeAlias = "str | timedelta | np.timedelta64 | None"

NUMBER, DURATION = "a number", "a duration"
NAIVE, AWARE = "a date or time with no time zone", "a time with a time zone"
_NANOSECONDS: dict[str, Ticks] = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9}
_NANOSECONDS |= {"min": 60 * 10**9, "h": 3600 * 10**9, "D": 86400 * 10**9, "W": 604800 * 10**9}
_NUMPY_UNITS = _NANOSECONDS | {"m": _NANOSECONDS["min"]}
_NUMPY_UNITS |= {name: Fraction(1, 1000**k) for k, name in enumerate(("ps", "fs", "as"), 1)}
_EPOCH = datetime(1970, 1, 1)


def ticks(time: object, name: str) -> tuple[str, Ticks]:
    """What kind of time this is, and its value: in nanoseconds, unless it is a plain number."""
    if type(time) is int or (type(time) is float and math.isfinite(time)):
        return NUMBER, time
    if isinstance(time, (np.datetime64, np.timedelta64)):
        if not np.isnat(time):
            whole, size = counted(time, name)
            return NAIVE if isinstance(time, np.datetime64) else DURATION, int(whole) * size
    elif isinstance(time, (Real, Decimal)) and not isinstance(time, bool):
        if math.isfinite(time):
            if isinstance(time, (Decimal, Fraction)):
                return NUMBER, Fraction(time)
            return NUMBER, int(time) if isinstance(time, Integral) else float(time)
    elif isinstance(time, (date, timedelta)) and time == time:  # pandas' NaT is a datetime
        return _calendar_ticks(time)
    elif (plain := _unboxed(time)) is not None:
        return ticks(plain, name)
    hint = "; parse text first, as pandas.to_datetime does" if isinstance(time, str) else ""
    raise KalmanError(f"{name} must be a finite number, date or duration, but is {time!r}{hint}")


def is_time(label: object) -> bool:
    """Whether it is a date, a period or a duration, or text that starts as an ISO date does."""
    if isinstance(label, str):
        return bool(re.match(r"\d{4}-(0[1-9]|1[0-2])(-\d\d|$)", label))
    is_period = library(label) == "pandas" and hasattr(label, "ordinal")
    return is_period or isinstance(label, (date, timedelta, np.datetime64, np.timedelta64))


def _unboxed(time: Frame) -> object:
    """The start of a period, or what a scalar of Arrow or xarray holds."""
    home = library(time)
    if home == "pyarrow" and hasattr(time, "as_py"):
        return time.as_py()
    if home == "xarray" and not time.ndim:
        return time.to_numpy()[()]
    return time.to_timestamp() if home == "pandas" and hasattr(time, "ordinal") else None


def counted(
    times: Array | np.datetime64 | np.timedelta64, name: str
) -> tuple[Array | np.int64, Ticks]:
    """numpy's times as whole numbers, and the nanoseconds in one of those."""
    unit, count = np.datetime_data(times.dtype)
    if unit in "YM" and times.dtype.kind == "M":
        return counted(times.astype("datetime64[D]"), name)
    if unit not in _NUMPY_UNITS:
        raise KalmanError(f"{name} is a {times.dtype}, whose unit has no fixed length")
    return times.astype(np.int64), count * _NUMPY_UNITS[unit]


def _calendar_ticks(time: Any) -> tuple[str, Ticks]:
    kind = DURATION if isinstance(time, timedelta) else NAIVE
    if isinstance(time, datetime) and time.utcoffset() is not None:
        kind = AWARE
    if hasattr(time, "to_numpy"):  # pandas keeps nanoseconds
        return kind, ticks(time.to_numpy(), "")[1]
    if kind == AWARE:  # Python subtracts two times of one zone as if its clocks never changed
        time = time - _EPOCH.replace(tzinfo=timezone.utc)
    elif kind == NAIVE:
        time = time - (_EPOCH if isinstance(time, datetime) else _EPOCH.date())
    return kind, time // timedelta(microseconds=1) * 1000


def unit_size(unit: Unit, kind: str) -> Ticks:
    """The ticks in one unit of dt."""
    if unit is None:
        return 1 if kind == NUMBER else _NANOSECONDS["s"]
    if kind == NUMBER:
        raise KalmanError(f"unit is {unit!r}, but the times are plain numbers, in their own unit")
    if isinstance(unit, str) and unit in _NANOSECONDS:
        return _NANOSECONDS[unit]
    if isinstance(unit, (timedelta, np.timedelta64)) and ticks(unit, "unit")[1] > 0:
        return ticks(unit, "unit")[1]
    known = ", ".join(_NANOSECONDS)
    raise KalmanError(f"unit is {unit!r}, but must be a positive duration or one of {known}")


class Clock:
    """Reads times that must all be of one kind."""

    def __init__(self) -> None:
        self.kind = ""

    def read(self, time: object, name: str) -> Ticks:
        kind, value = ticks(time, name)
        self.kind = self.kind or kind
        if kind != self.kind:
            raise KalmanError(f"{name} is {time!r}, {kind}, but the first time was {self.kind}")
        return value


class Timeline:
    """A whole column of times, as an array of `ticks` that sorts as they do."""

    def __init__(self, times: Frame, name: str) -> None:
        array = instants(times)
        self._kind, self._size = NUMBER, 1
        if type(array) is np.ndarray and array.dtype.kind in "iufMm" and np.isfinite(array).all():
            if array.dtype.kind in "Mm":
                self._kind, (array, self._size) = DURATION, counted(array, name)
        else:
            clock = Clock()
            read = [clock.read(time, f"time {k} of {name}") for k, time in enumerate(array)]
            self._kind, array = clock.kind, np.array(read, object)
        self.ticks: Array = array

    def steps(self, unit: Unit, order: Array | slice = slice(None)) -> Array:
        """The time from each row to the next, if they stand in that `order`."""
        ticks = self.ticks[order]
        # Whole numbers subtract exactly, and as unsigned ones they cannot overflow.
        exact = {"f": float, "O": object}.get(ticks.dtype.kind, np.uint64)
        steps: Array = np.diff(ticks.astype(exact)).astype(float)
        return steps * float(self._size) / float(unit_size(unit, self._kind))

"""Timestamps of every kind as numbers that compare and subtract exactly."""

from __future__ import annotations

import math
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..errors import KalmanError

NUMBER, DURATION = "a number", "a duration"
NAIVE, AWARE = "a date or time with no time zone", "a time with a time zone"
_NANOSECONDS: dict[str, Any] = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9}
_NANOSECONDS |= {"min": 60 * 10**9, "h": 3600 * 10**9, "D": 86400 * 10**9, "W": 604800 * 10**9}
_NUMPY_UNITS = _NANOSECONDS | {"m": _NANOSECONDS["min"]}
_NUMPY_UNITS |= {name: Fraction(1, 1000**k) for k, name in enumerate(("ps", "fs", "as"), 1)}
_EPOCH = datetime(1970, 1, 1)


def ticks(time: Any, name: str) -> tuple[str, Any]:
    """What kind of time this is, and its value: in nanoseconds, unless it is a plain number."""
    if isinstance(time, (np.datetime64, np.timedelta64)):
        if not np.isnat(time):
            whole, size = counted(time, name)
            return NAIVE if isinstance(time, np.datetime64) else DURATION, int(whole) * size
    elif isinstance(time, (Real, Decimal)) and not isinstance(time, bool):
        if math.isfinite(time):
            exact = isinstance(time, (Decimal, Fraction))
            kind: Any = int if isinstance(time, Integral) else Fraction if exact else float
            return NUMBER, kind(time)
    elif isinstance(time, (date, timedelta)) and time == time:  # pandas' NaT is a datetime
        return _calendar_ticks(time)
    hint = "; parse text first, as pandas.to_datetime does" if isinstance(time, str) else ""
    raise KalmanError(f"{name} must be a finite number, date or duration, but is {time!r}{hint}")


def counted(times: Any, name: str) -> tuple[Any, Any]:
    """numpy's times as whole numbers, and the nanoseconds in one of those."""
    unit, count = np.datetime_data(times.dtype)
    if unit in "YM" and times.dtype.kind == "M":
        return counted(times.astype("datetime64[D]"), name)
    if unit not in _NUMPY_UNITS:
        raise KalmanError(f"{name} is a {times.dtype}, whose unit has no fixed length")
    return times.astype(np.int64), count * _NUMPY_UNITS[unit]


def _calendar_ticks(time: Any) -> tuple[str, Any]:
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


def unit_size(unit: Any, kind: str) -> Any:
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

    def read(self, time: Any, name: str) -> Any:
        kind, value = ticks(time, name)
        self.kind = self.kind or kind
        if kind != self.kind:
            raise KalmanError(f"{name} is {time!r}, {kind}, but the first time was {self.kind}")
        return value

"""From timestamps to time steps, and from several streams to one in time order.

A timed stream is an iterable of `(time, packet)`, or a pandas object with times for its index.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from toolz import merge_sorted

from .._arrays import checks
from .._arrays.desktop.clock import DURATION, NUMBER, Clock, counted, unit_size
from .._arrays.errors import KalmanError
from .packets import snapshot
from .streams import rows


class _Timed(NamedTuple):
    """Sorts by time, then by place in the stream."""

    ticks: Any
    place: int
    time: Any
    packet: Any


def intervals(times: Iterable[Any], *, start: Any = None, unit: Any = None) -> NDArray[np.float64]:
    """The time step before each of T timestamps, (T,).

    `start` is when the prior holds; by default that is the first time, so the first step is 0.
    Times are numbers, or the dates, times and durations of Python, numpy, pandas or polars. For
    those, `unit` is "s" (the default), "ns", "us", "ms", "min", "h", "D", "W" or a duration.
    Equal times are fine, and time running backwards is an error.

    >>> intervals([10, 11, 11, 13.5])
    array([0. , 1. , 0. , 2.5])
    >>> intervals(np.array(["2024-02", "2024-03"], "datetime64"), unit="D")
    array([ 0., 29.])

    See also: `with_intervals`, for streams.
    """
    if not isinstance(times, Iterable) or getattr(times, "ndim", 1) != 1:
        came = f"has shape {times.shape}" if hasattr(times, "shape") else f"is {times!r}"
        raise KalmanError(f"times must be one column of timestamps, but {came}")
    if not hasattr(times, "dtype"):
        times = rows(times)
    elif (steps := _at_once(times, start, unit)) is not None:
        return steps
    pairs = ((time, None) for time in times)
    return np.array([dt for dt, _ in with_intervals(pairs, start=start, unit=unit)], float)


def with_intervals(
    stream: Iterable[Any], *, start: Any = None, unit: Any = None
) -> Iterator[tuple[float, Any]]:
    """`(dt, packet)` for each `(time, packet)`, lazily: the packets that `varying` takes.

    `start` and `unit` are those of `intervals`.

    >>> list(with_intervals([(10, "a"), (12, "b")], start=9))
    [(1.0, 'a'), (2.0, 'b')]
    """
    clock = Clock()
    before = None if start is None else clock.read(start, "start")
    first = None if start is None else _Timed(before, -1, start, None)
    for item in _forwards(_read(stream, clock, "the stream"), "the stream", first):
        if not item.place:
            size, before = unit_size(unit, clock.kind), item.ticks if start is None else before
        yield float((item.ticks - before) / size), item.packet
        before = item.ticks


def merge_by_time(**streams: Iterable[Any]) -> Iterator[tuple[Any, tuple[str, Any]]]:
    """One stream of `(time, (name, packet))` from named streams of `(time, packet)`, lazily.

    Each must be in time order, and is read one packet ahead. Equal times come in the order of
    the arguments.

    >>> list(merge_by_time(gps=[(0, [3, 4]), (2, [5, 6])], speed=[(1, 7)]))
    [(0, ('gps', [3, 4])), (1, ('speed', 7)), (2, ('gps', [5, 6]))]

    See also: `in_order`, `with_intervals`.
    """
    clock = Clock()

    def named(name: str, stream: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
        for item in _forwards(_read(stream, clock, name), name):
            yield item.ticks, (item.time, (name, snapshot(item.packet)))

    merged = merge_sorted(*map(named, streams, streams.values()), key=itemgetter(0))
    return map(itemgetter(1), merged)


def in_order(
    stream: Iterable[Any], *, buffer: int, on_late: Callable[[Any, Any], object] | None = None
) -> Iterator[tuple[Any, Any]]:
    """A stream of `(time, packet)` in time order, by holding back up to `buffer` packets.

    A packet is too late if a later one has been passed on already. Then `on_late(time, packet)`
    is called and the stream goes on. Without `on_late`, what is held comes out, and then an
    error whose `late` is that pair.

    >>> list(in_order([(2, "b"), (1, "a"), (3, "c"), (0, "z")], buffer=1, on_late=print))
    0 z
    [(1, 'a'), (2, 'b'), (3, 'c')]
    """
    buffer = checks.positive_count(buffer, "buffer")
    report = _too_late if on_late is None else checks.function(on_late, "on_late")
    items = _reordered(_read(stream, Clock(), "the stream"), buffer, report)
    return ((item.time, item.packet) for item in items)


def _read(stream: Any, clock: Clock, name: str) -> Iterator[_Timed]:
    if hasattr(stream, "iloc") and stream.index.dtype.kind in "Mm":
        stream = zip(stream.index, rows(stream), strict=True)
    elif hasattr(stream, "to_numpy") or not isinstance(stream, Iterable):
        raise KalmanError(
            f"{name} must give (time, packet) pairs or have times for its index, but is a "
            f"{type(stream).__name__}; pair two columns with columns(times, readings)"
        )
    for place, pair in enumerate(rows(stream)):
        time, packet = checks.fields(pair, "(time, packet)", f"item {place} of {name}")
        yield _Timed(clock.read(time, f"time {place} of {name}"), place, time, packet)


def _forwards(items: Iterable[_Timed], name: str, last: _Timed | None = None) -> Iterator[_Timed]:
    for item in items:
        if last is not None and item.ticks < last.ticks:
            raise KalmanError(
                f"time runs backwards: time {item.place} of {name} is {item.time}, which is before "
                f"{'the start, ' * (last.place < 0)}{last.time}. Sort the times, or use in_order"
            )
        yield (last := item)


def _at_once(times: Any, start: Any, unit: Any) -> NDArray[np.float64] | None:
    """`intervals` of an array; None unless all is well, so that a fault is found in one place."""
    # With a time zone, pandas gives objects unless it is asked for UTC.
    array: Any = times.to_numpy(times.dtype.base) if hasattr(times.dtype, "tz") else rows(times)
    if type(array) is not np.ndarray or array.dtype.kind not in "iufMm" or not len(array):
        return None
    if not (np.isfinite(array).all() and (array[1:] >= array[:-1]).all()):
        return None
    first = next(with_intervals([(next(iter(times)), None)], start=start, unit=unit))[0]
    is_number = array.dtype.kind in "iuf"
    whole, size = (array, 1) if is_number else counted(array, "times")
    # Whole numbers subtract exactly, and as unsigned ones they cannot overflow.
    steps = np.diff(whole.astype(float if array.dtype.kind == "f" else np.uint64))
    scaled = steps * float(size) / float(unit_size(unit, NUMBER if is_number else DURATION))
    return np.concatenate([[first], scaled])


def _too_late(time: Any, packet: Any) -> None:
    error = KalmanError(
        f"the packet of time {time} came too late to be put in order: "
        "give in_order a larger buffer, or on_late"
    )
    error.late = time, packet  # type: ignore[attr-defined]
    raise error


def _reordered(
    items: Iterable[_Timed], buffer: int, report: Callable[[Any, Any], object]
) -> Iterator[_Timed]:
    held: list[_Timed] = []
    last = None
    try:
        for item in items:
            item = item._replace(packet=snapshot(item.packet))
            if last is not None and item.ticks < last.ticks:
                report(item.time, item.packet)
            elif len(held) < buffer:
                heapq.heappush(held, item)
            else:
                yield (last := heapq.heappushpop(held, item))
    except Exception:
        yield from sorted(held)  # what was held back is not lost
        raise
    yield from sorted(held)

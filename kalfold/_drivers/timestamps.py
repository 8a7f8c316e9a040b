"""From timestamps to time steps, and from several streams to one in time order.

A timed stream is an iterable of `(time, packet)`, or a pandas or xarray object labelled by times.
"""

from __future__ import annotations

import heapq
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable, Iterator
from itertools import repeat
from typing import Any, TypeAlias, overload

import numpy as np
from numpy.typing import NDArray

from .._arrays import checks
from .._arrays.desktop.clock import NUMBER, Clock, Ticks, Timeline, Unit, ticks, unit_size
from .._arrays.desktop.frames import Frame, is_table, labels, library
from .._arrays.errors import KalmanError
from .._arrays.options import checked_count, checked_function
from .._arrays.snapshot import snapshot
from .failures import attach, hold
from .packets import rows
from .sources.limits import drained

Pair: TypeAlias = tuple[Any, Any]  # a time and a packet, of whatever types they came in
_Waiting: TypeAlias = list[tuple[Ticks, int, Pair]]  # a heap, whose second entries break ties
_STREAM = "the stream"


def intervals(
    times: Iterable[object], *, start: object = None, unit: Unit = None
) -> NDArray[np.float64]:
    """The time step before each of T timestamps, (T,).

    `start` is when the prior holds; by default that is the first time, so the first step is 0.
    Times are numbers, or the dates, times, periods and durations of Python, numpy, pandas, polars,
    Arrow or xarray. For those, `unit` is "s" (the default), "ns", "us", "ms", "min", "h", "D", "W"
    or a duration. Equal times are fine, and time running backwards is an error.

    >>> intervals([10, 11, 11, 13.5])
    array([0. , 1. , 0. , 2.5])
    >>> intervals(np.array(["2024-02", "2024-03"], "datetime64"), unit="D")
    array([ 0., 29.])

    See also: `with_intervals`, for streams.
    """
    if not isinstance(times, Iterable) or getattr(times, "ndim", 1) != 1 or is_table(times):
        came = f"has shape {times.shape}" if hasattr(times, "shape") else f"is {times!r}"
        raise KalmanError(f"times must be one column of timestamps, but {came}")
    if library(times) or isinstance(times, np.ndarray):
        line = Timeline(times, "times")
        if len(line.ticks) and (line.ticks[1:] >= line.ticks[:-1]).all():
            opening = intervals([next(iter(times))], start=start, unit=unit)
            return np.concatenate([opening, line.steps(unit)])
    timed = with_intervals(zip(drained(rows(times)), repeat(None)), start=start, unit=unit)
    return np.array([dt for dt, _ in timed], float)


@overload
def with_intervals(
    stream: Iterable[object], *, start: object = None, unit: Unit = None
) -> Iterator[tuple[float, Any]]: ...
@overload
def with_intervals(
    stream: AsyncIterable[object], *, start: object = None, unit: Unit = None
) -> AsyncIterator[tuple[float, Any]]: ...
def with_intervals(
    stream: Iterable[object] | AsyncIterable[object], *, start: object = None, unit: Unit = None
) -> Iterator[Pair] | AsyncIterator[Pair]:
    """`(dt, packet)` for each `(time, packet)`, lazily: the packets that `varying` takes.

    `start` and `unit` are those of `intervals`. An asynchronous stream gives an asynchronous one.

    >>> list(with_intervals([(10, "a"), (12, "b")], start=9))
    [(1.0, 'a'), (2.0, 'b')]
    """
    reader, size = _Reader(_STREAM, Clock(), start), None

    def take(pair: object) -> list[Pair]:
        nonlocal size
        before, (time, packet) = reader.ticks, reader.fields(pair)
        now = reader.forwards(time)
        size = size or unit_size(unit, reader.clock.kind)
        return [(0.0 if before is None else float((now - before) / size), packet)]

    return _operated(stream, take, [])


def merge_by_time(**streams: Iterable[object]) -> Iterator[tuple[Any, tuple[str, Any]]]:
    """One stream of `(time, (name, packet))` from named streams of `(time, packet)`, lazily.

    Each must be in time order, and is read one packet ahead. Equal times come in the order of
    the arguments. If a stream raises, the error's `held` has the packets that were read ahead.

    >>> list(merge_by_time(gps=[(0, [3, 4]), (2, [5, 6])], speed=[(1, 7)]))
    [(0, ('gps', [3, 4])), (1, ('speed', 7)), (2, ('gps', [5, 6]))]

    See also: `in_order`, `with_intervals`.
    """
    clock = Clock()
    return _merged([(_Reader(name, clock), iter(_pairs(s, name))) for name, s in streams.items()])


@overload
def in_order(
    stream: Iterable[object], *, buffer: int, on_late: Callable[[Any, Any], object] | None = None
) -> Iterator[Pair]: ...
@overload
def in_order(
    stream: AsyncIterable[object],
    *,
    buffer: int,
    on_late: Callable[[Any, Any], object] | None = None,
) -> AsyncIterator[Pair]: ...
def in_order(
    stream: Iterable[object] | AsyncIterable[object],
    *,
    buffer: int,
    on_late: Callable[[Any, Any], object] | None = None,
) -> Iterator[Pair] | AsyncIterator[Pair]:
    """A stream of `(time, packet)` in time order, by holding back up to `buffer` packets.

    A packet is too late if a later one has been passed on already. Then `on_late(time, packet)`
    is called and the stream goes on. Without `on_late`, what is held comes out, and then an
    error whose `late` is that pair. An asynchronous stream gives an asynchronous one.

    >>> list(in_order([(2, "b"), (1, "a"), (3, "c"), (0, "z")], buffer=1, on_late=print))
    0 z
    [(1, 'a'), (2, 'b'), (3, 'c')]
    """
    buffer = checked_count(buffer, "buffer")
    report = _too_late if on_late is None else checked_function(on_late, "on_late")
    reader, passed = _Reader(_STREAM, Clock()), None
    waiting: _Waiting = []

    def take(pair: object) -> list[Pair]:
        nonlocal passed
        time, packet = reader.fields(pair)
        item = reader.read(time), reader.place, (time, snapshot(packet))
        if passed is not None and item[0] < passed:
            report(*item[2])
        elif len(waiting) < buffer:
            heapq.heappush(waiting, item)
        else:
            passed, _, earliest = heapq.heappushpop(waiting, item)
            return [earliest]
        return []

    return _operated(stream, take, waiting)


def _too_late(time: object, packet: object) -> None:
    error = KalmanError(
        f"the packet of time {time} came too late to be put in order: "
        "give in_order a larger buffer, or on_late"
    )
    attach(error, late=(time, packet))
    raise error


class _Reader:
    """Reads the times of one stream, and names the place of a fault."""

    def __init__(self, name: str, clock: Clock, start: object = None) -> None:
        self.name, self.clock, self.place, self._time = name, clock, -1, start
        self.ticks: Ticks = None if start is None else clock.read(start, "start")

    def fields(self, pair: object) -> tuple[object, ...]:
        self.place += 1
        if type(pair) is tuple and len(pair) == 2:
            return pair
        return checks.fields(pair, "(time, packet)", f"item {self.place} of {self.name}")

    def read(self, time: object) -> Ticks:
        return self.clock.read(time, f"time {self.place} of {self.name}")

    def forwards(self, time: object) -> Ticks:
        now = self.read(time)
        if self.ticks is not None and now < self.ticks:
            raise KalmanError(
                f"time runs backwards: time {self.place} of {self.name} is {time}, which is before "
                f"{'the start, ' * (not self.place)}{self._time}. Sort the times, or use in_order"
            )
        self.ticks, self._time = now, time
        return now


def _pairs(stream: Frame, name: str) -> Iterable[object]:
    index = labels(stream)
    if index is not None and _holds_times(index):
        return zip(index, rows(stream), strict=True)
    if isinstance(stream, AsyncIterable) and not isinstance(stream, Iterable):
        raise KalmanError(
            f"{name} is asynchronous: put the sensors' (time, (name, packet)) on one queue, and "
            "give that to in_order"
        )
    if library(stream) or not isinstance(stream, Iterable):
        raise KalmanError(
            f"{name} must give (time, packet) pairs or have times for its index, but is a "
            f"{type(stream).__name__}; pair two columns with columns(times, readings)"
        )
    return rows(stream)


def _holds_times(index: Frame) -> bool:
    """Numbers may be mere row labels, so they do not count."""
    try:
        return index.dtype.kind in "Mm" or not len(index) or ticks(index[0], "")[0] != NUMBER
    except KalmanError:
        return False


def _emptied(waiting: _Waiting) -> Iterator[Pair]:
    while waiting:
        yield heapq.heappop(waiting)[2]


def _operated(
    stream: Iterable[object] | AsyncIterable[object],
    take: Callable[[object], list[Pair]],
    waiting: _Waiting,
) -> Iterator[Pair] | AsyncIterator[Pair]:
    """What `take` lets through of each pair, and at the end what is still `waiting`."""

    def taken(pair: object) -> list[Pair]:
        try:
            return take(pair)
        except Exception as error:
            hold(error, [pair])
            raise

    def last(error: BaseException) -> Iterator[Pair]:
        """Ctrl-C and cancellation must not wait for the consumer, so they carry what is left."""
        hold(error, () if isinstance(error, Exception) else _emptied(waiting))
        return _emptied(waiting)

    def plainly(pairs: Iterable[object]) -> Iterator[Pair]:
        try:
            for pair in pairs:
                yield from taken(pair)
        except BaseException as error:
            yield from last(error)
            raise
        yield from _emptied(waiting)

    async def asynchronously(pairs: AsyncIterable[object]) -> AsyncIterator[Pair]:
        try:
            async for pair in pairs:
                for result in taken(pair):
                    yield result
        except BaseException as error:
            for result in last(error):
                yield result
            raise
        for result in _emptied(waiting):
            yield result

    if isinstance(stream, AsyncIterable) and not isinstance(stream, Iterable):
        return asynchronously(stream)
    return plainly(_pairs(stream, _STREAM))


def _merged(sources: list[tuple[_Reader, Iterator[object]]]) -> Iterator[Pair]:
    heads: _Waiting = []

    def read_ahead(rank: int) -> None:
        reader, source = sources[rank]
        for pair in source:
            time, packet = reader.fields(pair)
            named = time, (reader.name, snapshot(packet))
            try:
                return heapq.heappush(heads, (reader.forwards(time), rank, named))
            except KalmanError as error:
                hold(error, [named])
                raise
        return None

    try:
        for rank in range(len(sources)):
            read_ahead(rank)
        while heads:
            _, rank, named = heapq.heappop(heads)
            yield named
            read_ahead(rank)
    except BaseException as error:
        hold(error, _emptied(heads))
        raise

"""How much a driver keeps before it takes its source for an endless one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import count, cycle
from operator import length_hint
from sys import getsizeof, maxsize
from types import SimpleNamespace
from typing import Any, Protocol

from ..._arrays.desktop.table import Table
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_count
from ..._arrays.snapshot import snapshot
from ..failures import hold
from ..packets import is_at_hand, rows
from .tables import MOST_PACKETS, Source

MOST_BYTES = 1 << 30
_LAZY = "use estimates or fixed_lag, which keep nothing, or fold, for the last state"


class Store(Protocol):
    @property
    def size(self) -> int:
        """In bytes, roughly."""


def require_count(count: int, limit: int | None, name: str, instead: str) -> None:
    """Refuse at once a number of packets that is beyond the limit."""
    if count > (most := most_packets(limit)):
        raise KalmanError(
            f"{name} is {count}, which is beyond the limit of {most} packets: {instead}; or pass "
            "a higher limit"
        )


def most_packets(limit: int | None) -> int:
    return MOST_PACKETS if limit is None else checked_count(limit, "limit")


def limited(source: Source, limit: int | None, store: Store | None = None) -> Source:
    """The source, ending in an error if it goes on beyond `limit` packets.

    By default that is `MOST_PACKETS`, or sooner if the store has `MOST_BYTES` and no end is in
    sight. What is in memory already has no limit.
    """
    most = most_packets(limit)
    if isinstance(source, Table) or (is_at_hand(source) and not isinstance(source, range)):
        return source
    if isinstance(source, (count, cycle)) or (isinstance(source, range) and source[maxsize:]):
        raise KalmanError(f"packets must come to an end; for an endless source, {_LAZY}")
    require_count(hint := length_hint(source), limit, "the length of packets", _LAZY)
    return _Limited(source, most, None if hint or limit is not None else store)


class _Limited:
    def __init__(self, source: Iterable[object], most: int, store: Store | None) -> None:
        self._source, self._most, self._store = source, most, store

    def __length_hint__(self) -> int:
        return length_hint(self._source)

    def __iter__(self) -> Iterator[object]:
        most, store = self._most, self._store
        for place, packet in enumerate(self._source):
            try:
                if place == most:
                    raise _beyond(f"{most} packets")
                if store is not None and store.size > MOST_BYTES:
                    raise _beyond(f"{MOST_BYTES >> 20} MiB of results")
            except BaseException as error:
                hold(error, [packet])
                raise
            yield packet


def _beyond(limit: str) -> KalmanError:
    return KalmanError(
        f"the source goes on beyond the limit of {limit}. If it is endless, {_LAZY}; "
        "if it is only long, give it as a list, or pass scan or smooth a higher limit"
    )


def drained(source: Iterable[object], limit: int | None = None) -> list[Any]:
    """All of a source, as a list. Whatever stops it, the error holds what had been read."""
    if is_at_hand(source) and not isinstance(source, range):
        return list(source)
    read, packets = SimpleNamespace(size=0), []
    try:
        for packet in map(snapshot, rows(limited(source, limit, read))):
            packets.append(packet)
            read.size += _size(packet)
    except BaseException as error:
        hold(error, packets)
        raise
    return packets


def _size(packet: object) -> int:
    return getsizeof(packet) + (sum(map(_size, packet)) if isinstance(packet, (tuple, list)) else 0)

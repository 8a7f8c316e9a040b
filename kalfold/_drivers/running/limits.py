"""How much a driver records before it takes its source for an endless one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sized
from itertools import count, cycle
from operator import length_hint

from ..._arrays import checks
from ..._arrays.errors import KalmanError
from ..._engine.running.table import Table
from ..packets import hold
from ..sources.tables import MOST_PACKETS, Source
from .sinks import Sink

MOST_BYTES = 1 << 30
_LAZY = "use estimates or fixed_lag, which keep nothing, or fold, for the last state"


def require_count(count: int, limit: int | None, name: str, instead: str) -> None:
    """Refuse at once a number of packets that is beyond the limit."""
    if count > (most := _most(limit)):
        raise KalmanError(
            f"{name} is {count}, which is beyond the limit of {most} packets: {instead}; or pass "
            "a higher limit"
        )


def limited(source: Source, limit: int | None, sink: Sink | None = None) -> Source:
    """The source, ending in an error if it goes on beyond `limit` packets.

    By default that is `MOST_PACKETS`, or sooner if the sink has `MOST_BYTES` and no end is in
    sight. What is in memory already has no limit.
    """
    most = _most(limit)
    if isinstance(source, (Table, Sized)) and not isinstance(source, range):
        return source
    if isinstance(source, (count, cycle)):
        raise KalmanError(f"packets must come to an end; for an endless source, {_LAZY}")
    require_count(hint := length_hint(source), limit, "the length of packets", _LAZY)
    return _Limited(source, most, None if hint or limit is not None else sink)


def _most(limit: int | None) -> int:
    return MOST_PACKETS if limit is None else checks.positive_count(limit, "limit")


class _Limited:
    def __init__(self, source: Iterable[object], most: int, sink: Sink | None) -> None:
        self._source, self._most, self._sink = source, most, sink or Sink()

    def __length_hint__(self) -> int:
        return length_hint(self._source)

    def __iter__(self) -> Iterator[object]:
        most, sink = self._most, self._sink
        for place, packet in enumerate(self._source):
            if place == most or sink.size > MOST_BYTES:
                limit = f"{most} packets" if place == most else f"{MOST_BYTES >> 20} MiB of results"
                error = KalmanError(
                    f"the source goes on beyond the limit of {limit}. If it is endless, {_LAZY}; "
                    "if it is only long, pass limit, the most packets that it may have"
                )
                hold(error, [packet])
                raise error
            yield packet

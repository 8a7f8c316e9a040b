"""The lazy driver for asynchronous sources."""

from __future__ import annotations

from collections.abc import AsyncIterable, AsyncIterator
from typing import TypeVar

from .._arrays.errors import KalmanError
from .._engine import Accumulator, Engine
from .failures import hold
from .pushing import Pusher, pusher

S = TypeVar("S")


def aestimates(
    step: Accumulator[S],
    packets: AsyncIterable[object],
    prior: object,
    *,
    engine: Engine | None = None,
) -> AsyncIterator[S]:
    """`estimates` over an asynchronous source: one state for each packet, as it arrives.

    >>> import asyncio
    >>> from kalfold import kalman_static
    >>> async def sensor():
    ...     yield 1, 2
    >>> async def means():
    ...     return [float(x) async for x, P in aestimates(kalman_static(1), sensor(), (0, 1))]
    >>> asyncio.run(means())
    [1.0]
    """
    if not isinstance(packets, AsyncIterable):
        raise KalmanError(
            f"packets must be an asynchronous source, but is a {type(packets).__name__}: "
            "use estimates"
        )
    return _over(pusher(step, prior, engine=engine), packets)


async def _over(push: Pusher[S], packets: AsyncIterable[object]) -> AsyncIterator[S]:
    try:
        async for packet in packets:
            try:
                state = push._take(packet)
            except BaseException as error:
                hold(error, [packet])
                raise
            yield state
    except BaseException as error:
        push._blame(error)
        raise

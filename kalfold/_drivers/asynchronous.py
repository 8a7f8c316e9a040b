"""The lazy driver for asynchronous sources."""

from __future__ import annotations

from collections.abc import AsyncIterable, AsyncIterator, Callable
from typing import Any

from .streams import Pusher


def aestimates(
    step: Callable[[Any, Any], Any], packets: AsyncIterable[Any], prior: Any
) -> AsyncIterator[Any]:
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
    push = Pusher(step, prior)
    return (push(packet) async for packet in packets)

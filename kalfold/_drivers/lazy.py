"""The lazy driver, which takes one packet at a time. It runs on a board too."""

from .._arrays import DESKTOP, const
from .._filters.filter import may_keep_packets
from .packets import is_at_hand, rows

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from typing import TypeVar

    from .._engine import Accumulator, Engine

    S = TypeVar("S")


def estimates(
    step: "Accumulator[S]",
    packets: "Iterable[object]",
    prior: object,
    *,
    engine: "Engine | None" = None,
) -> "Iterator[S]":
    """The state after each packet, lazily: nothing is read ahead, so the source may be endless.

    >>> from kalfold import kalman_static
    >>> for x, P in estimates(kalman_static(1), [(1, 2), (1, 4)], (0, 1)):
    ...     print(x)
    1.0
    2.0

    See also: `aestimates`, `updates`, `fixed_lag`, `scan`.
    """
    source = rows(packets)
    if TYPE_CHECKING or DESKTOP:
        from .sources import checked_labels

        checked_labels(step, packets, prior)
        if engine is not None:
            from .engines import on_engine

            step = on_engine(step, engine)
    is_theirs = source is packets and is_at_hand(source)  # a frame's rows are read-only
    if not may_keep_packets(step) or is_theirs:
        return running(step, source, prior)
    from .._arrays.snapshot import snapshot

    return running(lambda state, packet: step(state, snapshot(packet)), source, prior)


def running(step: "Accumulator[S]", packets: "Iterable[object]", state: object) -> "Iterator[S]":
    held: tuple[object, ...]
    count, held = 0, ()
    try:
        for packet in packets:
            held = (packet,)
            state = after = step(state, packet)
            count, held = count + 1, ()  # no call here, at which Ctrl-C could come
            yield after
    except GeneratorExit:
        raise
    except BaseException as error:
        from .failures import hold, locate

        hold(error, held)
        locate(error, count, state)
        raise

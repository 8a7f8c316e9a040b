"""The lazy driver, which takes one packet at a time. It runs on a board too."""

from .._arrays import const
from .._arrays.errors import KalmanError
from .._filters.seam import Filter, unwrapped
from .packets import is_at_hand, rows, snapshot

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from typing import Any, TypeVar

    from .._engine.running.dispatch import Accumulator

    S = TypeVar("S")


def require_step(step: object) -> object:
    """The accumulator that does the work, which for `compiled(step)` is the one inside."""
    if not callable(step):
        raise KalmanError("step must be an accumulator, but is %r" % (step,))
    return unwrapped(step)


def may_keep_packets(step: object) -> bool:
    """Whether a step may be the user's own, which can leave a packet's arrays in its state."""
    step = unwrapped(step)
    return not isinstance(step, Filter) or step._open


def estimates(step: "Accumulator[S]", packets: "Iterable[object]", prior: object) -> "Iterator[S]":
    """The state after each packet, lazily: nothing is read ahead, so the source may be endless.

    >>> from kalfold import kalman_static
    >>> for x, P in estimates(kalman_static(1), [(1, 2), (1, 4)], (0, 1)):
    ...     print(x)
    1.0
    2.0

    See also: `aestimates`, `updates`, `fixed_lag`, `scan`.
    """
    source = rows(packets)
    is_theirs = source is packets and is_at_hand(source)  # a frame's rows are read-only
    require_step(step)
    return running(step, source, prior, may_keep_packets(step) and not is_theirs)


def running(
    step: "Accumulator[S]", packets: "Iterable[object]", state: "Any", copies: bool
) -> "Iterator[S]":
    count, held = 0, []
    try:
        for packet in packets:
            held.append(packet)
            state = step(state, snapshot(packet) if copies else packet)
            count += 1
            held.clear()
            yield state
    except GeneratorExit:
        raise
    except BaseException as error:
        from .failures import hold, locate

        hold(error, held)
        locate(error, count, state)
        raise

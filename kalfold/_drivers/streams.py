"""Drivers that take one packet at a time. They run on a board too."""

from .._accumulators.filter import Filter, unwrapped
from ..core.errors import KalmanError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator
    from typing import Any

_FRAME_MARKS = ("to_numpy", "__dask_graph__", "collect_schema", "num_rows")


def locate(error: BaseException, index: int, state: object) -> None:
    """Note on an error which packet raised it, and the state from which the run can go on."""
    if isinstance(error, KalmanError):
        # MicroPython can neither assign to args nor look up error.__init__.
        super(KalmanError, error).__init__("packet %d: %s" % (index, error))
    try:
        error.index, error.state = index, state  # type: ignore[attr-defined]
    except AttributeError:  # MicroPython's own exceptions take no attributes
        return


def snapshot(packet: "Any") -> "Any":
    """The packet with its arrays and lists copied, in case its source fills them again."""
    kind = type(packet)
    if kind in (list, tuple):
        return kind([snapshot(field) for field in packet])
    if isinstance(packet, tuple) and hasattr(kind, "_make"):
        return kind._make([snapshot(field) for field in packet])
    if kind is dict:
        return {name: snapshot(field) for name, field in packet.items()}
    if hasattr(packet, "shape") and hasattr(packet, "copy"):
        return packet.copy()
    return packet[:] if kind.__name__ in ("array", "bytearray") else packet


def rows(packets: "Any") -> "Iterable[Any]":
    """The packets to iterate over. Those of a data frame are its rows, never its labels."""
    if (
        packets is None
        or isinstance(packets, (dict, set, frozenset, str, int, float))
        or getattr(packets, "ndim", None) == 0
    ):
        kind = type(packets).__name__
        raise KalmanError("packets must be a sequence or stream in time order, but is a " + kind)
    source: Iterable[Any] = packets
    if any(hasattr(packets, mark) for mark in _FRAME_MARKS):
        from .._accumulators.frames import frame_rows

        source = frame_rows(packets, "packets")
    return source


def require_step(step: object) -> None:
    if not callable(step):
        raise KalmanError("step must be an accumulator, but is %r" % (step,))


class Pusher:
    def __init__(self, step: "Callable[[Any, Any], Any]", prior: "Any") -> None:
        require_step(step)
        self.state, self._step, self._count = prior, step, 0
        # A step of the user's own may keep its packet in its state.
        self._copies = not isinstance(unwrapped(step), Filter)

    def __call__(self, packet: "Any") -> "Any":
        self._count += 1
        try:
            self.state = self._step(self.state, snapshot(packet) if self._copies else packet)
        except Exception as error:
            locate(error, self._count - 1, self.state)
            raise
        return self.state


def pusher(step: "Callable[[Any, Any], Any]", prior: "Any") -> Pusher:
    """A callback that folds in each packet that it is given, and returns the new state.

    Its `state` is the latest one. A packet that raises leaves the state as it was. Call it from
    one thread at a time.

    >>> from kalfold import kalman_static
    >>> on_reading = pusher(kalman_static(1), (0, 1))
    >>> print(on_reading((1, 2)).x, on_reading((1, 4)).x, on_reading.state.x)
    1.0 2.0 2.0
    """
    return Pusher(step, prior)


def estimates(
    step: "Callable[[Any, Any], Any]", packets: "Iterable[Any]", prior: "Any"
) -> "Iterator[Any]":
    """The state after each packet, lazily: nothing is read ahead, so the source may be endless.

    >>> from kalfold import kalman_static
    >>> for x, P in estimates(kalman_static(1), [(1, 2), (1, 4)], (0, 1)):
    ...     print(x)
    1.0
    2.0

    See also: `aestimates`, `updates`, `fixed_lag`, `scan`.
    """
    push = Pusher(step, prior)
    return (push(packet) for packet in rows(packets))

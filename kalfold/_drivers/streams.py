"""Drivers that take one packet at a time. They run on a board too."""

from .._arrays.errors import KalmanError
from .._filters.base import Filter, unwrapped
from .packets import locate, rows, snapshot

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator
    from typing import Any


def require_step(step: object) -> None:
    if not callable(step):
        raise KalmanError("step must be an accumulator, but is %r" % (step,))


class Pusher:
    def __init__(self, step: "Callable[[Any, Any], Any]", prior: "Any") -> None:
        require_step(step)
        self.state, self._step, self._count = prior, step, 0
        # A step of the user's own may keep its packet in its state.
        self._copy = None
        if not isinstance(unwrapped(step), Filter):
            self._copy = snapshot

    def __call__(self, packet: "Any") -> "Any":
        self._count += 1
        try:
            self.state = self._step(self.state, self._copy(packet) if self._copy else packet)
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

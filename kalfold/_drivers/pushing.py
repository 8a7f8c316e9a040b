"""The driver for a source that calls back. It runs on a board too."""

from .._arrays import DESKTOP, const
from .._arrays.errors import KalmanError
from .._arrays.snapshot import snapshot
from .._filters.filter import may_keep_packets
from .failures import hold, locate

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any, Generic, TypeVar

    from .._engine import Accumulator, Engine

    S = TypeVar("S")
else:
    S, Generic = None, {None: object}  # a board has no generics

try:
    from _thread import RLock
except ImportError:  # a board: a second caller finds the pusher busy, and is told so

    class RLock:  # type: ignore[no-redef]
        __enter__ = __exit__ = lambda *_: None


class Pusher(Generic[S]):
    """A fold in progress. `state` is the last good one."""

    _busy = False
    _asked: "dict[str, object] | None" = None  # the step as it was given, and its engine

    def __init__(self, step: "Accumulator[S]", prior: "Any", copies: bool) -> None:
        self.state: S = prior
        self._step, self._copy, self._count, self._lock = step, copies, 0, RLock()

    def __call__(self, packet: object) -> "S":
        with self._lock:
            if self._busy:
                raise KalmanError(
                    "this pusher was called while its own step was running, so one of the two "
                    "packets would be lost: queue the packet, and push it afterwards"
                )
            try:
                self._busy = True
                return self._take(packet)
            except BaseException as error:
                hold(error, [packet])
                self._blame(error)
                self._count += 1
                raise
            finally:
                self._busy = False

    def _take(self, packet: object) -> "S":
        """If it raises, the caller holds the packet: Ctrl-C can come before this first line."""
        state = self._step(self.state, snapshot(packet) if self._copy else packet)
        self.state, self._count = state, self._count + 1
        return state

    def _blame(self, error: BaseException) -> None:
        locate(error, self._count, self.state)

    def __reduce__(self) -> "tuple[object, ...]":
        from .._stored.format import stored  # a board has no pickles

        call = stored("pusher", dict(self._asked or {"step": self._step}, prior=self.state))
        return call + ({"_count": self._count},)

    def __setstate__(self, saved: "dict[str, object]") -> None:
        vars(self).update(saved, _lock=RLock())


def pusher(step: "Accumulator[S]", prior: object, *, engine: "Engine | None" = None) -> "Pusher[S]":
    """A callback that folds in each packet that it is given, and returns the new state.

    Its `state` is the latest one. A packet that raises leaves the state as it was. Threads may
    share it: they take turns. A call from inside its own step is an error.

    >>> from kalfold import kalman_static
    >>> on_reading = pusher(kalman_static(1), (0, 1))
    >>> print(on_reading((1, 2)).x, on_reading((1, 4)).x, on_reading.state.x)
    1.0 2.0 2.0
    """
    if engine is None or not DESKTOP:
        return Pusher(step, prior, may_keep_packets(step))
    from .engines import on_engine

    push = pusher(on_engine(step, engine), prior)
    push._asked = {"step": step, "engine": engine}
    return push

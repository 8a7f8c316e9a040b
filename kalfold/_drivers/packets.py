"""What every driver does with a source and its packets. It runs on a board too."""

from .._arrays.errors import KalmanError
from .._arrays.snapshot import snapshot as snapshot

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Any

_FRAME_MARKS = ("to_numpy", "__dask_graph__", "collect_schema", "num_rows")


def rows(packets: "Any") -> "Iterable[Any]":
    """The packets to iterate over. Those of a data frame are its rows, never its labels."""
    if (
        packets is None
        or isinstance(packets, (dict, set, frozenset, str, int, float))
        or getattr(packets, "ndim", None) == 0
    ):
        raise KalmanError(
            "packets must be a sequence or stream in time order, but is a %s"
            % (type(packets).__name__,)
        )
    if hasattr(packets, "__aiter__") and not hasattr(packets, "__iter__"):
        raise KalmanError("packets is asynchronous: use aestimates, or call a pusher with each")
    source: Iterable[Any] = packets
    if any(hasattr(packets, mark) for mark in _FRAME_MARKS):
        from .._arrays.desktop.frames import frame_rows  # a board has no frames

        source = frame_rows(packets, "packets")
    return source


def attach(error: BaseException, **facts: object) -> None:
    """Give an exception of any kind the attributes from which a run can go on."""
    for name in facts:
        try:
            setattr(error, name, facts[name])
        except AttributeError:  # MicroPython's own exceptions take none
            continue


def hold(error: BaseException, packets: "Iterable[object]") -> None:
    """Add to `error.held` the packets that were read, and neither used nor given out."""
    attach(error, held=list(packets) + list(getattr(error, "held", None) or ()))


def name_place(error: BaseException, place: str) -> None:
    """Start the message of one of our errors with where it arose."""
    if isinstance(error, KalmanError):
        # MicroPython can neither assign to args nor look up error.__init__.
        super(KalmanError, error).__init__("%s%s" % (place, error))


def locate(error: BaseException, index: int, state: object) -> None:
    """Note on an error which packet raised it, and the last good state."""
    name_place(error, "packet %d: " % index)
    attach(error, index=index, state=state)
    hold(error, ())

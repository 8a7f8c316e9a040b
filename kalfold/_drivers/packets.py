"""What every driver does with a source and its packets. It runs on a board too."""

from collections import deque

from .._arrays import DESKTOP, const
from .._arrays.errors import KalmanError

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Any

# A board has no frames, and each name that it looks up stays on its heap.
_FRAME_MARKS = ("to_numpy", "__dask_graph__", "collect_schema", "num_rows") if DESKTOP else ()


def rows(packets: "Any") -> "Iterable[object]":
    """The packets to iterate over. Those of a data frame are its rows, never its labels."""
    if _is_text(packets):
        raise KalmanError("packets is text: parse it, or for raw samples pass list(packets)")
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
    source: Iterable[object] = packets
    if any(hasattr(packets, mark) for mark in _FRAME_MARKS):
        from .._arrays.desktop.frames import frame_rows
        from .._arrays.desktop.names import named, names_of

        source = array = frame_rows(packets, "packets")
        if getattr(array, "ndim", 0) > 1:
            source = named(array, names_of(packets))
    return source


def _is_text(packets: object) -> bool:
    """A buffer is how a board holds samples, so it is text only if it spells numbers."""
    if isinstance(packets, (bytearray, memoryview)) and len(packets):
        return not bytes(packets[:64]).strip(b"0123456789.,;+-eE \t\r\n")
    return isinstance(packets, bytes)


def is_at_hand(source: object) -> bool:
    """Whether it lies in memory, so that reading it runs no user's code and refills no buffer."""
    if type(source) in (list, tuple, range, deque) or getattr(source, "_is_at_hand", 0) is True:
        return True
    return any(hasattr(source, mark) for mark in _FRAME_MARKS + ("strides", "typecode"))

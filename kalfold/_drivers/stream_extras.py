"""The rest of `streams`: what a built-in filter never calls while its packets are sound."""

from .._arrays.errors import KalmanError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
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


def unframed(packets: "Any") -> "Iterable[Any]":
    """The rows of a data frame; any other source as it is."""
    source: Iterable[Any] = packets
    if any(hasattr(packets, mark) for mark in _FRAME_MARKS):
        from .._arrays.desktop.frames import frame_rows

        source = frame_rows(packets, "packets")
    return source

"""A copy of a packet that is safe to keep."""

from .basics import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any


def snapshot(packet: "Any") -> "Any":
    """The packet with its arrays and lists copied, in case its source fills them again."""
    kind = type(packet)
    if kind is float or kind is int or kind is str:
        return packet
    if kind is tuple or kind is list:
        return kind([snapshot(field) for field in packet])
    if isinstance(packet, tuple) and hasattr(kind, "_make"):
        return kind._make([snapshot(field) for field in packet])
    if kind is dict:
        return {name: snapshot(field) for name, field in packet.items()}
    if hasattr(packet, "shape") and hasattr(packet, "copy"):
        return packet.copy()
    return packet[:] if kind.__name__ in ("array", "bytearray") else packet

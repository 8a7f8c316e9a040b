"""Frames that follow one another, with their columns in the order of the first."""

from __future__ import annotations

from typing import Any, TypeAlias

from ..._arrays.desktop.frames import is_deferred
from ..._arrays.desktop.names import by_name, names_of
from ..._arrays.desktop.symbolic import Names
from .columns import Columns

Heading: TypeAlias = "Names | list[Heading]"  # a frame's names, or those of each of some columns


def heading(packets: Any) -> Heading:
    """The names of the packets' entries. It is empty if none have any."""
    if isinstance(packets, Columns):
        fields = list(map(heading, packets.fields))
        return fields if any(fields) else ()
    return () if getattr(packets, "ndim", 2) < 2 or is_deferred(packets) else names_of(packets)


def like(packets: Any, first: Heading, what: str = "") -> Any:
    """The packets, with each frame that has just the first's names in their order.

    If `what` says what they are, a frame may have more names, and must not misplace a few.
    """
    if isinstance(packets, Columns) and isinstance(first, list):
        if len(first) != len(packets.fields):
            return packets
        return Columns(tuple(like(*pair, what) for pair in zip(packets.fields, first, strict=True)))
    if isinstance(first, tuple) and isinstance(own := heading(packets), tuple):
        may_match = sorted(own) == sorted(first) or (what and len(own) >= len(first))
        return by_name(packets, first, what or "each frame") if may_match else packets
    return packets

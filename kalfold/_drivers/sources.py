"""Packets laid side by side in columns."""

from __future__ import annotations

from collections.abc import Iterator, Sized
from itertools import repeat
from operator import length_hint
from typing import Any

from ..core.errors import KalmanError
from .streams import rows

_END = object()


def columns(*fields: Any) -> Columns:
    """Like `zip`, but a driver can still see the arrays, and so run its compiled loop over them.

    Time is axis 0 of each field. A field may also be another `columns`, any iterable, None, or
    `itertools.repeat(value)` for a value that every packet shares. Lengths must agree.

    >>> from itertools import repeat
    >>> list(columns(repeat("A"), [2, 4]))
    [('A', 2), ('A', 4)]
    """
    return Columns(fields)


def is_constant(field: Any) -> bool:
    if isinstance(field, Columns):
        return all(map(is_constant, field.fields))
    return field is None or (isinstance(field, repeat) and length_hint(field, -1) < 0)


def constant_value(field: Any) -> Any:
    if isinstance(field, Columns):
        return tuple(map(constant_value, field.fields))
    return None if field is None else next(field)


def index_of(packets: Any) -> Any:
    """The labels of a pandas object's rows, if the packets come from one."""
    if isinstance(packets, Columns):
        found = (index_of(field) for field in reversed(packets.fields))
        return next((index for index in found if index is not None), None)
    return packets.index if hasattr(packets, "iloc") else None


class Columns:
    def __init__(self, fields: tuple[Any, ...]) -> None:
        self.fields, lengths = fields, []
        for place, field in enumerate(fields):
            if isinstance(field, Columns):
                lengths.append(field.length)
            elif getattr(field, "ndim", 1) and isinstance(field, Sized):
                lengths.append(len(field))
            elif field is not None and not isinstance(field, Iterator) and not _iterates(field):
                raise KalmanError(
                    f"column {place} is {field!r}, which has no time axis; for a value that "
                    "every packet shares, pass itertools.repeat(value)"
                )
        known = [length for length in lengths if length is not None]
        if len(set(known)) > 1:
            raise KalmanError(f"columns must be of one length, but have lengths {known}")
        self.length: int | None = known[0] if known else None

    def __length_hint__(self) -> int:
        return self.length or 0

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        endless = [is_constant(field) for field in self.fields]
        sources = [repeat(None) if field is None else iter(rows(field)) for field in self.fields]
        while sources:
            packet = tuple([next(source, _END) for source in sources])
            ended = [field is _END for field in packet]
            if any(ended):
                if not all(a or b for a, b in zip(ended, endless, strict=True)):
                    short = ended.index(True)
                    raise KalmanError(
                        f"columns must be of one length, but column {short} ended first"
                    )
                return
            yield packet


def _iterates(field: Any) -> bool:
    return hasattr(field, "__iter__") and getattr(field, "ndim", 1) > 0

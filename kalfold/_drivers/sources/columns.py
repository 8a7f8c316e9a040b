"""Packets laid side by side in columns."""

from __future__ import annotations

from collections.abc import AsyncIterable, Callable, Iterable, Iterator, Sized
from itertools import repeat
from operator import length_hint
from typing import Any

from ..._arrays.desktop.frames import Frame, is_deferred, labels, require_aligned
from ..._arrays.desktop.matching import require_one_order
from ..._arrays.errors import KalmanError
from ..._filters.desktop.packets import heeds_names
from ..._stored.format import Reduced, stored
from ..failures import hold
from ..packets import is_at_hand, rows
from .order import warn_if_backwards

_END = object()


def columns(*fields: object) -> Columns:
    """Like `zip`, but a driver can still see the arrays, and so run its compiled loop over them.

    Time is axis 0 of each field. A field may also be another `columns`, any iterable, None, or
    `itertools.repeat(value)` for a value that every packet shares. Lengths must agree.

    >>> from itertools import repeat
    >>> list(columns(repeat("A"), [2, 4]))
    [('A', 2), ('A', 4)]
    """
    return Columns(fields)


def is_constant(field: object) -> bool:
    if isinstance(field, Columns):
        return all(map(is_constant, field.fields))
    return field is None or (isinstance(field, repeat) and length_hint(field, -1) < 0)


def constant_value(field: Any) -> object:
    if isinstance(field, Columns):
        return tuple(map(constant_value, field.fields))
    return None if field is None else next(field)


def leaves(packets: object) -> list[Any]:
    """The fields that vary, from columns within columns."""
    if isinstance(packets, Columns):
        return [leaf for field in packets.fields for leaf in leaves(field)]
    return [] if is_constant(packets) else [packets]


def mapped(function: Callable[[Any], object], packets: object) -> Any:
    """The packets with each field that varies changed."""
    if isinstance(packets, Columns):
        return Columns(tuple(mapped(function, field) for field in packets.fields))
    return packets if is_constant(packets) else function(packets)


def _indexes(packets: object) -> list[Frame]:
    return [index for index in map(labels, leaves(packets)) if index is not None]


def index_of(packets: object) -> Frame:
    """The labels of the rows, if the packets come from pandas or xarray; else None."""
    return next(reversed(_indexes(packets)), None)


def checked_labels(step: object, packets: object, prior: object, is_fold: bool = False) -> Frame:
    """`index_of`, once the labels of the rows and of the columns have been seen to be in order."""
    require_matched(step, packets, prior)
    warn_if_backwards(index := index_of(packets), folded=step if is_fold else None)
    return index


def require_matched(step: object, packets: object, prior: object) -> None:
    if isinstance(packets, Columns) and not heeds_names(step):
        require_one_order(prior, packets.fields)


def _length(field: object, place: int) -> int | None:
    if isinstance(field, Columns):
        return field.length
    if field is None or is_deferred(field):
        return None
    if isinstance(field, AsyncIterable) and not isinstance(field, Iterable):
        raise KalmanError(f"column {place} is asynchronous: pair the fields in an async generator")
    if getattr(field, "ndim", 1) == 0 or not isinstance(field, (Sized, Iterable)):
        raise KalmanError(
            f"column {place} is {field!r}, which has no time axis; for a value that "
            "every packet shares, pass itertools.repeat(value)"
        )
    if hasattr(type(field), "data_vars"):  # the length of a Dataset is that of its variables
        field = rows(field)
    return len(field) if isinstance(field, Sized) else None


class Columns:
    """What `columns` returns. `length` is None if no field says how long it is."""

    def __init__(self, fields: tuple[object, ...]) -> None:
        self.fields = fields
        lengths = [_length(field, place) for place, field in enumerate(fields)]
        known = [length for length in lengths if length is not None]
        if len(set(known)) > 1:
            raise KalmanError(f"columns must be of one length, but have lengths {known}")
        self.length = known[0] if known else None
        self._is_at_hand = all(is_constant(field) or is_at_hand(field) for field in fields)
        require_aligned("columns", _indexes(self))

    def __length_hint__(self) -> int:
        return self.length or 0

    def __reduce__(self) -> Reduced:
        return stored("columns", {"*": self.fields})

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        endless = [is_constant(field) for field in self.fields]
        sources = [repeat(None) if field is None else iter(rows(field)) for field in self.fields]
        while sources:
            packet: list[object] = []
            try:
                for source in sources:
                    packet.append(next(source, _END))  # one may raise half-way
                for field in packet:
                    if field is _END:
                        return _require_ended(packet, endless)
            except BaseException as error:
                read = tuple(None if field is _END else field for field in packet)
                hold(error, [read] if any(field is not _END for field in packet) else ())
                raise
            yield tuple(packet)
        return None


def _require_ended(packet: list[object], endless: list[bool]) -> None:
    ended = [field is _END for field in packet]
    if not all(map(max, ended, endless)):
        short = ended.index(True)
        raise KalmanError(f"columns must be of one length, but column {short} ended first")

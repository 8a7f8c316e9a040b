"""Many series, read once: from an array with series first, a list of them, or a long table."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from itertools import chain, repeat
from operator import is_, length_hint
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.cache import cached_property
from ..._arrays.desktop.frames import Frame, is_table, labels, library, require_aligned
from ..._arrays.desktop.names import Named, named, names_of
from ..._arrays.desktop.symbolic import Header, Names
from ..._arrays.desktop.table import Group, Table, is_invariant
from ..._arrays.errors import KalmanError
from ..._engine import UntraceableError, tracing
from ..packets import is_at_hand, rows
from .columns import Columns, constant_value, index_of, is_constant, leaves, mapped
from .each import Each, keys_of, spread
from .headers import Heading, heading, like
from .limits import drained
from .order import warn_if_backwards
from .panels import NO_LAYOUT, Panel, PanelLayout
from .tables import as_table

# Series run side by side if the shortest has this share of the longest's packets.
_ALIKE = 0.7


class Series:
    """`count` series. `one(s)` is the packets of one, and `ids` is None unless they have names.

    `names` are the ids of a long table, or else whatever the series are called, if anything.
    """

    def __init__(
        self,
        packets: Any,
        panel: Panel | None = None,
        times: Frame = None,
        names: list[Hashable] | None = None,
    ) -> None:
        self._packets, self._panel, self._times, self._names = packets, panel, times, names
        self.count = length_hint(packets) if panel is None else len(panel.lengths)
        self.ids: Frame = None if panel is None else panel.ids
        self._groups: list[Group] | str | None = None

    def one(self, series: int) -> Any:
        if self._panel is None:
            return mapped(lambda field: field[series], self._packets)
        stop = self._ends[series]
        return mapped(lambda field: field[stop - self.lengths[series] : stop], self._packets)

    @cached_property
    def lengths(self) -> Array:
        """How many packets each has; 0 for a stream that does not say."""
        if self._panel is not None:
            return self._panel.lengths
        fields = leaves(self._packets)
        if fields and isinstance(fields[0], np.ndarray) and fields[0].ndim > 1:
            return np.full(self.count, fields[0].shape[1])
        return np.array([length_hint(self.one(s)) for s in range(self.count)], int)

    @cached_property
    def _ends(self) -> Array:
        return self.lengths.cumsum()

    @property
    def steps(self) -> int:
        """The length of the longest; an array tells it even if it has no series."""
        shapes = [field.shape for field in leaves(self._packets) if isinstance(field, np.ndarray)]
        empty = not self.count and self._panel is None and shapes and len(shapes[0]) > 1
        return int(shapes[0][1] if empty else self.lengths.max(initial=0))

    def keys(self) -> list[Hashable] | None:
        return None if self._panel is None else self._panel.keys

    def names(self) -> list[Hashable] | None:
        return self._names if (keys := self.keys()) is None else keys

    def spread(self, given: object, name: str) -> list[Any]:
        """A step or a prior: one for all, or one for each. The first with ids names the series."""
        if not isinstance(given, Each):
            return [given]
        values = spread(given, name, self.count, self.names(), strict=self.keys() is not None)
        self._names = self._names or keys_of(given)
        return values

    def heading(self) -> Heading:
        """The names of the packets' entries, if all series have the same."""
        alike = self._panel is not None or _are_bare(self._packets)
        found = [heading(self.one(s)) for s in range(min(self.count, 1) if alike else self.count)]
        return found[0] if found and found.count(found[0]) == len(found) else ()

    def index(self, flat: bool) -> Frame:
        """The labels of all rows, series after series, if `flat`; else those that all share."""
        if self._times is not None:
            return self._times
        if self._panel is not None or not self.count or (first := index_of(self.one(0))) is None:
            return None
        others = [index_of(self.one(s)) for s in range(1, self.count)]
        if flat:
            return None if any(index is None for index in others) else first.append(others)
        return first if all(map(first.equals, others)) else None

    def groups(self, step: object) -> list[Group]:
        """All series but the empty ones as tables. It raises if their packets are not alike."""
        if self._groups is None:
            try:
                self._groups = self._tabulated(step)
            except UntraceableError as error:
                self._groups = str(error)
        if isinstance(self._groups, str):
            raise UntraceableError(self._groups)
        return self._groups

    def _tabulated(self, step: object) -> list[Group]:
        if self._panel is not None:
            return _grouped(as_table(step, self._packets), self.lengths)
        with suppress(UntraceableError):
            whole = as_table(step, *((self.one(0), 1) if self.count == 1 else (self._packets, 2)))
            return [Group(np.arange(self.count), whole)] if whole.length else []
        joined = _joined(list(map(self.one, range(self.count))), self.lengths)
        return _grouped(as_table(step, joined), self.lengths)


def read_series(
    packets: object, layout: PanelLayout = NO_LAYOUT, keep_streams: bool = False
) -> Series:
    """With `keep_streams`, a series that is a stream is copied, so that it can be run again."""
    if layout.by is not None:
        panel = Panel(packets, layout)
        return Series(panel.packets, panel, panel.times)
    if any(given is not None and given is not False for given in layout):
        raise KalmanError("time, columns and intervals describe a long table, which needs by too")
    cubes = [field for field in leaves(packets) if library(field) == "xarray"]
    times = [index for cube in cubes if (index := labels(cube, 1)) is not None]
    require_aligned("columns", times)
    warn_if_backwards(shared := times[-1] if times else None)
    names = next(filter(None, map(_names, leaves(packets)[::-1])), None)

    def listed(field: object) -> object:
        if names and keys_of(field):
            return spread(field, "each column", len(names), names, strict=False)
        return _listed(field)

    series = Series(mapped(listed, packets), None, shared, names)
    if _are_bare(series._packets):
        return series
    given = ones = list(map(series.one, range(series.count)))
    for one in ones:
        warn_if_backwards(index_of(one))
    if ones and (first := heading(ones[0])):
        ones = [like(one, first) for one in ones]
    if keep_streams:
        ones = [one if is_at_hand(one) else drained(one) for one in ones]
    return series if all(map(is_, ones, given)) else Series(ones, None, shared, names)


def _are_bare(packets: object) -> bool:
    """Whether all series are arrays or lists, which are at hand and have no labels of their own."""
    fields = [field for field in leaves(packets) if not isinstance(field, np.ndarray)]
    return {np.ndarray, list, tuple}.issuperset(map(type, chain(*fields)))


def _names(field: Any) -> list[Hashable] | None:
    """What a field calls its series: a dict's keys, xarray's labels, or the columns' own names."""
    if library(field) == "xarray":
        names = [] if (index := labels(field)) is None else list(index)
    elif type(field) in (list, tuple) and all(map(library, field)):
        names = [None if is_table(one) else getattr(one, "name", None) for one in field]
    else:
        return keys_of(field)
    return names if None not in names and 0 < len(names) == len(set(names)) else None


def _listed(field: object) -> object:
    """A field as something whose items are the series."""
    if library(field) == "xarray" and not isinstance(field, Mapping):
        field = rows(field)
    if not library(field) and not isinstance(field, Mapping):
        series: Any = field if isinstance(field, np.ndarray) else drained(rows(field))
        if getattr(series, "ndim", 0) > 1 or all(map(np.iterable, series)):
            return series
    raise KalmanError(
        "packets must have series on axis 0 and time on axis 1. For a long table, name its column "
        "of ids with by; if a data frame's columns are the series, pass frame.to_numpy().T"
    )


def _joined(parts: Sequence[Any], lengths: Array) -> object:
    """The packets of all the series, one series after another."""
    if all(isinstance(part, Columns) for part in parts):
        if len({len(part.fields) for part in parts}) == 1:
            fields = zip(*[part.fields for part in parts], strict=True)
            return Columns(tuple(_joined(field, lengths) for field in fields))
    elif all(map(is_constant, parts)):
        values = list(map(constant_value, parts))
        if all(value is values[0] for value in values):
            return parts[0]
        return list(chain.from_iterable(map(repeat, values, lengths)))
    if not all(is_at_hand(part) and not is_constant(part) for part in parts):
        raise UntraceableError("its packets come one at a time")
    parts = [part if type(part) is np.ndarray else rows(part) for part in parts]
    arrays = [part for part, length in zip(parts, lengths, strict=True) if length]
    plain = all(type(part) in (np.ndarray, Named) for part in arrays)
    if plain and len({(part.dtype, part.shape[1:]) for part in arrays}) == 1:
        whole, names = np.concatenate(list(map(np.asarray, arrays))), list(map(names_of, arrays))
        if len(set(names)) > 1:
            return Named._assembled(whole, _unlike(names[0]))
        return named(whole, names[0])
    return list(chain.from_iterable(parts))


def _unlike(first: Names) -> Header:
    """For series whose names differ. A model that asks for them must take each series alone."""

    def header() -> Names:
        if tracing.get() is not None:
            raise UntraceableError("the series differ in the names of their columns")
        return first

    return header


def _grouped(flat: Table, lengths: Array) -> list[Group]:
    """Series of like length together, so that padding stays a small share of the work."""
    starts, order = lengths.cumsum() - lengths, np.argsort(-lengths, kind="stable")
    order, groups = order[: np.count_nonzero(lengths)], []
    uneven = len(order) and lengths[order[0]] != lengths[order[-1]]
    while len(order):
        steps = int(lengths[order[0]])
        places, order = np.split(order, [np.count_nonzero(lengths[order] >= _ALIKE * steps)])
        places.sort()
        own, t = lengths[places, None], np.arange(steps)
        where = starts[places, None] + np.minimum(t, own - 1)
        arrays = [a if is_invariant(a) else a[0].take(where, axis=0) for a in flat.arrays]
        first = where[0].tolist()
        table = Table(flat.spec, arrays, steps, lambda t, first=first: flat.packet(first[t]))  # type: ignore[misc]
        groups.append(Group(places, table, t < own if uneven else None))
    return groups

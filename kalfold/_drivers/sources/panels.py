"""A long table, with a row for each packet of each series, put in order of id and time."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.cache import cached_property
from ..._arrays.desktop.clock import Timeline, Unit
from ..._arrays.desktop.extras import needed
from ..._arrays.desktop.frames import (
    Frame,
    column_names,
    frame_rows,
    is_table,
    labels,
    library,
    plain_arrow,
    require_computed,
    side_by_side,
)
from ..._arrays.desktop.names import named, names_of
from ..._arrays.errors import KalmanError
from .columns import Columns
from .order import warn_if_backwards

By: TypeAlias = "Hashable | list[Any]"  # a column's name, or several
# A name is a number, a list of names is a vector, and a tuple is a packet with such fields.
Fields: TypeAlias = "Hashable | list[Any]"
Intervals: TypeAlias = "bool | Unit"


class PanelLayout(NamedTuple):
    """Which columns of a long table hold what: the keywords of `scan_many`."""

    by: By = None
    time: Hashable = None
    columns: Fields = None
    intervals: Intervals = False

    @property
    def id_names(self) -> list[Hashable]:
        return self.by if isinstance(self.by, list) else [self.by]

    @property
    def key_names(self) -> list[Hashable]:
        return self.id_names if self.time is None else [*self.id_names, self.time]

    def fields(self, present: Sequence[Hashable]) -> Fields:
        """`columns`, or else all that say neither whose a row is nor when; checked."""
        keys = self.key_names
        if self.time is None and self.intervals is not False:
            raise KalmanError("intervals needs time, the name of the column of times")
        for name in keys + names_in(self.columns):
            if not isinstance(name, Hashable) or library(name):
                raise KalmanError(
                    f"by, time and columns take names of columns, not a {type(name).__name__}"
                )
            if (count := list(present).count(name)) != 1:
                raise KalmanError(
                    f"the table has {count or 'no'} column{'s' * (count > 1)} called {name!r}; "
                    f"its columns are {', '.join(map(repr, present))}"
                )
        fields = [n for n in present if n not in keys] if self.columns is None else self.columns
        if not self.id_names or not names_in(fields):
            raise KalmanError("a long table needs a column of ids and at least one of readings")
        if len(set(present)) < len(present) and self.columns is None:
            raise KalmanError("the table's columns must have distinct names")
        return fields


NO_LAYOUT = PanelLayout()


def names_in(fields: Fields) -> list[Hashable]:
    if isinstance(fields, (tuple, list)):
        return [name for field in fields for name in names_in(field)]
    return [] if fields is None else [fields]


class Panel:
    """`packets` lie series after series, `lengths` (S,) of each, in the order of `ids` (S,).

    `times` labels the packets. It and `ids` are in the table's own library and types.
    """

    def __init__(self, table: Frame, layout: PanelLayout) -> None:
        require_computed(table, "packets")
        if library(table) == "pandas" and labels(table) is not None and table.ndim == 1:
            table = table.to_frame()  # its ids and times are levels of its index
        if not is_table(table):
            raise KalmanError(
                "with by, packets must be a table of pandas, polars or Arrow, but is a "
                f"{type(table).__name__}"
            )
        self._home = _HOMES[library(table)]
        table = self._table = self._home.opened(table, layout.key_names)
        fields, codes = layout.fields(column_names(table)), self._codes(layout.id_names)
        line = (
            None if layout.time is None else Timeline(table[layout.time], f"column {layout.time!r}")
        )
        self._order = order = _sorted(codes, None if line is None else line.ticks)
        self.lengths = np.bincount(codes)
        starts = self.lengths.cumsum() - self.lengths
        self.ids = self._home.labels(table, layout.id_names, order[starts])
        if line is not None:
            self.times = self._home.labels(table, [layout.time], order)
        else:  # the index serves, unless it only numbers the rows
            index = labels(table)
            self.times = None if index is None or index.dtype.kind in "iu" else index[order]
            warn_if_backwards(None if index is None else index[order], starts)
        self.packets = self._read(fields)
        if line is not None and layout.intervals is not False:
            dt = np.zeros(len(order))
            dt[1:] = line.steps(None if layout.intervals is True else layout.intervals, order)
            dt[starts] = 0
            self.packets = Columns((dt, self.packets))
        del self._table, self._order

    @cached_property
    def keys(self) -> list[Hashable]:
        """The ids as Python's values."""
        return self._home.values(self.ids)

    def _codes(self, names: list[Hashable]) -> Array:
        """Each row's place among the sorted ids."""
        codes: Array | None = None
        for name in names:
            try:
                own = self._home.codes(self._table[name])
            except (TypeError, NotImplementedError) as error:
                raise KalmanError(f"the ids in column {name!r} cannot be sorted: {error}") from None
            if (own < 0).any():
                raise KalmanError(f"row {own.argmin()} has no id: column {name!r} is null there")
            if codes is not None:
                own = np.unique(codes * (own.max(initial=0) + 1) + own, return_inverse=True)[1]
            codes = own.astype(np.intp, copy=False)
        assert codes is not None
        return codes

    def _read(self, fields: Fields) -> object:
        if isinstance(fields, tuple):
            return Columns(tuple(map(self._read, fields)))
        if isinstance(fields, list):
            parts = [frame_rows(self._table[name], "packets") for name in fields]
            rows = side_by_side(parts, len(self._order)).take(self._order, axis=0)
            return named(
                rows, names_of(dict.fromkeys(fields)) if len({*fields}) == len(fields) else ()
            )
        return None if fields is None else frame_rows(self._table[fields], "packets")[self._order]


def _sorted(codes: Array, ticks: Array | None) -> Array:
    """The rows by series, then time, then as they stand."""
    narrow = codes.astype(np.min_scalar_type(codes.max(initial=0)))  # which numpy sorts by radix
    order = np.argsort(narrow, kind="stable")
    if ticks is None:
        return order
    times, series = ticks[order], narrow[order]
    if ((times[1:] >= times[:-1]) | (series[1:] != series[:-1])).all():
        return order
    order = np.argsort(ticks, kind="stable")
    return order[np.argsort(narrow[order], kind="stable")]


def table_by_id(ids: Frame, name: str, values: Array) -> Frame:
    """A table of the ids' library, with one value for each."""
    return _HOMES[library(ids)].beside(ids, name, values)


def _is_among(name: Hashable, keys: list[Hashable]) -> bool:
    """The keys have not been checked yet, and may be whole columns."""
    return any(isinstance(key, Hashable) and key == name for key in keys)


class _Polars:
    """What a long table's library is asked. The other two answer the same."""

    def opened(self, table: Frame, keys: list[Hashable]) -> Frame:
        """The table with its keys among its columns."""
        return table

    def codes(self, column: Frame) -> Array:
        """Each entry's place among the sorted distinct ones; -1 for a null."""
        column = column.fill_nan(None) if column.dtype.is_float() else column
        distinct = column.drop_nulls().unique().sort()
        places = column.replace_strict(distinct, np.arange(len(distinct)), default=-1)
        return np.asarray(places, np.intp)

    def labels(self, table: Frame, names: list[Hashable], rows: Array) -> Frame:
        return (table[names[0]] if len(names) == 1 else table[names])[rows]

    def values(self, labels: Frame) -> list[Hashable]:
        return list(labels.rows() if is_table(labels) else labels)

    def beside(self, labels: Frame, name: str, values: Array) -> Frame:
        return sys.modules["polars"].DataFrame(labels).with_columns(**{name: values})


class _Pandas(_Polars):
    def opened(self, table: Frame, keys: list[Hashable]) -> Frame:
        own = [name for name in table.index.names if name is not None and name not in table]
        levels = [name for name in own if _is_among(name, keys)]
        table = table.reset_index(levels) if levels else table.copy(deep=False)
        pd, pa = sys.modules["pandas"], sys.modules.get("pyarrow")
        for place, (name, kind) in enumerate(table.dtypes.items()):
            if pa and hasattr(kind, "pyarrow_dtype") and _is_among(name, keys):
                column = plain_arrow(pa.array(table.iloc[:, place]))
                table.isetitem(place, pd.arrays.ArrowExtensionArray(column))
        return table

    def codes(self, column: Frame) -> Array:
        codes: Array = column.factorize(sort=True)[0]
        if column.dtype.kind == "f":  # to Arrow, NaN is no null
            codes[np.isnan(frame_rows(column, "by"))] = -1
        return codes

    def labels(self, table: Frame, names: list[Hashable], rows: Array) -> Frame:
        pd = sys.modules["pandas"]
        levels = [pd.Index(table[name].array.take(rows), name=name) for name in names]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)

    def values(self, labels: Frame) -> list[Hashable]:
        return list(labels.astype(object))

    def beside(self, labels: Frame, name: str, values: Array) -> Frame:
        return sys.modules["pandas"].DataFrame({name: values}, labels)


class _Arrow(_Polars):
    def opened(self, table: Frame, keys: list[Hashable]) -> Frame:
        pa = sys.modules["pyarrow"]
        pairs = zip(table.column_names, table.columns, strict=True)
        columns = [plain_arrow(c) if _is_among(name, keys) else c for name, c in pairs]
        return pa.table(columns, table.column_names)

    def codes(self, column: Frame) -> Array:
        compute = needed("pyarrow.compute", "a long table")
        if sys.modules["pyarrow"].types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        distinct = column.unique()
        distinct = distinct.filter(compute.invert(distinct.is_null(nan_is_null=True))).sort()
        return np.asarray(compute.index_in(column, distinct).fill_null(-1))

    def labels(self, table: Frame, names: list[Hashable], rows: Array) -> Frame:
        return table.select(names).take(rows)

    def values(self, labels: Frame) -> list[Hashable]:
        parts = [column.to_pylist() for column in labels.columns]
        return list(parts[0] if len(parts) == 1 else zip(*parts, strict=True))

    def beside(self, labels: Frame, name: str, values: Array) -> Frame:
        return labels.append_column(name, [values])


_HOMES: dict[str | None, _Polars] = {"polars": _Polars(), "pandas": _Pandas(), "pyarrow": _Arrow()}

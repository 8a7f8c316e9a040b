"""The rows of a data frame or series from pandas, polars, Arrow or xarray."""

from __future__ import annotations

import sys
from functools import lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..errors import KalmanError
from .extras import needed

if TYPE_CHECKING:
    from collections.abc import Callable, Hashable, Sequence

    from ..basics import Array

Frame: TypeAlias = Any  # a table or a column, of a library that may not be installed
_LIBRARIES = ("pandas", "polars", "pyarrow", "xarray")


@lru_cache(256)
def _library(kind: type) -> str | None:
    homes = (base.__module__.partition(".")[0] for base in kind.__mro__)
    return next((home for home in homes if home in _LIBRARIES), None)


def library(value: object) -> str | None:
    """Which of pandas, polars, pyarrow and xarray the value belongs to, if any."""
    return _library(value.__class__)  # type: ignore[arg-type]


def is_table(value: object) -> bool:
    """Whether the value has named columns."""
    return library(value) is not None and hasattr(type(value), "columns")


def column_names(table: Frame) -> list[Hashable]:
    return list(table.column_names if library(table) == "pyarrow" else table.columns)


def is_deferred(frame: Frame) -> bool:
    """Whether it is a Dask collection, of which even the length would have to be computed."""
    return hasattr(frame, "__dask_graph__") and frame.__dask_graph__() is not None


def require_computed(frame: Frame, name: str) -> None:
    kind = type(frame).__name__
    if is_deferred(frame):
        raise KalmanError(
            f"{name} is a Dask {kind}: call its compute(), or use fold_partitions or "
            "scan_partitions"
        )
    if hasattr(type(frame), "collect_schema") and hasattr(type(frame), "collect"):
        raise KalmanError(f"{name} is a {kind}: call its collect() first")


def frame_rows(frame: Frame, name: str) -> Frame:
    """An array with the frame's rows on axis 0, and NaN for the nulls among numbers.

    Times and text stay what they are, with their zone and type.
    """
    require_computed(frame, name)
    home = library(frame)
    if home is None and (hasattr(type(frame), "units") or hasattr(type(frame), "unit")):
        return frame  # numpy would strip the unit; a filter refuses it, and a user's step keeps it
    if home == "xarray" and hasattr(type(frame), "data_vars"):
        if len(frame.dims) != 1:
            raise KalmanError(f"{name} is a Dataset that is not over time alone: pick one variable")
        return side_by_side([column.to_numpy() for column in frame.values()], *frame.sizes.values())
    if not is_table(frame):
        return _COLUMNS.get(home, _other_column)(frame)
    if home != "pandas":
        columns = frame.columns if home == "pyarrow" else frame.get_columns()
    elif all(isinstance(kind, np.dtype) and kind.kind in "iufc" for kind in set(frame.dtypes)):
        return frame.to_numpy()
    else:
        columns = [column for _, column in frame.items()]
    return side_by_side([_COLUMNS[home](column) for column in columns], len(frame))


def side_by_side(columns: Sequence[Array], length: int) -> Array:
    """One array (length, columns), of numbers if they all are."""
    if columns and all(column.dtype.kind in "biufc" for column in columns):
        return np.column_stack(columns)
    table = np.empty((length, len(columns)), object)
    for place, column in enumerate(columns):
        table[:, place] = column if column.ndim == 1 else _objects(list(column))
    return table


def _objects(items: Sequence[object]) -> Array:
    return np.fromiter(items, object, len(items))


def _pandas_column(column: Frame) -> Frame:
    if (kind := getattr(column, "dtype", None)) is None:  # one time, or one duration
        return column.to_numpy()
    if kind.kind in "Mm":
        return _objects(column.tolist())
    if kind.kind in "biuf" and hasattr(kind, "numpy_dtype"):  # nullable, or held by Arrow
        whole = kind.kind != "f"
        if whole and not column.isna().any():
            return column.to_numpy(kind.numpy_dtype)
        return column.to_numpy(float if whole else kind.numpy_dtype, na_value=np.nan)
    if hasattr(kind, "pyarrow_dtype"):
        return _arrow_column(sys.modules["pyarrow"].array(column))
    return column.to_numpy()


def _polars_column(column: Frame) -> Frame:
    if getattr(column.dtype, "time_unit", "") == "ns" and (column.to_physical() % 1000).sum():
        # Python's times have no nanoseconds, and numpy's have no zone.
        if (zone := getattr(column.dtype, "time_zone", None)) is None:
            return _objects(list(column.to_numpy()))
        pd = needed("pandas", "a time with both a zone and nanoseconds")
        return _objects(pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone).tolist())
    if column.dtype.is_temporal():
        return _objects(column.to_list())
    if hasattr(column.dtype, "fields"):
        return frame_rows(column.struct.unnest(), column.name)
    entries = column
    while hasattr(entries.dtype, "size"):  # arrays of one length
        entries = entries.explode()
    kind = str(entries.dtype)
    is_whole = entries.dtype.is_integer() or kind in ("Boolean", "Null")
    # To make room for a NaN polars would pick float32, which would set the filter's precision.
    if is_whole and (entries.null_count() or kind.endswith("128")):
        shape = getattr(column.dtype, "shape", None)
        column = column.cast(sys.modules["polars"].Array(float, shape) if shape else float)
    return column.to_numpy()


def plain_arrow(column: Frame) -> Frame:
    """An Arrow column in a layout that Arrow can sort and take from. Not all of them can be."""
    pa, kind = sys.modules["pyarrow"], column.type
    if pa.types.is_run_end_encoded(kind):
        return plain_arrow(needed("pyarrow.compute", "this column").run_end_decode(column))
    views = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
    if pa.types.is_dictionary(kind) and (values := views.get(str(kind.value_type))):
        plain = pa.dictionary(pa.int32(), values, kind.ordered)
    elif (plain := views.get(str(kind), getattr(kind, "storage_type", None))) is None:
        return column
    try:
        return column.cast(plain)
    except NotImplementedError:  # as in Arrow 17
        return pa.array(column.to_pylist())


def _arrow_column(column: Frame) -> Frame:
    pa = sys.modules["pyarrow"]
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    kind, types = column.type, pa.types
    if types.is_null(kind) or (types.is_boolean(kind) and column.null_count):
        return _arrow_column(column.cast(pa.float64()))
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        return column.to_numpy(zero_copy_only=False)
    if types.is_fixed_size_list(kind) and not column.null_count:
        entries = _arrow_column(column.flatten())
        return entries.reshape(len(column), kind.list_size, *entries.shape[1:])
    return _objects(column.to_pylist())


def _other_column(column: Frame) -> Frame:
    return column.to_numpy() if hasattr(column, "to_numpy") else np.asarray(column)


_COLUMNS: dict[str | None, Callable[[Frame], Frame]] = {
    "pandas": _pandas_column,
    "polars": _polars_column,
    "pyarrow": _arrow_column,
}


def instants(times: Frame) -> Frame:
    """A column as an array. If it holds times they are numpy's, in UTC; a period is its start."""
    home = library(times)
    if home == "xarray" and times.dims[0] == times.name:
        return instants(times.to_index())
    if home == "pandas":
        if hasattr(times.dtype, "pyarrow_dtype"):
            return instants(sys.modules["pyarrow"].array(times))
        if times.dtype.name.startswith("period"):
            return sys.modules["pandas"].PeriodIndex(times).to_timestamp().to_numpy()
        if times.dtype.kind in "Mm":
            return times.to_numpy(times.dtype.base)
    if home == "polars" and times.dtype.is_temporal():
        return times.to_numpy()
    if home == "pyarrow" and sys.modules["pyarrow"].types.is_temporal(times.type):
        return times.to_numpy(zero_copy_only=False)
    return times if home is None else frame_rows(times, "times")


def labels(frame: Frame, axis: int = 0) -> Frame:
    """The pandas index of a pandas object's rows, or of an xarray object's axis; else None."""
    home = library(frame)
    if home == "xarray" and hasattr(type(frame), "get_index") and len(frame.dims) > axis:
        return frame.indexes.get(list(frame.dims)[axis])
    return frame.index if home == "pandas" and hasattr(frame, "iloc") else None


def require_aligned(purpose: str, indexes: Sequence[Frame]) -> None:
    """Rows are paired by position, so pandas objects must agree on their labels."""
    if not all(a.equals(b) for a, b in pairwise(indexes)):
        raise KalmanError(
            f"{purpose} pairs rows by position, but its pandas inputs have different indexes: "
            "align them, or pass .to_numpy()"
        )

"""The labels of rows, as pandas, polars and Arrow each hold them."""

from __future__ import annotations

import sys
from contextlib import suppress
from datetime import timedelta, tzinfo
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.extras import needed

if TYPE_CHECKING:
    import polars

# A pandas Index, columns of a polars or Arrow table, or a sequence. Of these only polars is typed.
Labels: TypeAlias = Any
Library = Literal["pandas", "polars", "pyarrow"]


def is_from(library: str, value: object, *kinds: str) -> bool:
    """`isinstance`, for a library that need not be installed."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(vars(module)[kind] for kind in kinds))


def library_of(labels: Labels) -> Library:
    if is_from("polars", labels, "Series", "DataFrame"):
        return "polars"
    return "pyarrow" if is_from("pyarrow", labels, "Table") else "pandas"


def joined(parts: list[Labels]) -> Labels:
    """The labels end to end, if no part lacks them."""
    if not parts or any(part is None for part in parts):
        return None
    if all(is_from("polars", part, "Series") for part in parts):
        return sys.modules["polars"].concat(parts)
    return as_pandas(parts[0]).append([as_pandas(part) for part in parts[1:]])


def taken(labels: Labels, places: Array) -> Labels:
    return labels.take(places) if is_from("pyarrow", labels, "Table") else labels[places]


def levels(labels: Labels) -> list[tuple[object, Labels]]:
    """Each column of the labels, with its name if it has one."""
    if is_from("pyarrow", labels, "Table"):
        return list(zip(labels.column_names, labels.columns, strict=True))
    if is_from("polars", labels, "DataFrame"):
        return list(labels.to_dict().items())
    if is_from("pandas", labels, "MultiIndex"):
        return [(name, labels.get_level_values(k)) for k, name in enumerate(labels.names)]
    if is_from("polars", labels, "Series"):
        return [(labels.name or None, labels)]
    return [(labels.name if is_from("pandas", labels, "Index", "Series") else None, labels)]


def as_pandas(labels: Labels) -> Labels:
    pd = needed("pandas", "to_frame")
    if library_of(labels) == "pandas":
        return labels if isinstance(labels, pd.Index) else pd.Index(labels)
    indexes = []
    for name, level in levels(labels):
        ours = is_from("polars", level, "Series")
        index = pd.Index(level.to_numpy() if ours else level.to_pandas()).rename(name)
        if ours and is_from("polars", level.dtype, "Datetime") and level.dtype.time_zone:
            index = index.tz_localize("UTC").tz_convert(level.dtype.time_zone)
        indexes.append(index)
    return indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_arrays(indexes)


def as_polars(labels: Labels) -> polars.Series:
    """One level of labels, without the pyarrow that polars needs to convert pandas."""
    import polars as pl

    if isinstance(labels, pl.Series) or is_from("pyarrow", labels, "ChunkedArray"):
        return pl.Series(labels)
    if is_from("pandas", labels, "Index", "Series"):
        labels = as_pandas(labels)
        if labels.dtype.name == "category":
            labels = labels.categories.take(labels.codes) if labels.notna().all() else labels
        if labels.dtype.name.startswith(("timestamp", "duration")):  # held by Arrow
            return pl.Series(sys.modules["pyarrow"].array(labels))
        if is_from("pandas", labels, "PeriodIndex"):
            labels = labels.to_timestamp()
        if is_from("pandas", labels, "DatetimeIndex") and labels.tz is not None:
            return _zoned(as_polars(labels.tz_convert(None)).dt.replace_time_zone("UTC"), labels.tz)
        if not isinstance(labels.dtype, np.dtype) or labels.dtype == object:
            labels = np.where(labels.isna(), None, labels.to_numpy(object))
    array = np.asarray(labels)
    if array.dtype.kind in "mM" and np.datetime_data(array.dtype)[0] not in ("ms", "us", "ns"):
        array = array.astype(f"{array.dtype.kind}8[us]")  # polars has no coarse units
    if array.dtype != object:
        return pl.Series(array)
    with suppress(TypeError):
        if (column := pl.Series(array.tolist())).dtype != pl.Object:
            return column
    return pl.Series([None if label is None else str(label) for label in array])


def _zoned(instants: polars.Series, zone: tzinfo) -> polars.Series:
    """The instants in their zone if polars has a name for it, and else still in UTC."""
    import polars as pl

    offset = zone.utcoffset(None)
    # dateutil shows a zone as the path of its file.
    names = [str(zone).rpartition("zoneinfo/")[2].removeprefix("tzfile('").removesuffix("')")]
    if offset is not None:
        names.append(f"Etc/GMT{-offset / timedelta(hours=1):+g}")
    for name in names:
        with suppress(pl.exceptions.PolarsError):
            return instants.dt.convert_time_zone(name)
    return instants

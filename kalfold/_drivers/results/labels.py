"""The labels of rows, as pandas and polars each hold them, and carried on into the future."""

from __future__ import annotations

import sys
import warnings
from contextlib import suppress
from datetime import date, timedelta, tzinfo
from importlib.util import find_spec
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
        if labels.dtype.name == "category" or labels.dtype.name.startswith("timestamp"):
            labels = as_pandas(labels.to_list())
        if is_from("pandas", labels, "PeriodIndex"):
            labels = labels.to_timestamp()
        if is_from("pandas", labels, "DatetimeIndex") and labels.tz is not None:
            return _zoned(as_polars(labels.tz_convert(None)).dt.replace_time_zone("UTC"), labels.tz)
        if not isinstance(labels.dtype, np.dtype) or labels.dtype == object:
            labels = np.where(labels.isna(), None, labels.to_numpy(object))
    array = np.asarray(labels)
    if array.dtype.kind in "mM" and np.datetime_data(array.dtype)[0] not in ("us", "ns"):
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


def following(labels: Labels, count: int) -> Labels:
    """The next `count` labels in pandas, if these rise evenly or by the calendar; else None."""
    if labels is None or not len(labels) or not find_spec("pandas"):
        return None
    pd, index = needed("pandas", "forecast"), as_pandas(labels)
    if not (index.is_monotonic_increasing and index.is_unique):
        return None
    steps = np.arange(1, count + 1)
    if isinstance(index, pd.PeriodIndex):
        stride = _stride(index.asi8) if len(index) > 1 else index.freq.n
        ordinals = stride and index.asi8[-1] + stride * steps
        return stride and pd.PeriodIndex.from_ordinals(ordinals, freq=index.freq, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        if (rule := index.freq or _rule(index)) is None:
            return None
        clock = {"ambiguous": True, "nonexistent": "shift_forward"}  # where summer time turns
        return pd.date_range(index[-1], None, count + 1, rule, name=index.name, **clock)[1:]
    if isinstance(index[0], date):  # held as objects
        later = following(pd.DatetimeIndex(index.to_list(), name=index.name), count)
        whole_days = later is not None and type(index[0]) is date
        return pd.Index(later.date, name=index.name) if whole_days else later
    if index.dtype.kind not in "iufm":
        return None
    values = index.to_numpy()
    stride = index.step if isinstance(index, pd.RangeIndex) else _stride(values)
    return None if stride is None else pd.Index(values[-1] + stride * steps, name=index.name)


def _stride(values: Labels) -> Labels:
    """The one step between the values, if there is one."""
    steps = np.diff(values).astype(np.int64) if values.dtype.kind in "iu" else np.diff(values)
    if not len(steps):
        return None
    if values.dtype.kind != "f":
        return steps[0] if (steps == steps[0]).all() else None
    slack = max(4 * np.spacing(abs(values).max()), 1e-6 * steps[0])
    return steps.mean(dtype=float) if np.ptp(steps) <= slack else None


def _rule(dates: Labels) -> Labels:
    """The frequency of dates that state none. Two dates do not tell a month from 31 days."""
    if len(dates) < 3:
        return None
    months = _stride((dates.year * 12 + dates.month).to_numpy())
    monthly = months and dates.day[0] <= 28 and len({*dates.day}) == len({*dates.time}) == 1
    if monthly and not dates.is_month_start[0]:  # which pandas does not infer
        return needed("pandas", "forecast").DateOffset(months=int(months))
    with warnings.catch_warnings():  # of a change in its type, and either type serves
        warnings.filterwarnings("ignore", ".*inferred_freq")
        return dates.inferred_freq

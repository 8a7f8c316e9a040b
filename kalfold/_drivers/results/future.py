"""The labels of rows, carried on into the future."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from importlib.util import find_spec

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.extras import needed
from .labels import Labels, as_pandas, levels, library_of


def following(labels: Labels, count: int) -> Labels:
    """The next `count` labels, if these rise evenly or by the calendar; else None."""
    if labels is None or not len(labels) or len(parts := levels(labels)) > 1:
        return None
    if library_of(labels) == "polars":
        return _in_polars(parts[0][1], count)
    return _in_pandas(as_pandas(labels), count) if find_spec("pandas") else None


def _in_polars(labels: Labels, count: int) -> Labels:
    pl, known = needed("polars", "forecast"), len(labels)
    if labels.has_nulls() or not (labels.is_sorted() and labels.is_unique().all()):
        return None
    if labels.dtype.is_numeric() or labels.dtype == pl.Duration:
        later = _evenly(labels.to_numpy(), count)
        return None if later is None else pl.Series(labels.name, later)
    if labels.dtype not in (pl.Date, pl.Datetime) or known < 3:
        return None
    for rule in _calendars(labels, pl.int_range(known + count)):
        with suppress(pl.exceptions.ComputeError):  # as when summer time skips one
            whole = pl.select(rule.cast(labels.dtype).alias(labels.name)).to_series()
            if whole[:known].equals(labels):
                return whole[known:]
    return None


def _calendars(dates: Labels, places: Labels) -> Iterator[Labels]:
    """Expressions for the dates at these places, by each rule that the first two could follow."""
    pl, (first, second) = needed("polars", "forecast"), dates[:2]
    start = pl.lit(dates[:1]).first()
    if months := (second.year - first.year) * 12 + second.month - first.month:
        monthly = start.dt.offset_by(pl.format("{}mo", places * months))
        yield from (monthly.dt.month_end(), monthly)
    if days := second.toordinal() - first.toordinal():
        yield start.dt.offset_by(pl.format("{}d", places * days))
        yield start.dt.add_business_days(places, roll="forward")
    ticks = dates.to_physical()
    yield (ticks[0] + places * (ticks[1] - ticks[0])).cast(ticks.dtype)


def _in_pandas(index: Labels, count: int) -> Labels:
    pd = needed("pandas", "forecast")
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
    if isinstance(index, pd.RangeIndex):
        return pd.Index(index[-1] + index.step * steps, name=index.name)
    later = _evenly(index.to_numpy(), count) if index.dtype.kind in "iufm" else None
    return None if later is None else pd.Index(later, name=index.name)


def _evenly(values: Array, count: int) -> Array | None:
    stride = _stride(values)
    return None if stride is None else values[-1] + stride * np.arange(1, count + 1)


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

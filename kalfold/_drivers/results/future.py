"""The labels of the past, carried on into the future or counted up to a date."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.cache import cached_property
from ..._arrays.desktop.clock import is_time
from ..._arrays.errors import KalmanError
from .axis import Axis, axis_of, first_of
from .calendars import Rule, rule_of
from .labels import Labels, is_from

# A series goes by its panel's rule if it has a row for one in so many of that rule's steps.
_SPARSEST = 4


def are_labels(given: Labels) -> bool:
    """Whether it is a pandas Index or a column of dates, which are never packets."""
    is_column = isinstance(given, (list, tuple)) or getattr(given, "ndim", None) == 1
    is_column |= is_from("polars", given, "Series")
    is_column |= is_from("pyarrow", given, "Array", "ChunkedArray")
    if is_from("pandas", given, "Index") or not is_column:
        return is_from("pandas", given, "Index")
    return is_time(next(iter(given), None) if isinstance(given, (list, tuple)) else first_of(given))


def following(labels: Labels, count: int) -> Labels:
    """The next `count` labels, if these rise evenly or by the calendar; else None."""
    return Past(labels).following([count])


class Past:
    """The labels of one series; or of several in turn, with their `lengths`."""

    def __init__(self, labels: Labels, lengths: Array | None = None) -> None:
        self._labels, self._lengths = labels, lengths
        self._found: dict[bytes, Rule | None] = {}

    @cached_property
    def _axis(self) -> Axis:
        return axis_of(self._labels)  # type: ignore[return-value]

    @cached_property
    def _series(self) -> list[Array]:
        values = self._axis.values
        return [values] if self._lengths is None else np.split(values, self._lengths.cumsum()[:-1])

    @cached_property
    def _shared(self) -> Rule | None:
        """The panel's rule: that of its longest series, or else of all its labels together."""
        longest = rule_of(self._axis, max(self._series, key=len))
        return longest or rule_of(self._axis, np.unique(self._axis.values))

    def _rule(self, values: Array) -> Rule | None:
        """Three weekdays in a row look daily, so a series' own rule comes second to the panel's."""
        if (key := values.tobytes()) not in self._found:
            if self._lengths is None or not len(values) or not (shared := self._shared):
                rule = rule_of(self._axis, values, self._labels if self._lengths is None else None)
            elif not shared.holds(values) and (own := rule_of(self._axis, values)):
                rule = own
            else:
                rule = shared if shared.holds(values, _SPARSEST) else None
            self._found[key] = rule
        return self._found[key]

    def following(self, counts: list[int]) -> Labels:
        """So many more labels for each series in turn: nulls where it has no rule, or None."""
        if self._axis is None:
            return None
        known: dict[tuple[object, ...], Array] = {}
        parts, lacking = [], []
        for values, count in zip(self._series, counts, strict=True):
            rule, last = self._rule(values), values[-1:]
            if (key := (id(rule), last.tobytes(), count)) not in known:
                known[key] = rule.on(last, count + 1) if rule else last[:0]
            lacking.append(not len(known[key]))
            parts.append(self._axis.values[:1].repeat(count) if lacking[-1] else known[key][1:])
        if all(lacking) or (labels := self._axis.labels(np.concatenate(parts))) is None:
            return None
        if any(lacking):
            return _blanked(labels, np.repeat(lacking, counts))
        if self._lengths is None and rule and is_from("pandas", labels, "DatetimeIndex"):
            with suppress(Exception):  # pandas refuses it across a skipped time, in several ways
                labels.freq = rule.freq
        return labels

    def read(self, labels: Labels) -> Array | None:
        """Labels of the future on the past's axis, if both are times of one kind."""
        if labels is None or self._axis is None or (other := axis_of(labels)) is None:
            return None
        if other.is_numbering() or (self._axis.is_numbering() and not self._axis.name):
            return None
        return self._axis.read(other)

    def has_gone_by(self, series: int, ahead: Array) -> bool:
        last = self._series[series][-1:]
        return bool(len(last) and (_from(last, ahead) < last).any())

    def steps(self, series: int, ahead: Array, most: int) -> Array:
        """How many steps each label lies beyond the end of a series. It raises if none can tell."""
        values, shown = self._series[series], self._axis.shown
        rule, last = self._rule(values), values[-1:]
        is_dated = self._axis.is_periods or values.dtype.kind in "Mm"
        if not len(values) or not (rule or is_dated):  # uneven numbers may be mere names of rows
            return np.arange(1, len(ahead) + 1)
        ahead = _from(last, ahead)
        if not (values[1:] >= values[:-1]).all():
            raise KalmanError("ahead has dates, but those of the past are not in order: sort it")
        if not (ahead[1:] >= ahead[:-1]).all() or ahead[0] != ahead[0]:
            raise KalmanError("the labels of ahead must be in time order, with none missing")
        if ahead[0] <= last[0]:
            raise KalmanError(
                f"ahead starts at {shown(ahead[:1])}, which has gone by: the past ends at "
                f"{shown(last)}. For estimates within the past, use smooth"
            )
        if rule is None:
            # Each row was one step, so each date is too, unless it lies far beyond any before it.
            gaps = np.diff(np.concatenate([last, ahead]))
            if len(values) == 1 or gaps.max() <= 2 * np.diff(values).max():
                return np.arange(1, len(ahead) + 1)
            raise KalmanError(
                f"the past's dates follow no rule, so the steps to {shown(ahead[[gaps.argmax()]])} "
                "cannot be counted: give ahead a date for every step, or give a count"
            )
        if (steps := rule.places(last, ahead, most)) is None:
            raise KalmanError(
                f"the past goes on from {shown(last)} by steps such as the one to "
                f"{shown(rule.on(last, 2)[-1:])}, but not all of ahead lies on the first {most} "
                "of those"
            )
        return steps


def _from(last: Array, ahead: Array) -> Array:
    """Durations count from the last date."""
    return last + ahead if (last.dtype.kind, ahead.dtype.kind) == ("M", "m") else ahead


def _blanked(labels: Labels, lacking: Array) -> Labels:
    if is_from("polars", labels, "Series"):
        return labels.scatter(np.flatnonzero(lacking), None)
    return (labels.astype("Int64") if labels.dtype == np.int64 else labels).where(~lacking)

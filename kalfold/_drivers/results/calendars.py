"""The rule that labels follow: even steps, days, business days, months or a pandas frequency."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from .axis import Axis
from .labels import Labels, is_from

Grid = Callable[[Array, Array], Array]  # from one label (1,) and counts of steps, the labels there


class Rule(NamedTuple):
    """`slack` is how far round-off may move a label. `freq` is the rule as pandas has it."""

    grid: Grid
    slack: float = 0
    freq: object = None

    def on(self, start: Array, count: int) -> Array:
        """So many labels from `start` (1,) on; or none, if their type cannot hold them."""
        try:
            labels = self.grid(start, np.arange(count))
        except (OverflowError, ValueError):
            return start[:0]
        return labels if rises(labels) else start[:0]

    def places(self, start: Array, labels: Array, most: int) -> Array | None:
        """The steps from `start` to each label, if all lie on the grid within so many steps."""
        count = min(len(labels), most) + 1
        while len(grid := self.on(start, count)) and grid[-1] < labels[-1] and count <= most:
            count = min(2 * count, most + 1)
        if not len(grid):
            return None
        places = np.searchsorted(grid, labels - self.slack if self.slack else labels)
        near = grid[places.clip(max=len(grid) - 1)]
        fits = abs(near - labels) <= self.slack if self.slack else near == labels
        return places if fits.all() else None

    def holds(self, labels: Array, spread: int = 1) -> bool:
        """Whether the labels lie on the grid, and take at least one in `spread` of its steps."""
        most = spread * len(labels) - 1
        return rises(labels) and self.places(labels[:1], labels, most) is not None


def rises(values: Array) -> bool:
    return bool((values[1:] > values[:-1]).all() and (values[:1] == values[:1]).all())


def rule_of(axis: Axis, values: Array, given: Labels = None) -> Rule | None:
    """The rule of these values of the axis. If they are all of it, their `given` may state one."""
    if not len(values) or not rises(values):
        return None
    if values.dtype.kind == "M":
        freq = getattr(given, "freq", None) or _inferred(axis, values)
        if freq is not None:
            return Rule(_of_pandas(axis, values, freq), freq=freq)
        # Two dates do not tell a month from 31 days.
        rules = map(Rule, _calendars(axis, values) if len(values) > 2 else ())
        return next((rule for rule in rules if rule.holds(values)), None)
    if len(values) == 1:
        stated = axis.labels(values).freq.n if axis.is_periods else getattr(given, "step", None)
        return Rule(partial(_even, stated)) if stated else None
    if values.dtype.kind == "f":
        stride = (float(values[-1]) - float(values[0])) / (len(values) - 1)
        slack = max(4 * float(np.spacing(abs(values).max())), 1e-6 * stride)
        rule = Rule(partial(_even, stride), slack)
    else:
        rule = Rule(partial(_even, values[1] - values[0]))
    return rule if rule.holds(values) else None


def _even(stride: object, start: Array, steps: Array) -> Array:
    return np.asarray(start + steps * stride)


def _usual_time(axis: Axis, values: Array) -> Array:
    """The time of day. Summer time may have put off one of the last three."""
    wall = axis.wall(values[-3:])
    return np.asarray(np.sort(wall - wall.astype("M8[D]"))[(len(wall) - 1) // 2])


def _calendars(axis: Axis, values: Array) -> Iterator[Grid]:
    """Each grid that the first two dates could lie on."""
    days, time = axis.wall(values[:48]).astype("M8[D]"), _usual_time(axis, values)
    months = days.astype("M8[M]")

    def dated(dates: Grid, start: Array, steps: Array) -> Array:
        return axis.instants(dates(axis.wall(start).astype("M8[D]"), steps) + time)

    def monthly(day: object, start: Array, steps: Array) -> Array:
        month = _even(months[1] - months[0], start.astype("M8[M]"), steps)
        return np.asarray(np.minimum(month + day, month + 1 - np.timedelta64(1, "D")))

    if months[0] < months[1]:
        for day in np.timedelta64(30, "D"), (days - months).max():  # the last, or the same
            yield partial(dated, partial(monthly, day))
    if (days[:-1] < days[1:]).all():
        yield partial(dated, partial(_even, days[1] - days[0]))
        yield partial(
            dated, lambda start, steps: np.asarray(np.busday_offset(start, steps, "forward"))
        )
    yield partial(_even, values[1] - values[0])


def _inferred(axis: Axis, values: Array) -> object:
    """The frequency of pandas' dates that state none."""
    pd = sys.modules.get("pandas")
    if not pd or len(values) < 3 or not is_from("pandas", dates := axis.labels(values), "Index"):
        return None
    dates = pd.DatetimeIndex(dates)
    months = np.unique(np.diff(dates.year * 12 + dates.month))
    if len(months) == 1 and months[0] and len({*dates.day}) == len({*dates.time}) == 1:
        if 1 < dates.day[0] <= 28:  # which pandas takes for a number of days, or nothing
            return pd.DateOffset(months=int(months[0]))
        if dates.day[0] > 28 and not dates.is_month_end.all():
            return None
    with warnings.catch_warnings():  # of a change in its type, and either type serves
        warnings.filterwarnings("ignore", ".*inferred_freq")
        return pd.tseries.frequencies.to_offset(dates.inferred_freq)


def _of_pandas(axis: Axis, values: Array, freq: Labels) -> Grid:
    pd, time = sys.modules["pandas"], _usual_time(axis, values)
    if isinstance(freq, pd.offsets.Tick) and not isinstance(freq, pd.offsets.Day):
        return partial(_even, pd.Timedelta(freq).to_numpy().astype(time.dtype))

    def grid(start: Array, steps: Array) -> Array:
        usual = axis.wall(start).astype("M8[D]") + time
        first = pd.Timestamp((usual if axis.instants(usual) == start else axis.wall(start))[0])
        wall = pd.date_range(first, periods=len(steps), freq=freq, unit=first.unit)
        return axis.instants(wall.to_numpy(start.dtype))

    return grid

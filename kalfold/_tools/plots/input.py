"""What the plots are given, checked and made into arrays before anything is drawn."""

from __future__ import annotations

from datetime import date, timedelta
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.input import numbers
from ..._arrays.errors import KalmanError
from ..._drivers.results import Track
from ..._drivers.results.fields import SHORT, diagonal
from ..._drivers.results.future import following
from ..._drivers.results.labels import Labels, as_pandas, is_from, joined, levels
from ..._drivers.results.track import holding
from ..._drivers.sources import index_of
from ..errors import of_entries

# A start is left out of a plot's scale while its band is this many times the narrowest, or more.
_WIDE = 10


class Times(NamedTuple):
    values: Array
    name: object


def single(given: object, purpose: str, *names: str) -> Track:
    if not isinstance(given, Track):
        raise KalmanError(f"{purpose} takes the Track of a driver, but got {given!r}")
    track = holding(given, purpose, *names)
    if len(track._shape) != 1:
        raise KalmanError(f"{purpose} draws one series, but track has {len(track)}: pass track[0]")
    if track._rows().inner:
        raise KalmanError(f"{purpose} draws one filter, but track holds several at each step")
    if any(map(np.iscomplexobj, track._arrays.values())):
        raise KalmanError(f"{purpose} draws real numbers, but track is complex")
    return track


def position(value: object, name: str, count: int) -> int:
    if not isinstance(value, Integral) or not -count <= int(value) < count:
        raise KalmanError(f"{name} must be a position from 0 to {count - 1}, but is {value!r}")
    return int(value) % count


def pair(track: Track, components: tuple[int, int] | None) -> list[int]:
    n = track.x.shape[1]
    if components is None and n == 2:
        return [0, 1]
    if components is None or np.shape(components) != (2,):
        raise KalmanError(
            f"components must say which two of x's {n} entries to draw, but is {components!r}"
        )
    return [position(place, "each of components", n) for place in components]


def _known(mean: Array, variance: Array) -> tuple[Array, Array]:
    known = np.isfinite(variance)
    return np.where(known, mean, np.nan), np.sqrt(np.where(known, variance.clip(0), np.nan))


def combination(track: Track, component: object) -> tuple[Array, Array]:
    """The mean and standard deviation of a component or a weighted sum; NaN while it is unknown."""
    x, weights = track.x, numbers(component, "component")
    track = of_entries(holding(track, "a band", "P" if weights.ndim else "variance"), "a band")
    variance = track.variance
    if not weights.ndim:
        place = position(component, "component", x.shape[1])
        return _known(x[:, place], variance[:, place])
    if weights.shape != x.shape[1:] or np.iscomplexobj(weights) or np.isnan(weights).any():
        raise KalmanError(
            f"component must be a position or {x.shape[1]} real weights, but is {component!r}"
        )
    used = np.flatnonzero(weights)  # an unknown component does no harm if its weight is 0
    P, weights = track.P[:, used[:, None], used], weights[used]
    with np.errstate(invalid="ignore"):
        return _known(x[:, used] @ weights, P @ weights @ weights)


def signal(track: Track, sensor: object) -> tuple[Array, Array]:
    """The same of what one sensor is expected to read."""
    if not len(track):
        return np.empty(0), np.empty(0)
    if track.expected.shape != track.D.shape[:2]:
        raise KalmanError(SHORT % "a band")
    place = position(sensor, "sensor", track.expected.shape[1])
    return _known(track.expected[:, place], track.D[:, place, place])


def standardised(track: Track) -> Array:
    """The innovations over their standard deviations, (T, b); NaN where that has no meaning."""
    v, sigma = _known(track.innovations, diagonal(track.D))
    return np.asarray(v / np.where(sigma > 0, sigma, np.nan))


def rejected(track: Track) -> Array:
    return track._arrays.get("rejected", np.zeros(len(track), bool))


def burn_in(mean: Array, reach: Array, z: Array | None) -> int:
    """The first step at which a band no longer dwarfs the data, as a diffuse start's does."""
    narrow = reach <= _WIDE * np.fmin.reduce(reach, initial=np.inf)
    data = mean[narrow] if z is None else np.concatenate([mean[narrow], z[np.isfinite(z)]])
    return int(np.argmax(narrow | (2 * reach <= np.ptp(data)))) if narrow.any() else 0


def readings(given: object, steps: int | None, width: int, column: int | None = None) -> Array:
    """(T, width) of them, or just one `column`, which may also be all that is given."""
    if isinstance(given, list | tuple):  # a gap may stand for a whole row
        row = np.shape(next((item for item in given if item is not None), 0))
        given = [np.full(row, np.nan) if item is None else item for item in given]
    z = numbers(given, "readings")
    count = len(np.atleast_1d(z)) if steps is None else steps
    shapes = [(count, width)] if column is None else [(count,), (count, 1), (count, width)]
    if z.shape not in shapes or np.iscomplexobj(z):
        raise KalmanError(
            f"readings must be real, of shape {shapes[0]}, but are {z.dtype} of shape {z.shape}"
        )
    return z if column is None or z.ndim == 1 else z[:, column % z.shape[1]]


def _on_axis(labels: Labels) -> Times | None:
    """The labels as matplotlib takes them, if they are numbers, dates or durations."""
    if labels is None or len(parts := levels(labels)) != 1:
        return None
    name, labels = parts[0]
    if is_from("pandas", labels, "Index", "Series"):
        labels = as_pandas(labels)
        labels = labels.to_timestamp() if is_from("pandas", labels, "PeriodIndex") else labels
    elif is_from("polars", labels, "Series"):  # numpy would drop their zone
        labels = labels.to_list()
    elif is_from("pyarrow", labels, "ChunkedArray"):
        labels = labels.to_pylist()
    values = np.asarray(labels)
    if values.ndim != 1:
        return None
    if values.dtype == object and len(values):
        if all(isinstance(value, date) for value in values):
            return Times(values, name)
        for kind, dtype in (timedelta, "m8[us]"), (Real, "f8"):
            if all(isinstance(value, kind) for value in values):
                values = values.astype(dtype)
                break
    if values.dtype.kind == "m":
        return Times(values / np.timedelta64(1, "s"), f"{name} (s)" if name else "seconds")
    return Times(values, name) if values.dtype.kind in "iufM" else None


def times(count: int, given: Labels, *indexes: Labels) -> Times:
    """The horizontal axis: the times given, else the first index that can serve, else the steps."""
    if given is None:
        return next(filter(None, map(_on_axis, indexes)), Times(np.arange(count), "step"))
    found = _on_axis(given)
    if found is None or len(found.values) != count:
        raise KalmanError(
            f"times must be {count} numbers, dates or durations, "
            f"but are {np.asarray(given).dtype} of shape {np.shape(given)}"
        )
    return found


def past_and_future(track: Track, past: object) -> Labels:
    """The labels of the readings and then of a forecast, if both have some."""
    if past is None:
        return track.index
    before = index_of(past)
    after = following(before, len(track)) if track.index is None else track.index
    if before is None or after is None:
        return None
    return joined([before, after]).set_names(before.names)

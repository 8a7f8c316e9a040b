"""What the plots are given, checked and made into arrays before anything is drawn."""

from __future__ import annotations

from datetime import date, timedelta
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from ..._arrays.desktop.input import numbers
from ..._arrays.errors import KalmanError
from ..._drivers.sources import index_of
from ..._drivers.track import Track


class Times(NamedTuple):
    values: Any
    name: Any


def single(track: Any, purpose: str) -> Track:
    if not isinstance(track, Track):
        raise KalmanError(f"{purpose} takes the Track of scan or smooth, but got {track!r}")
    if len(track._shape) != 1:
        raise KalmanError(f"{purpose} draws one series, but track has {len(track)}: pass track[0]")
    if any(np.iscomplexobj(vars(track).get(name, 0)) for name in ("x", "innovations")):
        raise KalmanError(f"{purpose} draws real numbers, but track is complex")
    return track


def kept(track: Track, name: str, purpose: str) -> Any:
    try:
        return getattr(track, name)
    except AttributeError as error:
        raise KalmanError(f"{purpose} needs {name}, and {error}") from None


def whole(value: Any, name: str) -> None:
    if not isinstance(value, Integral) or value < 0:
        raise KalmanError(f"{name} must be a whole number from 0 up, but is {value!r}")


def position(value: Any, name: str, count: int) -> int:
    if not isinstance(value, Integral) or not -count <= int(value) < count:
        raise KalmanError(f"{name} must be a position from 0 to {count - 1}, but is {value!r}")
    return int(value) % count


def pair(track: Track, components: Any) -> list[int]:
    n = kept(track, "x", "a path").shape[1]
    if components is None and n == 2:
        return [0, 1]
    if np.shape(components) != (2,):
        raise KalmanError(
            f"components must say which two of x's {n} entries to draw, but is {components!r}"
        )
    return [position(place, "each of components", n) for place in components]


def combination(track: Track, component: Any) -> tuple[Any, Any]:
    """The mean and standard deviation of a component or a weighted sum; NaN while it is unknown."""
    x = kept(track, "x", "an estimate")
    if np.ndim(component) == 0:
        place = position(component, "component", x.shape[1])
        mean, variance = x[:, place], kept(track, "variance", "a band")[:, place]
    else:
        weights = numbers(component, "component")
        if weights.shape != x.shape[1:] or np.iscomplexobj(weights) or np.isnan(weights).any():
            raise KalmanError(
                f"component must be a position or {x.shape[1]} real weights, but is {component!r}"
            )
        used = np.flatnonzero(weights)  # an unknown component does no harm if its weight is 0
        P, weights = kept(track, "P", "a band")[:, used[:, None], used], weights[used]
        with np.errstate(invalid="ignore"):
            mean, variance = x[:, used] @ weights, P @ weights @ weights
    known = np.isfinite(variance)
    return np.where(known, mean, np.nan), np.sqrt(np.where(known, variance.clip(0), np.nan))


def standardised(track: Track) -> Any:
    """The innovations over their standard deviations, (T, b); NaN where that has no meaning."""
    v, D = (kept(track, name, "a plot of residuals") for name in ("innovations", "D"))
    variances = np.diagonal(D, axis1=1, axis2=2)
    return v / np.sqrt(np.where(np.isfinite(variances) & (variances > 0), variances, np.nan))


def rejected(track: Track) -> Any:
    return np.asarray(vars(track).get("rejected", np.zeros(len(track))), bool)


def readings(given: Any, shape: tuple[int, ...]) -> Any:
    if given is None:
        return None
    if isinstance(given, list | tuple):  # a gap may stand for a whole row
        row: Any = next((item for item in given if item is not None), None)
        given = [np.full(np.shape(row), np.nan) if item is None else item for item in given]
    z = numbers(given, "readings")
    if z.shape not in (shape, (*shape, 1)) or np.iscomplexobj(z):
        raise KalmanError(
            f"readings must be real, of shape {shape}, but are {z.dtype} of shape {z.shape}"
        )
    return z.reshape(shape)


def _on_axis(labels: Any) -> Times | None:
    """The labels as matplotlib takes them, if they are numbers, dates or durations."""
    name = getattr(labels, "name", None) or None
    labels = getattr(labels, "array", labels) if getattr(labels, "nlevels", 1) == 1 else labels
    if hasattr(labels, "freqstr") and hasattr(labels, "to_timestamp"):
        labels = labels.to_timestamp()
    zoned = getattr(getattr(labels, "dtype", None), "time_zone", None)  # polars would drop it
    values = np.asarray(labels.to_list() if zoned else labels)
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


def times(track: Track, given: Any, readings: Any = None) -> Times:
    """The horizontal axis: the times given, else an index that can serve, else the steps."""
    if given is None:
        index = index_of(readings) if track.index is None else track.index
        return (index is not None and _on_axis(index)) or Times(np.arange(len(track)), "step")
    found = _on_axis(given)
    if found is None or len(found.values) != len(track):
        raise KalmanError(
            f"times must be {len(track)} numbers, dates or durations, "
            f"but are {np.asarray(given).dtype} of shape {np.shape(given)}"
        )
    return found

"""A Track's arrays as named columns, and those as a data frame."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._arrays.desktop.extras import needed
from .._arrays.errors import KalmanError

Column = tuple[str, Any]


def _labels(given: Any, argument: str, letter: str, count: int) -> list[str]:
    if given is None:
        return [f"{letter}{place}" for place in range(count)]
    ordered = isinstance(given, Iterable) and not isinstance(given, str | set | frozenset | Mapping)
    labels = list(given) if ordered else [given]
    if not all(isinstance(label, str) for label in labels):
        raise KalmanError(f"{argument} must be a list of strings, but is {given!r}")
    if len(labels) != count:
        raise KalmanError(
            f"{argument} must name each entry of {letter}, of which there are {count}, "
            f"but is {labels!r}"
        )
    return labels


def _diagonal(matrices: Any) -> Any:
    return None if matrices is None else np.diagonal(matrices, axis1=-2, axis2=-1).real


def _side_by_side(parts: dict[str, Any], given: Any, argument: str, letter: str) -> list[Column]:
    """For each entry of a vector, a column from each part that was kept, named by its suffix."""
    kept = {
        suffix: np.sqrt(part) if suffix.endswith("sigma") else part
        for suffix, part in parts.items()
        if part is not None
    }
    count = max((part.shape[-1] for part in kept.values()), default=0)
    labels = _labels(given, argument, letter, count) if count else []
    return [
        (label + suffix, part[..., place])
        for place, label in enumerate(labels)
        for suffix, part in kept.items()
    ]


def named_columns(fields: dict[str, Any], names: Any = None, sensors: Any = None) -> list[Column]:
    """The columns of `Track.to_frame`, each with the Track's own shape."""
    field = fields.get
    state = {
        "": field("x"),
        "_sigma": field("variance", _diagonal(field("P"))),
        "_predicted": field("predicted_x"),
        "_predicted_sigma": _diagonal(field("predicted_P")),
    }
    reading = {
        "_expected": field("expected"),
        "_innovation": field("innovations"),
        "_sigma": _diagonal(field("D")),
    }
    packet = {"nis": "nis", "log_likelihood": "log_likelihoods", "rejected": "rejected"}
    return [
        *_side_by_side(state, names, "names", "x"),
        *_side_by_side(reading, sensors, "sensors", "z"),
        *((label, fields[name]) for label, name in packet.items() if name in fields),
    ]


def _require_distinct(columns: list[Column]) -> None:
    for label, count in Counter(label for label, _ in columns).items():
        if count > 1:
            raise KalmanError(f"two columns would be called {label!r}: choose other names")


def _positions(shape: tuple[int, ...]) -> Any:
    """Each row's series, if there are many, and its step."""
    return np.indices(shape).reshape(len(shape), -1)


def _pandas(columns: list[Column], shape: tuple[int, ...], index: Any) -> Any:
    pd = needed("pandas", "to_frame")
    _require_distinct(columns)
    if index is None:
        index = pd.RangeIndex(shape[-1], name="step")
    elif not isinstance(index, pd.Index):
        zone = getattr(getattr(index, "dtype", None), "time_zone", None)  # polars hands over UTC
        index = pd.Index(index, name=getattr(index, "name", None) or None)
        if zone:
            index = index.tz_localize("UTC").tz_convert(zone)
    if len(shape) == 2:
        series, steps = _positions(shape)
        levels = [index.get_level_values(level)[steps] for level in range(index.nlevels)]
        index = pd.MultiIndex.from_arrays([series, *levels], names=["series", *index.names])
    return pd.DataFrame({label: values.ravel() for label, values in columns}, index, copy=True)


def _polars_column(pl: Any, labels: Any) -> Any:
    """Row labels as a polars Series, without the pyarrow that polars needs to convert pandas."""
    if hasattr(labels, "iloc"):
        labels = needed("pandas", "to_frame").Index(labels)
    if hasattr(labels, "freqstr") and hasattr(labels, "to_timestamp"):
        labels = labels.to_timestamp()
    if getattr(labels, "tz", None) is not None:
        universal = pl.Series(labels.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC")
        try:
            return universal.dt.convert_time_zone(str(labels.tz))
        except pl.exceptions.PolarsError:  # a zone without a name: the instants are the same
            return universal
    if isinstance(labels, pl.Series):
        return labels
    array = np.asarray(labels)
    if array.dtype.kind in "mM" and np.datetime_data(array.dtype)[0] not in ("us", "ns"):
        array = array.astype(f"{array.dtype.kind}8[us]")  # polars has no coarse units
    return pl.Series(array.tolist() if array.dtype == object else array)


def _polars(columns: list[Column], shape: tuple[int, ...], index: Any) -> Any:
    pl = needed("polars", 'to_frame(library="polars")')
    if any(values.dtype.kind == "c" for _, values in columns):
        raise KalmanError('this Track is complex, which polars cannot hold: use library="pandas"')
    *series, steps = _positions(shape)
    leading: list[Column] = [("series", numbers) for numbers in series]
    if index is None:
        leading.append(("step", steps))
    else:
        count = getattr(index, "nlevels", 1)
        levels = [index.get_level_values(k) for k in range(count)] if count > 1 else [index]
        for place, level in enumerate(levels):
            label = getattr(level, "name", None) or (f"level_{place}" if count > 1 else "index")
            leading.append((str(label), _polars_column(pl, level).gather(steps)))
    _require_distinct(leading + columns)
    return pl.DataFrame(dict(leading) | {label: values.flatten() for label, values in columns})


def frame(columns: list[Column], shape: tuple[int, ...], index: Any, library: str) -> Any:
    """A data frame with a row for each step of each series."""
    if library not in ("pandas", "polars"):
        raise KalmanError(f'library is {library!r}, but must be "pandas" or "polars"')
    if not columns:
        raise KalmanError("this Track's states are not estimates: make a frame from track.states")
    if index is not None:
        count = len(index) if hasattr(index, "__len__") and not isinstance(index, str) else None
        if count != shape[-1]:
            found = f"is {index!r}" if count is None else f"has {count}"
            raise KalmanError(f"index must have a label for each of {shape[-1]} steps, but {found}")
    return (_pandas if library == "pandas" else _polars)(columns, shape, index)

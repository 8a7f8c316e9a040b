"""Named columns as a pandas, polars or Arrow table."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.extras import needed
from ..._arrays.desktop.frames import Frame, plain_arrow
from ..._arrays.errors import KalmanError
from .fields import Column
from .labels import Labels, Library, as_pandas, as_polars, is_from, levels
from .rows import Key, Rows


def _require_distinct(names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise KalmanError(f"two columns would be called {name!r}: choose other names")


def _pandas(columns: list[Column], keys: list[Key]) -> Frame:
    pd, indexes = needed("pandas", "to_frame"), []
    _require_distinct([name for name, _ in columns])
    for name, labels, places in keys:
        index = pd.RangeIndex(places.max(initial=-1) + 1, name=name)
        index = index if labels is None else as_pandas(labels)
        if len(keys) == 1:  # as it is, with its frequency
            return pd.DataFrame(dict(columns), index)
        unnamed = name == "series" and index.names == [None]
        indexes += [level[places] for _, level in levels(index.rename(name) if unnamed else index)]
    return pd.DataFrame(dict(columns), pd.MultiIndex.from_arrays(indexes))


def _leading(keys: list[Key], columns: list[Column]) -> list[tuple[str, Labels, Array]]:
    """The columns that label the rows of a table without an index, each with its places."""
    if any(values.dtype.kind == "c" for _, values in columns):
        raise KalmanError('this Track is complex, which only library="pandas" can hold')
    leading = []
    for key, labels, places in keys:
        parts = [(key, np.arange(places.max(initial=-1) + 1))] if labels is None else levels(labels)
        for k, (name, level) in enumerate(parts):
            default = f"level_{k}" if len(parts) > 1 else "index" if key == "step" else key
            leading.append((str(name or default), level, places))
    _require_distinct([name for name, _, _ in leading] + [name for name, _ in columns])
    return leading


def _polars(columns: list[Column], keys: list[Key]) -> Frame:
    pl = needed("polars", 'to_frame(library="polars")')
    labels = {name: as_polars(level).gather(at) for name, level, at in _leading(keys, columns)}
    return pl.DataFrame(labels | dict(columns))


def _pyarrow(columns: list[Column], keys: list[Key]) -> Frame:
    pa = needed("pyarrow", 'to_frame(library="pyarrow")')
    labels = {}
    for name, level, at in _leading(keys, columns):
        level = level.to_arrow() if is_from("polars", level, "Series") else level
        labels[name] = plain_arrow(pa.table([level], [name])[0]).take(at)
    return pa.table(labels | dict(columns))


_WRITERS = {"pandas": _pandas, "polars": _polars, "pyarrow": _pyarrow}


def frame(columns: list[Column], rows: Rows, library: Library) -> Frame:
    """A data frame with a row for each step of each series."""
    if library not in _WRITERS:
        raise KalmanError(f'library is {library!r}, but must be "pyarrow", "pandas" or "polars"')
    if not columns:
        raise KalmanError("this Track's states are not estimates: make a frame from track.states")
    every = np.arange(rows.size())
    where = rows.where(every)
    picked = [(name, values[where[: values.ndim]]) for name, values in columns]
    return _WRITERS[library](picked, rows.keys(every))

"""The names on an axis of whatever has some, and how two sets of them are matched."""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from ..basics import Array
from ..errors import KalmanError
from .frames import Frame, column_names, is_table, library
from .symbolic import Header, Names, Symbolic

# Functions that are no ufuncs, but leave each entry in its place.
_BY_ENTRY = (np.nan_to_num, np.where, np.round, np.copy)
_UNNAMED = {type(None), float, int, list, tuple, np.float64}
# The sensors and states of each A that a model has given out, by its id. A stays a plain array.
_MODELS: dict[int, tuple[Names, Names]] = {}


@lru_cache(1024)
def header_of(names: Names) -> Header:
    """The compiler sees names through a call, so code that never asks serves for any."""
    return lambda: names


_NONE = header_of(())


class Named(np.ndarray):
    """Rows of a frame: an array that knows the names on its last axis.

    They stay with it through slices, copies and what works entry by entry. All else drops them.
    """

    _header: Header = staticmethod(_NONE)
    _holds_arrays = True  # so the compiler takes it apart by `__dict__`, and has it `_assembled`
    __dict__ = property(lambda self: {"values": np.asarray(self), "header": self._header})

    @staticmethod
    def _assembled(values: Any, header: Header) -> Array:
        if isinstance(values, Symbolic):
            return values._named(header)
        array: Named = values.view(Named)
        array._header = header
        return array

    def _like(self, values: Any) -> Any:
        fits = isinstance(values, np.ndarray) and values.shape[-1:] == self.shape[-1:]
        return self._assembled(values, self._header) if fits else values

    def __array_wrap__(self, array: Any, context: Any = None, is_scalar: bool = False, /) -> Any:
        plain = np.asarray(array)
        if is_scalar or not context or context[0].signature:
            return plain[()] if is_scalar else plain
        headers = {given._header for given in context[1] if type(given) is Named}
        return self._like(plain) if len(headers) == 1 else plain

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        result = super().__array_function__(func, types, args, kwargs)
        return self._like(result) if func in _BY_ENTRY else result

    def __getitem__(self, key: Any) -> Any:
        part = np.asarray(self)[key]
        return self._assembled(part, kept(self, key)) if isinstance(part, np.ndarray) else part

    def __iter__(self) -> Iterator[Any]:
        rows: Iterable[Any] = np.asarray(self)
        for row in rows:
            if self.ndim > 1:
                row = row.view(Named)
                row._header = self._header
            yield row

    def copy(self, *given: Any, **options: Any) -> Any:
        return self._like(np.asarray(self).copy(*given, **options))

    def astype(self, *given: Any, **options: Any) -> Any:
        return self._like(np.asarray(self).astype(*given, **options))

    def __copy__(self, _: object = None) -> Any:
        return self.copy()

    __deepcopy__ = __copy__

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def named(values: Array, names: Names) -> Array:
    return Named._assembled(values, header_of(names)) if names else values


def kept(array: Any, key: Any) -> Header:
    """The names of `array[key]`. Whoever reorders a row by hand goes by position."""
    if key is None or (array.ndim > 1 and isinstance(key, (int, np.integer, slice))):
        return array._header  # type: ignore[no-any-return]
    if array.ndim == 1 and isinstance(key, slice) and key.step in (None, 1):
        return header_of(tuple(array._header())[key])
    return _NONE


def remember(A: Array, sensors: Names, states: Names) -> None:
    """Note what a model calls the rows and columns of its A, for as long as that array lives."""
    _MODELS[id(A)] = sensors, states
    weakref.finalize(A, _MODELS.pop, id(A), None)


def names_of(value: Any, axis: int = -1) -> Names:
    """The names on the last axis, or on axis 0 of a matrix; none unless some labels are text."""
    kind = type(value)
    if kind in _UNNAMED:
        return ()
    if kind is np.ndarray or id(value) in _MODELS:
        return _MODELS.get(id(value), ((), ()))[axis]
    if isinstance(value, (Named, Symbolic)):
        header = value._header if axis else value._sensors if isinstance(value, Symbolic) else None
        return tuple(header()) if header else ()
    labels = _labels(value, axis)
    may_be_text = not hasattr(labels, "dtype") or labels.dtype.kind in "OUT"
    is_text = may_be_text and any(isinstance(label, str) for label in labels)
    return tuple(map(str, labels)) if is_text else ()


def _labels(value: Any, axis: int) -> Iterable[object]:
    home = library(value)
    if isinstance(value, (Mapping, tuple)):  # a Dataset is one, and so is a row of `itertuples`
        return list(getattr(value, "_fields", ()) if isinstance(value, tuple) else value) * -axis
    if home == "xarray" and np.ndim(value):
        return getattr(value, "indexes", {}).get(value.dims[axis], ())  # type: ignore[no-any-return]
    if home == "pandas":
        return value.axes[axis] if hasattr(value, "axes") else ()
    if axis and home == "polars" and hasattr(getattr(value, "dtype", None), "fields"):
        return list(value.struct.fields)
    return column_names(value) if axis and is_table(value) else ()


def places(found: Names, wanted: Names, what: str, strict: bool = False) -> list[int] | None:
    """Where each wanted name is found; or None, if they go by position.

    They do if none is found. Unless `strict`, they also do if those that are found are in place.
    """
    shared = set(found).intersection(wanted)
    if found == wanted or not shared:
        return None
    said = f"{what} must be for {', '.join(wanted)}"
    if missing := [name for name in wanted if name not in shared]:
        agree = all(a == b for a, b in zip(found, wanted) if a in shared or b in shared)
        if agree and len(found) == len(wanted) and not strict:
            return None
        raise KalmanError(f"{said}, but has no {', '.join(missing)}: it has {', '.join(found)}")
    if sum(name in shared for name in found) > len(shared):
        raise KalmanError(f"{said}, but has one of those twice: it has {', '.join(found)}")
    place = {name: k for k, name in enumerate(found)}
    return [place[name] for name in wanted]


def by_name(value: Any, wanted: Names, what: str, axis: int = -1, strict: bool = False) -> Any:
    """The value with an axis in the order of the wanted names, if it has them."""
    if not wanted:
        return value
    if axis and are_named_rows(value):
        return [by_name(row, wanted, what, axis, strict) for row in value]
    if isinstance(value, Symbolic) and value.shape and value._header is None:
        value._require_plain(lambda names: _in_order(tuple(names), wanted))
    chosen = places(names_of(value, axis), wanted, what, strict)
    if chosen is None:
        return list(value.values()) if type(value) is dict and tuple(value) == wanted else value
    if isinstance(value, (np.ndarray, Symbolic)):
        rows: Any = value
        return named(rows[..., chosen], wanted) if axis else rows[chosen]
    return _taken(value, chosen, axis)


def are_named_rows(value: object) -> bool:
    """Whether it is a list with a Series, a dict or their like among its rows."""
    if type(value) is not list and type(value) is not tuple:
        return False
    return any(not isinstance(row, Symbolic) and names_of(row) for row in value)


def _in_order(found: Names, wanted: Names) -> bool:
    return [name for name in found if name in wanted] == [name for name in wanted if name in found]


def _taken(value: Frame, chosen: list[int], axis: int) -> object:
    home, labels = library(value), list(_labels(value, axis))
    if isinstance(value, tuple):
        return [value[k] for k in chosen]
    if home is None:
        return [value[labels[k]] for k in chosen]
    if home == "pandas":
        return value.take(chosen, axis=axis % value.ndim)
    if home == "pyarrow":
        return value.select(chosen)
    if home == "xarray" and not isinstance(value, Mapping):
        return value.isel({value.dims[axis]: chosen})
    table = value.struct.unnest() if home == "polars" and not is_table(value) else value
    return table[[labels[k] for k in chosen]]


def square_by_name(value: Any, wanted: Names, what: str) -> Any:
    """`by_name` for a covariance, or for a vector that may be given as a column."""
    if library(value) and getattr(value, "ndim", 0) == 2:
        value = by_name(value, wanted, what, 0)
        if names_of(value, 0) and not names_of(value):
            return value
    if is_table(value) and not names_of(value, 0) and len(value) == len(names_of(value)):
        chosen = places(names_of(value), wanted, what)  # its rows are in the order of its columns
        return value if chosen is None else np.asarray(value)[np.ix_(chosen, chosen)]
    return by_name(value, wanted, what)

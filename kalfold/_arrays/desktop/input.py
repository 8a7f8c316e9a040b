"""Whatever holds numbers on a desktop, as a numpy array with NaN at its gaps; and its precision."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from datetime import date, timedelta
from numbers import Complex, Number, Real
from typing import Any

import numpy as np

from ..basics import Array, DType
from ..errors import KalmanError
from .frames import frame_rows, is_table
from .names import Named
from .symbolic import Symbolic, symbol_in

# What `kind` reports, and pickles store. Python's numbers and integers have no say in precision.
DOUBLE, COMPLEX, SINGLE = 1, 2, 4
_KINDS = {"d": DOUBLE, "g": DOUBLE, "D": DOUBLE | COMPLEX, "G": DOUBLE | COMPLEX}
_KINDS |= {"f": SINGLE, "F": SINGLE | COMPLEX}
_PLAIN = {float, int, bool}
_DOUBLE = np.dtype(float)
# By whether it is single, then by whether it is complex.
_TYPES: list[list[DType]] = [[_DOUBLE, np.dtype("D")], [np.dtype("f"), np.dtype("F")]]


def is_masked(value: object) -> bool:
    """Without loading `np.ma`, which is slow."""
    return "numpy.ma" in sys.modules and isinstance(value, np.ma.MaskedArray)


def kind(*values: object) -> int:
    """Which of DOUBLE, COMPLEX and SINGLE occur among the values."""
    found = 0
    for value in values:
        if type(value) is np.ndarray and value.dtype is _DOUBLE:
            found |= DOUBLE
        elif value is None or type(value) in _PLAIN:
            continue
        elif isinstance(value, np.ndarray) and value.dtype.char == "O":
            found |= DOUBLE | kind(*value.flat)
        elif isinstance(value, (np.ndarray, np.generic)):
            masked = type(value).__name__ == "MaskedConstant"  # `np.ma` itself is slow to load
            found |= 0 if masked else _KINDS.get(value.dtype.char, 0)
        elif isinstance(value, (tuple, list)):
            found |= 0 if _PLAIN.issuperset(map(type, value)) else kind(*value)
        elif isinstance(value, Symbolic):
            found |= _KINDS.get(value.dtype.char, 0) & (COMPLEX if value.weak else ~0)
        elif isinstance(value, complex):
            found |= COMPLEX
        elif hasattr(value, "to_numpy"):
            found |= kind(np.asarray(frame_rows(value, "the input")))
    return found


def working_type(state: Iterable[object], model: int) -> DType:
    """Single precision if the state has it and nothing is double; complex if anything is."""
    own = kind(*state)
    single = bool(own & SINGLE) and not (own | model) & DOUBLE
    return _TYPES[single][bool((own | model) & COMPLEX)]


def cast(array: Array, dtype: DType | None) -> Array:
    """The array in the precision of `dtype`, if one is given. A real array stays real."""
    if dtype is None or array.dtype is dtype or array.dtype == dtype:
        return array
    return array.astype(_TYPES[np.dtype(dtype).char in "fF"][array.dtype.kind == "c"])


def numbers(value: object, name: str, dtype: DType | None = None) -> Array:
    """A copy of the value as a floating-point array, in the precision of `dtype` if it is given."""
    if type(value) is np.ndarray and value.dtype is _DOUBLE:
        return value.copy() if dtype is _DOUBLE else cast(value.copy(), dtype)
    content = _content(value, name)
    try:
        symbol = symbol_in(content)
        array = np.array(content, order="C") if symbol is None else symbol._lifted(content)
    except ValueError:
        raise KalmanError(f"{name} must have rows of one length, but is {value!r}") from None
    own = array.dtype.char if array.dtype.char in "fFD" else "D" if array.dtype.kind == "c" else "d"
    return cast(array.astype(own, copy=False), dtype)


def _content(value: Any, name: str) -> object:
    """Numbers, numeric arrays and lists of them."""
    if type(value) in _PLAIN:
        return value if isinstance(value, float) else _as_float(value, name)
    if isinstance(value, Symbolic):
        return value
    if isinstance(value, (list, tuple, range)):
        return [item if type(item) is float else _content(item, name) for item in value]
    if value is None or type(value).__name__ in ("NAType", "MaskedConstant"):
        return np.nan
    if type(value) in (np.ndarray, np.float64) and value.dtype.kind in "biufc":
        return value
    if type(value) is Named:
        return _content(np.asarray(value), name)
    if hasattr(value, "as_py"):  # one of Arrow's scalars
        return _content(value.as_py(), name)
    if isinstance(value, (date, timedelta)):
        raise KalmanError(f"{name} must hold numbers, but holds {value!r}")
    if hasattr(type(value), "units") or hasattr(type(value), "unit"):
        raise KalmanError(
            f"{name} carries a unit ({type(value).__name__}), which kalfold does not convert: "
            "pass plain numbers, in units that agree"
        )
    if isinstance(value, Number) and not isinstance(value, np.generic):
        return (
            complex(value)
            if isinstance(value, Complex) and not isinstance(value, Real)
            else _as_float(value, name)
        )
    if hasattr(value, "to_numpy") or hasattr(type(value), "data_vars") or is_table(value):
        return _content(frame_rows(value, name), name)
    if hasattr(value, "toarray"):
        return _content(value.toarray(), name)
    array = np.asarray(value)
    if array.dtype == object and (array.ndim or isinstance(value, np.ndarray)):
        return _content(value.tolist() if isinstance(value, np.ndarray) else array.tolist(), name)
    if array.dtype.kind not in "biufc":
        raise KalmanError(f"{name} must hold numbers, but holds {value!r}")
    if is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.nan, array)
    return array


def _as_float(value: Any, name: str) -> float:
    try:
        return float(value)
    except OverflowError:
        raise KalmanError(f"{name} holds a number too large for floating point") from None

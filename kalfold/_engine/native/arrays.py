"""Where a kernel finds its arrays, and where numpy keeps their addresses, which is slow to ask."""

from __future__ import annotations

import ctypes
import functools
from typing import NamedTuple

import numpy as np

from ..._arrays import Array

C_CONTIGUOUS = 1
PARAMETERS, SCRATCH, FIRST_INPUT = range(3)  # rows of the table that `frame` describes


class Vectors(NamedTuple):
    """How many series a kernel runs at once, and the table's rows that are the same for all."""

    lanes: int = 1
    shared: tuple[int, ...] = (PARAMETERS,)


class ArrayStruct(ctypes.Structure):
    """The start of numpy's PyArrayObject."""

    _fields_ = (
        ("head", ctypes.c_char * object.__basicsize__),
        ("data", ctypes.c_void_p),
        ("ndim", ctypes.c_int),
        ("shape", ctypes.POINTER(ctypes.c_ssize_t)),
        ("strides_and_base", ctypes.c_void_p * 2),
        ("dtype", ctypes.c_void_p),
        ("flags", ctypes.c_int),
    )


_DATA, _word_at = ArrayStruct.data.offset, ctypes.c_size_t.from_address


def address(array: Array) -> int:
    return _word_at(id(array) + _DATA).value


@functools.cache
def layout_is_known() -> bool:
    for probe in np.empty((2, 3)), np.empty((2, 3, 4))[1:, :, ::2]:
        seen = ArrayStruct.from_address(id(probe))
        facts = seen.data, seen.ndim, seen.dtype, bool(seen.flags & C_CONTIGUOUS)
        if facts != (probe.ctypes.data, probe.ndim, id(probe.dtype), probe.flags.c_contiguous):
            return False
    return True

"""A program as a Python function from its inputs to its outputs, or to None if a check fails.

What writes the code loads only if it must.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from ..._arrays import Array
from .. import disk
from ..analysis.sizes import corner
from ..program import Program, Roles, Structure
from .routines import ARRAYS, CAREFUL, NUMBERS, Function, Text, bound, text

_LITERAL = r"\b(\d+(\.\d+)?e[+-]\d+|\d+\.\d+|inf|nan)\b"
_quietly = np.errstate(all="ignore")


def numbers_text(
    program: Program, roles: Roles, pattern: bytes, structures: Mapping[int, Structure]
) -> Text:
    """For a function on floats, whose inputs and outputs are flat sequences."""

    def write() -> tuple[object, ...]:
        with disk.lock:
            from .writing import on_numbers

        return tuple(text(on_numbers(program, roles, pattern, structures)))

    return Text._make(disk.kept(("numbers", program.key, roles, pattern, structures), write))


def arrays_text(program: Program, roles: Roles) -> Text:
    """For a function on C-ordered arrays and numpy's scalars, whose outputs must be copied."""
    with disk.lock:
        from .writing import on_arrays

    return text(*on_arrays(program, roles))


def on_numbers(written: Text, parameters: Array) -> tuple[Function, Function]:
    """The function, and one to call where that raises, as Python does for infinity and NaN."""

    @cache
    def on_numpy() -> Function:
        # Literals too: a branch may choose one for each side of a division.
        return bound(text(re.sub(_LITERAL, r"number(\1)", written.source)), CAREFUL, parameters)

    @_quietly
    def careful(*inputs: Sequence[float]) -> object:
        return on_numpy()(*[np.asarray(numbers, float) for numbers in inputs])

    try:
        return bound(written, NUMBERS, parameters.tolist()), careful
    except (ArithmeticError, ValueError):
        return careful, careful


@_quietly
def on_arrays(written: Text, parameters: Sequence[Array], sizes: Mapping[int, int]) -> Function:
    """The function, with each size that is a stand-in replaced."""
    given = [*parameters, *written.data]
    return _quietly(bound(written, ARRAYS, _resized(given, sizes) if sizes else given))


def _resized(datum: object, sizes: Mapping[int, int]) -> object:
    if isinstance(datum, Text):
        return datum._replace(data=tuple(_resized(part, sizes) for part in datum.data))
    if isinstance(datum, (tuple, list)):
        return tuple(_resized(part, sizes) for part in datum)
    if isinstance(datum, slice):
        return slice(datum.start, sizes.get(datum.stop, datum.stop), datum.step)
    if isinstance(datum, np.ndarray):
        return corner(datum, sizes).copy()
    return sizes.get(datum, datum) if isinstance(datum, int) else datum

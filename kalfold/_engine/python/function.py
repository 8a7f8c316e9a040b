"""A program as a Python function from its inputs to its outputs, or to None if a check fails."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from ..._arrays import Array
from ..analysis.settling import slow_inputs
from ..analysis.sizes import corner
from ..program import Program, Roles
from ..straight.terms import Lowered, in_order
from ..straight.unroll import Structure, unroll_loop
from . import whole
from .dialects import Arrays, Numbers
from .routines import ARRAYS, CAREFUL, NUMBERS, Function, Text, bound
from .source import Part, settling_part, source

# An input has a memory of its own if at least this many calls to numpy depend on it alone.
_WORTH_REMEMBERING = 8
_LITERAL = re.compile(r"\b(\d+(\.\d+)?e[+-]\d+|\d+\.\d+|inf|nan)\b")
_quietly = np.errstate(all="ignore")


def _settling(program: Program, roles: Roles, lowered: Lowered) -> list[Part]:
    slow = slow_inputs(program, roles.fixed, roles.carried)
    results = [output for index, output in roles.carried if index in slow]
    return [settling_part(lowered, slow, results)] if slow else []


def numbers_text(
    program: Program, roles: Roles, pattern: bytes, structures: Mapping[int, Structure]
) -> Text:
    """For a function on floats, whose inputs and outputs are flat sequences."""
    lowered = unroll_loop(program, roles.fixed, pattern, roles.carried, structures)
    parts = _settling(program, roles, lowered)
    # A part that includes a model in the packet seldom repeats, and a small step feels the test.
    return Text(source(lowered, Numbers, [p for p in parts if structures or len(p.ports) == 1]))


def on_numbers(text: Text, parameters: Array) -> tuple[Function, Function]:
    """The function, and one to call where that raises, as Python does for infinity and NaN."""

    @cache
    def on_numpy() -> Function:
        # Literals too: a branch may choose one for each side of a division.
        return bound(_LITERAL.sub(r"number(\1)", text.source), CAREFUL, parameters)

    @_quietly
    def careful(*inputs: Sequence[float]) -> object:
        return on_numpy()(*[np.asarray(numbers, float) for numbers in inputs])

    try:
        return bound(text.source, NUMBERS, parameters.tolist()), careful
    except (ArithmeticError, ValueError):
        return careful, careful


def arrays_text(program: Program, roles: Roles) -> Text:
    """For a function on C-ordered arrays and numpy's scalars, whose outputs must be copied."""
    lowered, data = whole.lower(program, roles.fixed)
    counts = Counter(term.sources for term in in_order(lowered.results + lowered.conditions))
    parts = [
        Part([index])
        for index in lowered.inputs
        if counts[1 << index] >= _WORTH_REMEMBERING and index not in dict(roles.carried)
        if len(program.inputs[index].leaf.shape) > 1  # a reading seldom repeats, but a model does
        if program.tables.isdisjoint(program.inputs[index].parts)
    ]
    settling = _settling(program, roles, lowered)
    parts += [Part([], part.flags) for part in settling if part.flags]
    return Text(source(lowered, Arrays, parts + settling), data)


@_quietly
def on_arrays(text: Text, parameters: Sequence[Array], sizes: Mapping[int, int]) -> Function:
    """The function, with each size that is a stand-in replaced."""
    given = [*parameters, *text.data]
    return _quietly(bound(text.source, ARRAYS, _resized(given, sizes) if sizes else given))


def _resized(datum: object, sizes: Mapping[int, int]) -> object:
    if isinstance(datum, Text):
        return Text(datum.source, tuple(_resized(part, sizes) for part in datum.data))
    if isinstance(datum, (tuple, list)):
        return tuple(_resized(part, sizes) for part in datum)
    if isinstance(datum, slice):
        return slice(datum.start, sizes.get(datum.stop, datum.stop), datum.step)
    if isinstance(datum, np.ndarray):
        return corner(datum, sizes).copy()
    return sizes.get(datum, datum) if isinstance(datum, int) else datum

"""Write a program as Python, in which what repeats from call to call is remembered."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

from ..analysis.settling import slow_inputs
from ..program import Program, Roles, Structure
from ..straight.terms import Lowered, in_order
from ..straight.unroll import unroll_loop
from . import whole
from .dialects import Arrays, Numbers
from .source import Part, settling_part, source

# An input has a memory of its own if at least this many calls to numpy depend on it alone.
_WORTH_REMEMBERING = 8


def _settling(program: Program, roles: Roles, lowered: Lowered) -> list[Part]:
    slow = slow_inputs(program, roles.fixed, roles.carried)
    results = [output for index, output in roles.carried if index in slow]
    return [settling_part(lowered, slow, results)] if slow else []


def on_numbers(
    program: Program, roles: Roles, pattern: bytes, structures: Mapping[int, Structure]
) -> str:
    lowered = unroll_loop(program, roles.fixed, pattern, roles.carried, structures)
    parts = _settling(program, roles, lowered)
    # A part that includes a model in the packet seldom repeats, and a small step feels the test.
    return source(lowered, Numbers, [p for p in parts if structures or len(p.ports) == 1])


def on_arrays(program: Program, roles: Roles) -> tuple[str, tuple[object, ...]]:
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
    return source(lowered, Arrays, parts + settling), data

"""Find the part of a loop that can settle: once its inputs repeat, so do all its values.

A part of the state can settle if some inputs reach it only through conditions, or not at all. Those
inputs are fast. While the others keep their bits and those conditions their truth, a loop need
compute only what depends on the fast ones. It gives the same bits as if it had computed all.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Protocol, TypeVar

from ..graph import BOOL, Node, needs
from ..program import Program, work_of

# A part is not worth watching if it saves less than this share of a step.
_LEAST_SHARE = 0.25


class _Typed(Protocol):
    @property
    def dtype(self) -> str: ...


V = TypeVar("V", bound=_Typed)


def slow_inputs(
    program: Program, fixed: Collection[int], carried: Sequence[tuple[int, int]]
) -> list[int]:
    """The inputs of the smallest part of the state that is worth watching; none, if none is."""
    moving = [i for i in range(len(program.inputs)) if i not in fixed]
    # For each node, a bit for each input whose numbers reach it other than through a condition.
    reach: dict[Node, int] = {part: 1 << i for i in moving for part in program.inputs[i].parts}
    for node in program.nodes:
        reach[node] = 0 if node.dtype == BOOL else _union(reach.get(a, 0) for a in needs(node))
    feeds = {i: _union(reach.get(p, 0) for p in program.outputs[o].parts) for i, o in carried}

    def closed(part: int) -> int:
        grown = part | _union(bits for i, bits in feeds.items() if part >> i & 1)
        return part if grown == part else closed(grown)

    def work(part: int) -> int:
        return sum(work_of(n) for n in program.nodes if reach[n] and not reach[n] & ~part)

    whole = _union(1 << i for i in moving)
    least = _LEAST_SHARE * work(whole)
    worthy = [part for part in {closed(1 << i) for i in feeds} - {whole} if work(part) > least]
    # Of two parts that settle apart, as a smoother's mean and covariance do, the dearer one.
    smallest = [a for a in sorted(worthy) if not any(b != a and b & a == b for b in worthy)]
    part = max(smallest, key=work, default=0)
    slow = [i for i in moving if part >> i & 1]
    tables = any(not program.tables.isdisjoint(program.inputs[i].parts) for i in slow)
    return [] if tables else slow  # comparing a table would cost more than looking in it


def _union(sets: Iterable[int]) -> int:
    bits = 0
    for more in sets:
        bits |= more
    return bits


def split(
    order: Sequence[V],
    arguments: Callable[[V], Iterable[V]],
    fast_inputs: Iterable[V],
    slow_results: Iterable[V],
) -> tuple[set[V], list[V]]:
    """The fast values, and the flags: the conditions on them that the slow results read."""
    feeding = set(slow_results)
    for value in reversed(order):
        if value in feeding:
            feeding.update(arguments(value))
    fast, flags = set(fast_inputs), []
    for value in order:
        if not fast.isdisjoint(arguments(value)):
            if value.dtype == BOOL and value in feeding:
                flags.append(value)
            else:
                fast.add(value)
    return fast, flags

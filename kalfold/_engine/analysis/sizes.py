"""One trace for every size, where the packets set the sizes and may change them.

A function is traced with a large stand-in for each size. The program serves smaller sizes if a
second trace, with small stand-ins, is just the top left corner of each of its arrays.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.tree import Branch, Leaf, Spec, leaves_of
from .. import store
from ..graph import Node, Shape
from ..program import Program

Tracer = Callable[[Branch], tuple[Program | None, Spec]]
# The second serves code that changes its ways beyond 32, as with what `scan` keeps.
_STAND_INS, _SMALL = ((128, 127, 126), (32, 31, 30)), (7, 6, 5)
_TINY, _TINY_IN_PYTHON = 4, 6
_MOST_OPERATIONS = (
    400  # a step with more has loops over its sizes, which a large trace would unroll
)


class Sizes(NamedTuple):
    """The sizes that stand for others, and what those may be."""

    stand_ins: tuple[int, ...]
    literal: frozenset[int]  # which mean something else, as a model's own do
    tiny: int  # when none is larger, code for the exact sizes is quicker and soon made
    most: int

    def admit(self, sizes: Sequence[int]) -> bool:
        inside = min(sizes) > 0 and self.tiny < max(sizes) <= self.most
        return inside and self.literal.isdisjoint(sizes)


class Sized(NamedTuple):
    program: Program
    arguments: Branch
    result: Spec
    sizes: Sizes


def _programs(found: list[Sized]) -> list[Program]:
    return [sized.program for sized in found]


def axes(spec: Spec) -> list[int]:
    return [size for leaf in leaves_of(spec) for size in leaf.shape]


def resized(shape: Shape, sizes: Mapping[int, int]) -> Shape:
    return tuple(sizes.get(size, size) for size in shape)


def corner(array: Array, sizes: Mapping[int, int]) -> Array:
    return np.asarray(array[tuple(map(slice, resized(array.shape, sizes)))])


def _respecified(spec: Spec, sizes: Mapping[int, int]) -> Spec:
    if isinstance(spec, Branch):
        return spec._replace(children=tuple(_respecified(child, sizes) for child in spec.children))
    return spec._replace(shape=resized(spec.shape, sizes)) if isinstance(spec, Leaf) else spec


def for_any_size(
    trace: Tracer, model: Spec, arguments: Branch, is_native: Callable[[], bool]
) -> Sized | None:
    """A program for these arguments and their like, if there is one. The model keeps its sizes."""
    own = frozenset(axes(model))
    if max(set(axes(arguments)) - own, default=0) <= _TINY:
        return None
    tiny = _TINY if is_native() else _TINY_IN_PYTHON
    for stand_ins in _STAND_INS:
        for literal in dict.fromkeys((own, own | {1})):  # a 1 may be the width of a column
            given = list(dict.fromkeys(size for size in axes(arguments) if size not in literal))
            sizes = Sizes(stand_ins[: len(given)], literal, tiny, min(stand_ins))
            if (
                0 < len(given) <= len(stand_ins)
                and sizes.admit(given)
                and own.isdisjoint(stand_ins)
            ):
                key = model, _respecified(arguments, dict.fromkeys(given, 0)), sizes[1:]
                if (sized := _serving(trace, key, arguments, given, sizes)) is not None:
                    return sized
    return None


def _serving(
    trace: Tracer, key: Hashable, arguments: Branch, given: list[int], sizes: Sizes
) -> Sized | None:
    known = store.kept(("sized", key), list, _programs)
    for sized in known:  # also one for sizes that differ, where these happen to be equal
        pairs = set(zip(axes(sized.arguments), axes(arguments), strict=True))
        if len(pairs) == len(dict(pairs)):
            return sized
    large, small = (
        _respecified(arguments, dict(zip(given, others))) for others in (sizes.stand_ins, _SMALL)
    )
    assert isinstance(large, Branch) and isinstance(small, Branch)

    def attempt() -> list[Sized]:
        (little, its_result), shrunk = trace(small), dict(zip(sizes.stand_ins, _SMALL))
        is_likely = little and little.operations <= _MOST_OPERATIONS
        program, result = trace(large) if is_likely else (None, its_result)
        if not (program and little and _respecified(result, shrunk) == its_result):
            return []
        return [Sized(program, large, result, sizes)] * _is_corner(little, program, shrunk)

    known += (found := store.kept(("sized", key, large), attempt, _programs))
    return found[0] if found else None


def _walk(program: Program) -> Iterator[Node]:
    for port in program.inputs:
        yield from port.parts
    for node in program.constants + program.nodes:
        yield from (*node.attribute.body, node) if node.op == "sweep" else (node,)


def _wiring(program: Program) -> list[object]:
    places = {node: place for place, node in enumerate(_walk(program))}
    links = [[part for port in program.outputs for part in port.parts]]
    links.append([check.condition for check in program.checks])
    for node in places:
        loop = node.attribute
        links.append([*node.args, *(loop.updated + loop.emitted if node.op == "sweep" else ())])
    return [*[(n.op, n.dtype) for n in places], *[[places[n] for n in nodes] for nodes in links]]


def _origins(node: Node) -> list[Array]:
    """For each entry of a gather, which argument it comes from, and the row and column there."""
    starts = np.cumsum([0] + [arg.size for arg in node.args])
    owners = np.searchsorted(starts, node.attribute, "right") - 1
    widths = np.array([(1, *arg.shape)[-1] for arg in node.args])
    return [owners, *divmod(node.attribute - starts[owners], widths[owners])]


def _is_plain(gather: Node) -> bool:
    """Whether it is a view, or a diagonal over one number: no emitter lists the places of those."""
    places = gather.attribute
    if len(gather.args) > 1:
        return (
            np.array_equal(places, np.diag(np.arange(len(places)) + 1)) and gather.args[0].size == 1
        )
    steps = [np.diff(places, axis=axis) for axis in range(places.ndim)]
    return all(step.min() == step.max() for step in steps if step.size)


def _is_corner(small: Program, large: Program, sizes: Mapping[int, int]) -> bool:
    if _wiring(small) != _wiring(large) or any(len(port.parts) > 1 for port in large.inputs):
        return False
    for a, b in zip(_walk(small), _walk(large), strict=True):
        if a.shape != resized(b.shape, sizes) or len(a.shape) > 2 or a.op == "take":
            return False
        if a.op == "const":
            same = a.attribute.tobytes() == corner(b.attribute, sizes).tobytes()
        elif a.op == "gather":
            cut = Node(b.op, b.args, a.shape, b.dtype, corner(b.attribute, sizes), 0, False)
            same = _is_plain(a) and np.array_equal(_origins(a), _origins(cut))
        elif a.op == "sweep":
            same = a.attribute.count == sizes.get(b.attribute.count, b.attribute.count)
        else:
            same = a.attribute == b.attribute
        if not same:
            return False
    return True

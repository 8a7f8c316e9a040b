"""A finished trace: the live part of a graph, between its inputs and outputs."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._arrays.desktop.cache import cached_property
from .._arrays.desktop.tree import Leaf, storage
from .graph import RARELY, Check, Node, needs

# What a parameter can be that changes the code. All else is a number that the code reads.
SPECIAL = (0.0, -0.0, 1.0, np.inf)
ZEROS = (1, 2)  # their codes in a `pattern`
_CODES = np.arange(1, len(SPECIAL) + 1, dtype=np.uint8)
_SPECIAL_BITS = np.array(SPECIAL).view(np.int64)[:, None]
# Unrolled code grows with the cube of the state's size, and stops paying near this much work.
UNROLL_LIMIT = 9000
# LLVM's time grows far faster than the number of stores in a row.
_MOST_RESULTS = 300
_BULKY = 50_000
_FREE = ("gather", "row", "carried", "counter", "result", "mirror", "copy")


# For each number in a port, the place of the first that equals it; inverted (`~`) if it is zero.
Structure = tuple[int, ...]


class Port(NamedTuple):
    """A leaf of the arguments or result, and its node; two, if it is complex."""

    leaf: Leaf
    parts: tuple[Node, ...]

    @property
    def width(self) -> int:
        """How many real numbers it holds."""
        return self.parts[0].size * len(self.parts)


class Roles(NamedTuple):
    """How a loop treats a program's inputs. Those that are not listed change at every step."""

    fixed: tuple[int, ...] = ()  # inputs that are parameters
    carried: tuple[tuple[int, int], ...] = ()  # an input, and the output that is its next value

    def streamed(self, program: Program) -> list[int]:
        """The inputs that come anew at every step."""
        return sorted({*range(len(program.inputs))}.difference(self.fixed, dict(self.carried)))

    def recorded(self, program: Program) -> list[int]:
        """The outputs that are kept from every step."""
        return sorted({*range(len(program.outputs))}.difference(dict(self.carried).values()))


class Program:
    """Any node can be an input, so a graph can be cut into several programs."""

    def __init__(
        self, inputs: Sequence[Port], outputs: Sequence[Port], checks: Sequence[Check]
    ) -> None:
        self.inputs, self.outputs, self.checks = list(inputs), list(outputs), list(checks)
        given = {part for port in inputs for part in port.parts}
        live: set[Node] = set()
        pending = [part for port in outputs for part in port.parts]
        pending += [check.condition for check in checks]
        while pending:
            node = pending.pop()
            if node not in live and node not in given:
                live.add(node)
                pending.extend(needs(node))
        ordered = sorted(live, key=lambda node: node.number)
        self.constants = [node for node in ordered if node.op == "const"]
        self.nodes = [node for node in ordered if node.op != "const"]

    @cached_property
    def key(self) -> bytes:
        """A digest of the structure alone, so that programs that differ in numbers share code."""
        digest, names = hashlib.blake2b(digest_size=20), dict[Node, int]()

        def named(nodes: Iterable[Node]) -> list[int]:
            return [names.setdefault(node, len(names)) for node in nodes]

        def add(node: Node) -> None:
            detail = None if node.op in ("const", "gather", "sweep") else node.attribute
            if node.op == "gather":
                digest.update(np.ascontiguousarray(node.attribute).data)
            elif node.op == "sweep":
                loop = node.attribute
                for member in loop.body:
                    add(member)
                detail = (
                    loop.name,
                    loop.count,
                    loop.reverse,
                    named(loop.carried + loop.updated + loop.emitted),
                )
            facts = node.op, node.shape, node.dtype, node.trusted, named([node, *node.args]), detail
            digest.update(repr(facts).encode())

        for node in (*self.constants, *self.nodes):
            add(node)
        ends = [
            [(port.leaf, named(port.parts)) for port in side]
            for side in (self.inputs, self.outputs)
        ]
        digest.update(repr((ends, named(check.condition for check in self.checks))).encode())
        return bytes(digest.digest())

    @cached_property
    def _usual(self) -> set[Node]:
        """The nodes that are needed even when no rare choice is made."""
        usual = {part for port in self.outputs for part in port.parts}
        usual.update(check.condition for check in self.checks)
        for node in reversed(self.nodes):
            if node in usual:
                usual.update(node.args[::2] if node.attribute is RARELY else needs(node))
        return usual.intersection(self.nodes)

    @cached_property
    def work(self) -> int:
        """Roughly how many scalar operations a usual step takes."""
        return sum(map(work_of, self._usual)) + sum(port.width for port in self.outputs)

    @cached_property
    def size(self) -> int:
        """Roughly how many it unrolls to."""
        return self._weighed(work_of) + sum(port.width for port in self.outputs)

    @cached_property
    def operations(self) -> int:
        """How many operations on arrays it has; moving entries hardly counts."""
        return self._weighed(_operations_of)

    def _weighed(self, cost: Callable[[Node], int]) -> int:
        """A rare choice counts for a quarter: most of it merges with the usual part, or fuses."""
        return (3 * sum(map(cost, self._usual)) + sum(map(cost, self.nodes))) // 4

    @cached_property
    def nbytes(self) -> int:
        """The memory that it takes with its code and scratch, by a fit to measurements."""
        nodes = [*self.constants, *self.nodes]
        nodes += [member for node in nodes if node.op == "sweep" for member in node.attribute.body]
        arrays = sum(getattr(node.attribute, "nbytes", 0) for node in nodes)
        largest = max((node.size for node in nodes), default=0)
        return 30_000 + 1000 * len(nodes) + arrays + 100 * largest + 40 * self.size * self.unrolls

    @cached_property
    def dtypes(self) -> set[str]:
        return {node.dtype for node in self.nodes}

    @cached_property
    def unrolls(self) -> bool:
        return self.size <= UNROLL_LIMIT and sum(p.width for p in self.outputs) <= _MOST_RESULTS

    @property
    def is_bulky(self) -> bool:
        """Whether it spends its time in a few large operations, so the rest need not be quick."""
        return self.work > _BULKY

    @cached_property
    def tables(self) -> set[Node]:
        """The constants and inputs that are only looked up in, and so are never copied."""
        taken = {node.args[0] for node in self.nodes if node.op == "take"}
        read = {part for port in self.outputs for part in port.parts}
        for node in self.nodes if taken else ():
            read.update(needs(node)[node.op == "take" :])
        return {node for node in taken - read if node.op in ("input", "const")}

    def invariant(self, fixed: Sequence[int]) -> set[Node]:
        """The nodes that depend on parameters alone."""
        found = set(self.offsets(fixed))
        for node in self.nodes:
            if found.issuperset(needs(node)):
                found.add(node)
        return found

    def offsets(self, fixed: Sequence[int]) -> dict[Node, tuple[int, int]]:
        """The start and stride, in `parameters`, of each constant and each fixed input's parts."""
        places, start = {}, 0
        for parts in [
            *[(node,) for node in self.constants],
            *[self.inputs[i].parts for i in fixed],
        ]:
            places.update({part: (start + i, len(parts)) for i, part in enumerate(parts)})
            start += parts[0].size * len(parts)
        return places

    @cached_property
    def _constant_values(self) -> Array:
        return np.concatenate([np.empty(0), *(node.attribute for node in self.constants)], None)

    def parameters(self, fixed_values: Iterable[object], rows: int = 1) -> Array:
        """The constants and the fixed inputs as doubles (rows, k). A value has one row, or all."""
        arrays = [self._constant_values, *map(np.asarray, fixed_values)]
        real = [
            a.astype(complex, "C").ravel().view(float) if a.dtype.kind == "c" else a for a in arrays
        ]
        if rows == 1:
            return np.concatenate(real, None, dtype=float)[None]
        lengths = [1, *map(len, arrays[1:])]
        flat = [a.reshape(length, -1) for a, length in zip(real, lengths, strict=True)]
        # Left to itself, numpy may lay out by columns what it joins from broadcast arrays.
        joined = np.empty((rows, sum(a.shape[1] for a in flat)))
        return np.concatenate([np.broadcast_to(a, (rows, a.shape[1])) for a in flat], 1, joined)

    def arrays(self, fixed: Sequence[int], parameters: Array) -> list[Array]:
        """The constants and the fixed inputs again, from a row of `parameters`."""
        kinds = [(node.shape, np.dtype(node.dtype), node.size) for node in self.constants]
        kinds += [(p.leaf.shape, storage(p.leaf), p.width) for p in (self.inputs[i] for i in fixed)]
        arrays, start = [], 0
        for shape, dtype, width in kinds:
            numbers, start = parameters[start : start + width], start + width
            numbers = numbers.view(complex) if dtype.kind == "c" else numbers
            arrays.append(numbers.astype(dtype, copy=False).reshape(shape))
        return arrays


def _operations_of(node: Node) -> int:
    inside = node.attribute.body if node.op == "sweep" else ()
    return sum(each.op not in _FREE for each in (node, *inside))


def work_of(node: Node) -> int:
    if node.op == "sweep":
        return int(node.attribute.count * sum(map(work_of, node.attribute.body)))
    if node.op == "matmul":
        return node.size * node.args[1].shape[0] * 2
    if node.op == "reduce":
        return node.args[0].size
    if node.op == "take" and node.args[0].op not in ("input", "const"):
        return node.size * node.args[0].size * 2
    return 0 if node.op in _FREE else node.size


def pattern(parameters: Array) -> bytes:
    """For each parameter, 1 + its place in `SPECIAL` if all rows agree on that, or else 0."""
    bits = parameters.view(np.int64)
    codes = _CODES.dot(bits[0] == _SPECIAL_BITS)
    return bytes(codes if len(bits) == 1 else codes * (bits == bits[0]).all(0))

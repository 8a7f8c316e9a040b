"""A finished trace: the live part of a graph, between its inputs and outputs."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .graph import Check, Node, compute, needs
from .tree import Leaf, restored, storage

# What a parameter can be that changes the code. All else is a number that the code reads.
SPECIAL = (0.0, 1.0, np.inf, -0.0)
# Unrolled code grows with the cube of the state's size, and stops paying near this much work.
UNROLL_LIMIT = 9000
# LLVM's time grows far faster than the number of stores in a row.
_MOST_RESULTS = 300


class Port(NamedTuple):
    """A leaf of the arguments or result, and its node; two, if it is complex."""

    leaf: Leaf
    parts: tuple[Node, ...]

    @property
    def width(self) -> int:
        """How many real numbers it holds."""
        return self.parts[0].size * len(self.parts)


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
        self._constant_values = _joined(node.attribute for node in self.constants)

    @cached_property
    def key(self) -> bytes:
        """A digest of the structure alone, so that programs that differ in numbers share code."""
        digest, names = hashlib.blake2b(digest_size=20), {}  # type: Any, dict[Node, int]

        def named(nodes: Iterable[Node]) -> list[int]:
            return [names.setdefault(node, len(names)) for node in nodes]

        def add(node: Node) -> None:
            detail = None if node.op in ("const", "gather", "sweep") else node.attribute
            if node.op == "gather":
                digest.update(np.ascontiguousarray(node.attribute))
            elif node.op == "sweep":
                loop = node.attribute
                for member in loop.body:
                    add(member)
                detail = loop.count, loop.reverse, named(loop.carried + loop.updated + loop.emitted)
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
    def work(self) -> int:
        """Roughly how many scalar operations unrolling would go through."""
        return sum(map(_work, self.nodes)) + sum(port.width for port in self.outputs)

    @cached_property
    def unrolls(self) -> bool:
        return self.work <= UNROLL_LIMIT and sum(p.width for p in self.outputs) <= _MOST_RESULTS

    @cached_property
    def tables(self) -> set[Node]:
        """The constants and inputs that are only looked up in, and so are never copied."""
        taken = {node.args[0] for node in self.nodes if node.op == "take"}
        read = {part for port in self.outputs for part in port.parts}
        for node in self.nodes if taken else ():
            read.update(needs(node)[node.op == "take" :])
        return {node for node in taken - read if node.op in ("input", "const")}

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

    def parameters(self, fixed_values: Iterable[Any]) -> Any:
        """The constants and the fixed inputs, as one vector of doubles."""
        return _joined([self._constant_values, *fixed_values])

    def evaluate(self, leaves: Sequence[Any]) -> list[Any]:
        """The outputs, computed by numpy. For programs without sweeps; checks are not made."""
        values = {node: node.attribute for node in self.constants}
        for port, leaf in zip(self.inputs, leaves, strict=True):
            for part, value in zip(port.parts, (np.real(leaf), np.imag(leaf)), strict=False):
                values[part] = np.asarray(value, part.dtype)
        for node in self.nodes:
            values[node] = compute(
                node.op, [values[a] for a in node.args], node.dtype, node.attribute
            )
        results = []
        for port in self.outputs:
            value = np.array(values[port.parts[0]], storage(port.leaf))
            if len(port.parts) == 2:
                value.imag = values[port.parts[1]]
            results.append(restored(port.leaf, value))
        return results


def _joined(values: Iterable[Any]) -> Any:
    flat = [np.ravel(value) for value in values]
    real = [a.astype(complex).view(float) if a.dtype.kind == "c" else a for a in flat]
    return np.concatenate([np.empty(0), *real], dtype=float)


def _work(node: Node) -> int:
    if node.op == "sweep":
        return int(node.attribute.count * sum(map(_work, node.attribute.body)))
    if node.op == "matmul":
        return node.size * node.args[1].shape[0] * 2
    if node.op == "reduce":
        return node.args[0].size
    if node.op == "take" and node.args[0].op not in ("input", "const"):
        return node.size * node.args[0].size * 2
    return 0 if node.op in ("gather", "row", "carried", "result", "mirror") else node.size


def pattern(parameters: Any) -> bytes:
    """For each parameter, 1 + its place in `SPECIAL`, or 0. With rows, only what all rows share."""
    codes = np.zeros(parameters.shape[-1], np.uint8)
    for code, value in enumerate(SPECIAL, 1):
        hits = parameters.view(np.int64) == np.float64(value).view(np.int64)
        codes[hits if hits.ndim == 1 else hits.all(axis=0)] = code
    return codes.tobytes()

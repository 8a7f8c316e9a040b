"""Unroll a small program to scalar operations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

from .graph import BOOL, DOUBLE, Check, Node
from .program import SPECIAL, Program
from .scalars import Scalar, Scalars, Table, in_order

# For each number in a port, the place of the first that equals it; inverted (`~`) if it is zero.
Structure = tuple[int, ...]


class Unrolled:
    """A program as scalars. The `fixed` inputs are parameters, with the given `pattern`.

    `inputs` and `outputs` list each port's numbers as they lie in memory. An input that has one
    of the `structures` is held in variables; any other can be looked up in where it lies. The
    result stands if `sound` holds; `likely` is cheaper, and implies it.
    """

    def __init__(
        self,
        program: Program,
        fixed: Sequence[int],
        pattern: bytes,
        structures: Mapping[int, Structure],
    ) -> None:
        self._scalars = scalars = Scalars()
        self._values: dict[Node, Any] = {}
        self._tables: dict[Node, Table] = {}
        for node, (start, stride) in program.offsets(fixed).items():
            self._tables[node] = Table(None, range(start, start + node.size * stride, stride))
            self._values[node] = [
                scalars.const(SPECIAL[pattern[place] - 1], node.dtype)
                if pattern[place]
                else scalars.leaf("parameter", place, node.dtype)
                for place in (() if node in program.tables else self._tables[node].places)
            ]
        self.inputs: dict[int, list[Scalar]] = {}
        for index, port in enumerate(program.inputs):
            if index not in fixed:
                dtype, places = port.parts[0].dtype, structures.get(index, range(port.width))
                if index not in structures:
                    for i, part in enumerate(port.parts):
                        self._tables[part] = Table(index, range(i, port.width, len(port.parts)))
                    places = () if program.tables.issuperset(port.parts) else places
                self.inputs[index] = [
                    scalars.const(0, dtype)
                    if place < 0
                    else scalars.leaf("input", (index, place), dtype)
                    for place in places
                ]
                for i, part in enumerate(port.parts):
                    self._values[part] = self.inputs[index][i :: len(port.parts)]
        for node in program.nodes:
            self._values[node] = self._lower(node)

        parts = [[self._values[part] for part in port.parts] for port in program.outputs]
        self.outputs = [list(chain.from_iterable(zip(*each, strict=True))) for each in parts]
        self.checks = [Check(self._values[c.condition][0], c.message) for c in program.checks]
        scalars.trusted = True
        if scalars.ignored:
            total = scalars.fold("add", [self._as_double(scalar) for scalar in scalars.ignored])
            self.checks.append(Check(scalars.make("isfinite", total), "a value is NaN or infinite"))
        conditions = [check.condition for check in self.checks]
        self.sound = scalars.fold("logical_and", [scalars.const(True, BOOL), *conditions])
        self.likely = scalars.likely(self.sound, set(in_order(chain.from_iterable(self.outputs))))
        del self._values, self._scalars

    def stages(self) -> tuple[list[Scalar], list[Scalar], list[Scalar]]:
        """What to compute once, at every step, and only at a step where `likely` fails."""
        usual = in_order([*chain.from_iterable(self.outputs), self.likely])
        rare = in_order([self.sound], usual)
        steady = sorted((s for s in usual + rare if s.steady), key=lambda s: s.number)
        return steady, [s for s in usual if not s.steady], [s for s in rare if not s.steady]

    def _as_double(self, scalar: Scalar) -> Scalar:
        return (
            scalar if scalar.dtype == DOUBLE else self._scalars.make("cast", scalar, dtype=DOUBLE)
        )

    def _lower(self, node: Node) -> Any:
        op, scalars, args = node.op, self._scalars, [self._values[arg] for arg in node.args]
        scalars.trusted = node.trusted
        if op == "gather":
            entries = args[0] if len(args) == 1 else list(chain.from_iterable(args))
            return [entries[place] for place in node.attribute.ravel().tolist()]
        if op == "matmul":
            return self._matmul(args[0], args[1], *node.args[1].shape)
        if op == "take":
            return [self._take(node.args[0], place) for place in args[1]]
        if op == "reduce":
            return [scalars.fold(node.attribute, args[0][j :: node.size]) for j in range(node.size)]
        if op == "mirror":
            n = node.shape[0]
            return [args[0][min(i, j) * n + max(i, j)] for i in range(n) for j in range(n)]
        if op == "row":
            return args[0][args[1] * node.size : (args[1] + 1) * node.size]
        if op == "sweep":
            return self._sweep(node, args)
        if op in ("result", "copy"):
            return args[0][node.attribute] if op == "result" else args[0]
        size, make = node.size, scalars.make
        spread = [arg if len(arg) == size else arg * size for arg in args]
        return [make(op, *operands, dtype=node.dtype) for operands in zip(*spread, strict=True)]

    def _take(self, table: Node, place: Scalar) -> Scalar:
        scalars = self._scalars
        if table in self._tables:
            return scalars.take(self._tables[table], place, table.dtype)
        found: Scalar = self._values[table][0]
        for k, entry in enumerate(self._values[table]):
            here = scalars.make("equal", place, scalars.const(k, place.dtype))
            found = scalars.make("where", here, entry, found)
        return found

    def _matmul(self, a: list[Scalar], b: list[Scalar], inner: int, columns: int) -> list[Scalar]:
        scalars, zero = self._scalars, self._scalars.const(0, a[0].dtype)
        rows = [_nonzero(a[start : start + inner]) for start in range(0, len(a), inner)]
        uprights = [_nonzero(b[j::columns]) for j in range(columns)]
        for ours, theirs in () if scalars.trusted else ((rows, uprights), (uprights, rows)):
            full = set(range(inner)).intersection(*theirs)
            scalars.ignored |= {s: None for line in ours for k, s in line.items() if k not in full}
        product = []
        for row in rows:
            for column in uprights:
                terms = [scalars.make("multiply", row[k], column[k]) for k in row if k in column]
                product.append(scalars.fold("add", [*terms, zero]))  # as in numpy, never -0.0
        return product

    def _sweep(self, node: Node, carried: list[Any]) -> list[Any]:
        loop, values = node.attribute, self._values
        emitted: list[list[Scalar]] = [[] for _ in loop.emitted]
        for k in reversed(range(loop.count)) if loop.reverse else range(loop.count):
            values.update(zip(loop.carried, carried, strict=True))
            for member in loop.body:
                if member.op != "carried":
                    values[member] = k if member.op == "counter" else self._lower(member)
            carried = [values[member] for member in loop.updated]
            for rows, member in zip(emitted, loop.emitted, strict=True):
                place = 0 if loop.reverse else len(rows)
                rows[place:place] = values[member]
        return carried + emitted


def _nonzero(scalars: list[Scalar]) -> dict[int, Scalar]:
    return {k: scalar for k, scalar in enumerate(scalars) if not scalar.equals(0)}


def unroll_loop(
    program: Program,
    fixed: Sequence[int],
    pattern: bytes,
    carried: Sequence[tuple[int, int]],
    structures: Mapping[int, Structure],
) -> Unrolled:
    """Unroll a step, using those zeros and symmetries of the first state that every step keeps."""
    while True:
        unrolled = Unrolled(program, fixed, pattern, structures)
        kept = {i: _kept(structures[i], unrolled.outputs[o]) for i, o in carried}
        if kept == structures:
            return unrolled
        structures = kept


def _kept(structure: Structure, results: list[Scalar]) -> Structure:
    first: dict[Any, int] = {}
    kept = []
    for place, (old, new) in enumerate(zip(structure, results, strict=True)):
        twin = first.setdefault((old, new), place)
        kept.append(~twin if old < 0 and repr(new.value) == "0.0" else twin)
    return tuple(kept)

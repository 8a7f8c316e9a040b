"""Unroll a small program to operations on single numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import chain

from ..graph import DOUBLE, RARELY, Node, Sweep
from ..program import SPECIAL, Program, Structure
from .terms import Lookup, Lowered, Term, Terms


def unroll(
    program: Program, fixed: Sequence[int], pattern: bytes, structures: Mapping[int, Structure]
) -> Lowered:
    """The program with a term for each number. The `fixed` inputs are parameters.

    An input that has one of the `structures` is held in variables. Any other, if it is a table, is
    looked up in where it lies.
    """
    unroller = _Unroller()
    terms, values = unroller.terms, unroller.values
    for node, (start, stride) in program.offsets(fixed).items():
        span = range(start, start + node.size * stride, stride)
        unroller.tables[node] = Lookup(None, span)
        values[node] = [
            terms.const(SPECIAL[pattern[place] - 1], node.dtype)
            if pattern[place]
            else terms.leaf("parameter", place, node.dtype)
            for place in (() if node in program.tables else span)
        ]
    inputs: dict[int, list[Term]] = {}
    for index, port in enumerate(program.inputs):
        if index not in fixed:
            dtype, count = port.parts[0].dtype, len(port.parts)
            unread = program.tables.issuperset(port.parts)
            inputs[index] = [
                terms.const(0, dtype) if place < 0 else terms.leaf("input", (index, place), dtype)
                for place in structures.get(index, () if unread else range(port.width))
            ]
            for i, part in enumerate(port.parts):
                values[part] = inputs[index][i::count]
                if index not in structures:
                    unroller.tables[part] = Lookup(index, range(i, port.width, count))
    unroller.lower(program.nodes)

    parts = [[values[part] for part in port.parts] for port in program.outputs]
    outputs = [list(chain.from_iterable(zip(*each, strict=True))) for each in parts]
    checks = [(values[check.condition][0], check.message) for check in program.checks]
    if unroller.ignored:
        terms.trusted = True
        doubles = [terms.cast(term, DOUBLE) for term in unroller.ignored]
        checks.append((terms.make("isfinite", terms.fold("add", doubles)), "a value is not finite"))
    return Lowered(inputs, outputs, checks)


class _Unroller:
    def __init__(self) -> None:
        self.terms = Terms()
        self.values: dict[Node, list[Term]] = {}
        self.tables: dict[Node, Lookup] = {}
        # What an untrusted matrix multiplied by zero: had it been NaN, the product would be too.
        self.ignored: dict[Term, None] = {}
        self._swept: dict[Node, list[list[Term]]] = {}

    def lower(self, nodes: Sequence[Node], turn: int = 0) -> None:
        for node in nodes:
            if node.op == "sweep":
                self._swept[node] = self._sweep(node.attribute, node.args)
            elif node.op == "result":
                self.values[node] = self._swept[node.args[0]][node.attribute]
            elif node.op == "row":
                self.values[node] = self.values[node.args[0]][turn * node.size :][: node.size]
            elif node.op not in ("carried", "counter"):
                self.terms.trusted = node.trusted
                self.values[node] = self._lowered(node, [self.values[arg] for arg in node.args])

    def _lowered(self, node: Node, args: list[list[Term]]) -> list[Term]:
        op, terms, size = node.op, self.terms, node.size
        if op == "gather":
            entries = args[0] if len(args) == 1 else list(chain.from_iterable(args))
            return [entries[place] for place in node.attribute.ravel().tolist()]
        if op == "matmul":
            return self._matmul(args[0], args[1], *node.args[1].shape)
        if op == "take":
            return [self._take(node.args[0], place) for place in args[1]]
        if op == "reduce":
            return [terms.fold(node.attribute, args[0][j::size]) for j in range(size)]
        if op == "mirror":
            n = node.shape[0]
            return [args[0][min(i, j) * n + max(i, j)] for i in range(n) for j in range(n)]
        if op == "copy":
            return args[0]
        spread = [arg if len(arg) == size else arg * size for arg in args]
        if op == "call":
            return [terms.term(op, each, DOUBLE, node.attribute) for each in zip(*spread)]
        if node.attribute is RARELY:
            return list(map(terms.rarely, *spread))
        return [terms.make(op, *each, dtype=node.dtype) for each in zip(*spread, strict=True)]

    def _take(self, table: Node, place: Term) -> Term:
        terms = self.terms
        if table in self.tables:
            return terms.take(self.tables[table], place, table.dtype)
        found = self.values[table][0]
        for k, entry in enumerate(self.values[table]):
            here = terms.make("equal", place, terms.const(k, place.dtype))
            found = terms.make("where", here, entry, found)
        return found

    def _matmul(self, a: list[Term], b: list[Term], inner: int, columns: int) -> list[Term]:
        terms = self.terms
        rows = [_nonzero(a[start : start + inner]) for start in range(0, len(a), inner)]
        uprights = [_nonzero(b[j::columns]) for j in range(columns)]
        for ours, theirs in () if terms.trusted else ((rows, uprights), (uprights, rows)):
            full = set(range(inner)).intersection(*theirs)
            self.ignored |= {t: None for line in ours for k, t in line.items() if k not in full}
        zero, product = terms.const(0, a[0].dtype), []
        for row in rows:
            for column in uprights:
                summed = {k: terms.make("multiply", row[k], column[k]) for k in row if k in column}
                total = self._sum(summed, 0, inner) if summed else zero
                # As in numpy, the sum is never -0.0.
                product.append(total if terms.trusted else terms.make("add", total, zero))
        return product

    def _sum(self, terms: dict[int, Term], start: int, stop: int) -> Term:
        """By halves, so that few additions wait on each other. Zeros do not move the halves."""
        if len(terms) < 3 or stop - start < 4:
            return self.terms.fold("add", terms.values())
        middle = (start + stop) // 2
        halves = [
            self._sum(half, *ends)
            for ends in ((start, middle), (middle, stop))
            if (half := {k: term for k, term in terms.items() if ends[0] <= k < ends[1]})
        ]
        return self.terms.fold("add", halves)

    def _sweep(self, loop: Sweep, first: Sequence[Node]) -> list[list[Term]]:
        carried = [self.values[node] for node in first]
        emitted: list[list[Term]] = [[] for _ in loop.emitted]
        for k in reversed(range(loop.count)) if loop.reverse else range(loop.count):
            self.values.update(zip(loop.carried, carried, strict=True))
            self.lower(loop.body, k)
            carried = [self.values[member] for member in loop.updated]
            for rows, member in zip(emitted, loop.emitted, strict=True):
                place = 0 if loop.reverse else len(rows)
                rows[place:place] = self.values[member]
        return carried + emitted


def _nonzero(terms: list[Term]) -> dict[int, Term]:
    return {k: term for k, term in enumerate(terms) if term.op != "const" or term.value}


def unroll_loop(
    program: Program,
    fixed: Sequence[int],
    pattern: bytes,
    carried: Sequence[tuple[int, int]],
    structures: Mapping[int, Structure],
) -> Lowered:
    """Unroll a step, using those zeros and symmetries of the first state that every step keeps."""
    while True:
        unrolled = unroll(program, fixed, pattern, structures)
        kept = {i: _kept(structures[i], unrolled.outputs[o]) for i, o in carried if structures}
        if kept == structures:
            return unrolled
        structures = kept


def _kept(structure: Structure, results: list[Term]) -> Structure:
    first: dict[tuple[int, Term], int] = {}
    kept = []
    for place, (old, new) in enumerate(zip(structure, results, strict=True)):
        twin = first.setdefault((old, new), place)
        kept.append(~twin if old < 0 and repr(new.value) == "0.0" else twin)
    return tuple(kept)

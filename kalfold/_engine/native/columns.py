"""The kernel of a program that runs on each column of some arrays, one column to a lane.

    i64 kernel(ptr table)

The table holds the first column to do, the end of those, and the length of a row; then the address
of the parameters, of each input and of the output. The kernel returns the column that it reached,
which falls short if a check fails in the vector that starts there.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from itertools import product
from math import inf, prod

from ..graph import BOOL, DOUBLE
from ..program import Program
from ..straight.terms import Lowered, Term, in_order
from .elementary import Elementary
from .frame import stored_type
from .ir import TYPES, Procedure, constant, type_of, vector
from .jit import function

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)


def kernel(
    program: Program, unrolled: Lowered, columns: range, reduction: str | None, lanes: int
) -> Callable[[bytes], int]:
    """As `Across` describes. It needs `lanes` columns at least."""
    written = _Columns(program, columns, lanes).written(unrolled, reduction)
    return function(_SIGNATURE, "kernel", written)


class _Columns:
    def __init__(self, program: Program, columns: range, lanes: int) -> None:
        self.program, self.columns, self.lanes = program, columns, lanes
        self.f = f = Procedure('define i64 @kernel(ptr %table) "prefer-vector-width"="512"')
        self.values: dict[Term, str] = {}
        self.elementary, self.doubles = Elementary(f, lanes), type_of(DOUBLE, lanes)
        kinds = ["i64"] * 3 + ["ptr"] * (len(program.inputs) + 2)
        self.first, self.last, self.length, self.parameters, *self.inputs, self.out = (
            f.let(f"load {kind}, ptr {f.offset('%table', 'i64', (i, 1))}, align 1")
            for i, kind in enumerate(kinds)
        )

    def written(self, unrolled: Lowered, reduction: str | None) -> Procedure:
        f, lanes, varying = self.f, self.lanes, sum(1 << i for i in self.columns)
        terms = in_order([*unrolled.results, *unrolled.conditions])
        self._compute([term for term in terms if not term.sources & varying])
        neutral = constant(0 if reduction == "sum" else -inf, DOUBLE, lanes)
        totals = [(self.doubles, neutral)] * prod(map(len, unrolled.outputs)) * bool(reduction)
        count = f.let(f"sub i64 {f.let(f'add i64 {self.last}, {lanes - 1}')}, {self.first}")
        with f.loop(f.let(f"sdiv i64 {count}, {lanes}"), totals) as turn:
            # The last vector steps back to fit, and its lanes that are not fresh count for nothing.
            done = f.let(f"add i64 {self.first}, {f.let(f'mul i64 {turn}, {lanes}')}")
            self.start = f.least(done, f.let(f"sub i64 {self.last}, {lanes}"))
            self.fresh = self._from(f.let(f"sub i64 {done}, {self.start}"))
            self._compute([term for term in terms if term.sources & varying])
            sound = constant(True, BOOL, lanes)
            for term in unrolled.conditions:
                sound = f.apply("logical_and", [sound, self.values[term]], BOOL, BOOL, lanes)
            f.return_unless(f.all_lanes(sound, lanes), done)
            outputs = [[self.values[term] for term in output] for output in unrolled.outputs]
            taken = self._taken(outputs, [total for _, total in totals], reduction)
            totals[:] = [(self.doubles, total) for total in taken]
        if reduction == "sum":
            taken = [f.fold_lanes("add", total, DOUBLE, lanes) for total in taken]
        elif reduction:
            taken = self._greatest_lane(taken)
        for i, total in enumerate(taken):
            f.do(f"store double {total}, ptr {f.offset(self.out, 'double', (i, 1))}")
        f.do(f"ret i64 {self.last}")
        return f

    def _taken(
        self, outputs: list[list[str]], totals: list[str], reduction: str | None
    ) -> list[str]:
        """Store one vector's outputs, or give the next totals."""
        f, zero = self.f, constant(0, DOUBLE, self.lanes)
        if reduction == "sum":
            pairs = product([self._where(self.fresh, a, zero) for a in outputs[0]], outputs[1])
            terms = [[*pair, total] for pair, total in zip(pairs, totals, strict=True)]
            return [f.apply("multiply_add", each, DOUBLE, DOUBLE, self.lanes) for each in terms]
        if reduction:
            return self._greater(totals, outputs[0])
        for row, value in enumerate(outputs[0]):
            place = self._row(self.out, row)
            new = self._where(
                self.fresh, value, f.let(f"load {self.doubles}, ptr {place}, align 1")
            )
            f.do(f"store {self.doubles} {new}, ptr {place}, align 1")
        return []

    def _greater(self, old: list[str], new: list[str]) -> list[str]:
        wins = self.f.apply("less", [old[0], new[0]], DOUBLE, BOOL, self.lanes)
        return [self._where(wins, *pair) for pair in zip(new, old, strict=True)]

    def _greatest_lane(self, totals: list[str]) -> list[str]:
        f, lanes, half = self.f, self.lanes, self.lanes
        while half := half // 2:
            swap = [lane ^ half for lane in range(lanes)]
            totals = self._greater(totals, [f.shuffle("double", lanes, t, t, swap) for t in totals])
        return [f.let(f"extractelement {self.doubles} {total}, i32 0") for total in totals]

    def _from(self, lane: str) -> str:
        """Flags for the lanes from this one on."""
        f, words = self.f, vector("i64", self.lanes)
        least = f.let(f"insertelement {words} poison, i64 {lane}, i32 0")
        least = f.shuffle("i64", self.lanes, least, "poison", [0] * self.lanes)
        places = ", ".join(f"i64 {i}" for i in range(self.lanes))
        return f.let(f"icmp sge {words} <{places}>, {least}")

    def _where(self, *arguments: str) -> str:
        return self.f.apply("where", arguments, DOUBLE, DOUBLE, self.lanes)

    def _row(self, array: str, row: int) -> str:
        return self.f.offset(array, "double", (row, self.length), (self.start, 1))

    def _compute(self, terms: list[Term]) -> None:
        for term in terms:
            self.values[term] = self._value(term)

    def _value(self, term: Term) -> str:
        f, args = self.f, [self.values[arg] for arg in term.args]
        if term.op == "const":
            return constant(term.value, term.dtype, self.lanes)
        if term.op == "input" and term.value[0] in self.columns:
            place = self._row(self.inputs[term.value[0]], term.value[1])
            return f.let(f"load {self.doubles}, ptr {place}, align 1")
        if term.op in ("input", "parameter"):
            index, place = term.value if term.op == "input" else (None, term.value)
            return self._entries(index, place, [0], 1, term.dtype)
        if term.op == "table":
            return ""
        if term.op == "take":
            (index, places), kind = term.args[0].value, term.args[1].dtype
            wanted = [f.whole(at, kind) for at in f.split(args[1], kind, self.lanes)]
            return self._entries(index, places.start, wanted, places.step, term.dtype)
        if term.op in Elementary.HAS and term.dtype == DOUBLE:
            return str(getattr(self.elementary, term.op)(*args))
        return f.apply(term.op, args, term.args[-1].dtype, term.dtype, self.lanes)

    def _entries(
        self, index: int | None, start: int, wanted: list[str] | list[int], step: int, dtype: str
    ) -> str:
        """Numbers of a shared input, or else of the parameters: one for each lane, or for all."""
        f, array = self.f, self.parameters if index is None else self.inputs[index]
        stored = DOUBLE if index is None else stored_type(self.program.inputs[index])
        places = [f.offset(array, TYPES[stored], (start, 1), (at, step)) for at in wanted]
        found = [f.let(f"load {TYPES[stored]}, ptr {place}, align 1") for place in places]
        joined = f.join(found, stored) if found[1:] else f.splat(found[0], stored, self.lanes)
        return f.convert(joined, stored, dtype, self.lanes)

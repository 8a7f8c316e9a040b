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

from ..graph import BOOL, DOUBLE
from ..program import Program
from ..straight.terms import Lowered, Term, in_order
from .elementary import Elementary
from .frame import stored_type
from .ir import TYPES, Procedure, constant, type_of, vector
from .jit import machine_code

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)


def kernel(
    program: Program, unrolled: Lowered, columns: range, lanes: int
) -> Callable[[bytes], int]:
    """The inputs that are not `columns` are the same for all. It needs `lanes` columns at least.

    One output is a column of the result. Two are vectors, whose outer products are summed.
    """
    code = machine_code(_Columns(program, unrolled, columns, lanes).f)
    function = _SIGNATURE(code.address("kernel"))
    vars(function)["code"] = code  # which must outlive it
    return function


class _Columns:
    def __init__(self, program: Program, unrolled: Lowered, columns: range, lanes: int) -> None:
        self.program, self.columns, self.lanes = program, columns, lanes
        self.f = f = Procedure('define i64 @kernel(ptr %table) "prefer-vector-width"="512"')
        self.values: dict[Term, str] = {}
        self.elementary, self.doubles = Elementary(f, lanes), type_of(DOUBLE, lanes)
        kinds = ["i64"] * 3 + ["ptr"] * (len(program.inputs) + 2)
        first, last, self.length, self.parameters, *self.inputs, out = (
            f.let(f"load {kind}, ptr {f.offset('%table', 'i64', (i, 1))}, align 1")
            for i, kind in enumerate(kinds)
        )
        varying = sum(1 << i for i in columns)
        terms = in_order([*unrolled.results, *unrolled.conditions])
        self._compute([term for term in terms if not term.sources & varying])

        pairs = list(product(*unrolled.outputs)) if len(unrolled.outputs) == 2 else []
        sums = [(self.doubles, constant(0, DOUBLE, lanes))] * len(pairs)
        count = f.let(f"sub i64 {f.let(f'add i64 {last}, {lanes - 1}')}, {first}")
        with f.loop(f.let(f"sdiv i64 {count}, {lanes}"), sums) as turn:
            # The last vector steps back to fit, and its lanes that are not fresh count for nothing.
            done = f.let(f"add i64 {first}, {f.let(f'mul i64 {turn}, {lanes}')}")
            self.start = f.least(done, f.let(f"sub i64 {last}, {lanes}"))
            self.fresh = self._from(f.let(f"sub i64 {done}, {self.start}"))
            self._compute([term for term in terms if term.sources & varying])
            self._require(unrolled.conditions, done)
            for i, (a, b) in enumerate(pairs):
                factors = [self._if_fresh(a, constant(0, DOUBLE, lanes)), self.values[b]]
                total = f.apply("multiply_add", [*factors, sums[i][1]], DOUBLE, DOUBLE, lanes)
                sums[i] = self.doubles, total
            for row, term in enumerate([] if pairs else unrolled.results):
                place = self._row(out, row)
                new = self._if_fresh(term, f.let(f"load {self.doubles}, ptr {place}, align 1"))
                f.do(f"store {self.doubles} {new}, ptr {place}, align 1")
        for i, (_, total) in enumerate(sums):
            total = f.fold_lanes("add", total, DOUBLE, lanes)
            f.do(f"store double {total}, ptr {f.offset(out, 'double', (i, 1))}, align 1")
        f.do(f"ret i64 {last}")

    def _from(self, lane: str) -> str:
        """Flags for the lanes from this one on."""
        f, words = self.f, vector("i64", self.lanes)
        least = f.let(f"insertelement {words} poison, i64 {lane}, i32 0")
        least = f.shuffle("i64", self.lanes, least, "poison", [0] * self.lanes)
        places = ", ".join(f"i64 {i}" for i in range(self.lanes))
        return f.let(f"icmp sge {words} <{places}>, {least}")

    def _if_fresh(self, term: Term, otherwise: str) -> str:
        choices = [self.fresh, self.values[term], otherwise]
        return self.f.apply("where", choices, DOUBLE, DOUBLE, self.lanes)

    def _row(self, array: str, row: int) -> str:
        return self.f.offset(array, "double", (row, self.length), (self.start, 1))

    def _require(self, conditions: list[Term], done: str) -> None:
        f, sound = self.f, constant(True, BOOL, self.lanes)
        for condition in conditions:
            sound = f.apply("logical_and", [sound, self.values[condition]], BOOL, BOOL, self.lanes)
        onward, failed = f.name(""), f.name("")
        f.branch(f.all_lanes(sound, self.lanes), onward, failed)
        f.start(failed)
        f.do(f"ret i64 {done}")
        f.start(onward)

    def _compute(self, terms: list[Term]) -> None:
        for term in terms:
            self.values[term] = self._written(term)

    def _written(self, term: Term) -> str:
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

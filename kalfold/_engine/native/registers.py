"""The kernel of an unrolled program: the state stays in registers, one series to a lane."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, cycle
from operator import attrgetter

from ..analysis.settling import slow_inputs, split
from ..graph import BOOL, DOUBLE
from ..program import Program, Roles
from ..straight.terms import Lowered, Term, in_branches, in_order, likely
from .arrays import PARAMETERS, Vectors
from .frame import Frame, Proceed, stored_type
from .ir import TYPES, Junction, Procedure, constant, type_of

_WORTH_A_BRANCH = 3


def kernel(program: Program, roles: Roles, vectors: Vectors, unrolled: Lowered) -> list[Procedure]:
    frame = Frame(program, roles, vectors)
    body = _InRegisters(frame, unrolled, slow_inputs(program, roles.fixed, roles.carried))
    kinds = [type_of(term.dtype, frame.lanes) for term in body.successor]
    return frame.close(body, kinds, body.computed(list(body.successor)))


class _InRegisters:
    def __init__(self, frame: Frame, unrolled: Lowered, slow: Sequence[int]) -> None:
        self.frame, self.f, self.lanes, self.unrolled = frame, frame.f, frame.lanes, unrolled
        self.values: dict[Term, str] = {}
        self.pointers = {index: frame.pointers(frame.input_row(index)) for index in frame.carried}
        self.successor = {
            old: new
            for index, output in frame.carried.items()
            for old, new in zip(unrolled.inputs[index], unrolled.outputs[output], strict=True)
            if old.op == "input"
        }
        self.conditions = unrolled.conditions
        everything = in_order([*unrolled.results, *self.conditions, *self.successor])
        self.computed([term for term in everything if not term.sources])

        bits = sum(1 << index for index in slow)
        moving = [term for term in everything if term.sources and not term.args]
        self.slow_state = [term for term in self.successor if term.sources & bits]
        streams = [t for t in moving if t.sources & bits and t not in self.successor]
        # A table is the same only if all its entries are.
        entries = [unrolled.inputs[t.value.port] if t.op == "table" else [t] for t in streams]
        self.slow_streams = list(dict.fromkeys(chain.from_iterable(entries)))
        self.fast, self.flags = split(
            everything,
            attrgetter("args"),
            [term for term in moving if not term.sources & bits],
            [self.successor[term] for term in self.slow_state],
        )

    def computed(self, terms: Sequence[Term]) -> list[str]:
        for term in in_branches(terms, self.values):
            if isinstance(term, list):
                self._branch(term[0].args[0], term)
            else:
                self.values[term] = self._written(term)
        return [self.values[term] for term in terms]

    def _branch(self, test: Term, chosen: list[Term]) -> None:
        """Compute these choices. Each is its last argument, unless the test holds in some lane."""
        f, otherwise = self.f, self.computed([term.args[2] for term in chosen])
        (flag,), usual = self.computed([test]), dict(self.values)
        joined = Junction(f, [type_of(term.dtype, self.lanes) for term in chosen])
        flag = f.fold_lanes("logical_or", flag, BOOL, self.lanes) if self.lanes > 1 else flag
        rare = Junction(f, [])
        rare.unless(f.apply("logical_not", [flag], BOOL, BOOL), [])
        joined.jump(otherwise)
        rare.start()
        self.computed([arg for term in chosen for arg in term.args])
        joined.jump([self._written(term) for term in chosen])
        self.values = usual | dict(zip(chosen, joined.start(), strict=True))

    def _written(self, term: Term) -> str:
        frame, f = self.frame, self.f
        if term.op == "const":
            return constant(term.value, term.dtype, self.lanes)
        if term.op == "parameter":
            return frame.load(frame.pointers(PARAMETERS), term.value, DOUBLE, term.dtype)
        if term.op == "input":
            index, place = term.value
            stored = stored_type(frame.program.inputs[index])
            return frame.load(self.pointers[index], place, stored, term.dtype)
        if term.op in ("table", "take"):
            return self._taken(*term.args) if term.args else ""
        args = [self.values[arg] for arg in term.args]
        return f.apply(term.op, args, term.args[-1].dtype, term.dtype, self.lanes)

    def _taken(self, table: Term, place: Term) -> str:
        frame, f, (index, places) = self.frame, self.f, table.value
        starts = frame.pointers(PARAMETERS) if index is None else self.pointers[index]
        stored = DOUBLE if index is None else stored_type(frame.program.inputs[index])
        entries = [
            f.offset(start, TYPES[stored], (f.whole(at, place.dtype), places.step))
            for start, at in zip(
                cycle(starts), f.split(self.values[place], place.dtype, self.lanes)
            )
        ]
        return frame.load(entries, places.start, stored, table.dtype)

    def _store(self, index: int, terms: Sequence[Term], time: str | None) -> None:
        frame, f, port = self.frame, self.f, self.frame.program.outputs[index]
        targets, stored = frame.pointers(frame.output_row(index), time), stored_type(port)
        numbers = [
            f.convert(v, port.parts[0].dtype, stored, self.lanes) for v in self.computed(terms)
        ]
        # Turn lanes into rows a square at a time, so that each series gets whole-vector stores.
        width = min(self.lanes, 4)
        for start in range(0, len(numbers), width):
            columns = [f.split(v, stored, self.lanes) for v in numbers[start : start + width]]
            for target, row in zip(targets, zip(*columns, strict=True), strict=True):
                place = f.offset(target, TYPES[stored], (start, 1))
                f.do(
                    f"store {type_of(stored, len(row))} {f.join(row, stored)}, ptr {place}, align 1"
                )

    def _all(self, flags: Iterable[str]) -> str:
        total = constant(True, BOOL, self.lanes)
        for flag in flags:
            total = self.f.apply("logical_and", [total, flag], BOOL, BOOL, self.lanes)
        return self.f.all_lanes(total, self.lanes)

    def _same(self, terms: Sequence[Term], before: Sequence[str]) -> list[str]:
        """For each term, whether it has the bits that it had."""
        triples = zip(terms, self.computed(terms), before, strict=True)
        return [self.f.same_bits(new, old, term.dtype, self.lanes) for term, new, old in triples]

    def _begin(self, time: str, state: Iterable[tuple[Term, str]]) -> None:
        self.values.update(state)
        for index in self.frame.streamed:
            self.pointers[index] = self.frame.pointers(self.frame.input_row(index), time)

    def _end(self, time: str) -> list[str]:
        # Each record is worked out as late as can be, so that few values wait in registers.
        for index in self.frame.recorded:
            self._store(index, self.unrolled.outputs[index], time)
        return [self.values[term] for term in self.successor.values()]

    def _choose_by_branch(self) -> None:
        """Where many tests together choose the next state, the first mostly spares the others."""
        choices = [term for term in dict.fromkeys(self.successor.values()) if term.op == "where"]
        for condition, count in Counter(term.args[0] for term in choices).most_common(1):
            if min(count, len(tests := likely([condition], None))) >= _WORTH_A_BRANCH:
                self._branch(tests[0], [term for term in choices if term.args[0] is condition])

    def step(self, time: str, state: list[str], sound: Proceed) -> list[str]:
        self._begin(time, zip(self.successor, state, strict=True))
        self._choose_by_branch()
        cheap = likely(self.conditions, set(in_order(self.unrolled.results)))
        self.computed([*self.successor.values(), *cheap, *self.slow_streams, *self.flags])
        usual = dict(self.values)
        with self.f.unless(self._all(usual[term] for term in cheap)):
            sound(self._all(self.computed(self.conditions)))
        self.values = usual
        return self._end(time)

    def require_settled(self, settled: Proceed) -> bool:
        # One number first, which nearly always tells, so that a changing state pays little.
        for some in (self.slow_state[-1:], self.slow_state[:-1]) if self.slow_state else ():
            settled(self._all(self._same(some, [self.values[self.successor[t]] for t in some])))
        return bool(self.slow_state)

    def settled_step(self, time: str, state: list[str], alike: Proceed) -> list[str]:
        watched = [*self.slow_streams, *self.flags]
        before = [self.values.pop(term) for term in watched]
        self.values = {term: v for term, v in self.values.items() if term not in self.fast}
        self._begin(time, (p for p in zip(self.successor, state, strict=True) if p[0] in self.fast))
        same = self._same(watched, before)
        self.values.update(zip(watched, before, strict=True))
        self.computed(list(self.successor.values()))
        alike(self._all([*same, *self.computed([c for c in self.conditions if c in self.fast])]))
        return self._end(time)

    def finish(self, state: list[str]) -> None:
        self.values = dict(zip(self.successor, state, strict=True))
        for index, output in self.frame.carried.items():
            self._store(output, self.unrolled.inputs[index], None)

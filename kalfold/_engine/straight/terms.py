"""The terms of straight-line code, built so that zeros and ones fold away and repeats merge.

No rule changes a rounding, so every emitter of the same terms gives the same bits.
"""

from __future__ import annotations

import math
from collections.abc import Container, Hashable, Iterable, Iterator
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ..graph import BOOL, PREDICATES, RARELY, Shape, compute


class Lookup(NamedTuple):
    """A table's places among the numbers of an input; or, if that is None, of the parameters."""

    port: int | None
    places: range

    @property
    def name(self) -> str:
        return f"_table{self.places.start}"


class Term:
    """An operation of `graph.ELEMENTWISE`, `where`, `cast`, `take`, `call` or `numpy`; or a leaf.

    `value` is the number of a `const`, the place of a `parameter`, an `input`'s port and place, a
    `table`'s `Lookup`, the function to `call`, or the text of a call to `numpy`. `sources` has a
    bit for each input that the term depends on. Only a term for numpy has a `shape`.
    """

    __slots__ = ("args", "dtype", "number", "op", "shape", "sources", "value")

    def __init__(
        self, op: str, args: tuple[Term, ...], dtype: str, value: Any, number: int
    ) -> None:
        self.op, self.args, self.dtype, self.value, self.number = op, args, dtype, value, number
        self.sources: int = (
            1 << value[0] if op in ("input", "table") and value[0] is not None else 0
        )
        self.shape: Shape = ()
        for arg in args:
            self.sources |= arg.sources

    def equals(self, number: float) -> bool:
        return self.op == "const" and bool(self.value == number)


class Lowered(NamedTuple):
    """A program as terms: those of each input that is not fixed, of each output, and the checks."""

    inputs: dict[int, list[Term]]
    outputs: list[list[Term]]
    checks: list[tuple[Term, str]]

    @property
    def results(self) -> list[Term]:
        return [term for output in self.outputs for term in output]

    @property
    def conditions(self) -> list[Term]:
        """The separate conditions that must all hold."""
        return likely((condition for condition, _ in self.checks), None)


class Terms:
    """Builds terms. While it is `trusted`, it minds neither `0 * NaN` nor the sign of a zero."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Term] = {}
        self.trusted = True

    def term(self, op: str, args: tuple[Term, ...], dtype: str, value: Hashable = None) -> Term:
        """The term just as it is given."""
        key = op, args or repr(value), dtype, value if args else None
        term = self._known.get(key)
        if term is None:
            term = self._known[key] = Term(op, args, dtype, value, len(self._known))
        return term

    def leaf(self, op: str, value: Hashable, dtype: str) -> Term:
        return self.term(op, (), dtype, value)

    def const(self, value: float, dtype: str) -> Term:
        return self.term("const", (), dtype, bool(value) if dtype == BOOL else float(value))

    def take(self, table: Lookup, place: Term, dtype: str) -> Term:
        return self.term("take", (self.leaf("table", table, dtype), place), dtype)

    def cast(self, term: Term, dtype: str) -> Term:
        return term if term.dtype == dtype else self.make("cast", term, dtype=dtype)

    def make(self, op: str, *args: Term, dtype: str = "") -> Term:
        first, last = args[0], args[-1]
        dtype = dtype or (BOOL if op in PREDICATES else last.dtype)
        if len(args) != 2 or first is last or first.op == "const" or last.op == "const":
            if (simpler := self._simplified(op, first, args[len(args) // 2], last)) is not None:
                return simpler
            if all(arg.op == "const" for arg in args):
                with np.errstate(all="ignore"):
                    values = [np.array(arg.value, arg.dtype) for arg in args]
                    return self.const(compute(op, values, dtype, None).item(), dtype)
        if (first.op == "negative" or last.op == "negative") and (
            op == "multiply" or (self.trusted and op in ("add", "subtract"))
        ):
            return self._signs_outward(op, first, last)
        if first.number > last.number and op in ("add", "multiply"):
            args = last, first
        return self.term(op, args, dtype)

    def rarely(self, flag: Term, rare: Term, usual: Term) -> Term:
        """A `where` that `in_branches` knows."""
        if flag.op == "const" or rare is usual:
            return self.make("where", flag, rare, usual)
        return self.term("where", (flag, rare, usual), usual.dtype, RARELY)

    def _is_zero(self, term: Term, sign: int) -> bool:
        return term.equals(0) and (self.trusted or math.copysign(1, term.value) == sign)

    def _simplified(self, op: str, a: Term, b: Term, c: Term) -> Term | None:
        if op == "add":
            return b if self._is_zero(a, -1) else a if self._is_zero(b, -1) else None
        if op in ("multiply", "logical_and", "logical_or"):
            neutral = int(op != "logical_or")
            for constant, other in (a, b), (b, a):
                if constant.equals(neutral) or (a is b and a.dtype == BOOL):
                    return other
                if constant.equals(1 - neutral) and (self.trusted or op != "multiply"):
                    return constant
        elif op == "where":
            if a.op == "const" or b is c:
                return b if b is c or a.value else c
            if a.op == "logical_not":
                return self.make("where", a.args[0], c, b)
        elif op == "subtract":
            if self._is_zero(b, 1):
                return a
            return self.make("negative", b) if self._is_zero(a, -1) else None
        elif op == "divide":
            return a if b.equals(1) or (a.equals(0) and self.trusted) else None
        elif op in ("negative", "logical_not") and a.op == op:
            return a.args[0]
        elif op == "equal" and a is b and self.trusted:
            return self.const(True, BOOL)
        return None

    def _signs_outward(self, op: str, a: Term, b: Term) -> Term:
        """Move negations out of a product or sum, so that most end up as subtractions."""
        flip_a, flip_b = a.op == "negative", b.op == "negative"
        a, b = a.args[0] if flip_a else a, b.args[0] if flip_b else b
        if op == "multiply":
            product = self.make(op, a, b)
            return product if flip_a == flip_b else self.make("negative", product)
        flip_b ^= op == "subtract"
        if flip_a and flip_b:
            return self.make("negative", self.make("add", a, b))
        return self.make("subtract" if flip_a or flip_b else "add", *((b, a) if flip_a else (a, b)))

    def fold(self, op: str, terms: Iterable[Term]) -> Term:
        first, *rest = terms
        for term in rest:
            first = self.make(op, first, term)
        return first


def likely(conditions: Iterable[Term], at_hand: Container[Term] | None) -> list[Term]:
    """Conditions that together imply these; with no `at_hand`, that say just the same.

    Of two alternatives only the first is asked, unless the second is at hand anyway.
    """
    found: dict[Term, None] = {}
    pending = list(conditions)[::-1]
    while pending:
        term = pending.pop()
        if term.op == "logical_and":
            pending.extend(reversed(term.args))
        elif term.op == "logical_or" and at_hand is not None and term.args[1] not in at_hand:
            pending.append(term.args[0])
        elif not term.equals(1):
            found[term] = None
    return list(found)


def in_order(wanted: Iterable[Term], done: Container[Term] = (), rare: bool = True) -> list[Term]:
    """All that the wanted terms depend on, short of what is done, in an order to compute them."""
    pending = list(wanted)
    live: set[Term] = set()
    while pending:
        term = pending.pop()
        if term not in live and term not in done:
            live.add(term)
            pending.extend(term.args if rare or term.value is not RARELY else term.args[::2])
    return sorted(live, key=attrgetter("number"))


def in_branches(wanted: Iterable[Term], done: Container[Term]) -> Iterator[Term | list[Term]]:
    """As `in_order`, but rare choices on one flag come as a list, without what only they need."""
    terms = in_order(wanted, done, rare=False)
    for flag, run in groupby(terms, lambda term: term.args[0] if term.value is RARELY else None):
        alike = list(run)
        yield from alike if flag is None else [alike]

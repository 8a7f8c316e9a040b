"""Scalar operations, built so that zeros and ones fold away and repeats merge.

No rule changes a rounding, so every emitter of these operations gives the same bits.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterable
from typing import Any, NamedTuple

import numpy as np

from .graph import BOOL, PREDICATES, compute


class Table(NamedTuple):
    """A table's places among the numbers of an input; if that is None, the parameters."""

    port: int | None
    places: range


class Scalar:
    """An operation of `graph.ELEMENTWISE`, `where`, `cast` or `take`; or a leaf.

    `value` is the number of a `const`, the place of a `parameter`, an `input`'s port and place,
    or the `Table` of a `take`. A scalar is `steady` if it depends on no input.
    """

    __slots__ = ("args", "dtype", "number", "op", "steady", "value")

    def __init__(
        self, op: str, args: tuple[Scalar, ...], dtype: str, value: Any, number: int
    ) -> None:
        self.op, self.args, self.dtype, self.value, self.number = op, args, dtype, value, number
        self.steady: bool = op != "input" and (op != "take" or value.port is None)
        for arg in args:
            if not arg.steady:
                self.steady = False

    def equals(self, number: float) -> bool:
        return self.op == "const" and bool(self.value == number)


class Scalars:
    def __init__(self) -> None:
        self._known: dict[Any, Scalar] = {}
        self.trusted = True
        # What an untrusted matrix multiplied by zero: had it been NaN, the product would be too.
        self.ignored: dict[Scalar, None] = {}

    def leaf(self, op: str, value: Any, dtype: str) -> Scalar:
        return self._merged((op, repr(value), dtype), op, (), dtype, value)

    def const(self, value: Any, dtype: str) -> Scalar:
        return self.leaf("const", bool(value) if dtype == BOOL else float(value), dtype)

    def take(self, table: Table, place: Scalar, dtype: str) -> Scalar:
        return self._merged((table, place, dtype), "take", (place,), dtype, table)

    def _merged(self, key: Any, op: str, args: Any, dtype: str, value: Any = None) -> Scalar:
        scalar = self._known.get(key)
        if scalar is None:
            scalar = self._known[key] = Scalar(op, args, dtype, value, len(self._known))
        return scalar

    def make(self, op: str, *args: Scalar, dtype: str = "") -> Scalar:
        dtype = dtype or (BOOL if op in PREDICATES else args[-1].dtype)
        constants = [arg for arg in args if arg.op == "const"]
        simpler = (
            self._simplified(op, *args)
            if constants or len(args) != 2 or args[0] is args[1]
            else None
        )
        if simpler is not None:
            return simpler
        if len(constants) == len(args):
            with np.errstate(all="ignore"):
                values = [np.array(arg.value, arg.dtype) for arg in args]
                return self.const(compute(op, values, dtype, None), dtype)
        movable = op == "multiply" or (self.trusted and op in ("add", "subtract"))
        if movable and "negative" in (args[0].op, args[1].op):
            return self._signs_outward(op, *args)
        if op in ("add", "multiply") and args[0].number > args[1].number:
            args = args[::-1]
        return self._merged((op, args, dtype), op, args, dtype)

    def _is_zero(self, scalar: Scalar, sign: int) -> bool:
        return scalar.equals(0) and (self.trusted or math.copysign(1, scalar.value) == sign)

    def _simplified(self, op: str, a: Scalar, b: Any = None, c: Any = None) -> Scalar | None:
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
                return b if b is c or a.value else c  # type: ignore[no-any-return]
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

    def _signs_outward(self, op: str, a: Scalar, b: Scalar) -> Scalar:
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

    def fold(self, op: str, scalars: Iterable[Scalar]) -> Scalar:
        first, *rest = scalars
        for scalar in rest:
            first = self.make(op, first, scalar)
        return first

    def likely(self, condition: Scalar, at_hand: Container[Scalar]) -> Scalar:
        """A cheap condition that implies this one.

        Of two alternatives it asks only the first, unless the second is at hand anyway.
        """
        terms, pending = [], [condition]
        while pending:
            term = pending.pop()
            if term.op == "logical_and":
                pending.extend(reversed(term.args))
            elif term.op == "logical_or" and term.args[1] not in at_hand:
                pending.append(term.args[0])
            else:
                terms.append(term)
        return self.fold("logical_and", dict.fromkeys(terms))


def in_order(wanted: Iterable[Scalar], done: Iterable[Scalar] = ()) -> list[Scalar]:
    """All that the wanted scalars depend on, short of what is done, in an order to compute them."""
    skipped, pending = set(done), list(wanted)
    live: set[Scalar] = set()
    while pending:
        scalar = pending.pop()
        if scalar not in live and scalar not in skipped:
            live.add(scalar)
            pending.extend(scalar.args)
    return sorted(live, key=lambda scalar: scalar.number)

"""A traced function as straight-line term code, with its constants worked out."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import chain, groupby
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.tree import Spec, leaves_of
from ..graph import BOOL, RARELY, UntraceableError, compute
from ..program import Program, pattern
from ..straight.terms import Lookup, Term, Terms, in_order
from ..straight.unroll import unroll
from .layout import Layout, Names, fields, lay_out

# Enough for a dense Kalman step of about 20 states, and a file of about a megabyte.
MOST_OPERATIONS = 100_000


class Routine(NamedTuple):
    """A function's arguments by name, its result, and the checks to make first, in order.

    The `value` of a `parameter` is its number, as that of a `const` is.
    """

    arguments: dict[str, Layout]
    result: Layout
    checks: list[tuple[Term, str]]
    tables: dict[Lookup, tuple[Term, ...]]

    @property
    def roots(self) -> list[Term]:
        results = [term for field in fields(self.result) for term in field.terms]
        return [condition for condition, _ in self.checks] + results


class Listing(NamedTuple):
    """All that goes into a file. `prior` lists the first state's numbers as the layout does."""

    name: str
    title: str
    notes: list[str]
    single: bool
    prior: list[float]
    step: Routine
    estimate: Routine | None

    @property
    def messages(self) -> list[str]:
        return list(dict.fromkeys(message for _, message in self.step.checks))


def unrolled_routine(
    program: Program,
    fixed_values: Sequence[object],
    arguments: dict[str, tuple[Spec, Names]],
    result: Spec,
) -> Routine:
    """The program's first inputs take `fixed_values`, and `arguments` describes the rest."""
    if program.size > MOST_OPERATIONS:
        raise UntraceableError(
            f"it takes {program.size} operations, and the limit is {MOST_OPERATIONS}"
        )
    fixed, parameters = range(len(fixed_values)), program.parameters(fixed_values)
    held = {i: tuple(range(port.width)) for i, port in enumerate(program.inputs)}
    unrolled = unroll(program, fixed, pattern(parameters), held)
    if len(unrolled.checks) > len(program.checks):
        # It would count on plain code for `0 * NaN`, and a file has none: keep the zeros.
        unrolled = unroll(program, fixed, pattern(np.where(parameters, parameters, 2)), held)

    wanted = chain(*unrolled.inputs.values(), *unrolled.outputs)
    baked = _Baked(chain(wanted, (check[0] for check in unrolled.checks)), parameters[0])
    ports = ([baked[term] for term in port] for port in unrolled.inputs.values())
    layouts = {
        role: lay_out(spec, [next(ports) for _ in leaves_of(spec)], names, role)
        for role, (spec, names) in arguments.items()
    }
    outputs = [[baked[term] for term in port] for port in unrolled.outputs]
    wholes = [t for f in fields(layouts.get("packet")) if f.kind == "i" for t in f.terms]
    checks = baked.whole(wholes) + baked.checks(unrolled.checks)
    return Routine(layouts, lay_out(result, outputs, None, "state"), checks, baked.tables)


class _Baked(dict[Term, Term]):
    """For each term, its like in a program where all that depends on no input is a number."""

    def __init__(self, wanted: Iterable[Term], parameters: Array) -> None:
        self._terms = Terms()
        self.tables: dict[Lookup, tuple[Term, ...]] = {}
        self._terms.trusted = False
        with np.errstate(all="ignore"):
            for term in in_order(wanted):
                self[term] = self._rebuilt(term, parameters)

    def _rebuilt(self, term: Term, parameters: Array) -> Term:
        op, dtype, args = term.op, term.dtype, [self[arg] for arg in term.args]
        if op in ("input", "table"):
            return self._terms.leaf(op, term.value, dtype)
        if not args:
            return self._number(term.value if op == "const" else parameters[term.value], dtype)
        if op == "take":
            table, place = args[0].value, args[1]
            if not place.sources:
                return self._number(parameters[table.places[int(place.value)]], dtype)
            self.tables[table] = tuple(self._number(parameters[p], dtype) for p in table.places)
            return self._terms.take(table, place, dtype)
        if not any(arg.sources for arg in args):
            values = [np.array(arg.value, arg.dtype) for arg in args]
            return self._number(compute(op, values, dtype, None), dtype)
        if op == "cast" and args[0].dtype != BOOL:  # a file has one precision
            return args[0]
        if term.value is RARELY:
            return self._terms.rarely(*args)
        return self._terms.make(op, *args, dtype=dtype)

    def _number(self, value: float, dtype: str) -> Term:
        """A float stays a parameter, so that no product with zero is folded away a second time."""
        if dtype == BOOL:
            return self._terms.const(value, BOOL)
        rounded = float(np.array(value, dtype))
        if np.isfinite(value) and not np.isfinite(rounded):
            raise UntraceableError(f"its constant {float(value):g} is too large for a float")
        return self._terms.leaf("parameter", rounded, dtype)

    def whole(self, inputs: Sequence[Term]) -> list[tuple[Term, str]]:
        """The check that these are whole numbers, which a file is given as floats."""
        make = self._terms.make
        tests = [make("equal", term, make("floor", term)) for term in inputs]
        message = "the packet must hold whole numbers where the example does"
        return [(self._terms.fold("logical_and", tests), message)] if tests else []

    def checks(self, checks: Iterable[tuple[Term, str]]) -> list[tuple[Term, str]]:
        """The checks that can fail, with neighbours that say the same thing joined."""
        messages: dict[Term, str] = {}
        for check, message in checks:
            condition = self[check]
            if condition.equals(0):
                raise UntraceableError(f"every packet would fail a check: {message}")
            if not condition.equals(1):
                messages.setdefault(condition, message)
        message_of: Callable[[Term], str] = messages.__getitem__
        return [
            (self._terms.fold("logical_and", conditions), message)
            for message, conditions in groupby(messages, message_of)
        ]

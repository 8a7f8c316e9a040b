"""A traced function as straight-line scalar code, with its constants worked out."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import chain, groupby
from typing import Any, NamedTuple

import numpy as np

from ..graph import BOOL, Check, UntraceableError, compute
from ..program import Program, pattern
from ..scalars import Scalar, Scalars, Table, in_order
from ..tree import Spec, leaves_of
from ..unroll import Unrolled
from .layout import Layout, Names, lay_out

# Enough for a dense Kalman step of about 20 states, and a file of about a megabyte.
MOST_OPERATIONS = 100_000


class Routine(NamedTuple):
    """A function's arguments by name, its result, and the checks to make first, in order.

    The `value` of a `parameter` is its number, as that of a `const` is.
    """

    arguments: dict[str, Layout]
    result: Layout
    checks: list[Check]
    tables: dict[Table, tuple[Scalar, ...]]


class Accumulator(NamedTuple):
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
        return list(dict.fromkeys(check.message for check in self.step.checks))


def unrolled_routine(
    program: Program,
    fixed_values: Sequence[Any],
    arguments: dict[str, tuple[Spec, Names]],
    result: Spec,
) -> Routine:
    """The program's first inputs take `fixed_values`, and `arguments` describes the rest."""
    if program.work > MOST_OPERATIONS:
        raise UntraceableError(
            f"it takes {program.work} operations, and the limit is {MOST_OPERATIONS}"
        )
    fixed, parameters = range(len(fixed_values)), program.parameters(fixed_values)
    held = {i: tuple(range(port.width)) for i, port in enumerate(program.inputs)}
    unrolled = Unrolled(program, fixed, pattern(parameters), held)
    if len(unrolled.checks) > len(program.checks):
        # It would count on plain code for `0 * NaN`, and a file has none: keep the zeros.
        unrolled = Unrolled(program, fixed, pattern(np.where(parameters, parameters, 2)), held)

    wanted = chain(*unrolled.inputs.values(), *unrolled.outputs)
    baked = _Baked(chain(wanted, (check.condition for check in unrolled.checks)), parameters)
    ports = ([baked[scalar] for scalar in port] for port in unrolled.inputs.values())
    layouts = {
        role: lay_out(spec, [next(ports) for _ in leaves_of(spec)], names, role)
        for role, (spec, names) in arguments.items()
    }
    outputs = [[baked[scalar] for scalar in port] for port in unrolled.outputs]
    checks = baked.checks(unrolled.checks)
    return Routine(layouts, lay_out(result, outputs, None, "state"), checks, baked.tables)


class _Baked(dict[Scalar, Scalar]):
    """For each scalar, its like in a program where all that depends on no input is a number."""

    def __init__(self, wanted: Iterable[Scalar], parameters: Any) -> None:
        self._scalars = Scalars()
        self.tables: dict[Table, tuple[Scalar, ...]] = {}
        self._scalars.trusted = False
        with np.errstate(all="ignore"):
            for scalar in in_order(wanted):
                self[scalar] = self._rebuilt(scalar, parameters)

    def _rebuilt(self, scalar: Scalar, parameters: Any) -> Scalar:
        op, dtype, args = scalar.op, scalar.dtype, [self[arg] for arg in scalar.args]
        if op == "input":
            return self._scalars.leaf(op, scalar.value, dtype)
        if not args:
            return self._number(scalar.value if op == "const" else parameters[scalar.value], dtype)
        if op == "take":
            entries = tuple(self._number(parameters[p], dtype) for p in scalar.value.places)
            if args[0].steady:
                return entries[int(args[0].value)]
            self.tables[scalar.value] = entries
            return self._scalars.take(scalar.value, args[0], dtype)
        if all(arg.steady for arg in args):
            values = [np.array(arg.value, arg.dtype) for arg in args]
            return self._number(compute(op, values, dtype, None), dtype)
        if op == "cast" and args[0].dtype != BOOL:  # a file has one precision
            return args[0]
        return self._scalars.make(op, *args, dtype=dtype)

    def _number(self, value: Any, dtype: str) -> Scalar:
        """A float stays a parameter, so that no product with zero is folded away a second time."""
        if dtype == BOOL:
            return self._scalars.const(value, BOOL)
        rounded = float(np.array(value, dtype))
        if np.isfinite(value) and not np.isfinite(rounded):
            raise UntraceableError(f"its constant {float(value):g} is too large for a float")
        return self._scalars.leaf("parameter", rounded, dtype)

    def checks(self, checks: Iterable[Check]) -> list[Check]:
        """The checks that can fail, with neighbours that say the same thing joined."""
        messages: dict[Scalar, str] = {}
        for check in checks:
            condition = self[check.condition]
            if condition.equals(0):
                raise UntraceableError(f"every packet would fail a check: {check.message}")
            if not condition.equals(1):
                messages.setdefault(condition, check.message)
        message_of: Callable[[Scalar], str] = messages.__getitem__
        return [
            Check(self._scalars.fold("logical_and", conditions), message)
            for message, conditions in groupby(messages, message_of)
        ]

"""Scalars as short statements in either language, with only the brackets that they need."""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from ..graph import BOOL
from ..scalars import Scalar, in_order
from .layout import fields
from .routine import Routine

# How tightly an expression binds. The order is the same in Python and C.
CHOICE, OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGNED, ATOM = range(9)
_LONGEST = 72  # an expression that is longer gets a name


class Form(NamedTuple):
    """How to write an operation, how tightly that binds, and how tightly each argument must."""

    template: str
    binds: int = ATOM
    needs: tuple[int, ...] = (CHOICE, CHOICE)


# Only a left-hand argument may go without brackets, or the order of rounding would change.
SHARED_FORMS = {
    "add": Form("{0} + {1}", SUM, (SUM, PRODUCT)),
    "subtract": Form("{0} - {1}", SUM, (SUM, PRODUCT)),
    "multiply": Form("{0} * {1}", PRODUCT, (PRODUCT, SIGNED)),
    "divide": Form("{0} / {1}", PRODUCT, (PRODUCT, SIGNED)),
    "negative": Form("-{0}", SIGNED, (ATOM,)),
    "less": Form("{0} < {1}", COMPARISON, (SUM, SUM)),
    "less_equal": Form("{0} <= {1}", COMPARISON, (SUM, SUM)),
    "equal": Form("{0} == {1}", COMPARISON, (SUM, SUM)),
    "not_equal": Form("{0} != {1}", COMPARISON, (SUM, SUM)),
    "isfinite": Form("isfinite({0})"),
}


class Statements:
    """Writes a routine's scalars as they are asked for. A subclass is a language."""

    truths: tuple[str, str]
    nan: str
    infinity: str
    suffix = ""

    def __init__(self, routine: Routine, inputs: dict[Scalar, str], single: bool) -> None:
        self.single = single
        self._written = {scalar: (name, ATOM) for scalar, name in inputs.items()}
        self._named = 0
        roots = [check.condition for check in routine.checks]
        self._ends = set(roots)  # a check is a statement of its own
        roots += chain.from_iterable(field.scalars for field in fields(routine.result))
        self.uses = Counter(roots)
        for scalar in in_order(roots):
            for place, arg in enumerate(scalar.args):
                self.uses[arg] += self.form(scalar).template.count(f"{{{place}}}")

    def entries(self, table: Sequence[Scalar]) -> str:
        return "\n".join(textwrap.wrap(" ".join(self._expression(s)[0] + "," for s in table), 88))

    def form(self, scalar: Scalar) -> Form:
        raise NotImplementedError

    def assignment(self, name: str, scalar: Scalar, text: str) -> str:
        raise NotImplementedError

    def number(self, value: float) -> str:
        """The shortest literal that gives the number back."""
        if not math.isfinite(value):
            return self.nan if math.isnan(value) else "-" * (value < 0) + self.infinity
        return str(np.float32(value) if self.single else float(value)) + self.suffix

    def text(self, scalar: Scalar, tightness: int = CHOICE) -> str:
        """An expression for a scalar that has been computed."""
        text, binds = self._written[scalar]
        return text if binds >= tightness else f"({text})"

    def operand(self, scalar: Scalar, user: Scalar, tightness: int) -> str:
        """The scalar as an argument of `user`."""
        return self.text(scalar, tightness)

    def compute(self, wanted: Iterable[Scalar]) -> list[str]:
        """The statements that these scalars still need. One that is used once goes in place."""
        lines = []
        for scalar in in_order(wanted, self._written):
            text, binds = self._expression(scalar)
            is_long = len(text) > _LONGEST and scalar not in self._ends
            if scalar.args and (self.uses[scalar] > 1 or is_long):
                name, self._named = f"t{self._named}", self._named + 1
                lines.append(self.assignment(name, scalar, text))
                text, binds = name, ATOM
            self._written[scalar] = text, binds
        return lines

    def failure(self, condition: Scalar) -> tuple[list[str], str]:
        """The statements that a check needs, and an expression that is true if it fails."""
        failed = Scalar("logical_not", (condition,), BOOL, None, -1)
        if condition.op == "logical_not" and self.uses[condition] == 1:
            return self.compute(condition.args), self.text(condition.args[0])
        return self.compute([condition]), self._expression(failed)[0]

    def _expression(self, scalar: Scalar) -> tuple[str, int]:
        if scalar.args:
            form, args = self.form(scalar), scalar.args
            if scalar.op in ("add", "multiply") and self._written[args[1]][1] == form.binds:
                args = args[::-1] if self._written[args[0]][1] > form.binds else args
            operands = map(self.operand, args, repeat(scalar), form.needs)
            return form.template.format(*operands), form.binds
        if scalar.dtype == BOOL:
            return self.truths[scalar.value], ATOM
        text = self.number(scalar.value)
        return text, SIGNED if text[0] == "-" else ATOM


def is_nan_test(scalar: Scalar) -> bool:
    return scalar.op == "not_equal" and scalar.args[0] is scalar.args[1]

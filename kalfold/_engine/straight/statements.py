"""Terms as short statements in any language, with only the brackets that they need."""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ..graph import BOOL
from .terms import Term, in_branches, in_order

# How tightly an expression binds. The order is the same in Python and C.
CHOICE, OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGNED, ATOM = range(9)


class Form(NamedTuple):
    """How to write an operation, how tightly that binds, and how tightly each argument must."""

    template: str
    binds: int = ATOM
    needs: tuple[int, ...] = (CHOICE, CHOICE, CHOICE)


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
PYTHON_FORMS = SHARED_FORMS | {
    "logical_and": Form("{0} and {1}", AND, (AND, AND)),
    "logical_or": Form("{0} or {1}", OR, (OR, OR)),
    "logical_not": Form("not {0}", NOT, (NOT,)),
    "where": Form("{1} if {0} else {2}", CHOICE, (OR, OR, CHOICE)),
    "cast": Form("1.0 if {0} else 0.0", CHOICE, (OR,)),
    "absolute": Form("abs({0})"),
}

Written = tuple[str, int]  # an expression, and how tightly it binds


def called(function: str, term: Term) -> Form:
    return Form(f"{function}({', '.join(f'{{{i}}}' for i in range(len(term.args)))})")


class Statements:
    """Writes the `roots` as they are asked for, from terms that are `known`.

    A subclass is a language. This class leaves Python's spelling as the default.
    """

    truths, nan, infinity, suffix = ("False", "True"), "nan", "inf", ""
    longest = 72  # an expression that is longer gets a name
    single = False  # whether a number needs only the digits of a float32

    def __init__(self, roots: Iterable[Term], known: Mapping[Term, Written]) -> None:
        self.written, self.uses = dict(known), Counter(roots)
        self._forms = {term: self.form(term) for term in in_order(self.uses, known) if term.args}
        for term, form in self._forms.items():
            for place, arg in enumerate(term.args):
                self.uses[arg] += form.template.count(f"{{{place}}}")
        self._named = 0

    def form(self, term: Term) -> Form:
        raise NotImplementedError

    def name(self, term: Term) -> str:
        self._named += 1
        return f"t{self._named - 1}"

    def assignment(self, name: str, term: Term, text: str) -> str:
        return f"{name} = {text}"

    def branch(self, flag: str, body: list[str], choices: list[tuple[str, str, str]]) -> list[str]:
        """Statements that give each name its usual value, or after `body` its rare one."""
        body = body + [f"{name} = {rare}" for name, rare, _ in choices]
        usual = [f"{name} = {usual}" for name, _, usual in choices]
        return [*usual, f"if {flag}:", *["    " + line for line in body]]

    def entries(self, table: Iterable[Term]) -> str:
        return textwrap.fill(" ".join(self.leaf(entry) + "," for entry in table), 88)

    def leaf(self, term: Term) -> str:
        if term.op == "table":
            return str(term.value.name)
        return self.truths[term.value] if term.dtype == BOOL else self.number(term.value)

    def number(self, value: float) -> str:
        """The shortest literal that gives the number back."""
        if not math.isfinite(value):
            return self.nan if math.isnan(value) else "-" * (value < 0) + self.infinity
        return str(np.float32(value) if self.single else float(value)) + self.suffix

    def text(self, term: Term, tightness: int = CHOICE) -> str:
        """An expression for a term that has been computed."""
        text, binds = self.written[term]
        return text if binds >= tightness else f"({text})"

    def operand(self, term: Term, user: Term, tightness: int) -> str:
        """The term as an argument of `user`."""
        return self.text(term, tightness)

    def compute(self, wanted: Iterable[Term], end: Term | None = None) -> list[str]:
        """The statements that these terms still need. One that is used once goes in place."""
        lines = []
        for term in in_branches(wanted, self.written):
            if isinstance(term, list):
                lines += self._chosen(term)
                continue
            if not term.args:
                text = self.leaf(term)
                self.written[term] = text, SIGNED if text[0] == "-" else ATOM
                continue
            text, binds = self._expression(term, self._forms[term])
            if self.uses[term] > 1 or (len(text) > self.longest and term is not end):
                name = self.name(term)
                lines.append(self.assignment(name, term, text))
                text, binds = name, ATOM
            self.written[term] = text, binds
        return lines

    def _chosen(self, choices: list[Term]) -> list[str]:
        """What is computed inside the branch is not known after it."""
        names, before = [self.name(term) for term in choices], dict(self.written)
        body = self.compute(term.args[1] for term in choices)
        texts = [(n, self.text(t.args[1]), self.text(t.args[2])) for n, t in zip(names, choices)]
        self.written = before | {term: (name, ATOM) for term, name in zip(choices, names)}
        return self.branch(self.text(choices[0].args[0]), body, texts)

    def failure(self, condition: Term) -> tuple[list[str], str]:
        """The statements that a check needs, and an expression that is true if it fails."""
        if condition.op == "logical_not" and self.uses[condition] == 1:
            return self.compute(condition.args), self.text(condition.args[0])
        failed = Term("logical_not", (condition,), BOOL, None, -1)
        return self.compute([condition], condition), self._expression(failed, self.form(failed))[0]

    def _expression(self, term: Term, form: Form) -> Written:
        args, written = term.args, self.written
        if (
            term.op in ("add", "multiply")
            and written[args[0]][1] > written[args[1]][1] == form.binds
        ):
            args = args[::-1]
        operands = [self.operand(arg, term, needs) for arg, needs in zip(args, form.needs)]
        return form.template.format(*operands), form.binds


def is_nan_test(term: Term) -> bool:
    return term.op == "not_equal" and term.args[0] is term.args[1]

"""Two ways to spell terms in Python: on floats, and on whole arrays."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..graph import BOOL, LIBM, SINGLE
from ..straight.statements import (
    AND,
    ATOM,
    CHOICE,
    COMPARISON,
    OR,
    PYTHON_FORMS,
    SHARED_FORMS,
    SUM,
    Form,
    Statements,
    called,
)
from ..straight.terms import Term

_NUMBER_FORMS = PYTHON_FORMS | {
    "minimum": Form("{0} if {0} < {1} or {0} != {0} else {1}", CHOICE, (SUM, SUM)),
    "maximum": Form("{0} if {0} > {1} or {0} != {0} else {1}", CHOICE, (SUM, SUM)),
}
_FLOAT_FORMS = _NUMBER_FORMS | {
    "floor": Form("{0} // 1.0 if isfinite({0}) else {0}", CHOICE, (ATOM,)),
    "rint": Form("round({0}, 0)"),
}
_ARRAY_FORMS = SHARED_FORMS | {
    "isfinite": Form("np.isfinite({0})"),
    "logical_and": Form("({0} & {1})", ATOM, (ATOM, ATOM)),
    "logical_or": Form("({0} | {1})", ATOM, (ATOM, ATOM)),
}
# Unrolled code computes a float32 in double, but it must fit where it is stored.
_FITS_SINGLE = Form(f"abs({{0}}) <= {float(np.finfo(SINGLE).max)!r}", COMPARISON)


class Numbers(Statements):
    """Python's floats. An input or output is a flat sequence of them."""

    longest = 300  # well within what the parser can nest

    def name(self, term: Term) -> str:
        return f"t{term.number}"

    def leaf(self, term: Term) -> str:
        if term.op == "input":
            return f"v{term.value[0]}_{term.value[1]}"
        if term.op == "table":
            return "parameters" if term.value.port is None else f"in{term.value.port}"
        return f"p{term.value}" if term.op == "parameter" else super().leaf(term)

    def form(self, term: Term) -> Form:
        op, given = term.op, term.args[0].dtype
        if op == "take":
            places = term.args[0].value.places
            place = f"{places.start} + {places.step} * {{1}}"
            return Form(f"number({{0}}[int({place})])", ATOM, (ATOM, ATOM))
        if op == "cast" and given != BOOL:
            return Form("{0}", ATOM, (ATOM,))
        if op == "isfinite" and given == SINGLE:
            return _FITS_SINGLE
        return _FLOAT_FORMS.get(op) or called(LIBM.get(op, op), term)

    @staticmethod
    def reading(port: int, terms: Sequence[Term]) -> list[str]:
        names = "".join(f"v{port}_{place}, " for place in range(len(terms)))
        return [f"{names}= in{port}"] if names else []

    @staticmethod
    def keeping(port: int) -> list[str]:
        """The statements that keep what is remembered safe from later writes to the input."""
        return []

    def key(self, terms: Sequence[Term]) -> str:
        """An expression for the bits of these terms."""
        return f"pack('{len(terms)}d', {', '.join(map(self.text, terms))})"

    def output(self, terms: Sequence[Term]) -> str:
        return f"({''.join(self.text(term) + ', ' for term in terms)})"

    def all_of(self, conditions: Sequence[Term]) -> str:
        return " and ".join(self.text(condition, AND) for condition in conditions)


class Arrays(Numbers):
    """Whole arrays, and numpy's scalars. An input or output is one of them."""

    def leaf(self, term: Term) -> str:
        return f"in{term.value[0]}" if term.op == "input" else super().leaf(term)

    def form(self, term: Term) -> Form:
        op = term.op
        if op == "numpy":
            binds = OR if " or " in term.value else COMPARISON if " in " in term.value else ATOM
            return Form(term.value, binds, (ATOM,) * len(term.args))
        if op == "cast":
            return Form(f"np.{np.dtype(term.dtype).name}({{0}})")
        forms = (
            _ARRAY_FORMS if term.args[0].shape or (term.shape and op != "where") else _NUMBER_FORMS
        )
        return forms.get(op) or called(f"np.{op}", term)

    @staticmethod
    def reading(port: int, terms: Sequence[Term]) -> list[str]:
        return []

    @staticmethod
    def keeping(port: int) -> list[str]:
        return [f"in{port} = in{port}.copy()"]

    def key(self, terms: Sequence[Term]) -> str:
        texts = [self.text(term, ATOM) for term in terms]
        bits = [t + ".tobytes()" * bool(a.shape or a.dtype != BOOL) for t, a in zip(texts, terms)]
        return ", ".join(bits)

    def output(self, terms: Sequence[Term]) -> str:
        return self.text(terms[0])

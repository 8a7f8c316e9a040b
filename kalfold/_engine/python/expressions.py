"""Scalar operations as Python statements, with values that are used once written in place."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np

from ..graph import ARITHMETIC, BOOL, COMPARISONS, LIBM, SINGLE
from ..scalars import Scalar

TEMPLATES = {
    **{op: f"({{0}} {sign} {{1}})" for op, sign in (ARITHMETIC | COMPARISONS).items()},
    **{op: name + "({all})" for op, name in LIBM.items()},
    "negative": "(-{0})",
    "absolute": "abs({0})",
    "sqrt": "sqrt({0})",
    "rint": "round({0}, 0)",
    "isfinite": "isfinite({0})",
    "logical_and": "({0} and {1})",
    "logical_or": "({0} or {1})",
    "logical_not": "(not {0})",
    "where": "({1} if {0} else {2})",
    "minimum": "({0} if {0} < {1} or {0} != {0} else {1})",
    "maximum": "({0} if {0} > {1} or {0} != {0} else {1})",
    "cast": "{0}",
}
_DEEPEST = 20  # well within what Python's parser, and MicroPython's, can nest


class Writer:
    """Writes scalars in order. `leaf` names inputs and parameters; `results` count as uses.

    The `rare` scalars compute again what the others wrote in place, at no cost to those.
    """

    def __init__(
        self,
        scalars: Iterable[Scalar],
        results: Iterable[Scalar],
        leaf: Callable[[Scalar], str],
        rare: Iterable[Scalar] = (),
    ) -> None:
        self._leaf = leaf
        self._text: dict[Scalar, str] = {}
        self._depth: Counter[Scalar] = Counter()
        self._uses = Counter(results)
        seldom = set(rare)
        for scalar in (*scalars, *seldom):
            repeats = 3 if scalar.op in ("minimum", "maximum", "floor") else 1
            for arg in scalar.args:
                if scalar in seldom and arg not in seldom and not arg.steady:
                    continue
                # What is steady is computed once, so a step must not take it in as an expression.
                self._uses[arg] += repeats + (arg.steady and not scalar.steady)

    def __getitem__(self, scalar: Scalar) -> str:
        """An expression for a scalar that has been written."""
        return self._text[scalar]

    def statements(self, scalars: Iterable[Scalar]) -> list[str]:
        lines = []
        for scalar in scalars:
            text = self._expression(scalar)
            if scalar.args:
                depth = 1 + max(self._depth[arg] for arg in scalar.args)
                if scalar.op == scalar.args[0].op == "logical_and" and text.startswith("(("):
                    # One flat chain of tests is one run of jumps.
                    first, second = scalar.args
                    text = f"{self[first][:-1]} and {self[second]})"
                    depth = max(self._depth[first], 1 + self._depth[second])
                if self._uses[scalar] > 1 or depth > _DEEPEST:
                    lines.append(f"t{scalar.number} = {text}")
                    text, depth = f"t{scalar.number}", 0
                self._depth[scalar] = depth
            self._text[scalar] = text
        return lines

    def _expression(self, scalar: Scalar) -> str:
        if scalar.op == "const":
            return repr(scalar.value)  # `inf` and `nan` are names in scope
        if not scalar.args:
            return self._leaf(scalar)
        args, given = [self._text[arg] for arg in scalar.args], scalar.args[0].dtype
        if scalar.op == "take":
            port, places = scalar.value
            place = f"{places.start} + {places.step} * int({args[0]})"
            return f"parameters[{place}]" if port is None else f"float(table{port}({place}))"
        if scalar.op == "cast" and given == BOOL:
            return f"(1.0 if {args[0]} else 0.0)"
        if scalar.op == "isfinite" and given == SINGLE:  # computed in double, but stored in single
            return f"(abs({args[0]}) <= {float(np.finfo(SINGLE).max)!r})"
        if scalar.op == "floor":
            return f"({args[0]} // 1.0 if isfinite({args[0]}) else {args[0]})"
        return TEMPLATES[scalar.op].format(*args, all=", ".join(args))

"""An unrolled program as calls to numpy, with a row of many columns in the place of each number."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ..graph import ARITHMETIC, COMPARISONS
from ..straight.terms import Lowered, Term, in_order
from .draws import uniform

_SIGNS = ARITHMETIC | COMPARISONS


def on_rows(unrolled: Lowered, parameters: Array) -> Callable[..., tuple[list[Any], list[Any]]]:
    """A function from the inputs to the results and the conditions, each a row or a number.

    An input is its numbers in a vector, or has a row of columns for each.
    """
    kept = unrolled.results, unrolled.conditions
    terms, lines = in_order([*kept[0], *kept[1]]), []
    names: dict[str, Any] = {"np": np, "uniform": uniform, "parameters": parameters}
    last_use = {arg: term for term in terms for arg in term.args if arg.args}
    for term in (*kept[0], *kept[1]):
        last_use.pop(term, None)
    for term in terms:
        if term.op in ("const", "parameter"):
            number = term.value if term.op == "const" else parameters[term.value]
            names[_name(term)] = np.dtype(term.dtype).type(number)
        elif term.op != "table":
            if term.op == "call":
                names[f"call{term.number}"] = partial(_called, term.value)
            lines += _statements(term, [arg for arg in term.args if last_use.get(arg) is term])
    lines.append("return " + ", ".join(f"[{', '.join(map(_name, some))}]" for some in kept))
    exec("\n    ".join(["def rows(*inputs):", *lines]), names)
    function: Callable[..., tuple[list[Any], list[Any]]] = names.pop("rows")
    return function


def _called(function: Callable[..., object], wanted: Any, *rows: Any) -> Any:
    """The function of the columns where it is wanted, since it may fail on others; there, 1."""
    result = np.ones(np.broadcast_shapes(wanted.shape, *[row.shape for row in rows]))
    some = ... if wanted.all() else np.broadcast_to(wanted, result.shape)
    if wanted.any():
        given = [row[some] if row.shape else row for row in rows]
        found = np.asarray(function(*given))
        if found.dtype != float or found.ndim > 1 or found.size != max(map(np.size, given)):
            raise ValueError("it does not give one double for each column")
        result[some] = found
    return result[()]


def _statements(term: Term, spent: list[Term]) -> list[str]:
    """A row that is `spent` is written over or freed, so that all stay in the processor's cache."""
    name, freed = _name(term), [f"del {_name(arg)}" for arg in dict.fromkeys(spent)]
    if term.op in ARITHMETIC:
        for a, b in [term.args, term.args[::-1]][: 1 + (term.op in ("add", "multiply"))]:
            if a in spent and a.op != "where":  # which may give an array with no axes
                return [f"{name} = {_name(a)}", f"{name} {_SIGNS[term.op]}= {_name(b)}", *freed]
    return [f"{name} = {_expression(term)}", *freed]


def _name(term: Term) -> str:
    return f"t{term.number}"


def _expression(term: Term) -> str:
    op, args = term.op, list(map(_name, term.args))
    typed = f".astype('{term.dtype}', copy=False)"
    if op == "input":
        return f"inputs[{term.value[0]}][{term.value[1]}]" + typed * (term.dtype != "d")
    if op == "take":
        port, places = term.args[0].value
        table = "parameters" if port is None else f"inputs[{port}]"
        return f"{table}[{places.start} :: {places.step}][{args[1]}.astype(np.intp)]{typed}"
    if op == "call":
        return f"call{term.number}({', '.join(args)})"
    if op == "cast":
        return args[0] + typed
    if op in _SIGNS:
        return f" {_SIGNS[op]} ".join(args)
    return f"{'' if op == 'uniform' else 'np.'}{op}({', '.join(args)})"

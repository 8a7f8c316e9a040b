"""Exact Jacobians, by carrying slopes forward through the recorded operations.

The slope of a node is a matrix with a row for each of its entries and a column for each of x's.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..graph import BOOL, Node, needs
from ..tracer.control import as_value, remade, sweep
from ..tracer.recording import ancestors, current, trust
from ..tracer.value import Traced, lift, rearranged

Slopes = dict[Node, Traced]

# For each argument, its partial derivative, from the result y and the arguments.
PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda y, a, b: (1, 1),
    "subtract": lambda y, a, b: (1, -1),
    "multiply": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (1 / b, -y / b),
    "negative": lambda y, a: (-1,),
    "absolute": lambda y, a: (np.sign(a),),
    "sqrt": lambda y, a: (0.5 / y,),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (np.exp(a),),
    "log": lambda y, a: (1 / a,),
    "log2": lambda y, a: (1 / (a * math.log(2)),),
    "log10": lambda y, a: (1 / (a * math.log(10)),),
    "log1p": lambda y, a: (1 / (1 + a),),
    "sin": lambda y, a: (np.cos(a),),
    "cos": lambda y, a: (-np.sin(a),),
    "tan": lambda y, a: (1 + y * y,),
    "sinh": lambda y, a: (np.cosh(a),),
    "cosh": lambda y, a: (np.sinh(a),),
    "tanh": lambda y, a: (1 / np.cosh(a) ** 2,),
    "arcsin": lambda y, a: (1 / np.sqrt(1 - a * a),),
    "arccos": lambda y, a: (-1 / np.sqrt(1 - a * a),),
    "arctan": lambda y, a: (1 / (1 + a * a),),
    "arcsinh": lambda y, a: (1 / np.sqrt(a * a + 1),),
    "arccosh": lambda y, a: (1 / np.sqrt(a * a - 1),),
    "arctanh": lambda y, a: (1 / (1 - a * a),),
    "arctan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "hypot": lambda y, a, b: (a / np.where(y > 0, y, 1), b / np.where(y > 0, y, 1)),
    "power": lambda y, a, b: (
        b * a ** np.where(b == 0, 1, b - 1),
        y * np.log(np.where(y == 0, 1, a)),
    ),
    "fmod": lambda y, a, b: (1, (y - a) / b),
    "copysign": lambda y, a, b: (np.sign(a) * np.sign(y), 0),
}


def _or_endless(denominator: Any) -> Any:
    return np.where(denominator == 0, np.inf, denominator)


# A switch has a slope of 0 at the point where it has none, so that 0 times it is not NaN.
_AT_SWITCHES: dict[str, Callable[..., tuple[Any, ...]]] = PARTIALS | {
    "sqrt": lambda y, a: (0.5 / _or_endless(y),),
    "arcsin": lambda y, a: (1 / _or_endless(np.sqrt(1 - a * a)),),
    "arccos": lambda y, a: (-1 / _or_endless(np.sqrt(1 - a * a)),),
    "arccosh": lambda y, a: (1 / _or_endless(np.sqrt(a * a - 1)),),
    "arctan2": lambda y, a, b: (b / (r := _or_endless(a * a + b * b)), -a / r),
    "power": lambda y, a, b: (
        b * np.where(b < 1, _or_endless(a), a) ** (b - 1),
        PARTIALS["power"](y, a, b)[1],
    ),
}


def slopes_of(wanted: Sequence[Node], given: Slopes) -> list[Traced]:
    """The slopes (size, n) of the wanted nodes, from those of the nodes that they come from."""
    graph, slopes, n = current(), dict(given), next(iter(given.values())).shape[1]
    start, nodes = min(node.number for node in given), ancestors(wanted)
    if any(
        node.op == "input" and node.number > start and node not in graph.reads for node in nodes
    ):
        graph.refuse("it needs the slope of a function that runs in Python")
    with trust():  # so that the zeros in a slope fold away
        _push([node for node in nodes if node.number > start], slopes, n)
        return [_slope(slopes, node, n) for node in wanted]


def _slope(slopes: Slopes, node: Node, n: int) -> Traced:
    return slopes[node] if node in slopes else lift(np.zeros((node.size, n), node.dtype))


def _push(nodes: Iterable[Node], slopes: Slopes, n: int) -> None:
    swept: dict[Node, Sequence[Traced | None]] = {}
    for node in nodes:
        if node.op == "result" and node.args[0] in swept:
            if (found := swept[node.args[0]][node.attribute]) is not None:
                slopes[node] = found.reshape(-1, n)
        elif node not in slopes and node.dtype != BOOL and any(a in slopes for a in needs(node)):
            if node.op == "sweep":
                swept[node] = _sweep_rule(node, slopes, n)
            elif node.op not in ("floor", "rint"):
                moving = [arg in slopes for arg in node.args]
                slopes[node] = _carried(node, moving, lambda a: _slope(slopes, a, n), n)


def _sweep_rule(node: Node, outside: Slopes, n: int) -> list[Traced | None]:
    """A second sweep, which carries and emits the slopes too."""
    loop, count = node.attribute, len(node.args)

    def with_slopes(counter: Traced, *given: Traced) -> tuple[list[Traced], list[Traced]]:
        twins = {old: new.parts[0] for old, new in zip(loop.carried, given[:count], strict=True)}
        twins |= {member: counter.parts[0] for member in loop.body if member.op == "counter"}
        slopes = outside | {
            twins[old]: slope
            for old, slope in zip(loop.carried, given[count:-1], strict=True)
            if old.dtype != BOOL
        }
        remade(loop.body, twins)
        _push([twins[member] for member in loop.body if member in twins], slopes, n)
        updated, emitted = ([twins.get(m, m) for m in ms] for ms in (loop.updated, loop.emitted))
        carried = [*map(as_value, updated), *[_slope(slopes, member, n) for member in updated]]
        return carried, [_slope(slopes, member, n) for member in emitted]

    first = [*map(as_value, node.args), *[_slope(outside, arg, n) for arg in node.args]]
    carried, emitted = sweep(with_slopes, first, [np.zeros(loop.count)], loop.reverse)
    return [None if slope.dtype == bool else slope for slope in (*carried[count:], *emitted)]


def _carried(node: Node, moving: list[bool], slope: Callable[[Node], Any], n: int) -> Any:
    graph, op, args = current(), node.op, node.args
    if op in ("cast", "copy"):
        return slope(args[0]).astype(node.dtype)
    if op == "gather":
        return rearranged(lambda i: np.vstack(i)[node.attribute.ravel()], [slope(a) for a in args])
    if op == "mirror":
        places = np.arange(node.size).reshape(node.shape)
        return slope(args[0])[np.minimum(places, places.T).ravel()]
    if op == "row":
        table = slope(args[0]).reshape(args[0].shape[0], -1).parts[0]
        return as_value(graph.make("row", [table, args[1]], table.shape[1:], table.dtype)).reshape(
            -1, n
        )
    if op == "take":
        if not moving[0]:
            return slope(node)
        return as_value(graph.take(slope(args[0]).parts[0], args[1])).reshape(-1, n)
    if op == "matmul":
        return _product_rule(node, moving, slope, n)
    if op == "reduce":
        return _reduction_rule(node, slope(args[0]), n)

    y, *values = (as_value(each).reshape(-1, 1) for each in (node, *args))
    if op == "where":
        total = np.where(values[0], slope(args[1]), slope(args[2]))
    elif op in ("minimum", "maximum"):
        total = np.where(y == values[0], slope(args[0]), slope(args[1]))
    elif op in PARTIALS:
        partials = _AT_SWITCHES if node in graph.switches else PARTIALS
        terms = zip(partials[op](y, *values), args, moving, strict=True)
        first, *rest = [slope(arg) * partial for partial, arg, moves in terms if moves]
        total = first + rest[0] if rest else first
    else:
        graph.refuse(f"the compiler cannot differentiate its {op}")
    return np.broadcast_to(total, (node.size, n))


def _reduction_rule(node: Node, slope: Any, n: int) -> Any:
    count = node.args[0].shape[0]
    if node.attribute == "add":
        return np.sum(slope.reshape(count, -1), 0).reshape(-1, n)
    rows = zip(
        as_value(node.args[0]).reshape(count, -1, 1), slope.reshape(count, -1, n), strict=True
    )
    value, total = next(rows)
    for row, row_slope in rows:
        joined = getattr(np, node.attribute)(value, row)
        if node.attribute == "multiply":
            value, total = joined, total * row + row_slope * value
        else:
            value, total = joined, np.where(joined == value, total, row_slope)
    return total


def _product_rule(node: Node, moving: list[bool], slope: Callable[[Node], Any], n: int) -> Any:
    left, right = node.args
    (rows, inner), columns, terms = left.shape, right.shape[1], []
    if moving[0]:
        turned = slope(left).reshape(rows, inner, n).transpose(1, 0, 2).reshape(inner, -1)
        product = (as_value(right).T @ turned).reshape(columns, rows, n)
        terms.append(product.transpose(1, 0, 2).reshape(-1, n))
    if moving[1]:
        terms.append((as_value(left) @ slope(right).reshape(inner, -1)).reshape(-1, n))
    return terms[0] + terms[1] if len(terms) == 2 else terms[0]

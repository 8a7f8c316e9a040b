"""Exact Jacobians, by carrying slopes forward through the recorded operations.

The slope of a node is a matrix with a row for each of its entries and a column for each of x's.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..graph import BOOL, Node, needs
from .value import Traced, current, lift, make, rearranged

# For each argument, its partial derivative, from the result y and the arguments.
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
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
    "floor": lambda y, a: (0,),
    "rint": lambda y, a: (0,),
}


def jacobian(function: Callable[[Any], Any], x: Traced) -> Traced:
    """The derivative (b, n) of the function's b entries by x's n; holomorphic, if complex."""
    graph = current()
    seed = graph.fresh("copy", x.parts[:1], x.shape, x.parts[0].dtype)
    y = lift(function(make([seed, *x.parts[1:]], x.dtype)))
    y = y.astype(np.result_type(y.dtype, np.float32))

    wanted = set(y.parts)
    for node in reversed(graph.nodes[seed.number :]):
        if node in wanted:
            wanted.update(needs(node))
    slopes = {seed: lift(np.eye(x.size, dtype=seed.dtype))}

    def slope(node: Node) -> Any:
        return slopes[node] if node in slopes else lift(np.zeros((node.size, x.size), node.dtype))

    for node in graph.nodes[seed.number + 1 :]:
        if node in wanted and node.dtype != BOOL and any(arg in slopes for arg in needs(node)):
            slopes[node] = _carried(node, [arg in slopes for arg in node.args], slope, x.size)
    return make([slope(part).parts[0] for part in y.parts], y.dtype)


def _value(node: Node) -> Any:
    return make([node], np.dtype(node.dtype))


def _carried(node: Node, moving: list[bool], slope: Callable[[Node], Any], n: int) -> Any:
    op, args = node.op, node.args
    if op in ("cast", "copy"):
        return slope(args[0]).astype(node.dtype)
    if op == "gather":
        return rearranged(lambda i: np.vstack(i)[node.attribute.ravel()], [slope(a) for a in args])
    if op == "matmul":
        return _product_rule(node, moving, slope, n)
    if op == "reduce":
        return _reduction_rule(node, slope(args[0]), n)

    y, *values = (_value(each).reshape(-1, 1) for each in (node, *args))
    if op == "where":
        total = np.where(values[0], slope(args[1]), slope(args[2]))
    elif op in ("minimum", "maximum"):
        total = np.where(y == values[0], slope(args[0]), slope(args[1]))
    elif op in _PARTIALS:
        terms = zip(_PARTIALS[op](y, *values), args, moving, strict=True)
        first, *rest = [slope(arg) * partial for partial, arg, moves in terms if moves]
        total = first + rest[0] if rest else first
    else:
        current().refuse(f"the compiler cannot differentiate its {op}")
    return np.broadcast_to(total, (node.size, n))


def _reduction_rule(node: Node, slope: Any, n: int) -> Any:
    count = node.args[0].shape[0]
    if node.attribute == "add":
        return np.sum(slope.reshape(count, -1), 0).reshape(-1, n)
    rows = zip(_value(node.args[0]).reshape(count, -1, 1), slope.reshape(count, -1, n), strict=True)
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
        product = (_value(right).T @ turned).reshape(columns, rows, n)
        terms.append(product.transpose(1, 0, 2).reshape(-1, n))
    if moving[1]:
        terms.append((_value(left) @ slope(right).reshape(inner, -1)).reshape(-1, n))
    return terms[0] + terms[1] if len(terms) == 2 else terms[0]

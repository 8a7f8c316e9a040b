"""numpy's array functions on traced values."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .ufuncs import where
from .value import FUNCTIONS, Traced, current, holds_traced, lift, make, rearranged

# Elimination is recorded row by row, so a larger one would take minutes to compile.
_LARGEST_SYSTEM = 10


def _untraced(*settings: Any) -> None:
    if holds_traced(settings):
        current().refuse("it uses a value as a size, an axis or an index")


def _viewing(function: Callable[..., Any], a: Any, *args: Any, **options: Any) -> Traced:
    _untraced(*args, *options.values())
    return lift(a).view_by(lambda index: function(index, *args, **options))


def _padding(function: Callable[..., Any], a: Any, *args: Any, **options: Any) -> Traced:
    _untraced(*args, *options.values())
    return rearranged(lambda indexes: function(indexes[0], *args, **options), [a])


def _joining(function: Callable[..., Any], arrays: Any, *args: Any, axis: Any = ...) -> Traced:
    options = {} if axis is ... else {"axis": axis}
    return rearranged(lambda indexes: function(indexes, *args, **options), list(arrays))


def _block(blocks: list[Any]) -> Traced:
    def flat(part: Any) -> list[Any]:
        return [a for item in part for a in flat(item)] if type(part) is list else [part]

    def nested(part: Any, supply: Iterator[Any]) -> Any:
        return [nested(item, supply) for item in part] if type(part) is list else next(supply)

    return rearranged(lambda indexes: np.block(nested(blocks, iter(indexes))), flat(blocks))


def _diag(a: Traced, k: int = 0) -> Traced:
    return (_viewing if a.ndim == 2 else _padding)(np.diag, a, k)


def _reduce(op: str, a: Any, axis: int | None = None, *, keepdims: bool = False) -> Traced:
    graph, array = current(), lift(a)
    if array.dtype.kind == "b":
        op = {"maximum": "logical_or", "minimum": "logical_and"}.get(op, op)
    if op.startswith("logical"):
        array = array.astype(bool)
    elif array.dtype.kind in "biu" and op in ("add", "multiply"):
        array = array.astype(np.uint64 if array.dtype.kind == "u" else np.int64)
    if array.dtype.kind == "c" and op != "add":
        graph.refuse("the compiler does not know this reduction of complex numbers")
    parts = array.parts
    for along in [0] * array.ndim if axis is None else [axis]:
        parts = tuple(graph.reduce(op, part, along) for part in parts)
    result = make(parts, array.dtype)
    if result.dtype.kind in "iu":
        result = result + 0  # which checks the range
    if keepdims:
        return _copy(result.reshape(np.zeros(array.shape).sum(axis, keepdims=True).shape))
    return result


def _mean(a: Traced, axis: int | None = None, *, keepdims: bool = False) -> Any:
    return _reduce("add", a, axis, keepdims=keepdims) / (a.size if axis is None else a.shape[axis])


def _squares(a: Traced) -> Any:
    return a.real * a.real + a.imag * a.imag if a.dtype.kind == "c" else a * a


def _var(a: Traced, axis: int | None = None, *, ddof: int = 0) -> Any:
    count = a.size if axis is None else a.shape[axis]
    return _reduce("add", _squares(a - _mean(a, axis, keepdims=True)), axis) / (count - ddof)


def _cumsum(a: Traced) -> Traced:
    totals: list[Any] = []
    for entry in np.ravel(a):
        totals.append(totals[-1] + entry if totals else _reduce("add", entry))
    return lift(totals)


def _dot(a: Any, b: Any) -> Any:
    a, b = lift(a), lift(b)
    return a @ b if a.ndim and b.ndim else _copy(a) * _copy(b)


def _copy(a: Any) -> Traced:
    return make(lift(a).parts, lift(a).dtype)


def _like(value: float, a: Traced, dtype: Any = None) -> Traced:
    return lift(np.full(a.shape, value, dtype or a.dtype))


def _cross(a: Any, b: Any) -> Any:
    a, b, ahead, behind = lift(a), lift(b), [1, 2, 0], [2, 0, 1]
    if a.shape != (3,) or b.shape != (3,):
        current().refuse("the compiler knows numpy.cross only for two 3-vectors")
    return a[ahead] * b[behind] - a[behind] * b[ahead]


def _kron(a: Traced, b: Traced) -> Any:
    left = a.view_by(lambda index: np.kron(index, np.ones(b.shape, int)))
    return left * b.view_by(lambda index: np.kron(np.ones(a.shape, int), index))


def _eliminated(matrix: Any, right: Any) -> tuple[list[Any], Any]:
    """The rows of `[matrix, right]`, eliminated with partial pivoting, and the determinant."""
    n = len(lift(matrix))
    if lift(matrix).shape != (n, n):
        current().refuse("it solves with what is not one square matrix")
    if n > _LARGEST_SYSTEM:
        current().refuse(f"numpy.linalg compiles only up to {_LARGEST_SYSTEM} unknowns")
    sides = [lift(side) for side in (matrix, right)]  # whole numbers are solved in double
    rows = list(_joining(np.hstack, [side * 1.0 for side in sides]))
    determinant: Any = 1.0
    for k in range(n):
        for i in range(k + 1, n):
            swap = abs(rows[i][k]) > abs(rows[k][k])
            rows[k], rows[i] = where(swap, rows[i], rows[k]), where(swap, rows[k], rows[i])
            determinant = where(swap, -determinant * np.ones((), rows[k].dtype), determinant)
        current().require((abs(rows[k][k]) > 0).parts[0], "a matrix is singular")
        determinant = rows[k][k] * determinant
        for i in range(k + 1, n):
            rows[i] = rows[i] - rows[i][k] / rows[k][k] * rows[k]
    return rows, determinant


def _solve(matrix: Any, right: Any) -> Traced:
    right, n = lift(right), len(lift(matrix))
    if right.shape[:1] != (n,) or right.ndim > 2:
        current().refuse("it solves with a right-hand side that does not fit")
    rows = _eliminated(matrix, right.reshape(n, -1))[0]
    solution: dict[int, Any] = {}
    for k in reversed(range(n)):
        rest = rows[k][n:]
        for j, known in solution.items():
            rest = rest - rows[k][j] * known
        solution[k] = rest / rows[k][k]
    return _copy(lift([solution[k] for k in range(n)]).reshape(right.shape))


for _name in (
    "transpose squeeze expand_dims swapaxes moveaxis diagonal roll flip tile repeat atleast_1d "
    "atleast_2d broadcast_to take delete"
).split():
    FUNCTIONS[getattr(np, _name)] = partial(_viewing, getattr(np, _name))
for _name in ("concatenate", "stack", "vstack", "hstack", "column_stack"):
    FUNCTIONS[getattr(np, _name)] = partial(_joining, getattr(np, _name))
for _op, _names in {
    "add": "sum",
    "multiply": "prod",
    "logical_and": "all",
    "logical_or": "any",
    "maximum": "max amax",
    "minimum": "min amin",
}.items():
    FUNCTIONS.update({getattr(np, name): partial(_reduce, _op) for name in _names.split()})
FUNCTIONS.update(
    {
        np.reshape: lambda a, shape: a.reshape(shape),
        np.ravel: lambda a: a.reshape(-1),
        np.diag: _diag,
        np.triu: partial(_padding, np.triu),
        np.tril: partial(_padding, np.tril),
        np.shape: lambda a: a.shape,
        np.ndim: lambda a: a.ndim,
        np.size: lambda a: a.size,
        np.iscomplexobj: lambda a: a.dtype.kind == "c",
        np.real: lambda a: a.real,
        np.imag: lambda a: a.imag,
        np.angle: lambda a: np.arctan2(a.imag, a.real),
        np.copy: _copy,
        np.zeros_like: partial(_like, 0),
        np.empty_like: partial(_like, 0),
        np.ones_like: partial(_like, 1),
        np.where: where,
        np.clip: lambda a, low, high: np.minimum(np.maximum(a, low), high),
        np.block: _block,
        np.append: lambda a, b: _joining(np.concatenate, [lift(a).flatten(), lift(b).flatten()]),
        np.diff: lambda a: a[..., 1:] - a[..., :-1],
        np.mean: _mean,
        np.var: _var,
        np.std: lambda *args, **options: np.sqrt(_var(*args, **options)),
        np.cumsum: _cumsum,
        np.trace: lambda a: np.sum(np.diagonal(a), -1),
        np.dot: _dot,
        np.vdot: lambda a, b: np.conj(lift(a).flatten()) @ lift(b).flatten(),
        np.outer: lambda a, b: lift(a).reshape(-1, 1) * lift(b).flatten(),
        np.kron: lambda a, b: _kron(lift(a), lift(b)),
        np.cross: _cross,
        np.linalg.norm: lambda a, *, axis=None: np.sqrt(_reduce("add", _squares(a), axis)),
        np.linalg.solve: _solve,
        np.linalg.inv: lambda a: _solve(a, np.eye(len(a), dtype=a.dtype)),
        np.linalg.det: lambda a: _eliminated(a, a)[1],
    }
)

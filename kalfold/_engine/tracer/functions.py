"""numpy's array functions on traced values."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from ..._arrays import Array
from .nested import mapped
from .recording import current
from .ufuncs import where
from .value import FUNCTIONS, Traced, lift, make, rearranged

Moving = Callable[..., Array]  # one of numpy's functions that only move entries


def _known(settings: object) -> Any:
    reason = "it uses a value as a size, an axis or an index"
    return mapped(lambda item: item.known(reason) if isinstance(item, Traced) else item, settings)


def _viewing(function: Moving, a: object, *args: object, **options: object) -> Traced:
    args, options = _known((args, options))
    return lift(a).view_by(lambda index: function(index, *args, **options))


def _padding(function: Moving, a: object, *args: object, **options: object) -> Traced:
    args, options = _known((args, options))
    return rearranged(lambda indexes: function(indexes[0], *args, **options), [a])


def _joining(
    function: Moving, arrays: Iterable[object], *args: object, axis: object = ...
) -> Traced:
    options = {} if axis is ... else {"axis": axis}
    return rearranged(lambda indexes: function(indexes, *args, **options), list(arrays))


def _block(blocks: list[object]) -> Traced:
    def flat(part: object) -> list[object]:
        return [a for item in part for a in flat(item)] if type(part) is list else [part]

    def nested(part: object, supply: Iterator[Array]) -> Any:
        return [nested(item, supply) for item in part] if type(part) is list else next(supply)

    return rearranged(lambda indexes: np.block(nested(blocks, iter(indexes))), flat(blocks))


def block_diagonal(blocks: list[Traced]) -> Traced:
    def laid_out(indexes: list[Array]) -> Array:
        parts = [np.atleast_2d(index) for index in indexes]
        zeros = [[np.zeros((len(a), b.shape[1]), int) for b in parts] for a in parts]
        for i, part in enumerate(parts):
            zeros[i][i] = part
        return np.block(zeros)

    return rearranged(laid_out, blocks)


def _diag(a: Traced, k: int = 0) -> Traced:
    return (_viewing if a.ndim == 2 else _padding)(np.diag, a, k)


def _reduce(op: str, a: object, axis: int | None = None, *, keepdims: bool = False) -> Traced:
    graph, array = current(), lift(a)
    if isinstance(axis, tuple):
        raise TypeError("a reduction compiles along one axis, or all")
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


def _mean(a: Traced, axis: int | None = None, *, keepdims: bool = False) -> Traced:
    return _reduce("add", a, axis, keepdims=keepdims) / (a.size if axis is None else a.shape[axis])


def _squares(a: Traced) -> Traced:
    return a.real * a.real + a.imag * a.imag if a.dtype.kind == "c" else a * a


def _var(a: Traced, axis: int | None = None, *, ddof: int = 0) -> Traced:
    count = a.size if axis is None else a.shape[axis]
    return _reduce("add", _squares(a - _mean(a, axis, keepdims=True)), axis) / (count - ddof)


def _cumsum(a: Traced) -> Traced:
    return lift(list(accumulate(_reduce("add", entry) for entry in np.ravel(a))))


def _kron(a: Traced, b: Traced) -> Traced:
    left = a.view_by(lambda index: np.kron(index, np.ones(b.shape, int)))
    return left * b.view_by(lambda index: np.kron(np.ones(a.shape, int), index))


def _pad(a: Traced, pad_width: object, mode: str = "constant") -> Traced:
    if mode not in ("constant", "edge", "wrap", "reflect"):
        raise TypeError("numpy.pad compiles where it only copies entries")
    return _padding(np.pad, a, pad_width, mode)


def _select(conditions: list[object], choices: list[object], default: object = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = where(condition, choice, default)
    return default


def _take(a: object, indices: object, axis: int | None = None) -> Traced:
    a = lift(a).flatten() if axis is None else lift(a)
    return _copy(a[(slice(None),) * range(a.ndim)[axis or 0] + (indices,)])


def _dot(a: object, b: object) -> Traced:
    a, b = lift(a), lift(b)
    if max(a.ndim, b.ndim) > 2:
        raise TypeError("numpy.dot compiles for vectors and matrices")
    return a @ b if a.ndim and b.ndim else _copy(a) * _copy(b)


def _einsum(subscripts: object, *operands: object) -> Any:
    """One product over all the axes, and its sums. Each index is named, and no result is a view."""
    arrays, (given, arrow, kept) = list(map(lift, operands)), str(subscripts).partition("->")
    names, kept = given.replace(" ", "").split(","), kept.strip()
    is_plain = arrow and len(arrays) > 1 and all(a.dtype.char in "dD" for a in arrays)
    if not (is_plain and all(own.isalpha() and len(set(own)) == len(own) for own in names)):
        raise TypeError("numpy.einsum compiles for products of doubles, with an arrow")
    np.einsum(f"{given}->{kept}", *[np.empty(a.shape, bool) for a in arrays])  # or it raises
    axes = list(dict.fromkeys(kept + "".join(names)))
    total: Any = 1
    for own, a in zip(names, arrays, strict=True):
        spread = tuple(slice(None) if axis in own else None for axis in axes)
        total = total * a.transpose([own.index(axis) for axis in axes if axis in own])[spread]
    return np.sum(total.reshape(*total.shape[: len(kept)], -1), -1)


def _copy(a: object) -> Traced:
    return make(lift(a).parts, lift(a).dtype)


def _like(a: Traced, fill_value: object, dtype: object = None) -> Traced:
    return _copy(np.broadcast_to(lift(fill_value).astype(dtype or a.dtype), a.shape))


def _cross(a: object, b: object) -> Traced:
    a, b, ahead, behind = lift(a), lift(b), [1, 2, 0], [2, 0, 1]
    if a.shape[-1:] != (3,) or b.shape[-1:] != (3,):
        raise TypeError("numpy.cross compiles for 3-vectors")
    return a[..., ahead] * b[..., behind] - a[..., behind] * b[..., ahead]


def _polyval(p: object, x: object) -> Any:
    total = np.zeros_like(x := lift(x))
    for coefficient in lift(p):
        total = total * x + coefficient
    return total


def _norm(x: Traced, ord: object = None, axis: int | None = None, keepdims: bool = False) -> Any:
    is_vector = x.ndim == 1 or axis is not None
    if is_vector and ord in (1, np.inf):
        return _reduce("add" if ord == 1 else "maximum", abs(x * 1.0), axis, keepdims=keepdims)
    if ord not in (None, 2 if is_vector else "fro"):
        raise TypeError("numpy.linalg.norm compiles for the usual length")
    return np.sqrt(_reduce("add", _squares(x * 1.0), axis, keepdims=keepdims))


def _clip(a: object, a_min: object = None, a_max: object = None) -> Any:
    a = _copy(a) if a_min is None else np.maximum(lift(a), lift(a_min))
    return a if a_max is None else np.minimum(a, lift(a_max))


def _isclose(a: object, b: object, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    a, b = _copy(a), lift(b)
    return (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)


def _round(a: Traced, decimals: int = 0) -> Any:
    if a.dtype.kind != "f" or decimals < 0:
        raise TypeError("numpy.round compiles for real numbers")
    return np.rint(a * 10.0**decimals) / 10.0**decimals


def _nan_to_num(x: Traced, *, nan: float = 0.0) -> Traced:
    if x.dtype.kind != "f":
        raise TypeError("numpy.nan_to_num compiles for real numbers")
    most = np.finfo(x.dtype).max
    return where(np.isnan(x), nan, _clip(x, -most, most))


def _sinc(x: Traced) -> Any:
    y = np.pi * where(x == 0, 1e-20, x)
    return np.sin(y) / y


def _first(beats: np.ufunc, a: Any, axis: int | None = None) -> Traced:
    """The place of the first entry that no other beats, or of the first NaN."""
    best, *rest = a.flatten() if axis is None else np.moveaxis(a, axis, 0)
    place = lift(np.zeros(best.shape, np.intp))
    for k, entry in enumerate(rest, 1):
        better = (beats(entry, best) | np.isnan(entry)) & ~np.isnan(best)
        place, best = where(better, k, place), where(better, entry, best)
    return place


def _fill_diagonal(a: Any, val: Any) -> None:
    if a.ndim != 2 or lift(val).shape not in ((), (min(a.shape),)):
        raise TypeError("numpy.fill_diagonal compiles for a matrix and a diagonal that fits")
    a[np.diag_indices(min(a.shape))] = val


for _name in (
    "transpose squeeze expand_dims swapaxes moveaxis diagonal roll flip tile repeat atleast_1d "
    "atleast_2d broadcast_to delete fliplr flipud rot90"
).split():
    FUNCTIONS[getattr(np, _name)] = partial(_viewing, getattr(np, _name))
for _name in ("concatenate", "stack", "vstack", "hstack", "dstack", "column_stack"):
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
        np.reshape: lambda a, shape, order="C": a.reshape(shape, order=order),
        np.ravel: lambda a, order="C": a.reshape(-1, order=order),
        np.diag: _diag,
        np.triu: partial(_padding, np.triu),
        np.tril: partial(_padding, np.tril),
        np.shape: lambda a: a.shape,
        np.diag_indices_from: lambda a: tuple(map(lift, np.diag_indices_from(np.empty(a.shape)))),
        np.ndim: lambda a: a.ndim,
        np.size: lambda a: a.size,
        np.iscomplexobj: lambda a: a.dtype.kind == "c",
        np.real: lambda a: a.real,
        np.imag: lambda a: a.imag,
        np.angle: lambda a: np.arctan2(a.imag, a.real),
        np.copy: _copy,
        np.zeros_like: lambda a, dtype=None: _like(a, 0, dtype),
        np.empty_like: lambda a, dtype=None: _like(a, 0, dtype),
        np.ones_like: lambda a, dtype=None: _like(a, 1, dtype),
        np.full_like: _like,
        np.take: _take,
        np.fill_diagonal: _fill_diagonal,
        np.polyval: _polyval,
        np.isclose: _isclose,
        np.allclose: lambda *args, **options: np.all(_isclose(*args, **options)).item(),
        np.round: _round,
        np.around: _round,
        np.nan_to_num: _nan_to_num,
        np.sinc: _sinc,
        np.argmin: partial(_first, np.less),
        np.argmax: partial(_first, np.greater),
        np.clip: lambda a, *bounds, **named: _clip(
            a, *bounds, **{"a_" + name.removeprefix("a_"): bound for name, bound in named.items()}
        ),
        np.block: _block,
        np.append: lambda a, b: _joining(np.concatenate, [lift(a).flatten(), lift(b).flatten()]),
        np.diff: lambda a: a[..., 1:] - a[..., :-1],
        np.mean: _mean,
        np.var: _var,
        np.std: lambda *args, **options: np.sqrt(_var(*args, **options)),
        np.trace: lambda a: np.sum(np.diagonal(a), -1),
        np.dot: _dot,
        np.einsum: _einsum,
        np.vdot: lambda a, b: np.conj(lift(a).flatten()) @ lift(b).flatten(),
        np.cumsum: _cumsum,
        np.kron: lambda a, b: _kron(lift(a), lift(b)),
        np.pad: _pad,
        np.select: _select,
        np.count_nonzero: lambda a: _reduce("add", a != 0),
        np.outer: lambda a, b: lift(a).reshape(-1, 1) * lift(b).flatten(),
        np.cross: _cross,
        np.linalg.norm: _norm,
    }
)
# These take a list of arrays. To all the others, a list is one array.
JOINING = {np.concatenate, np.stack, np.vstack, np.hstack, np.column_stack, np.dstack, np.block}
JOINING |= {np.linalg.multi_dot, np.select}

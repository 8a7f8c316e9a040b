"""Look-ups at a place that a traced value decides: `table[j]`, `np.interp` and their like."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._arrays import Array
from ..graph import Node, compute
from .recording import ancestors, current
from .ufuncs import where
from .value import (
    FUNCTIONS,
    Empty,
    Traced,
    TracedArray,
    concrete,
    decided,
    holds_traced,
    lift,
    make,
)

_OUT_OF_RANGE = "an index is out of range"
_MOST_ASSIGNED = 64


def _axes(key: tuple[Any, ...], ndim: int) -> list[int]:
    """The axis at which each part of an index begins."""

    def used(part: Any) -> int:
        if part is None or part is Ellipsis:
            return 0
        is_mask = not isinstance(part, Traced | slice) and np.asarray(part).dtype == bool
        return np.ndim(part) if is_mask else 1

    spans = [used(part) for part in key]
    spans = [ndim - sum(spans) if p is Ellipsis else n for p, n in zip(key, spans, strict=True)]
    return [sum(spans[:i]) for i in range(len(key))]


def slice_length(part: slice) -> int:
    """The length of a slice that moves, such as `2 * j : 2 * j + 2`, which must not change."""
    if part.step is not None or part.start is None or part.stop is None:
        current().pin(
            lift([b for b in (part.start, part.stop, part.step) if b is not None]).parts,
            "the length of a slice depends on a value",
        )
    length, samples = lift(part.stop - part.start), set()
    for sample in 0, 1:
        values: dict[Node, Array] = {}
        for node in ancestors(length.parts):
            given = [values[arg] for arg in node.args]
            values[node] = (
                np.full(node.shape, sample * (node.number + 1), node.dtype)
                if node.op == "input"
                else node.attribute
                if node.op == "const"
                else compute(node.op, given, node.dtype, node.attribute)
            )
        samples.add(int(values[length.parts[0]]))
    if len(samples) > 1 or min(samples) < 1:
        current().pin(length.parts, "the length of a slice depends on a value")
    (length == min(samples))._required("a slice has changed in length")
    return min(samples)


def _offset(part: Any, size: int) -> tuple[Any, Any, Traced]:
    """For a part of an index that moves: it at the axis's start, it counting, and its distance."""
    first: Any
    counting: Any
    if isinstance(part, slice):
        count, offset = slice_length(part), lift(part.start)
        first = counting = slice(count)
    else:
        count, offset = 1, where(part < 0, part.astype(float) + size, part)
        first = np.zeros(part.shape, int)[()]
        counting = np.arange(part.size).reshape(part.shape)[()]
    if lift(part.start if isinstance(part, slice) else part).dtype.kind not in "iu":
        current().pin(offset.parts, "it picks entries by a flag or a fraction that a value decides")
    fits = (offset >= 0) & (offset <= size - count)
    fits._required(_OUT_OF_RANGE)
    return first, counting, where(fits, offset.astype(float), 0.0)


def places(index: Array, key: tuple[Any, ...]) -> Node:
    """`index[key]`, where `index` steps evenly along each axis and parts of the key are traced."""
    first, counting, shape = list(key), list(key), list(index.shape)
    offsets: dict[int, Traced] = {}
    for i, (part, axis) in enumerate(zip(key, _axes(key, index.ndim), strict=True)):
        if holds_traced([part.start, part.stop, part.step] if isinstance(part, slice) else part):
            first[i], counting[i], offsets[axis] = _offset(part, index.shape[axis])
            shape[axis] = max(shape[axis], offsets[axis].size)
    total = lift(np.asarray(index[tuple(first)], float))
    for axis, offset in offsets.items():
        if index.shape[axis] > 1:
            stride = int(np.moveaxis(index, axis, -1).flat[1] - index.flat[0])
            which = np.indices(shape, sparse=True)[axis] * bool(offset.shape)
            spread = np.broadcast_to(which, shape)[tuple(counting)]
            total = total + offset.view_by(lambda own: np.ravel(own)[spread]) * stride  # noqa: B023
    return total.parts[0]


def assign(array: TracedArray, key: tuple[Any, ...], value: Traced) -> None:
    """`array[key] = value`, where parts of the key are traced."""
    owner, targets = array.owner, make([places(array._index(), key)], np.dtype(float))
    if targets.size > _MOST_ASSIGNED:
        current().refuse("it writes many entries at a place that a value decides")
    everywhere, result = np.arange(owner.size).reshape(owner.shape), owner
    values = np.broadcast_to(value, targets.shape)
    for target, entry in zip(np.ravel(targets), np.ravel(values), strict=True):
        result = where(target == everywhere, entry, result)  # type: ignore[assignment]
    owner.overwrite(result.parts)


def _entry(table: Traced, place: Traced) -> Traced:
    return make([current().take(part, place.parts[0]) for part in table.parts], table.dtype)


def _last_before(table: Traced, x: Traced, below: np.ufunc, count: int) -> Any:
    """By bisection, the last of the first `count` sorted entries that is `below` x; or 0."""
    place: Any = lift(np.zeros(x.shape))
    while count > 1:
        probe = place + count // 2
        place, count = where(below(_entry(table, probe), x), probe, place), count - count // 2
    return place


def _searchsorted(a: object, v: object, side: str = "left") -> Traced:
    a, v, below = lift(a), lift(v), {"left": np.less, "right": np.less_equal}[side]
    if a.ndim != 1:
        raise TypeError("numpy.searchsorted takes a vector")
    place = _last_before(a, v, below, a.size)
    return where(np.isnan(v), a.size, place + below(_entry(a, place), v)).astype(np.intp)


def _interp(x: object, xp: object, fp: object, left: object = None, right: object = None) -> Traced:
    x, xp, fp = (lift(a).astype(float, copy=False) for a in (x, xp, fp))
    if xp.ndim != 1 or fp.shape != xp.shape or xp.size < 2:
        raise TypeError("numpy.interp compiles for two vectors of one length")
    place = _last_before(xp, x, np.less_equal, xp.size - 1)
    x0, x1, y0, y1 = (_entry(table, at) for table in (xp, fp) for at in (place, place + 1))
    first, last = lift(0.0), lift(xp.size - 1.0)
    line = (y1 - y0) / where(x1 == x0, 1, x1 - x0) * (x - x0) + y0
    before, after = x < _entry(xp, first), x > _entry(xp, last)
    # numpy has rules of its own for a table with infinities, or which ends in a jump.
    (np.isfinite(line) & (x1 != x0) | before | after | np.isnan(x))._required("a table is odd")
    line = where(before, _entry(fp, first) if left is None else left, line)
    return where(after, _entry(fp, last) if right is None else right, line)


def _indices(arrays: Iterable[Array]) -> tuple[Traced, ...]:
    return tuple(lift(each) if each.size else Empty(each.shape, each.dtype) for each in arrays)


def _nonzero(a: Traced) -> tuple[Traced, ...]:
    return _indices(np.nonzero(decided(a.astype(bool))))


def _crossed(*axes: object) -> tuple[Traced, ...]:
    return _indices(np.ix_(*concrete(axes)))


FUNCTIONS.update({np.interp: _interp, np.searchsorted: _searchsorted, np.ix_: _crossed})
FUNCTIONS.update({np.nonzero: _nonzero, np.flatnonzero: lambda a: _nonzero(a.flatten())[0]})
FUNCTIONS[np.where] = lambda mask, *choices: where(mask, *choices) if choices else _nonzero(mask)
FUNCTIONS.update(places=places, assign=assign)

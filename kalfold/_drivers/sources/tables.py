"""Packets as arrays that a compiled loop can walk, wherever they all have one structure."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import repeat
from operator import attrgetter, is_, itemgetter, length_hint
from typing import Any, TypeAlias, TypeGuard

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.input import is_masked, numbers
from ..._arrays.desktop.names import Named, named, names_of
from ..._arrays.desktop.table import Table, beside, invariant
from ..._arrays.desktop.tree import (
    MOST_LEAVES,
    NUMBER_TYPES,
    Branch,
    Leaf,
    Spec,
    Static,
    flatten,
    is_holder,
    is_numeric,
)
from ..._arrays.errors import KalmanError
from ..._arrays.snapshot import snapshot
from ..._engine import UntraceableError
from ..._filters.desktop.packets import Depth, heeds_names, reading_depth
from ..packets import rows
from .columns import Columns, constant_value, is_constant

Source: TypeAlias = Table | Iterable[object]
MOST_PACKETS = 10**7  # of a source that is not in memory
_ONE_AT_A_TIME = "its packets come one at a time"
_DTYPE = attrgetter("dtype")


def as_source(step: object, packets: object) -> Source:
    """A table if the packets are all at hand and alike, else an iterable that is not read ahead."""
    if is_constant(packets):
        raise KalmanError("packets must come to an end; for an endless source, use estimates")
    try:
        return as_table(step, packets)
    except UntraceableError:
        return rows(packets)


def as_table(step: object, packets: object, axes: int = 1) -> Table:
    """The packets as a table; `axes` is 2 if they have an axis of series before that of steps."""
    names = heeds_names(step)  # without them, a run has less to set up
    with suppress(UntraceableError):
        return tabulate(packets, None, axes, names)
    return tabulate(packets, reading_depth(step, _first(packets, axes)), axes, names)


def _first(packets: object, axes: int) -> object:
    if is_constant(packets):
        return constant_value(packets)
    if isinstance(packets, Columns):
        return tuple(_first(field, axes) for field in packets.fields)
    if not axes:
        return packets
    if not _is_listed(given := rows(packets)):
        raise UntraceableError(_ONE_AT_A_TIME)
    return _first(given[0], axes - 1)


def tabulate(packets: Any, depth: Depth, axes: int = 1, names: bool = False) -> Table:
    """`as_table`, given where the reading lies: only there may a gap become NaN."""
    if is_constant(packets):
        value = constant_value(packets)
        spec, leaves = flatten(value)
        return Table(spec, [invariant(leaf) for leaf in leaves], 0, lambda _: value)
    if isinstance(packets, Columns):
        fields = zip(packets.fields, _split(depth, len(packets.fields)), strict=True)
        tables = [
            (tabulate(field, part, axes, names), is_constant(field)) for field, part in fields
        ]
        if len(lengths := {table.length for table, constant in tables if not constant}) > 1:
            raise KalmanError(f"columns must be of one length, but have lengths {sorted(lengths)}")
        return beside(*[table for table, _ in tables])
    given: Any = rows(packets)
    if type(given) is Named:
        return _headed(given, depth, axes) if names else tabulate(np.asarray(given), depth, axes)
    if isinstance(array := given, np.ndarray) and array.ndim >= axes:
        if depth == 0:
            with suppress(KalmanError):  # the step names the packet at fault
                array = given if _is_plain(given) else numbers(given, "z")
        if _is_plain(array):
            shape = array.shape[axes:]
            leaf = Leaf(np.ndarray if shape else np.generic, shape, array.dtype)
            # A frame's rows are read-only, and a user's step may write to its packet.
            packet = given.__getitem__ if given is packets else lambda t: snapshot(given[t])
            return Table(leaf, [array[(None,) * (2 - axes)]], array.shape[axes - 1], packet)
        if is_masked(array):
            raise UntraceableError("its packets are masked")
    if axes > 1 or not _is_listed(given):
        raise UntraceableError(_ONE_AT_A_TIME)
    return stacked(given, depth)


def _headed(given: Named, depth: Depth, axes: int) -> Table:
    """The table of a frame's rows, which keep their names."""
    plain = tabulate(np.asarray(given), depth, axes)
    if not isinstance(plain.spec, Leaf):
        raise UntraceableError("its packets hold more than numbers")
    if not plain.spec.shape:
        return plain
    spec = flatten(given._like(np.empty(plain.spec.shape, plain.spec.dtype)))[0]
    return Table(spec, plain.arrays, plain.length, lambda t: snapshot(given[t]))


def _is_listed(packets: object) -> TypeGuard[Sequence[object]]:
    """Whether there are some packets, which can be read ahead unnoticed."""
    if isinstance(packets, range):
        return 0 < len(packets[: MOST_PACKETS + 1]) <= MOST_PACKETS
    is_plain = type(packets) in (list, tuple) or isinstance(packets, np.ndarray)
    return is_plain and length_hint(packets) > 0


def _is_plain(array: Array) -> bool:
    return type(array) in (np.ndarray, np.memmap) and is_numeric(array.dtype)


def _split(depth: Depth, count: int) -> list[Depth]:
    """The reading's depth in each of so many fields."""
    return [*[None] * (count - 1), depth - 1][:count] if depth else [depth] * count


def stacked(items: Sequence[object], depth: Depth = None) -> Table:
    """Values of one structure as a table. It goes field by field, never value by value."""
    spec, arrays = _stacked(list(items), depth)
    return Table(spec, arrays, len(items), items.__getitem__)


def _stacked(
    items: Sequence[Any], depth: Depth, literal: tuple[type, ...] = ()
) -> tuple[Spec, list[Array]]:
    if len(items) > 1 and all(map(is_, items, repeat(items[0]))):
        spec, leaves = flatten(items[0], literal)
        return spec, [invariant(leaf) for leaf in leaves]
    kinds = set(map(type, items))
    if depth == 0 and len(kinds) > 1:
        items, kinds = _readings(items, kinds)
    if len(kinds) > 1:
        raise UntraceableError("its packets differ in type")
    first, kind = items[0], kinds.pop()
    if isinstance(first, (tuple, list)) and len(first) > MOST_LEAVES:
        raise UntraceableError("its packets are long lists")
    # The children of a tuple are looked into below, where they may turn out to be gaps.
    spec = Branch(kind, None, ()) if kind in (tuple, list) else flatten(first, literal)[0]
    if isinstance(spec, Static):
        if set(map(Static, items)) != {spec}:
            raise UntraceableError("its packets differ in more than their numbers")
        return spec, []
    if isinstance(spec, Leaf):
        return _leaves(items, spec, depth)
    if spec.names is None:
        if len(set(map(len, items))) > 1:
            raise UntraceableError("its packets differ in length")
        columns = [list(map(itemgetter(place), items)) for place in range(len(first))]
    else:
        literal = (int, float) if is_holder(kind) else literal
        held = items if kind is dict else list(map(vars, items))
        if len(set(map(tuple, held))) > 1:
            raise UntraceableError("its packets differ in their names")
        columns = [list(map(itemgetter(name), held)) for name in spec.names]
    fields = zip(columns, _split(depth, len(columns)), strict=True)
    parts = [_stacked(column, part, literal) for column, part in fields]
    children = tuple(child for child, _ in parts)
    return Branch(kind, spec.names, children), [array for _, some in parts for array in some]


def _leaves(items: Sequence[object], leaf: Leaf, depth: Depth) -> tuple[Spec, list[Array]]:
    if leaf.kind is np.ndarray and len(types := set(map(_DTYPE, items))) > 1:
        # Whole numbers have no say in a filter's precision.
        inexact = {dtype for dtype in types if dtype.kind not in "biu"}
        if depth != 0 or len(inexact) != 1:
            raise UntraceableError("its packets differ in type")
        leaf = leaf._replace(dtype=inexact.pop())
    try:
        return leaf, [np.array(items, leaf.dtype)[None]]
    except (OverflowError, ValueError, TypeError):
        raise UntraceableError("its packets differ in shape, or hold very large numbers") from None


def _readings(items: Sequence[object], kinds: set[type]) -> tuple[Sequence[object], set[type]]:
    """Readings of mixed types, with NaN in the shape of the others for each gap."""
    gaps = {kind for kind in kinds if kind.__name__ in ("NoneType", "NAType", "MaskedConstant")}
    if kinds - gaps <= {float, int, bool, np.int64, np.float64}:
        kind = np.float64 if np.float64 in kinds else float
        with suppress(OverflowError):
            return [kind("nan" if type(z) in gaps else z) for z in items], {kind}  # type: ignore[arg-type]
        return items, kinds
    gap = _gap(next(z for z in items if type(z) not in gaps))
    filled = [gap if type(z) in gaps else z for z in items]
    return filled, set(map(type, filled))


def _gap(like: Any) -> object:
    if type(like) in (tuple, list):
        return type(like)(map(_gap, like))
    if isinstance(like, (np.ndarray, np.generic)) and like.dtype.kind in "biufc":
        gap = np.full(like.shape, np.nan, like.dtype if like.dtype.kind in "fc" else float)
        return named(gap[()], names_of(like))
    return type(like)("nan") if type(like) in NUMBER_TYPES and type(like) is not int else None

"""Packets as arrays that a compiled loop can walk, wherever they all have one structure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._arrays.desktop.input import numbers
from ..._arrays.errors import KalmanError
from ..._engine.graph import UntraceableError
from ..._engine.running.table import Table, beside, steady
from ..._engine.tracer.record import MOST_LEAVES
from ..._engine.tree import (
    NUMBER_TYPES,
    Branch,
    Leaf,
    Spec,
    flatten,
    is_namedtuple,
    is_numeric,
    leaves_of,
    unflatten,
)
from ..packets import rows
from .columns import Columns, constant_value, is_constant

# In a template that mirrors a packet, None marks the reading, where a gap may become NaN.
NO_GAPS = object()


def tabulate(packets: Any, template: Any, axes: int = 1) -> Table:
    """The packets as a table; `axes` is 2 if they have an axis of series before that of steps."""
    if is_constant(packets):
        value = constant_value(packets)
        spec, leaves = flatten(value)
        return Table(spec, [steady(leaf) for leaf in leaves], 0, lambda _: value)
    if isinstance(packets, Columns):
        templates = _split(template, len(packets.fields))
        tables = [tabulate(*pair, axes) for pair in zip(packets.fields, templates, strict=True)]
        lengths = {
            t.length for t, f in zip(tables, packets.fields, strict=True) if not is_constant(f)
        }
        if len(lengths) > 1:
            raise KalmanError(f"columns must be of one length, but have lengths {sorted(lengths)}")
        return beside(*tables)
    given: Any = rows(packets)
    packets = given
    if isinstance(packets, np.ndarray) and packets.ndim >= axes:
        if template is None and (type(packets) is not np.ndarray or packets.dtype == object):
            packets = _as_numbers(packets)
        if type(packets) is np.ndarray and is_numeric(packets.dtype):
            shape = packets.shape[axes:]
            leaf = Leaf(np.ndarray if shape else np.generic, shape, packets.dtype)
            return Table(
                leaf, [packets[(None,) * (2 - axes)]], packets.shape[axes - 1], given.__getitem__
            )
    if axes == 1 and isinstance(packets, (list, tuple, range, np.ndarray)) and len(packets):
        spec, arrays = _stacked(list(packets), template)
        return Table(spec, arrays, len(packets), given.__getitem__)
    raise UntraceableError("its packets come one at a time")


def _as_numbers(packets: Any) -> Any:
    try:
        return numbers(packets, "z")
    except KalmanError:  # the step names the packet at fault
        return packets


def _split(template: Any, count: int) -> Sequence[Any]:
    if isinstance(template, tuple) and len(template) == count:
        return template
    return [None if template is None else NO_GAPS] * count


def _stacked(items: list[Any], template: Any) -> tuple[Spec, list[Any]]:
    first = items[0]
    if all(item is first for item in items) and (len(items) > 1 or first is None):
        spec, leaves = flatten(first)
        return spec, [steady(leaf) for leaf in leaves]
    kinds = set(map(type, items))
    if template is None and len(kinds) > 1:
        items = _gaps_filled(items)
        first, kinds = items[0], set(map(type, items))
        if kinds <= {float, int, bool}:
            kinds = {float}
    kind = kinds.pop()
    if kinds:
        raise UntraceableError("its packets differ in type")
    if kind in (tuple, list) or is_namedtuple(kind):
        if len(set(map(len, items))) > 1 or len(first) > MOST_LEAVES:
            raise UntraceableError("its packets differ in length")
        fields = zip(map(list, zip(*items, strict=True)), _split(template, len(first)), strict=True)
        parts = [_stacked(*field) for field in fields]
        return Branch(kind, None, tuple(p[0] for p in parts)), [a for p in parts for a in p[1]]
    spec = Leaf(kind, (), NUMBER_TYPES[kind]) if kind in NUMBER_TYPES else flatten(first)[0]
    if not isinstance(spec, Leaf):
        raise UntraceableError("its packets differ in more than their numbers")
    if kind is np.ndarray and len({(item.shape, item.dtype) for item in items}) > 1:
        raise UntraceableError("its packets differ in shape or type")
    try:
        return spec, [np.array(items, spec.dtype)[None]]
    except OverflowError:
        raise UntraceableError("its packets hold very large whole numbers") from None


def _gaps_filled(items: list[Any]) -> list[Any]:
    """The readings, with NaN in the shape of the others for each that is None."""
    spec = flatten(next(item for item in items if item is not None))[0]
    blanks = [
        np.nan
        if leaf.kind in NUMBER_TYPES
        else np.full(leaf.shape, np.nan, np.result_type(leaf.dtype, "f"))[()]
        for leaf in leaves_of(spec)
    ]
    gap = unflatten(spec, blanks)
    return [gap if item is None else item for item in items]

"""Packets as arrays that a compiled loop can walk."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import Array
from .tree import Branch, Spec, leaves_of, restored, unflatten


class Table:
    """`arrays` has one for each leaf of `spec`, with axes for series and steps before the leaf's.

    An axis has stride 0 if the values are the same along it, and may then be 1 long.
    `packet(t)` is the first series' packet as the user gave it, or else as the arrays hold it.
    """

    def __init__(
        self,
        spec: Spec,
        arrays: list[Array],
        length: int,
        packet: Callable[[int], Any] | None = None,
    ) -> None:
        self.spec, self.arrays, self.length = spec, arrays, length
        self.packet = packet or partial(value_at, spec, arrays)

    def __getitem__(self, steps: slice) -> Table:
        chosen = range(self.length)[steps]
        arrays = [a if is_invariant(a) else a[:, steps] for a in self.arrays]
        return Table(self.spec, arrays, len(chosen), lambda t: self.packet(chosen[t]))


class Group(NamedTuple):
    """Some series, `places` (s,), as one table. The shorter ones repeat their last packet.

    `present` (s, T) is false in that padding, or None if there is none.
    """

    places: Array
    table: Table
    present: Array | None = None


def value_at(spec: Spec, arrays: list[Array], step: int = 0, series: int = 0) -> Any:
    pairs = zip(leaves_of(spec), arrays, strict=True)
    return unflatten(spec, [restored(leaf, a[series % len(a), step]) for leaf, a in pairs])


def is_invariant(array: Array) -> bool:
    """Whether every step sees the same value."""
    return bool(array.strides[1] == 0)


def invariant(value: object) -> Array:
    return np.asarray(value)[None, None]


def beside(*tables: Table) -> Table:
    """The table whose packets are tuples of these tables' packets."""
    spec = Branch(tuple, None, tuple(table.spec for table in tables))
    arrays = [array for table in tables for array in table.arrays]
    length = max(table.length for table in tables)
    return Table(spec, arrays, length, lambda t: tuple(table.packet(t) for table in tables))

"""Packets as arrays that a compiled loop can walk."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import Array
from .tree import Branch, Spec


class Table:
    """`arrays` has one for each leaf of `spec`, with axes for series and steps before the leaf's.

    An axis has stride 0 if the values are the same along it, and may then be 1 long.
    `packet(t)` is the first series' packet as the user gave it.
    """

    def __init__(
        self, spec: Spec, arrays: list[Array], length: int, packet: Callable[[int], Any]
    ) -> None:
        self.spec, self.arrays, self.length, self.packet = spec, arrays, length, packet

    def __getitem__(self, steps: slice) -> Table:
        chosen = range(self.length)[steps]
        arrays = [a if is_steady(a) else a[:, steps] for a in self.arrays]
        return Table(self.spec, arrays, len(chosen), lambda t: self.packet(chosen[t]))


def is_steady(array: Array) -> bool:
    """Whether every step sees the same value."""
    return bool(array.strides[1] == 0)


def steady(value: object) -> Array:
    return np.asarray(value)[None, None]


def beside(*tables: Table) -> Table:
    """The table whose packets are tuples of these tables' packets."""
    spec = Branch(tuple, None, tuple(table.spec for table in tables))
    arrays = [array for table in tables for array in table.arrays]
    length = max(table.length for table in tables)
    return Table(spec, arrays, length, lambda t: tuple(table.packet(t) for table in tables))

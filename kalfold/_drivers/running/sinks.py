"""Where a run puts the record of each step.

A sink takes one record through `add`. A compiled loop asks for `room`, one array for each leaf of
the record, writes some rows, and reports how many through `commit`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._engine.graph import UntraceableError
from ..._engine.running.table import Table
from ..._engine.tree import Leaf, Spec, flatten, leaves_of, restored, storage, unflatten


class Sink:
    """The sink that keeps nothing."""

    def add(self, record: Any) -> None:
        return

    def room(self, spec: Any, count: int) -> list[Any]:
        """Arrays with up to `count` rows."""
        return []

    def commit(self, count: int) -> None:
        return


class Stack:
    """Rows of an array that grows as they come. A smaller or missing row is padded with NaN."""

    def __init__(self, capacity: int = 0, backwards: bool = False) -> None:
        self._capacity, self._order = capacity, -1 if backwards else 1
        self._array: Any = None
        self._lent: Any = None
        self.count = 0

    def _blank(self, dtype: np.dtype[Any]) -> Any:
        return np.nan if dtype.kind in "fc" else 0

    def _fit(self, shape: tuple[int, ...], dtype: np.dtype[Any], rows: int) -> Any:
        """The array, in the order of arrival, with space for `rows` rows of this shape and type."""
        old = self._array
        if old is not None and old.shape[1:] == shape and old.dtype == dtype:
            if rows <= len(old):
                return old[:: self._order]
            if rows == self.count + 1:  # in place and by little, to keep the peak of memory low
                old.resize((rows + rows // 4 + 16, *shape), refcheck=False)
                return old
        if old is not None:
            shape, dtype = tuple(map(max, shape, old.shape[1:])), np.result_type(dtype, old.dtype)
        if old is None or rows > len(old) or (shape, dtype) != (old.shape[1:], old.dtype):
            self._array = np.empty((max(rows, self._capacity), *shape), dtype)
            kept = self._array[:: self._order][: self.count]
            kept[...] = self._blank(dtype)
            if old is not None:
                kept[_corner(old.shape[1:])] = old[:: self._order][: self.count]
        return self._array[:: self._order]

    def add(self, row: Any) -> None:
        array = self._array
        if row is None:
            array = self._fit(array.shape[1:], array.dtype, self.count + 1)
            array[self.count] = self._blank(array.dtype)
        else:
            array = self._fit(row.shape, row.dtype, self.count + 1)
            if array.shape[1:] == row.shape:
                array[self.count] = row
            else:
                array[self.count] = self._blank(array.dtype)
                array[self.count : self.count + 1][_corner(row.shape)] = row
        self.count += 1

    def room(self, leaf: Leaf, count: int) -> Any:
        space = self._fit(leaf.shape, leaf.dtype, self.count + count)[
            self.count : self.count + count
        ]
        direct = space.dtype == storage(leaf) and space.shape[1:] == leaf.shape
        self._lent = None if direct else np.empty((count, *leaf.shape), storage(leaf))
        return space if direct else self._lent

    def commit(self, count: int) -> None:
        if self._lent is not None:
            space = self._array[:: self._order][self.count : self.count + count]
            space[...] = self._blank(space.dtype)
            space[_corner(self._lent.shape[1:])] = self._lent[:count]
        self.count, self._lent = self.count + count, None

    def result(self) -> Any:
        return (
            self._array[: self.count]
            if self._order > 0
            else self._array[len(self._array) - self.count :]
        )


def _corner(shape: tuple[int, ...]) -> tuple[slice, ...]:
    return (slice(None), *map(slice, shape))


class Fields(Sink):
    """Records that are dicts of arrays, as a dict of arrays with time first."""

    def __init__(self, capacity: int, backwards: bool = False) -> None:
        self._stacks: dict[str, Stack] = {}
        self._capacity, self._backwards = capacity, backwards
        self._open: list[Stack] = []
        self.count = 0

    def _stack(self, name: str) -> Stack:
        if name not in self._stacks:
            self._stacks[name] = Stack(self._capacity, self._backwards)
            self._stacks[name].count = self.count
        stack = self._stacks[name]
        while stack.count < self.count:
            stack.add(None)
        return stack

    def add(self, record: dict[str, Any]) -> None:
        for name, row in record.items():
            self._stack(name).add(row)
        self.count += 1

    def room(self, spec: Any, count: int) -> list[Any]:
        self._open = [self._stack(name) for name in spec.names]
        return [
            stack.room(leaf, count) for stack, leaf in zip(self._open, spec.children, strict=True)
        ]

    def commit(self, count: int) -> None:
        for stack in self._open:
            stack.commit(count)
        self.count += count

    def result(self) -> dict[str, Any]:
        return {name: self._stack(name).result() for name in self._stacks}


class Total(Sink):
    """The sum of records that are numbers, in constant memory and double precision."""

    _BATCH = 1 << 14

    def __init__(self) -> None:
        self._terms: list[float] = []
        self._buffer: Any = None

    def add(self, record: Any) -> None:
        self._terms.append(float(record))
        if len(self._terms) > 256:
            self._terms = [self.result()]

    def room(self, spec: Any, count: int) -> list[Any]:
        self._buffer = np.empty(min(count, self._BATCH), spec.dtype)
        return [self._buffer]

    def commit(self, count: int) -> None:
        self.add(self._buffer[:count].sum(dtype=float))

    def result(self) -> float:
        return math.fsum(self._terms)


class Segments(Sink):
    """Records of any structure, as one table for each stretch in which the structure holds.

    Records that the compiler cannot look into are kept in lists.
    """

    def __init__(self) -> None:
        self._parts: list[Any] = []

    def _stacks(self, spec: Spec) -> list[Stack]:
        if not self._parts or isinstance(self._parts[-1], list) or self._parts[-1][0] != spec:
            self._parts.append((spec, [Stack() for _ in leaves_of(spec)]))
        stacks: list[Stack] = self._parts[-1][1]
        return stacks

    def add(self, record: Any) -> None:
        try:
            spec, leaves = flatten(record)
            arrays = [
                np.asarray(value, leaf.dtype)
                for value, leaf in zip(leaves, leaves_of(spec), strict=True)
            ]
        except (UntraceableError, OverflowError):
            arrays = []
        if arrays:
            for stack, row in zip(self._stacks(spec), arrays, strict=True):
                stack.add(row)
        elif self._parts and isinstance(self._parts[-1], list):
            self._parts[-1].append(record)
        else:
            self._parts.append([record])

    def room(self, spec: Any, count: int) -> list[Any]:
        pairs = zip(self._stacks(spec), leaves_of(spec), strict=True)
        return [stack.room(leaf, count) for stack, leaf in pairs]

    def commit(self, count: int) -> None:
        for stack in self._parts[-1][1]:
            stack.commit(count)

    def result(self) -> list[Any]:
        """The stretches in order, each a Table or a list."""
        return [
            part
            if isinstance(part, list)
            else stacked_table(part[0], [s.result()[None] for s in part[1]])
            for part in self._parts
            if isinstance(part, list) or part[1][0].count
        ]


def stacked_table(spec: Spec, arrays: list[Any]) -> Table:
    leaves = leaves_of(spec)

    def packet(t: int) -> Any:
        return unflatten(
            spec, [restored(leaf, a[0, t]) for leaf, a in zip(leaves, arrays, strict=True)]
        )

    return Table(spec, arrays, arrays[0].shape[1], packet)

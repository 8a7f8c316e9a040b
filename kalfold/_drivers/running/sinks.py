"""Where a run puts the record of each step.

A sink takes one record through `add`. A compiled loop asks for `room`, one array for each leaf of
the record, writes some rows, and reports how many through `commit`.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.table import Table
from ..._arrays.desktop.tree import Branch, Leaf, Spec, flatten, leaves_of, storage, unflatten
from ..._engine import UntraceableError
from ..sources.tables import stacked

Record: TypeAlias = Any  # whatever the view returns beside the state
_BLOCK, _BLOCK_BYTES = 256, 1 << 18  # how much waits to be packed


class Sink:
    """The sink that keeps nothing."""

    size = 0  # in bytes, roughly

    def add(self, record: Record) -> None:
        return

    def room(self, spec: Spec, count: int) -> list[Array]:
        """Arrays with up to `count` rows."""
        return []

    def commit(self, count: int) -> None:
        return

    def extend(self, records: Record) -> None:
        """Add many, whose arrays have an axis for the steps."""
        spec, arrays = flatten(records)
        if arrays:
            one = flatten(unflatten(spec, [rows[0] for rows in arrays]))[0]
            for room, rows in zip(self.room(one, len(arrays[0])), arrays, strict=True):
                room[...] = rows
            self.commit(len(arrays[0]))

    def keep(self, count: int) -> None:
        """Drop any record beyond the first `count`, as Ctrl-C may have come between two lines."""


class Stack:
    """Rows of an array that grows as they come. A smaller or missing row is padded with NaN."""

    def __init__(self, capacity: int = 0, backwards: bool = False) -> None:
        self._capacity, self._order = capacity, -1 if backwards else 1
        self._array: Array | None = None
        self._lent: tuple[int, Array | None] = 0, None
        self.count = 0

    def _rows(self, start: int, count: int, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        """Rows that hold at least this shape and type. Any that were skipped are made blank."""
        old, stop = self._array, start + count
        if old is not None:
            shape, dtype = tuple(map(max, shape, old.shape[1:])), np.result_type(dtype, old.dtype)
        if old is not None and (shape, dtype) == (old.shape[1:], old.dtype):
            array = old
            if stop > len(old):  # in place and by little, to keep the peak of memory low
                old.resize((stop + start // 8, *shape), refcheck=False)
        else:
            array = np.empty((max(stop, self._capacity), *shape), dtype)
            if old is not None:
                pad(array[:: self._order][: self.count], old[:: self._order][: self.count])
        self._array, array = array, array[:: self._order]
        if self.count < start:
            array[self.count : start] = blank(dtype)
        return array[start:stop]

    def put(self, start: int, rows: Array) -> None:
        pad(self._rows(start, len(rows), rows.shape[1:], rows.dtype), rows)
        self.count = start + len(rows)

    def add(self, row: Array) -> None:
        self.put(self.count, row[None])

    def room(self, start: int, count: int, leaf: Leaf) -> Array:
        space = self._rows(start, count, leaf.shape, leaf.dtype)
        direct = space.dtype == storage(leaf) and space.shape[1:] == leaf.shape
        lent = None if direct else np.empty((count, *leaf.shape), storage(leaf))
        self._lent = start, lent
        return space if lent is None else lent

    def commit(self, count: int) -> None:
        (start, lent), self._lent = self._lent, (0, None)
        if lent is not None and self._array is not None:
            pad(self._array[:: self._order][start : start + count], lent[:count])
        self.count = start + count

    def result(self, count: int | None = None) -> Array:
        """The first `count` rows; by default, all."""
        assert self._array is not None
        count = self.count if count is None else count
        self._rows(count, 0, self._array.shape[1:], self._array.dtype)
        return self._array[:: self._order][:count][:: self._order]


def blank(dtype: np.dtype) -> float:
    return np.nan if dtype.kind in "fc" else 0


def pad(space: Array, rows: Array | None) -> None:
    """Fill the space with rows that may be smaller, or missing."""
    if rows is None or space.shape != rows.shape:
        space[...] = blank(space.dtype)
    if rows is not None:
        space[tuple(map(slice, rows.shape))] = rows


class _Packing(Sink):
    """Packs single records a block at a time, which takes a tenth as long as one by one."""

    def __init__(self) -> None:
        self._waiting: list[Record] = []
        self._block, self._count = 1, 0

    def _pack(self, records: list[Record]) -> None:
        """Store them from place `_count` on."""
        raise NotImplementedError

    def add(self, record: Record) -> None:
        self._waiting.append(record)
        if len(self._waiting) >= self._block:
            self._flush()

    def _flush(self) -> None:
        if records := self._waiting:
            size = 64
            with suppress(UntraceableError):
                size += sum(getattr(leaf, "nbytes", 8) for leaf in flatten(records[-1])[1])
            self.size, self._block = (
                self.size + size * len(records),
                min(_BLOCK, _BLOCK_BYTES // size),
            )
            self._pack(records)
            self._waiting, self._count = [], self._count + len(records)

    def keep(self, count: int) -> None:
        self._flush()
        self._count = min(count, self._count)


class Fields(_Packing):
    """Records that are dicts of arrays, as a dict of arrays with time first."""

    def __init__(self, capacity: int = 0, backwards: bool = False) -> None:
        super().__init__()
        self._stacks: dict[str, Stack] = {}
        self._capacity, self._backwards = capacity, backwards
        self._open: list[Stack] = []

    def _stack(self, name: str) -> Stack:
        if name not in self._stacks:
            self._stacks[name] = Stack(self._capacity, self._backwards)
        return self._stacks[name]

    def _pack(self, records: list[Record]) -> None:
        for name in dict.fromkeys(name for names in set(map(tuple, records)) for name in names):
            try:
                rows = np.array([record[name] for record in records])
            except (KeyError, ValueError):  # as when the number of sensors varies
                rows = ragged([record.get(name) for record in records])
            self._stack(name).put(self._count, rows)

    def room(self, spec: Spec, count: int) -> list[Array]:
        assert isinstance(spec, Branch)
        self._flush()
        self._open = [self._stack(name) for name in spec.names or ()]
        pairs = zip(self._open, leaves_of(spec), strict=True)
        return [stack.room(self._count, count, leaf) for stack, leaf in pairs]

    def commit(self, count: int) -> None:
        for stack in self._open:
            stack.commit(count)
        self._count += count

    def result(self) -> dict[str, Array]:
        self._flush()
        return {name: stack.result(self._count) for name, stack in self._stacks.items()}


def ragged(rows: Sequence[Array | None]) -> Array:
    """One array of rows that differ in shape, or are missing."""
    places: dict[tuple[int, ...], list[int]] = {}
    for place, row in enumerate(rows):
        if row is not None:
            places.setdefault(row.shape, []).append(place)
    blocks = [np.array([rows[place] for place in some]) for some in places.values()]
    dtype = np.result_type(*blocks)
    whole = np.full((len(rows), *map(max, zip(*places, strict=True))), blank(dtype), dtype)
    for (shape, some), block in zip(places.items(), blocks, strict=True):
        whole[(slice(None), *map(slice, shape))][some] = block
    return whole


class Total(Sink):
    """The sum of records that are numbers or arrays, in constant memory and double precision."""

    def __init__(self) -> None:
        self._terms: list[Array | float] = []
        self._buffer = np.empty(0)

    def add(self, record: Array | float) -> None:
        self._terms.append(record)
        if len(self._terms) > _BLOCK:
            self._terms = [self.result()]

    def room(self, spec: Spec, count: int) -> list[Array]:
        (leaf,) = leaves_of(spec)
        self._buffer = np.empty((min(count, 1 << 14), *leaf.shape), storage(leaf))
        return [self._buffer]

    def commit(self, count: int) -> None:
        self.add(self._buffer[:count].sum(0, float))

    def result(self) -> Array:
        return np.asarray(np.array(self._terms, float).sum(0))


class Segments(_Packing):
    """Records of any structure, as one table for each stretch in which the structure holds.

    Where it keeps changing, or the compiler cannot look into them, they stay in a list.
    """

    def __init__(self) -> None:
        super().__init__()
        # Where each stretch starts, with its spec and stacks, or with None and its records.
        self._parts: list[tuple[int, Spec | None, list[Any]]] = []

    def _part(self, spec: Spec | None) -> tuple[int, list[Any]]:
        """The stretch that the next records belong to, and their place in it."""
        if not self._parts or self._parts[-1][1] != spec:
            stacks = [] if spec is None else [Stack() for _ in leaves_of(spec)]
            self._parts.append((self._count, spec, stacks))
        return self._count - self._parts[-1][0], self._parts[-1][2]

    def _pack(self, records: list[Record]) -> None:
        try:
            table = stacked(records)
        except UntraceableError:
            place, listed = self._part(None)
            listed[place:] = records
        else:
            place, stacks = self._part(table.spec)
            for stack, array in zip(stacks, table.arrays, strict=True):
                stack.put(place, np.broadcast_to(array[0], (len(records), *array.shape[2:])))

    def room(self, spec: Spec, count: int) -> list[Array]:
        self._flush()
        place, stacks = self._part(spec)
        return [s.room(place, count, leaf) for s, leaf in zip(stacks, leaves_of(spec), strict=True)]

    def commit(self, count: int) -> None:
        for stack in self._parts[-1][2]:
            stack.commit(count)
        self._count += count

    def result(self) -> list[Table | list[Record]]:
        """The stretches in order."""
        self._flush()
        stretches: list[Table | list[Record]] = []
        ends = [*[start for start, _, _ in self._parts], self._count][1:]
        for (start, spec, held), end in zip(self._parts, ends, strict=True):
            if (count := min(end, self._count) - start) <= 0:
                continue
            if spec is None:
                stretches.append(held[:count])
            else:
                stretches.append(Table(spec, [s.result(count)[None] for s in held], count))
        return stretches

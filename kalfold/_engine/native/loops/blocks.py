"""Matrices in a kernel's scratch memory, and the vector loops that work on them.

Rows are padded to whole vectors, and the row count to a whole square of them. The padding holds
junk that no sum reads, so loops need no ragged ends.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Concatenate, NamedTuple, ParamSpec

import numpy as np

from ...graph import BOOL
from ..ir import TYPES, Function, constant, type_of, vector

P = ParamSpec("P")
_TILE_VECTORS = 3  # twelve sums, three operands and one factor fill 16 registers
_TILE_ROWS = {1: 8, 2: 5, 3: 4}  # by the count of vectors
_STRIP_COLUMNS = 8  # no fewer than the most lanes that `kernel` gives a vector


class Block(NamedTuple):
    """A matrix at `pointer`, with strides in entries."""

    pointer: str
    rows: int
    columns: int
    down: int
    across: int
    dtype: str

    @property
    def element(self) -> str:
        return "i8" if self.dtype == BOOL else TYPES[self.dtype]

    @property
    def vectorizes(self) -> bool:
        return self.across in (0, 1) or self.columns == 1

    def places(self) -> Any:
        """Each entry's distance from the pointer."""
        rows, columns = np.indices((self.rows, self.columns))
        return (rows * self.down + columns * self.across).ravel()


def _shared(
    write: Callable[Concatenate[Blocks, P], None],
) -> Callable[Concatenate[Blocks, P], None]:
    """Compile a loop once for all the places that need it: compile time follows code size."""

    def outlined(blocks: Blocks, /, *args: P.args, **options: P.kwargs) -> None:
        with blocks.f.outlined():
            write(blocks, *args, **options)

    return outlined


class Blocks:
    """Writes loops over blocks into a function, `width` entries at a time."""

    def __init__(self, f: Function, width: int) -> None:
        self.f, self.width = f, width

    def address(self, block: Block, i: Any, j: Any) -> str:
        return self.f.offset(block.pointer, block.element, (i, block.down), (j, block.across))

    def read(self, block: Block, i: Any, j: Any, lanes: int = 1) -> str:
        if lanes > 1 and block.across == 0:
            return self.f.splat(self.read(block, i, j), block.dtype, lanes)
        kind = vector(block.element, lanes)
        value = self.f.let(f"load {kind}, ptr {self.address(block, i, j)}, align 1")
        if block.dtype == BOOL:
            return self.f.let(f"trunc {kind} {value} to {type_of(BOOL, lanes)}")
        return value

    def write(self, block: Block, i: Any, j: Any, value: str, lanes: int = 1) -> None:
        kind = vector(block.element, lanes)
        if block.dtype == BOOL:
            value = self.f.let(f"zext {type_of(BOOL, lanes)} {value} to {kind}")
        self.f.do(f"store {kind} {value}, ptr {self.address(block, i, j)}, align 1")

    def _scaled(self, index: Any, factor: int, shift: int = 0) -> Any:
        if isinstance(index, int):
            return index * factor + shift
        scaled = self.f.let(f"mul i64 {index}, {factor}")
        return self.f.let(f"add i64 {scaled}, {shift}") if shift else scaled

    def _across(self, columns: int, visit: Callable[[Any, int], None]) -> None:
        """Visit each vector of a padded row, by its first column and its lanes."""
        lanes = 1 if columns == 1 else self.width
        count = -(-columns // lanes)
        if count <= 4:
            for j in range(count):
                visit(j * lanes, lanes)
            return
        with self.f.loop(count) as j:
            visit(self._scaled(j, lanes), lanes)

    @_shared
    def fill(self, target: Block, entry: Callable[[Any, Any, int], str]) -> None:
        """Set a padded block from `entry(i, j, lanes)`."""
        with self.f.loop(target.rows) as i:
            self._across(
                target.columns, lambda j, lanes: self.write(target, i, j, entry(i, j, lanes), lanes)
            )

    @_shared
    def reduce(
        self, target: Block, op: str, rows: int, entry: Callable[[Any, Any, int], str]
    ) -> None:
        """Set a padded row from `rows` rows of entries, folded with `op`."""
        f, dtype = self.f, target.dtype

        def fold(j: Any, lanes: int) -> None:
            total = [(type_of(dtype, lanes), entry(0, j, lanes))]
            if rows > 1:
                with f.loop(rows, total, 1) as i:
                    folded = f.apply(op, [total[0][1], entry(i, j, lanes)], dtype, dtype, lanes)
                    total[0] = (total[0][0], folded)
            self.write(target, 0, j, total[0][1], lanes)

        self._across(target.columns, fold)

    @_shared
    def copy(self, target: Block, source: Block) -> None:
        """Copy exactly the entries, so that either block may be the caller's memory."""
        f, whole = self.f, 0
        if target.across == 1 and source.across in (0, 1):
            whole = target.columns // self.width
        with f.loop(target.rows) as i:
            for start, stop, lanes in (
                (0, whole, self.width),
                (whole * self.width, target.columns, 1),
            ):
                if start < stop:
                    with f.loop(stop, start=start) as index:
                        j = self._scaled(index, lanes)
                        value = f.convert(
                            self.read(source, i, j, lanes), source.dtype, target.dtype, lanes
                        )
                        self.write(target, i, j, value, lanes)

    @_shared
    def take(self, target: Block, table: Block, places: Block) -> None:
        """Set a block to the table's entries at these places, counted row by row."""
        f = self.f
        with f.loop(target.rows) as i, f.loop(target.columns) as j:
            place = f.whole(self.read(places, i, j), places.dtype)
            row, column = (f.let(f"{op} i64 {place}, {table.columns}") for op in ("udiv", "urem"))
            value = f.convert(self.read(table, row, column), table.dtype, target.dtype)
            self.write(target, i, j, value)

    def _turned(self, rows: list[str], dtype: str) -> list[str]:
        """The transpose of a square of vectors."""
        width, half = len(rows), len(rows) // 2
        for _ in range(width.bit_length() - 1):
            rows = [
                self.f.shuffle(
                    TYPES[dtype],
                    width,
                    rows[i],
                    rows[i + half],
                    [start + lane // 2 + lane % 2 * width for lane in range(width)],
                )
                for i in range(half)
                for start in (0, half)
            ]
        return rows

    def _square(self, block: Block, i: Any, j: Any) -> Block:
        corner = self.address(block, self._scaled(i, self.width), self._scaled(j, self.width))
        return block._replace(pointer=corner)

    def _read_square(self, block: Block, i: Any, j: Any) -> list[str]:
        square = self._square(block, i, j)
        return [self.read(square, row, 0, self.width) for row in range(self.width)]

    def _write_square(self, block: Block, i: Any, j: Any, rows: list[str]) -> None:
        square = self._square(block, i, j)
        for row, value in enumerate(rows):
            self.write(square, row, 0, value, self.width)

    @_shared
    def transpose(self, target: Block, source: Block) -> None:
        """Set a padded block to the transpose of another."""
        f, width = self.f, self.width
        with f.loop(-(-target.rows // width)) as i, f.loop(-(-target.columns // width)) as j:
            self._write_square(
                target, i, j, self._turned(self._read_square(source, j, i), target.dtype)
            )

    @_shared
    def mirror(self, target: Block, source: Block) -> None:
        """Set a padded block to the upper triangle of another, and its reflection."""
        f, width, dtype = self.f, self.width, target.dtype
        count = -(-target.rows // width)
        with f.loop(count) as i:
            with f.loop(count, start=i) as j:
                rows = self._read_square(source, i, j)
                self._write_square(target, j, i, self._turned(rows, dtype))
                self._write_square(target, i, j, rows)
            rows = self._read_square(source, i, i)
            blended = [
                f.shuffle(
                    TYPES[dtype], width, kept, turned, [j + width * (j < row) for j in range(width)]
                )
                for row, (kept, turned) in enumerate(
                    zip(rows, self._turned(rows, dtype), strict=True)
                )
            ]
            self._write_square(target, i, i, blended)

    @_shared
    def multiply(self, target: Block, a: Block, b: Block, upper_only: bool) -> None:
        """Set a padded block to `a @ b`, in tiles whose sums stay in registers."""
        f, lanes = self.f, 1 if target.columns == 1 else self.width
        total = -(-target.columns // lanes)
        wide = min(total, 2 if total == 4 else _TILE_VECTORS)
        if upper_only:  # narrow strips follow the diagonal closely
            wide = min(wide, _STRIP_COLUMNS // lanes)
        # The odd strip comes first, where a triangle is shortest.
        for first, count, vectors in (0, 1, total % wide), (total % wide, total // wide, wide):
            if not vectors:
                continue
            tall = min(target.rows, _TILE_ROWS[vectors])
            with f.loop(count) as index:
                j = self._scaled(index, wide * lanes, first * lanes)
                tiles: Any = target.rows // tall
                if upper_only:
                    needed = f.let(
                        f"sdiv i64 {self._scaled(j, 1, vectors * lanes + tall - 1)}, {tall}"
                    )
                    tiles = f.call("i64", "llvm.smin.i64", ("i64", needed), ("i64", tiles))
                with f.loop(tiles) as i:
                    self._tile(target, a, b, (self._scaled(i, tall), j), tall, vectors, lanes)
                rest, end = target.rows % tall, (first + count * vectors) * lanes
                if rest and not (upper_only and end <= target.rows - rest):
                    self._tile(target, a, b, (target.rows - rest, j), rest, vectors, lanes)

    def _tile(
        self,
        target: Block,
        a: Block,
        b: Block,
        corner: tuple[Any, Any],
        rows: int,
        vectors: int,
        lanes: int,
    ) -> None:
        f, dtype, (i, j) = self.f, target.dtype, corner
        kind = type_of(dtype, lanes)
        a, b = a._replace(pointer=self.address(a, i, 0)), b._replace(pointer=self.address(b, 0, j))
        sums = [(kind, constant(0, dtype, lanes))] * (rows * vectors)
        with f.loop(a.columns, sums) as k:
            left, right = (
                a._replace(pointer=self.address(a, 0, k)),
                b._replace(pointer=self.address(b, k, 0)),
            )
            operands = [self.read(right, 0, v * lanes, lanes) for v in range(vectors)]
            for row in range(rows):
                factor = f.splat(self.read(left, row, 0), dtype, lanes)
                for place, operand in enumerate(operands, row * vectors):
                    terms = [factor, operand, sums[place][1]]
                    sums[place] = (kind, f.apply("multiply_add", terms, dtype, dtype, lanes))
        target = target._replace(pointer=self.address(target, i, j))
        for place, (_, value) in enumerate(sums):
            self.write(target, place // vectors, place % vectors * lanes, value, lanes)

    def scatter(self, target: Block, source: Block, to: Any, start: Any) -> None:
        """Copy the entries at distances `start` in one block to distances `to` in another."""
        f, element = self.f, target.element
        firsts = np.flatnonzero(np.r_[True, (np.diff(to) != 1) | (np.diff(start) != 1)])
        runs = np.column_stack([to[firsts], start[firsts], np.diff(np.r_[firsts, len(to)])])
        size = 1 if target.dtype == BOOL else np.dtype(target.dtype).itemsize

        def move(place: Any, origin: Any, length: Any) -> None:
            ends = [
                f.offset(b.pointer, element, (at, 1))
                for b, at in ((target, place), (source, origin))
            ]
            count = ("i64", self._scaled(length, size))
            f.call(
                "void",
                "llvm.memcpy.p0.p0.i64",
                ("ptr", ends[0]),
                ("ptr", ends[1]),
                count,
                ("i1", "false"),
            )

        if len(runs) <= 4:
            for run in runs.tolist():
                move(*run)
            return
        table, numbers = (
            f.name("@runs"),
            ", ".join(f"i64 {number}" for number in runs.ravel().tolist()),
        )
        f.declarations[f"{table} = private constant [{runs.size} x i64] [{numbers}]"] = None
        with f.loop(len(runs)) as i:
            run = [
                f.let(f"load i64, ptr {f.offset(table, 'i64', (i, 3), (k, 1))}") for k in range(3)
            ]
            move(run[0], run[1], int(runs[0, 2]) if (runs[:, 2] == runs[0, 2]).all() else run[2])

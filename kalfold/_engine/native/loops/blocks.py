"""Matrices in a kernel's scratch memory, and the vector loops that work on them.

Rows are padded to whole vectors, and the row count to a whole square of them. The padding holds
junk that no sum reads, so loops need no ragged ends.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np

from ...._arrays import Array
from ...graph import BOOL, DOUBLE, SINGLE
from ..ir import TYPES, Index, Junction, Procedure, constant, type_of, vector

P = ParamSpec("P")
B = TypeVar("B", bound="Blocks")
Entry = Callable[[Index, Index, int], str]  # from a row, a column and a count of lanes, to a value
SIZES = {DOUBLE: 8, SINGLE: 4, BOOL: 1}
TALLEST = 8  # of tiles, and of squares of vectors
# Always optimised. Among them are all that may fuse a product with a sum, so bits never differ.
_HOT = ("multiply", "multiply_sparse", "substitute", "fill_onward")
_NEUTRAL = {"add": -0.0, "multiply": 1.0}  # any other reduction may meet an entry twice


class Block(NamedTuple):
    """A matrix at `pointer`, with strides in entries."""

    pointer: str
    rows: int
    columns: int
    down: int
    across: int
    dtype: str
    packed: bool = False  # whether `down` follows the true count of columns, if that is a stand-in

    @property
    def element(self) -> str:
        return "i8" if self.dtype == BOOL else TYPES[self.dtype]

    @property
    def vectorizes(self) -> bool:
        return self.across in (0, 1) or self.columns == 1

    def turned(self) -> Block:
        return Block(self.pointer, self.columns, self.rows, self.across, self.down, self.dtype)

    def places(self) -> Array:
        """Each entry's distance from the pointer."""
        rows, columns = np.arange(self.rows) * self.down, np.arange(self.columns) * self.across
        return np.add.outer(rows, columns).ravel()


def shared(
    write: Callable[Concatenate[B, P], None],
) -> Callable[Concatenate[B, P], None]:
    """Compile a loop once for all the places that need it: compile time follows code size."""

    def outlined(blocks: B, /, *args: P.args, **options: P.kwargs) -> None:
        with blocks.f.outlined(write.__name__ in _HOT):
            write(blocks, *args, **options)

    return outlined


class Blocks:
    """Writes loops over blocks into a function, `width` entries at a time.

    `sizes` points to the true size for each that is a stand-in. Loops then cover only a corner.
    """

    def __init__(self, f: Procedure, width: int, sizes: Mapping[int, str]) -> None:
        self.f, self.width, self._sizes = f, width, sizes

    def count(self, size: int, each: int = 1) -> Index:
        """How many turns cover a size, with `each` in a turn."""
        if size not in self._sizes:
            return -(-size // each)
        true = self.f.let(f"load i64, ptr {self._sizes[size]}")
        return (
            true if each == 1 else self.f.let(f"udiv i64 {self._scaled(true, 1, each - 1)}, {each}")
        )

    def address(self, block: Block, i: Index, j: Index) -> str:
        down = self.count(block.down) if block.packed else block.down
        return self.f.offset(block.pointer, block.element, (i, down), (j, block.across))

    def read(self, block: Block, i: Index, j: Index, lanes: int = 1) -> str:
        if lanes > 1 and block.across == 0:
            return self.f.splat(self.read(block, i, j), block.dtype, lanes)
        kind = vector(block.element, lanes)
        value = self.f.let(f"load {kind}, ptr {self.address(block, i, j)}, align 1")
        if block.dtype == BOOL:
            return self.f.let(f"trunc {kind} {value} to {type_of(BOOL, lanes)}")
        return value

    def write(self, block: Block, i: Index, j: Index, value: str, lanes: int = 1) -> None:
        kind = vector(block.element, lanes)
        if block.dtype == BOOL:
            value = self.f.let(f"zext {type_of(BOOL, lanes)} {value} to {kind}")
        self.f.do(f"store {kind} {value}, ptr {self.address(block, i, j)}, align 1")

    def _scaled(self, index: Index, factor: int, shift: int = 0) -> Index:
        if isinstance(index, int):
            return index * factor + shift
        scaled = self.f.let(f"mul i64 {index}, {factor}")
        return self.f.let(f"add i64 {scaled}, {shift}") if shift else scaled

    def _across(self, columns: int, visit: Callable[[Index, int], None]) -> None:
        """Visit each vector of a padded row, by its first column and its lanes."""
        lanes = 1 if columns == 1 else self.width
        count = self.count(columns, lanes)
        if isinstance(count, int) and count <= 4:
            for j in range(count):
                visit(j * lanes, lanes)
            return
        with self.f.loop(count) as index:
            visit(self._scaled(index, lanes), lanes)

    @shared
    def fill(self, target: Block, entry: Entry) -> None:
        """Set a padded block from `entry(i, j, lanes)`."""
        with self.f.loop(self.count(target.rows)) as i:
            self._across(
                target.columns, lambda j, lanes: self.write(target, i, j, entry(i, j, lanes), lanes)
            )

    @shared
    def fill_onward(self, target: Block, entry: Entry, turn: str, triangle: bool) -> None:
        """As `fill`, but only the columns, or the upper `triangle`, from where `turn` points."""
        f, lanes = self.f, 1 if target.columns == 1 else self.width
        k = f.let(f"load i64, ptr {turn}")
        with f.loop(self.count(target.rows), start=k if triangle else 0) as i:
            count = self.count(target.columns, lanes)
            first = 0 if count == 1 else f.let(f"udiv i64 {i if triangle else k}, {lanes}")
            with f.loop(count, start=first) as index:
                j = self._scaled(index, lanes)
                self.write(target, i, j, entry(i, j, lanes), lanes)

    @shared
    def reduce(self, target: Block, op: str, rows: int, entry: Entry) -> None:
        """Set a padded row from `rows` rows of entries, folded with `op`."""
        f, dtype = self.f, target.dtype

        def fold(j: Index, lanes: int) -> None:
            first = constant(_NEUTRAL[op], dtype, lanes) if op in _NEUTRAL else entry(0, j, lanes)
            total = [(type_of(dtype, lanes), first)]
            with f.loop(self.count(rows), total) as i:
                folded = f.apply(op, [total[0][1], entry(i, j, lanes)], dtype, dtype, lanes)
                total[0] = (total[0][0], folded)
            self.write(target, 0, j, total[0][1], lanes)

        self._across(target.columns, fold)

    @shared
    def reduce_row(self, target: Block, op: str, columns: int, entry: Entry) -> None:
        """Set one number from a padded row of entries, folded with `op`."""
        f, dtype, lanes = self.f, target.dtype, self.width
        whole, kind = vector("i32", lanes), type_of(dtype, lanes)
        if op in _NEUTRAL:
            total = [(kind, constant(_NEUTRAL[op], dtype, lanes))]
        else:
            total = [(kind, f.splat(entry(0, 0, 1), dtype, lanes))]
        with f.loop(self.count(columns, lanes), total) as index:
            j, before = self._scaled(index, lanes), total[0][1]
            left = f.let(f"trunc i64 {f.let(f'sub i64 {self.count(columns)}, {j}')} to i32")
            left = f.let(f"insertelement {whole} poison, i32 {left}, i32 0")
            left = f.shuffle("i32", lanes, left, "poison", [0] * lanes)
            places = ", ".join(f"i32 {lane}" for lane in range(lanes))
            inside = f.let(f"icmp slt {whole} <{places}>, {left}")
            folded = f.apply(op, [before, entry(0, j, lanes)], dtype, dtype, lanes)
            total[0] = kind, f.apply("where", [inside, folded, before], dtype, dtype, lanes)
        self.write(target, 0, 0, f.fold_lanes(op, total[0][1], dtype, lanes))

    @shared
    def copy(self, target: Block, source: Block) -> None:
        """Copy exactly the entries, so that either block may be the caller's memory."""
        f = self.f
        with f.loop(self.count(target.rows)) as i:
            if target.across == source.across == 1 and target.dtype == source.dtype:
                ends = [self.address(block, i, 0) for block in (target, source)]
                self._move(ends, self.count(target.columns), target.dtype)
            else:
                with f.loop(self.count(target.columns)) as j:
                    self.write(
                        target, i, j, f.convert(self.read(source, i, j), source.dtype, target.dtype)
                    )

    def _move(self, ends: list[str], entries: Index, dtype: str) -> None:
        """Copy a run of entries to the first address from the second."""
        size, pointers = self._scaled(entries, SIZES[dtype]), [("ptr", end) for end in ends]
        self.f.call("void", "llvm.memcpy.p0.p0.i64", *pointers, ("i64", size), ("i1", "false"))

    @shared
    def take(self, target: Block, table: Block, places: Block) -> None:
        """Set a block to the table's entries at these places, counted row by row."""
        f = self.f
        with f.loop(target.rows) as i, f.loop(target.columns) as j:
            place = f.whole(self.read(places, i, j), places.dtype)
            row, column = (f.let(f"{op} i64 {place}, {table.columns}") for op in ("udiv", "urem"))
            value = f.convert(self.read(table, row, column), table.dtype, target.dtype)
            self.write(target, i, j, value)

    def same(self, a: Block, b: Block) -> str:
        """Whether two blocks hold the same bits. The second may be the caller's memory."""
        f, verdict = self.f, Junction(self.f, ["i1"])
        with f.loop(a.rows) as i, f.loop(a.columns) as j:
            other = f.convert(self.read(b, i, j), b.dtype, a.dtype)
            verdict.unless(f.same_bits(self.read(a, i, j), other, a.dtype), ["false"])
        verdict.jump(["true"])
        return verdict.start()[0]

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

    def _from(self, block: Block, i: Index, j: Index) -> Block:
        return block._replace(pointer=self.address(block, i, j))

    def _square(self, block: Block, i: Index, j: Index) -> Block:
        return self._from(block, self._scaled(i, self.width), self._scaled(j, self.width))

    def _read_square(self, block: Block, i: Index, j: Index) -> list[str]:
        square = self._square(block, i, j)
        return [self.read(square, row, 0, self.width) for row in range(self.width)]

    def _write_square(self, block: Block, i: Index, j: Index, rows: list[str]) -> None:
        square = self._square(block, i, j)
        for row, value in enumerate(rows):
            self.write(square, row, 0, value, self.width)

    @shared
    def transpose(self, target: Block, source: Block) -> None:
        """Set a padded block to the transpose of another."""
        f, width = self.f, self.width
        with (
            f.loop(self.count(target.rows, width)) as i,
            f.loop(self.count(target.columns, width)) as j,
        ):
            self._write_square(
                target, i, j, self._turned(self._read_square(source, j, i), target.dtype)
            )

    @shared
    def mirror(self, target: Block, source: Block) -> None:
        """Set a padded block to the upper triangle of another, and its reflection."""
        f, width, dtype = self.f, self.width, target.dtype
        count = self.count(target.rows, width)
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

    def scatter(self, target: Block, source: Block, to: Array, start: Array) -> None:
        """Copy the entries at distances `start` in one block to distances `to` in another."""
        f, element = self.f, target.element
        firsts = np.flatnonzero(np.r_[True, (np.diff(to) != 1) | (np.diff(start) != 1)])
        runs = np.column_stack([to[firsts], start[firsts], np.diff(np.r_[firsts, len(to)])])

        def move(place: Index, origin: Index, length: Index) -> None:
            ends = [
                f.offset(b.pointer, element, (at, 1))
                for b, at in ((target, place), (source, origin))
            ]
            self._move(ends, length, target.dtype)

        if len(runs) <= 4:
            for run in runs.tolist():
                move(*run)
            return
        place, origin, length = (f.table(column) for column in runs.T.tolist())
        with f.loop(len(runs)) as i:
            move(
                place(i),
                origin(i),
                int(runs[0, 2]) if (runs[:, 2] == runs[0, 2]).all() else length(i),
            )

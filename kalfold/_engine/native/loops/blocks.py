"""Matrices in a kernel's scratch memory, and the vector loops that work on them.

Rows are padded to whole vectors, and the row count to a whole square of them. The padding holds
junk that no sum reads, so loops need no ragged ends.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Concatenate, NamedTuple, ParamSpec

import numpy as np

from ...._arrays import Array
from ...graph import BOOL, DOUBLE, SINGLE
from ..ir import TYPES, Function, Index, Junction, constant, type_of, vector

P = ParamSpec("P")
Entry = Callable[[Index, Index, int], str]  # from a row, a column and a count of lanes, to a value
SIZES = {DOUBLE: 8, SINGLE: 4, BOOL: 1}
_TILE_VECTORS = 3  # twelve sums, three operands and one factor fill 16 registers
TALLEST = 8  # of tiles, and of squares of vectors
_TILE_ROWS = {1: TALLEST, 2: 5, 3: 4}  # by the count of vectors
_ROW_VECTORS = 7  # for a single row, whose sums would else wait on each other
# Always optimised. Among them are all that may fuse a product with a sum, so bits never differ.
_HOT = ("multiply", "multiply_sparse", "substitute", "fill_onward")
_WAYS = 4
_NEUTRAL = {"add": -0.0, "multiply": 1.0}  # any other reduction may meet an entry twice
_STRIP_COLUMNS = 8  # no fewer than the most lanes that `kernel` gives a vector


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


class _Tile(NamedTuple):
    """A part of a product, whose sums stay in registers."""

    i: Index
    j: Index
    rows: int
    vectors: int
    lanes: int


def _shared(
    write: Callable[Concatenate[Blocks, P], None],
) -> Callable[Concatenate[Blocks, P], None]:
    """Compile a loop once for all the places that need it: compile time follows code size."""

    def outlined(blocks: Blocks, /, *args: P.args, **options: P.kwargs) -> None:
        with blocks.f.outlined(write.__name__ in _HOT):
            write(blocks, *args, **options)

    return outlined


class Blocks:
    """Writes loops over blocks into a function, `width` entries at a time.

    `sizes` points to the true size for each that is a stand-in. Loops then cover only a corner.
    """

    def __init__(self, f: Function, width: int, sizes: Mapping[int, str]) -> None:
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

    @_shared
    def fill(self, target: Block, entry: Entry) -> None:
        """Set a padded block from `entry(i, j, lanes)`."""
        with self.f.loop(self.count(target.rows)) as i:
            self._across(
                target.columns, lambda j, lanes: self.write(target, i, j, entry(i, j, lanes), lanes)
            )

    @_shared
    def fill_onward(self, target: Block, entry: Entry, turn: str, triangle: bool) -> None:
        """As `fill`, but only the columns, or the upper `triangle`, from where `turn` points."""
        f, lanes = self.f, 1 if target.columns == 1 else self.width
        k = f.let(f"load i64, ptr {turn}")
        with f.loop(self.count(target.rows), start=k if triangle else 0) as i:
            first = f.let(f"udiv i64 {i if triangle else k}, {lanes}")
            with f.loop(self.count(target.columns, lanes), start=first) as index:
                j = self._scaled(index, lanes)
                self.write(target, i, j, entry(i, j, lanes), lanes)

    @_shared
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

    @_shared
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

    @_shared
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

    @_shared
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

    @_shared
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

    @_shared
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

    @_shared
    def multiply(self, target: Block, a: Block, b: Block, upper_only: bool) -> None:
        """Set a padded block to `a @ b`, in tiles whose sums stay in registers."""
        f, lanes = self.f, 1 if target.columns == 1 else self.width
        total = -(-target.columns // lanes)
        wide = min(total, _ROW_VECTORS if target.rows == 1 else 2 if total == 4 else _TILE_VECTORS)
        if upper_only:  # narrow strips follow the diagonal closely
            wide = min(wide, _STRIP_COLUMNS // lanes)
        # The odd strip comes first, where a triangle is shortest.
        strips: list[tuple[int, Index, int]] = [
            (0, 1, total % wide),
            (total % wide, total // wide, wide),
        ]
        if self._sizes:  # one kind of tile, which may run on into the padding
            strips = [(0, self.count(target.columns, lanes), 1)]
        for first, count, vectors in (strip for strip in strips if strip[2]):
            tall = min(target.rows, _TILE_ROWS.get(vectors, 1))
            rest = 0 if self._sizes else target.rows % tall
            with f.loop(count) as index:
                j = self._scaled(index, vectors * lanes, first * lanes)
                tiles = self.count(target.rows - rest, tall)
                if upper_only:
                    end = self._scaled(j, 1, vectors * lanes + tall - 1)
                    tiles = f.least(f.let(f"sdiv i64 {end}, {tall}"), tiles)
                with f.loop(tiles) as i:
                    self._multiply_tile(
                        target, a, b, _Tile(self._scaled(i, tall), j, tall, vectors, lanes)
                    )
                if rest:
                    self._multiply_tile(
                        target, a, b, _Tile(target.rows - rest, j, rest, vectors, lanes)
                    )

    def _multiply_tile(
        self,
        target: Block,
        a: Block,
        b: Block,
        tile: _Tile,
        terms: tuple[Index, Index] | None = None,
        column: Callable[[Index], Index] = lambda term: term,
        subtracts: bool = False,
    ) -> None:
        """The sums run over all of a's columns, or over the `column` of each in a range of `terms`.

        They replace the target's entries, or are subtracted from them.
        """
        f, dtype, (i, j, rows, vectors, lanes) = self.f, target.dtype, tile
        first, stop = terms or (0, self.count(a.columns))
        target, a, b = self._from(target, i, j), self._from(a, i, 0), self._from(b, 0, j)
        places = [(row, v * lanes) for row in range(rows) for v in range(vectors)]
        kind, zero = type_of(dtype, lanes), constant(0, dtype, lanes)
        sums = [(kind, self.read(target, *place, lanes) if subtracts else zero) for place in places]

        def add_term(k: Index, start: int) -> None:
            left, right = self._from(a, 0, k), self._from(b, k, 0)
            operands = [self.read(right, 0, v * lanes, lanes) for v in range(vectors)]
            for row in range(rows):
                factor = f.splat(self.read(left, row, 0), dtype, lanes)
                factor = f.let(f"fneg {kind} {factor}") if subtracts else factor
                for place, operand in enumerate(operands, start + row * vectors):
                    three = [factor, operand, sums[place][1]]
                    sums[place] = kind, f.apply("multiply_add", three, dtype, dtype, lanes)

        size = len(sums)
        if terms is None and size <= 2 and isinstance(stop, int) and stop >= 2 * _WAYS:
            # So few sums would wait on each other, so each is split.
            sums += [(kind, zero)] * (size * (_WAYS - 1))
            with f.loop(stop // _WAYS, sums) as turn:
                for way in range(_WAYS):
                    add_term(self._scaled(turn, _WAYS, way), way * size)
            for way, k in enumerate(range(stop - stop % _WAYS, stop)):
                add_term(k, way * size)
            while (half := len(sums) // 2) >= size:
                pairs = zip(sums[:half], sums[half:], strict=True)
                sums = [
                    (kind, f.apply("add", [u, v], dtype, dtype, lanes)) for (_, u), (_, v) in pairs
                ]
        else:
            with f.loop(stop, sums, first) as term:
                add_term(column(term), 0)
        for place_in_tile, (_, value) in zip(places, sums, strict=True):
            self.write(target, *place_in_tile, value, lanes)

    @_shared
    def multiply_sparse(self, target: Block, a: Block, b: Block, used: Array) -> None:
        """Set a padded block to `a @ b`, where `a` is zero outside the mask `used`."""
        used = used.copy()
        used[~used.any(axis=1), 0] = True  # a loop runs at least once
        start = self.f.table([0, *used.sum(axis=1).cumsum().tolist()])
        column = self.f.table(np.nonzero(used)[1].tolist())
        for j, vectors, lanes in self._strips(target.columns):
            with self.f.loop(target.rows) as i:
                terms = start(i), start(self._scaled(i, 1, 1))
                self._multiply_tile(target, a, b, _Tile(i, j, 1, vectors, lanes), terms, column)

    @_shared
    def substitute(self, target: Block, columns: Block, reverse: bool) -> None:
        """Replace a padded block B by the X with `(I + columnsᵀ) X = B`, for a strict triangle."""
        f = self.f
        for j, vectors, lanes in self._strips(target.columns):
            with f.loop(count := self.count(target.rows)) as turn:
                i = f.let(f"sub i64 {self._scaled(count, 1, -1)}, {turn}") if reverse else turn
                terms = (i, count) if reverse else (0, self._scaled(i, 1, 1))
                tile = _Tile(i, j, 1, vectors, lanes)
                self._multiply_tile(target, columns.turned(), target, tile, terms, subtracts=True)

    def _strips(self, columns: int) -> Iterator[tuple[Index, int, int]]:
        """Inside a loop over them, each strip's first column, its vectors and their lanes."""
        lanes = 1 if columns == 1 else self.width
        total = self.count(columns, lanes)
        strips: list[tuple[int, Index, int]] = [(0, total, 1)]
        if isinstance(total, int):
            count, rest = divmod(total, _ROW_VECTORS)
            strips = [(0, count, _ROW_VECTORS), (total - rest, 1, rest)]
        for first, turns, vectors in strips:
            if turns and vectors:
                with self.f.loop(turns) as index:
                    yield self._scaled(index, vectors * lanes, first * lanes), vectors, lanes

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

"""Products and triangular solves of blocks, in tiles whose sums stay in registers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from ...._arrays import Array
from ..ir import Index, constant, type_of
from .blocks import TALLEST, Block, Blocks, shared

_TILE_VECTORS = 3  # twelve sums, three operands and one factor fill 16 registers
_TILE_ROWS = {1: TALLEST, 2: 5, 3: 4}  # by the count of vectors
_ROW_VECTORS = 7  # for a single row, whose sums would else wait on each other
_WAYS = 4  # into which a lone sum is split
_STRIP_COLUMNS = 8  # no fewer than the most lanes that `kernel` gives a vector


class _Tile(NamedTuple):
    """A part of a product, whose sums stay in registers."""

    i: Index
    j: Index
    rows: int
    vectors: int
    lanes: int


class Products(Blocks):
    def is_tiny(self, target: Block) -> bool:
        """Whether a product has just one or two sums. All others add their terms in order."""
        return target.rows * (1 if target.columns == 1 else -(-target.columns // self.width)) <= 2

    @shared
    def multiply(self, target: Block, a: Block, b: Block, upper_only: bool) -> None:
        """Set a padded block to `a @ b`."""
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
        splits = terms is None and self.is_tiny(target)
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
        if splits and isinstance(stop, int) and stop >= 2 * _WAYS:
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

    @shared
    def multiply_sparse(self, target: Block, a: Block, b: Block, used: Array) -> None:
        """Set a padded block to `a @ b`, where `a` is zero outside the mask `used`."""
        used = used.copy()
        used[~used.any(axis=1), 0] = True  # a loop runs at least once
        start = self.f.table([0, *used.sum(axis=1).cumsum().tolist()])
        column = self.f.table(used.nonzero()[1].tolist())
        for j, vectors, lanes in self._strips(target.columns):
            with self.f.loop(target.rows) as i:
                terms = start(i), start(self._scaled(i, 1, 1))
                self._multiply_tile(target, a, b, _Tile(i, j, 1, vectors, lanes), terms, column)

    @shared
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

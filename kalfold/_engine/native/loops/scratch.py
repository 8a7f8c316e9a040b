"""A kernel's working memory, laid out as it is compiled."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from ...graph import DOUBLE
from ..ir import Procedure
from .blocks import SIZES, TALLEST, Block

_ALIGNMENT = 64


def extent(shape: Sequence[int]) -> tuple[int, int]:
    """The rows and columns of the block that holds an array."""
    return math.prod(shape[:-1]), shape[-1] if shape else 1


def _padded(size: int, unit: int) -> int:
    return 1 if size == 1 else -(-size // unit) * unit


@dataclass
class _Claim:
    kind: tuple[int, str]  # bytes, and their type: padding must not hold what is slow to compute on
    start: int
    references: int = 1


class Scratch:
    """Hands out padded blocks, and takes one back when nothing refers to it any more.

    The start of `memory` is left alone.
    """

    def __init__(self, f: Procedure, memory: str, width: int) -> None:
        self.f, self.width, self._size, self._slack = f, width, 0, 0
        self._spare: defaultdict[tuple[int, str], list[int]] = defaultdict(list)
        self._claims: dict[str, _Claim] = {}
        self._starts: dict[str, int] = {}
        beyond = f.let(f"add i64 {f.let(f'ptrtoint ptr {memory} to i64')}, {2 * _ALIGNMENT}")
        self._base = f.let(f"inttoptr i64 {f.let(f'and i64 {beyond}, -{_ALIGNMENT}')} to ptr")
        self._line = len(f.lines) - 1
        self.counter = self.take((), DOUBLE).pointer  # from which shared loops read a sweep's turn

    @property
    def needed(self) -> int:
        return self._size + self._slack + 2 * _ALIGNMENT

    def _pointer(self, start: int) -> str:
        """Defined at the top of the function, so that it holds in every branch."""
        pointer = self.f.name()
        self.f.lines[self._line] += f"\n{pointer} = getelementptr i8, ptr {self._base}, i64 {start}"
        self._starts[pointer] = start
        return pointer

    def take(self, shape: Sequence[int], dtype: str) -> Block:
        (rows, columns), item = extent(shape), SIZES[dtype]
        height, down = _padded(rows, TALLEST), _padded(columns, self.width)
        kind = (-(-height * down * item // _ALIGNMENT) * _ALIGNMENT, dtype)
        if self._spare[kind]:
            start = self._spare[kind].pop()
        else:
            start, self._size = self._size, self._size + kind[0]
        # A view that starts part of the way into a block may be read a square beyond its end.
        self._slack = max(self._slack, (down + 1) * TALLEST * item)
        pointer = self._pointer(start)
        self._claims[pointer] = _Claim(kind, start)
        return Block(pointer, rows, columns, down, 1, dtype)

    def further(self, block: Block, entries: int) -> str:
        """A pointer so many entries into the block."""
        if block.pointer in self._starts:
            return self._pointer(self._starts[block.pointer] + entries * SIZES[block.dtype])
        return self.f.offset(block.pointer, block.element, (entries, 1))

    def share(self, view: Block, owner: Block) -> Block:
        """Count a view as one more reference to its owner's memory."""
        self._claims[view.pointer] = self._claims[owner.pointer]
        self._claims[view.pointer].references += 1
        return view

    def overlap(self, a: Block, b: Block) -> bool:
        return self._claims.get(a.pointer) is self._claims[b.pointer]

    def release(self, block: Block) -> None:
        claim = self._claims[block.pointer]
        claim.references -= 1
        if not claim.references:
            self._spare[claim.kind].append(claim.start)

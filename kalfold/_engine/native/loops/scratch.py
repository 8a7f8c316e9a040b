"""A kernel's working memory, laid out as it is compiled."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...graph import BOOL
from ..ir import Function
from .blocks import Block


def extent(shape: Sequence[int]) -> tuple[int, int]:
    """The rows and columns of the block that holds an array."""
    return math.prod(shape[:-1]), shape[-1] if shape else 1


class Scratch:
    """Hands out padded blocks, and takes one back when nothing refers to it any more."""

    def __init__(self, f: Function, width: int) -> None:
        self.f, self.width, self.size, self.slack = f, width, 0, 0
        self._spare: defaultdict[tuple[int, str], list[int]] = defaultdict(list)
        self._claims: dict[str, list[Any]] = {}

    def take(self, shape: Sequence[int], dtype: str) -> Block:
        (rows, columns), item = extent(shape), 1 if dtype == BOOL else np.dtype(dtype).itemsize
        height, down = (1 if n == 1 else -(-n // self.width) * self.width for n in (rows, columns))
        kind = (-(-height * down * item // 64) * 64, dtype)
        if self._spare[kind]:
            start = self._spare[kind].pop()
        else:
            start, self.size = self.size, self.size + kind[0]
        # A view that starts part of the way into a block may be read a square beyond its end.
        self.slack = max(self.slack, (down + 1) * self.width * item)
        pointer = self.f.let(f"getelementptr i8, ptr %scratch, i64 {start}")
        self._claims[pointer] = [1, kind, start]
        return Block(pointer, rows, columns, down, 1, dtype)

    def share(self, view: Block, owner: Block) -> Block:
        """Count a view as one more reference to its owner's memory."""
        self._claims[view.pointer] = self._claims[owner.pointer]
        self._claims[view.pointer][0] += 1
        return view

    def overlap(self, a: Block, b: Block) -> bool:
        return self._claims[a.pointer] is self._claims[b.pointer]

    def release(self, block: Block) -> None:
        claim = self._claims[block.pointer]
        claim[0] -= 1
        if not claim[0]:
            self._spare[claim[1]].append(claim[2])

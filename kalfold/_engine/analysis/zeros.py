"""Follow the zeros of the parameters through a program, to the products that can skip them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..graph import Node, compute
from ..program import ZEROS, Program, work_of

# A product that skips zeros takes about this many times as long for each term that it keeps.
_SKIPPING_COST = 4


class Sparse(NamedTuple):
    """Which argument of a matrix product is mostly zeros, and a mask of its other entries."""

    side: int
    used: Array


def sparse_products(program: Program, fixed: Sequence[int], pattern: bytes) -> dict[Node, Sparse]:
    """The trusted matrix products with an argument that is mostly zeros."""
    zero, products = np.isin(np.frombuffer(pattern, np.uint8), ZEROS), {}
    used: dict[Node, Array] = {}
    for node, (start, stride) in program.offsets(fixed).items():
        zeros = zero[start : start + node.size * stride : stride]
        if zeros.any():
            used[node] = ~zeros.reshape(node.shape)
    for node in program.nodes:
        if not used.keys().isdisjoint(node.args):
            masks = [used[a] if a in used else np.ones(a.shape, bool) for a in node.args]
            if node.op == "matmul" and node.trusted:
                share, side = min((mask.mean(), side) for side, mask in enumerate(masks))
                if share * _SKIPPING_COST < 1:
                    products[node] = Sparse(side, masks[side])
            if (mask := _used(node, masks)) is not None and not mask.all():
                used[node] = np.broadcast_to(mask, node.shape)
    return products


def _used(node: Node, masks: list[Array]) -> Array | None:
    if node.op in ("gather", "mirror", "cast", "copy"):
        return np.asarray(compute(node.op, masks, "?", node.attribute))
    if node.op in ("add", "subtract", "negative", "where"):
        return np.asarray(masks[-1] | masks[-min(2, len(masks))])
    if node.trusted and node.op == "multiply":
        return np.asarray(masks[0] & masks[1])
    if node.trusted and node.op == "matmul":
        return np.asarray(masks[0].astype("f") @ masks[1].astype("f") > 0)
    return None


def sparse_work(program: Program, products: dict[Node, Sparse]) -> int:
    """The program's `work`, less the terms that are zero."""
    skipped = sum(work_of(node) * (1 - used.mean()) for node, (_, used) in products.items())
    return max(program.work - int(skipped), 0)

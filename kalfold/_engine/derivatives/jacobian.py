"""The Jacobian that a filter needs: the exact one, but for a singularity that a branch steps round.

A turn-rate model divides by the rate w, and goes straight if `abs(w) < 1e-9`. That arm does not
depend on w, so a filter that starts there would never learn it; and just outside, the other arm's
slope is all round-off. The function is smooth through w = 0, though. So near such a switch, the
slope is the mean of the exact ones a little way out on each side.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from ..._arrays import Array
from ..graph import COMPARISONS, ELEMENTWISE, Node
from ..tracer.recording import ancestors, trust
from ..tracer.value import Traced, lift, make
from .forward import as_value, remade, seeded, slopes_of

# Nearer than this, the slope of such as (1 - cos w) / w has lost over half of its digits.
_CLEAR = 1e-4
# The most of x's uncertainty to step out by, since the rest of the function may bend across that.
_SHARE = 1 / 30
# For each operation, the arguments at whose zero it is zero.
_VANISHES = {
    **dict.fromkeys("negative absolute sqrt sin tan sinh tanh arcsin arctan expm1".split(), (0,)),
    **dict.fromkeys("copy cast divide power".split(), (0,)),
    "multiply": (0, 1),
    "where": (1, 2),
}


def jacobian(function: Callable[[Any], object], x: Traced, sigma: object = None) -> Traced:
    """The derivative (b, n) of the function's b entries by x's n; holomorphic, if complex.

    `sigma` (n,) is x's uncertainty: a switch counts as narrow only beside that.
    """
    x = seeded(x)
    seed = x.parts[0]
    y = lift(function(make(x.parts, x.dtype)))
    y = y.astype(np.result_type(y.dtype, np.float32))
    slope = _jacobian(y, seed)
    if sigma is not None and x.dtype.kind == y.dtype.kind == "f":
        with trust():
            slope = _across_switches(y, seed, slope, sigma)
    return slope


def _jacobian(y: Traced, seed: Node) -> Traced:
    slopes = slopes_of(y.parts, {seed: lift(np.eye(seed.size, dtype=seed.dtype))})
    return make([slope.parts[0] for slope in slopes], y.dtype)


def _across_switches(y: Traced, seed: Node, slope: Traced, sigma: object) -> Any:
    nodes = [node for node in ancestors(y.parts) if node.number > seed.number]
    moved_by = _dependence(nodes, seed)
    switches = list(_switches(nodes, moved_by))
    if not switches or any(node.op == "sweep" for node in nodes):
        return slope
    x, involved = as_value(seed), np.any([moved_by[gauge][0] for gauge, _ in switches], axis=0)
    # Unequal shares, so that the difference of two entries moves too.
    direction = np.where(involved, lift(sigma) / np.linspace(1, 2, x.size, dtype=x.dtype), 0)

    def at(step: Array) -> dict[Node, Node]:
        return remade(nodes, {seed: seeded((x + step.reshape(x.shape)).astype(x.dtype)).parts[0]})

    far, shares, clear = at(direction), [], _CLEAR * (1 if x.dtype == float else 100)
    for gauge, limit in switches:
        size, width = abs(as_value(gauge)), abs(as_value(limit))
        reach = abs(as_value(far[gauge]) - as_value(gauge))
        out = np.maximum(width * 3, np.minimum(reach * _SHARE, clear))
        near = (width < reach) & (size <= np.maximum(width, out / 3))
        # Each switch moves only its own entries: another's may be far more uncertain.
        shares.append(np.where(near & moved_by[gauge][0], out / np.where(near, reach, 1), 0))
    share = reduce(np.maximum, shares)
    step, sides, slopes = direction * share, [], []
    for twins in at(step), at(-step):
        sides.append(as_value(twins[y.parts[0]]).reshape(-1))
        slopes.append(_jacobian(sides[-1], twins[seed]))
    mean, centre = np.where(involved, (slopes[0] + slopes[1]) / 2, 0), y.reshape(-1)
    rise, slack = mean @ step, abs(mean) @ abs(step) + abs(centre) * np.finfo(y.dtype).eps * 16
    # At a pole or a jump, the function is not the line that the two sides agree on.
    smooth = (abs(sides[0] - centre - rise) <= slack) & (abs(sides[1] - centre + rise) <= slack)
    return np.where(
        involved, np.where((smooth & np.any(share > 0)).reshape(-1, 1), mean, slope), slope
    )


def _dependence(nodes: list[Node], seed: Node) -> dict[Node, Array]:
    """For each node that x moves, a mask (size, n) of the entries of x that may move its own."""
    masks: dict[Node, Array] = {seed: np.eye(seed.size, dtype=bool)}
    for node in nodes if any(node.op in COMPARISONS for node in nodes) else ():
        if any(arg in masks for arg in node.args):
            given = [masks.get(a, np.broadcast_to(False, (a.size, seed.size))) for a in node.args]
            if node.op == "gather":
                mask = np.vstack(given)[node.attribute.ravel()]
            elif node.op in ELEMENTWISE or node.op in ("where", "copy", "cast"):
                mask = reduce(np.logical_or, given[node.op == "where" :])
            else:
                mask = np.any([each.any(axis=0) for each in given], axis=0)
            masks[node] = np.broadcast_to(mask, (node.size, seed.size))
    return masks


def _switches(nodes: list[Node], moved_by: dict[Node, Array]) -> Iterator[tuple[Node, Node]]:
    """Each number that is compared with a steady limit, and at whose zero something is divided."""

    def factors(node: Node) -> set[Node]:
        found, pending = set(), [node]
        while pending:
            if (node := pending.pop()) in moved_by and node not in found:
                found.add(node)
                spread = node.op == "gather" and len(node.args) == node.args[0].size == 1
                pending += (
                    node.args if spread else [node.args[i] for i in _VANISHES.get(node.op, ())]
                )
        return found

    poles = {factor for node in nodes if node.op == "divide" for factor in factors(node.args[1])}
    for node in nodes:
        if node.op in COMPARISONS and not node.shape:
            for gauge, limit in node.args, node.args[::-1]:
                if limit not in moved_by and factors(gauge) & poles and moved_by[gauge].any():
                    yield gauge, limit

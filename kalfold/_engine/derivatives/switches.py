"""How near a traced function is to a switch: an operation of the user's that is not smooth.

A switch has a gauge, which is the number that decides it, and a margin, which is how far the gauge
is from where it switches. It lies within a step of x if that step moves the gauge by more.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from operator import and_, or_
from typing import Any

import numpy as np

from ..._arrays import Array
from ..graph import BOOL, COMPARISONS, EDGES, ELEMENTWISE, Check, Node, needs
from ..tracer.control import as_value, remade, seeded, sweep
from ..tracer.recording import ancestors, current, trust
from ..tracer.value import Traced, lift

_NEAR = "a function is too near a point where it has no slope"
# The largest constant that is taken for a guard against dividing by zero, as in `norm + 1e-12`.
_GUARD = 1e-3


def _off_whole(a: Any) -> Any:
    return abs(a - np.floor(a + 0.5))


def _behind(y: Any, a: Any) -> list[tuple[Any, Any]]:
    """How far each entry is from the least or greatest, y. One that wins alone is no gauge."""
    alone = (a == y) & (np.sum((a == y).astype(a.dtype), 0) == 1)
    return [(a - y, np.where(alone, np.inf, abs(a - y)))]


# For each operation, from its result y and its arguments, its gauges with their margins.
_GAUGES: dict[str, Callable[..., list[tuple[Any, Any]]]] = {
    "reduce": _behind,
    **dict.fromkeys((*COMPARISONS, "minimum", "maximum"), lambda y, a, b: [(a - b, abs(a - b))]),
    **dict.fromkeys(("absolute", "sqrt"), lambda y, a: [(a, abs(a))]),
    **dict.fromkeys(("arcsin", "arccos", "arccosh"), lambda y, a: [(a, abs(abs(a) - 1))]),
    **dict.fromkeys(
        ("hypot", "arctan2"), lambda y, *ab: [(c, abs(ab[0]) + abs(ab[1])) for c in ab]
    ),
    "copysign": lambda y, a, b: [(a, abs(a)), (b, abs(b))],
    "floor": lambda y, a: [(a, _off_whole(a))],
    "rint": lambda y, a: [(a, _off_whole(a + 0.5))],
    "fmod": lambda y, a, b: [(a / b, _off_whole(a / b))],
    "divide": lambda y, a, b: [(b, abs(b))],
    "power": lambda y, a, b: [(a, np.where(b < 1, abs(a), np.inf))],
}


class Switches:
    """Those between the node x (n,) and the `results`, among the nodes that x moves."""

    def __init__(self, results: Sequence[Node], x: Node) -> None:
        self._x, reported = x, current().switches
        self._nodes = [node for node in ancestors(results) if node.number > x.number]
        self._moved: dict[Node, Array] = {x: np.eye(x.size, dtype=bool)}
        if not reported.isdisjoint(self._nodes):
            for node in self._nodes:
                if node.dtype != BOOL and node.op not in ("floor", "rint"):
                    self._spread(self._moved, node)
        self.all = [node for node in self._nodes if node in reported and self._entries(node).any()]

    def _spread(self, masks: dict[Node, Array], node: Node) -> None:
        """A mask (size, n) has a flag for each entry of a node and each of x."""
        n, args = self._x.size, needs(node)
        if any(arg in masks for arg in args):
            given = [masks.get(arg, np.broadcast_to(False, (arg.size, n))) for arg in args]
            if node.op == "gather":
                mask = np.vstack(given)[node.attribute.ravel()]
            elif node.op in ELEMENTWISE or node.op in ("where", "copy", "cast"):
                mask = reduce(or_, given)
            else:
                mask = reduce(or_, [each.any(axis=0) for each in given])
            masks[node] = np.broadcast_to(mask, (node.size, n))

    def _entries(self, switch: Node) -> Array:
        """The mask of the entries of x that move its gauges."""
        args = switch.args
        deciding = {"divide": args[1:], "power": args[:1], "reduce": (switch,)}.get(switch.op, args)
        masks = [self._moved[node] for node in deciding if node in self._moved]
        return reduce(or_, masks, np.zeros((switch.size, self._x.size), bool))

    def harmful(self, result: Node) -> list[Node]:
        """All, but for lengths and bearings if no entry of the result has another switch too.

        At 0 such a one has a slope of 0, which is also its central difference.
        """
        lengths = [s for s in self.all if _is_length(s)]
        bearings = [s for s in self.all if s.op == "arctan2"]
        others = [s for s in self.all if s not in {*lengths, *bearings}]
        kinds = [self.crossed(each, result).any(1) for each in (lengths, bearings, others) if each]
        return self.all if (np.sum(kinds, 0) > 1).any() else others

    def often_met(self, switches: list[Node], guards: bool) -> list[Node]:
        """The edges, which a state crosses or rests on, and the points on the same entries of x.

        Other points, such as a length of 0, are met too seldom to be worth code of their own.
        """
        edges = [s for s in switches if s.op in EDGES or (guards and self._is_guard(s.args[-1]))]
        used = reduce(or_, [self._entries(s).any(0) for s in edges], np.zeros(self._x.size, bool))
        return [s for s in switches if not (self._entries(s) & ~used).any()]

    def guarded(self, switches: list[Node]) -> list[Node]:
        """The divisions by something that has a guard added to it."""
        return [s for s in switches if s.op == "divide" and self._is_guard(s.args[1])]

    def _is_guard(self, node: Node) -> bool:
        unmoved = [arg for arg in node.args if arg not in self._moved]
        if node.op == "add" and unmoved:
            return unmoved[0].op != "const" or 0 < abs(unmoved[0].attribute).max() <= _GUARD
        return node.op in ("gather", "where", "sqrt") and any(
            self._is_guard(arg) for arg in node.args if arg in self._moved
        )

    def crossed(self, switches: Iterable[Node], result: Node) -> Array:
        """The mask of the result's entries that an entry of x reaches by way of these switches."""
        masks, chosen = dict[Node, Array](), set(switches)
        for node in self._nodes:
            self._spread(masks, node)
            if node in chosen:
                masks[node] = self._entries(node) | masks.get(node, False)
        return masks[result]

    def _within(
        self, switches: Iterable[Node], twins: dict[Node, Node], share: object = 1
    ) -> Iterator[Any]:
        """For each gauge, its margins, and this share of how far it moves from x to its twin."""
        for switch in switches:
            for (gauge, margin), (moved, _) in zip(_gauges(switch, {}), _gauges(switch, twins)):
                if moved.parts != gauge.parts:
                    yield margin, abs(moved - gauge) * share

    def _aside(self, switches: Sequence[Node], step: object) -> Iterator[Any]:
        """The same for one step (n,), along all the entries of x at once."""
        return self._within(switches, self.moved(switches, step))

    def moved(self, nodes: Sequence[Node], step: object) -> dict[Node, Node]:
        """The twins of x, the nodes and all between, about one step (n,) away."""
        x = as_value(self._x)
        move = lift(step).reshape(-1) * np.linspace(1, 2, x.size) ** -0.5  # a difference moves too
        point = seeded((x + move.reshape(x.shape)).astype(x.dtype))
        return remade(ancestors(nodes), {self._x: point.parts[0]})

    def any_edge_between(self, here: dict[Node, Node], step: object) -> Any:
        """Whether one lies between these twins and those one step from x."""
        edges, flags = [s for s in self.all if s.op in EDGES], [np.False_]
        there = self.moved(edges, step)
        for edge in edges:
            for (gauge, margin), (far, _) in zip(_gauges(edge, here), _gauges(edge, there)):
                repeats = edge.op in ("floor", "rint", "fmod")
                flags.append(margin < abs(far - gauge) if repeats else (gauge > 0) != (far > 0))
        return _any(flags)

    def may_be_near(self, switches: Sequence[Node], step: object) -> Any:
        """Whether one lies within about the step of x, or the function fails there."""
        return _any(~(margin >= move) for margin, move in self._aside(switches, step))

    def require_clear(self, switches: Sequence[Node], step: object) -> None:
        """Check that none lies within about the step of x."""
        if switches:
            with trust():
                near = _any(margin < move for margin, move in self._aside(switches, step))
                (~near)._required(_NEAR)

    def probe(
        self,
        switches: Sequence[Node],
        result: Node,
        checks: Sequence[Check],
        points: Traced,
        shares: Traced,
    ) -> Sequence[Traced]:
        """The result at each point, and whether a switch lies within that share of the way there.

        It is NaN where one of the function's checks fails.
        """
        conditions = [check.condition for check in checks]
        nodes = [n for n in ancestors([result, *conditions]) if n.number > self._x.number]

        def at_point(_: Traced, idle: Traced, point: Traced, share: Traced) -> list[list[Any]]:
            twins = remade(nodes, {self._x: point.reshape(self._x.shape).parts[0]})
            sound = [as_value(twins[condition]) for condition in conditions if condition in twins]
            value = as_value(twins[result]).reshape(-1)
            value = np.where(reduce(and_, sound), value, np.nan) if sound else value
            met = _any(margin < move for margin, move in self._within(switches, twins, share))
            return [[idle], [value, met]]

        return sweep(at_point, [False], [points, shares], False)[1]  # a sweep must carry something


def require_smooth(results: Iterable[object], x: Traced, step: object) -> None:
    """Check that no switch on the way from x to the results lies within about the step of x."""
    switches = Switches([part for result in results for part in lift(result).parts], x.parts[0])
    switches.require_clear(switches.all, step)


def _gauges(switch: Node, twins: dict[Node, Node]) -> list[tuple[Any, Any]]:
    return _GAUGES[switch.op](*[as_value(twins.get(n, n)) for n in (switch, *switch.args)])


def _any(flags: Iterable[Any]) -> Any:
    return reduce(or_, map(np.any, flags))


def _is_length(node: Node) -> bool:
    """Whether it is `hypot`, or the root of a sum of squares."""

    def is_sum_of_squares(part: Node) -> bool:
        if part.op in ("multiply", "matmul"):
            left, right = (current().reshape(arg, (arg.size,)) for arg in part.args)
            return left is right and (part.op == "multiply" or part.size == 1)
        if part.op in ("add", "gather", "where") or (
            part.op == "reduce" and part.attribute == "add"
        ):
            return all(map(is_sum_of_squares, part.args[part.op == "where" :]))
        return part.op == "const" and bool((part.attribute >= 0).all())

    return node.op == "hypot" or (node.op == "sqrt" and is_sum_of_squares(node.args[0]))

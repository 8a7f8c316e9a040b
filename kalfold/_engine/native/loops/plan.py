"""Who reads each node, and so which nodes are computed once, fused, or only in part."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

from ...graph import ELEMENTWISE, Node, UntraceableError, needs
from ...program import Program

_POINTWISE = {*ELEMENTWISE, "where", "cast", "copy"}
# Beyond this, compiling takes longer than a user should wait.
_MOST_OPERATIONS = 2500
_LONGEST_FUSION = 64


class Plan:
    """`steady` nodes depend on parameters alone. A `fused` one has no memory of its own."""

    def __init__(self, program: Program, fixed: Sequence[int]) -> None:
        self.nodes: list[Node] = []
        # None stands for a reader that only copies: the caller, or a sweep's next turn.
        self._users: defaultdict[Node, list[Node | None]] = defaultdict(list)
        self.results = [part for port in program.outputs for part in port.parts]
        self.results += [check.condition for check in program.checks]
        copied = list(self.results)
        self.steady = set(program.offsets(fixed))
        for node in program.nodes:
            if node.op == "sweep":
                self.nodes += node.attribute.body
                copied += node.attribute.updated + node.attribute.emitted
            self.nodes.append(node)
            if self.steady.issuperset(needs(node)):
                self.steady.add(node)
        if len(self.nodes) > _MOST_OPERATIONS:
            raise UntraceableError(f"it takes more than {_MOST_OPERATIONS} array operations")
        for node in self.nodes:
            for arg in node.args:
                self._users[arg].append(node)
        for node in copied:
            self._users[node].append(None)
        self.fused = {node for node in self.nodes if self._fuses(node)}

    def _fuses(self, node: Node) -> bool:
        """Whether a pointwise node can be computed inside the loop of its only user."""
        user, *others = set(self._users[node]) or [None]
        if node.op not in _POINTWISE or user is None or others:
            return False
        if user.in_sweep != node.in_sweep or (user in self.steady) != (node in self.steady):
            return False
        if user.op == "reduce":
            return len(node.shape) == 2
        return (
            user.op in _POINTWISE and user.shape == node.shape and node.number % _LONGEST_FUSION > 0
        )

    def upper_only(self, node: Node) -> bool:
        """Whether nothing reads the node below its diagonal."""
        return all(
            user is not None
            and (user.op == "mirror" or (user.op in ("add", "subtract") and self.upper_only(user)))
            for user in self._users[node]
        )

    def reads(self, node: Node) -> Iterable[Node]:
        """The nodes whose memory this one's loop reads."""
        for arg in needs(node):
            yield from self.reads(arg) if arg in self.fused else (arg,)

    def may_be_strided(self, node: Node) -> bool:
        """Whether all who read the node do so an entry at a time."""
        return all(
            user is None
            or user.op in ("row", "sweep")
            or (user.op == "reduce" and not user.shape)
            or (user.op == "matmul" and user.args[1] is not node)
            for user in self._users[node]
        )

    def in_place(self, sweep: Node) -> dict[Node, Node]:
        """A sweep's one carried value and its successor, if that can be written over it."""
        loop = sweep.attribute
        old, new = loop.carried[0], loop.updated[0]
        alone = self._users[new] == [None] and new.op in _POINTWISE and new.in_sweep
        return {old: new} if alone and len(loop.carried) == 1 else {}

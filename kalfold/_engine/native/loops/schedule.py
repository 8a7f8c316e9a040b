"""Who reads each node, and so which nodes are computed once, fused, or only in part."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

from ...analysis.settling import slow_inputs, split
from ...analysis.zeros import sparse_products
from ...graph import ELEMENTWISE, RARELY, Node, needs
from ...program import Program, Roles

_POINTWISE = {*ELEMENTWISE, "where", "cast", "copy"}
_LONGEST_FUSION = 64


class Schedule:
    """Nodes are computed `once` or at `each_step`, and some of those `when_settled` too.

    A `fused` one has no memory of its own, and `tables` stay in the caller's.
    """

    def __init__(self, program: Program, roles: Roles, pattern: bytes) -> None:
        self.results = [part for port in program.outputs for part in port.parts]
        self.results += [check.condition for check in program.checks]
        self.sparse = sparse_products(program, roles.fixed, pattern)
        self.tables = program.tables - {
            p for i, _ in roles.carried for p in program.inputs[i].parts
        }
        self._schedule(program, roles)

        self.nodes: list[Node] = []
        # None stands for a reader that only copies: the caller, or a sweep's next turn.
        self._users: defaultdict[Node, list[Node | None]] = defaultdict(list)
        copied = self.results + self.flags
        for node in program.nodes:
            if node.op == "sweep":
                self.nodes += node.attribute.body
                copied += node.attribute.updated + node.attribute.emitted
            self.nodes.append(node)
        for node in self.nodes:
            for arg in node.args:
                self._users[arg].append(node)
        for node in copied:
            self._users[node].append(None)
        self.rare = self._rare(program.nodes, copied)
        self.fused = {node for node in self.nodes if self._fuses(node)}

    def _schedule(self, program: Program, roles: Roles) -> None:
        invariant = program.invariant(roles.fixed)
        self.slow_inputs = slow = slow_inputs(program, roles.fixed, roles.carried)
        given = {p for i, port in enumerate(program.inputs) if i not in slow for p in port.parts}
        settled = [p for i, o in roles.carried if i in slow for p in program.outputs[o].parts]
        fast, self.flags = split(program.nodes, needs, given - invariant if slow else (), settled)
        fast.update(self.flags)
        self.once = [node for node in program.nodes if node in invariant]
        self.each_step = [node for node in program.nodes if node not in invariant]
        self.when_settled = [node for node in program.nodes if node in fast]
        self._often = {node: (node in invariant, node in fast) for node in program.nodes}

    def _rare(self, nodes: Sequence[Node], copied: Iterable[Node]) -> dict[Node, Node]:
        """Each node that is needed only when one rare choice is made, and that choice."""
        owners: dict[Node, Node | None] = dict.fromkeys(copied)
        for node in reversed(nodes):
            for place, arg in enumerate(needs(node)):
                owner = owners.get(node) or (
                    node if node.attribute is RARELY and place == 1 else None
                )
                is_own = (
                    owners.get(arg, owner) is owner and self._often.get(arg) == self._often[node]
                )
                owners[arg] = owner if is_own else None
        return {node: owner for node, owner in owners.items() if owner}

    def needed_by(self, nodes: Iterable[Node]) -> list[Node]:
        """What must stay in memory for these nodes and the results."""
        return [arg for node in nodes for arg in needs(node)] + self.results

    def _fuses(self, node: Node) -> bool:
        """Whether a pointwise node can be computed inside the loop of its only user."""
        user, *others = set(self._users[node]) or [None]
        if node.op not in _POINTWISE or user is None or others:
            return False
        if node.attribute is RARELY or user.attribute is RARELY:
            return False
        if self._often.get(user) != self._often.get(node):
            return False
        if user.op == "reduce":
            return True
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

"""The kernel round the loops: it copies inputs in, tests the checks, and copies results out.

Its scratch memory starts as zeros. What depends on parameters alone is computed at the first call
that is given that memory, and stays there while its first byte is set. Eight bytes in, the caller
lists the true size for each that is a stand-in.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ...graph import DOUBLE, Node
from ...program import Port, Program, Roles
from ..arrays import PARAMETERS, SCRATCH, Vectors
from ..frame import Frame, Proceed, stored_type
from ..ir import TYPES, Procedure
from ..jit import vector_bytes
from .blocks import Block
from .operations import Operations
from .products import Products
from .schedule import Schedule
from .scratch import Scratch, extent


def kernel(
    program: Program, roles: Roles, vectors: Vectors, pattern: bytes, stand_ins: tuple[int, ...]
) -> tuple[list[Procedure], int]:
    """The functions, and how many bytes of scratch memory they need."""
    frame, plan = Frame(program, roles, vectors), Schedule(program, roles, pattern)
    doubles = any(node.dtype == DOUBLE and node.shape for node in plan.nodes)
    f, (memory,) = frame.f, frame.pointers(SCRATCH)
    scratch = Scratch(f, memory, min(8, vector_bytes() // (8 if doubles else 4)))
    sizes = {size: f.offset(memory, "i64", (i, 1)) for i, size in enumerate(stand_ins, 1)}
    blocks = Products(f, scratch.width, sizes)
    body = _InMemory(frame, plan, Operations(plan, blocks, scratch))

    (parameters,) = frame.pointers(PARAMETERS)
    given = {
        node: body.outside(parameters, node, *place, DOUBLE)
        for node, place in program.offsets(roles.fixed).items()
    }
    with f.unless(f.let(f"load i1, ptr {memory}")):
        for node, source in given.items():
            body.operations.fetch(node, source)
        body.operations.run(plan.once, plan.needed_by(plan.each_step))
        f.do(f"store i1 {int(PARAMETERS in vectors.shared)}, ptr {memory}")
    body.fetch(frame.carried, None)
    return frame.close(body, [], []), scratch.needed


class _InMemory:
    def __init__(self, frame: Frame, plan: Schedule, operations: Operations) -> None:
        self.frame, self.program, self.plan = frame, frame.program, plan
        self.operations, self.blocks, self.held = operations, operations.blocks, operations.held

    def outside(self, pointer: str, node: Node, start: int, stride: int, stored: str) -> Block:
        rows, columns = extent(node.shape)
        first = self.frame.f.offset(pointer, TYPES[stored], (start, 1))
        return Block(first, rows, columns, columns * stride, stride, stored)

    def _blocks_of(self, port: Port, row: int, time: str | None) -> list[Block]:
        (pointer,), stride, stored = (
            self.frame.pointers(row, time),
            len(port.parts),
            stored_type(port),
        )
        return [
            self.outside(pointer, part, i, stride, stored)._replace(packed=True)
            for i, part in enumerate(port.parts)
        ]

    def _given(self, indexes: Iterable[int], time: str | None) -> Iterable[tuple[Node, Block]]:
        for index in indexes:
            port = self.program.inputs[index]
            blocks = self._blocks_of(port, self.frame.input_row(index), time)
            yield from zip(port.parts, blocks, strict=True)

    def fetch(self, indexes: Iterable[int], time: str | None) -> None:
        for part, source in self._given(indexes, time):
            self.operations.fetch(part, source)

    def _deliver(self, index: int, parts: Sequence[Node], time: str | None) -> None:
        targets = self._blocks_of(self.program.outputs[index], self.frame.output_row(index), time)
        for target, part in zip(targets, parts, strict=True):
            self.blocks.copy(target, self.held[part])

    def _carried(self, indexes: Iterable[int]) -> list[tuple[Node, Node]]:
        """Each part of these carried inputs, and its next value."""
        ports = [
            (self.program.inputs[i], self.program.outputs[self.frame.carried[i]]) for i in indexes
        ]
        return [pair for old, new in ports for pair in zip(old.parts, new.parts, strict=True)]

    def _end(self, time: str, sound: Proceed) -> None:
        f, holds = self.frame.f, "true"
        for check in self.program.checks:
            holds = f.let(f"and i1 {holds}, {self.blocks.read(self.held[check.condition], 0, 0)}")
        sound(holds)
        for index in self.frame.recorded:
            self._deliver(index, self.program.outputs[index].parts, time)

    def step(self, time: str, state: list[str], sound: Proceed) -> list[str]:
        plan = self.plan
        self.fetch(self.frame.streamed, time)
        self.operations.run(plan.each_step, [*plan.needed_by(plan.when_settled), *plan.flags])
        self._end(time, sound)
        slow = self._carried(i for i in self.frame.carried if i in plan.slow_inputs)
        self._unchanged = [self.blocks.same(self.held[old], self.held[new]) for old, new in slow]
        self.operations.assign(self._carried(self.frame.carried))
        return state

    def require_settled(self, settled: Proceed) -> bool:
        for same in self._unchanged:
            settled(same)
        return bool(self._unchanged)

    def settled_step(self, time: str, state: list[str], alike: Proceed) -> list[str]:
        plan, slow = self.plan, self.plan.slow_inputs
        for part, source in self._given([i for i in self.frame.streamed if i in slow], time):
            alike(self.blocks.same(self.held[part], source))
        self.fetch([i for i in self.frame.streamed if i not in slow], time)
        before = [self.held[flag] for flag in plan.flags]
        self.operations.run(plan.when_settled, [*plan.results, *plan.flags])
        for flag, block in zip(plan.flags, before, strict=True):
            alike(self.blocks.same(self.held[flag], block))
        self._end(time, alike)
        self.operations.assign(self._carried(i for i in self.frame.carried if i not in slow))
        return state

    def finish(self, state: list[str]) -> None:
        for index, output in self.frame.carried.items():
            self._deliver(output, self.program.inputs[index].parts, None)

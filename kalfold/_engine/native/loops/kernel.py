"""The kernel round the loops: it copies inputs in, tests the checks, and copies results out."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ...graph import DOUBLE, Node, needs
from ...program import Port, Program
from ..frame import PARAMETERS, Frame, Roles, stored_type
from ..ir import TYPES, Function
from ..jit import vector_bytes
from .blocks import Block
from .operations import Operations
from .plan import Plan
from .scratch import extent


def _allocate(f: Function) -> int:
    """Define `%scratch`, aligned for any vector. The line returned is left for the allocation."""
    line = len(f.lines)
    f.do("")
    f.branch(f.let("icmp ne ptr %memory, null"), "allocated", "refused")
    f.start("refused")
    f.do("ret i64 %start")
    f.start("allocated")
    address = f.let("ptrtoint ptr %memory to i64")
    rounded = f.let(f"and i64 {f.let(f'add i64 {address}, 63')}, -64")
    f.do(f"%scratch = inttoptr i64 {rounded} to ptr")
    f.declarations["declare ptr @calloc(i64, i64)"] = None
    return line


def kernel(program: Program, roles: Roles) -> list[Function]:
    frame, plan, carried = Frame(program, roles), Plan(program, roles.fixed), dict(roles.carried)
    doubles = any(node.dtype == DOUBLE and node.shape for node in plan.nodes)
    f = frame.f
    in_place = program.tables - {part for i in carried for part in program.inputs[i].parts}
    operations = Operations(f, plan, min(8, vector_bytes() // (8 if doubles else 4)), in_place)
    moving = [node for node in program.nodes if node not in plan.steady]

    def outside(pointer: str, node: Node, start: int, stride: int, stored: str) -> Block:
        (rows, columns), first = extent(node.shape), f.offset(pointer, TYPES[stored], (start, 1))
        return Block(first, rows, columns, columns * stride, stride, stored)

    def blocks_of(port: Port, row: int, time: str | None) -> list[Block]:
        (pointer,), stride, stored = frame.pointers(row, time), len(port.parts), stored_type(port)
        return [outside(pointer, part, i, stride, stored) for i, part in enumerate(port.parts)]

    def fetch(indexes: Iterable[int], time: str | None) -> None:
        for index in indexes:
            port = program.inputs[index]
            sources = blocks_of(port, frame.input_row(index), time)
            for part, source in zip(port.parts, sources, strict=True):
                operations.fetch(part, source)

    def deliver(index: int, parts: Sequence[Node], time: str | None) -> None:
        targets = blocks_of(program.outputs[index], frame.output_row(index), time)
        for target, part in zip(targets, parts, strict=True):
            operations.blocks.copy(target, operations.held[part])

    def step(time: str, unsound: str) -> None:
        fetch(sorted(set(range(len(program.inputs))) - {*carried, *roles.fixed}), time)
        operations.run(moving, plan.results)
        sound = "true"
        for check in program.checks:
            holds = operations.blocks.read(operations.held[check.condition], 0, 0)
            sound = f.let(f"and i1 {sound}, {holds}")
        f.branch(sound, "sound", unsound)
        f.start("sound")
        for index, port in enumerate(program.outputs):
            if index not in carried.values():
                deliver(index, port.parts, time)
        operations.assign(
            [part for index in carried for part in program.inputs[index].parts],
            [part for index in carried.values() for part in program.outputs[index].parts],
        )

    def finish(_: list[str]) -> None:
        for index, output in carried.items():
            deliver(output, program.inputs[index].parts, None)
        f.call("void", "free", ("ptr", "%memory"))

    allocation, (parameters,) = _allocate(f), frame.pointers(PARAMETERS)
    for node, (start, stride) in program.offsets(roles.fixed).items():
        operations.fetch(node, outside(parameters, node, start, stride, DOUBLE))
    still_needed = [arg for node in moving for arg in needs(node)] + plan.results
    operations.run([node for node in program.nodes if node in plan.steady], still_needed)
    fetch(carried, None)
    functions = frame.steps([], step, finish)
    size = operations.scratch.size + operations.scratch.slack + 64
    f.lines[allocation] = f"%memory = call ptr @calloc(i64 {size}, i64 1)"
    return functions

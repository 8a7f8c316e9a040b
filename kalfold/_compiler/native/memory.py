"""The kernel of a program too large to unroll: each operation is a loop over scratch memory."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..graph import BOOL, DOUBLE, ELEMENTWISE, Node, UntraceableError, needs
from ..program import Port, Program
from .blocks import Block, Blocks
from .frame import PARAMETERS, Frame, Roles, stored_type
from .ir import TYPES, Function
from .jit import vector_bytes

_POINTWISE = {*ELEMENTWISE, "where", "cast", "copy"}
# Beyond this, compiling takes longer than a user should wait.
_MOST_OPERATIONS = 2500


def kernel(program: Program, roles: Roles) -> list[Function]:
    return _Lowering(program, roles).functions()


def _extent(shape: Sequence[int]) -> tuple[int, int]:
    return math.prod(shape[:-1]), shape[-1] if shape else 1


class _Scratch:
    """Hands out padded blocks, and takes one back when nothing refers to it any more."""

    def __init__(self, f: Function, width: int) -> None:
        self.f, self.width, self.size, self.slack = f, width, 0, 0
        self._spare: defaultdict[tuple[int, str], list[int]] = defaultdict(list)
        self._claims: dict[str, list[Any]] = {}

    def take(self, shape: Sequence[int], dtype: str) -> Block:
        (rows, columns), item = _extent(shape), 1 if dtype == BOOL else np.dtype(dtype).itemsize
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


class _Lowering:
    def __init__(self, program: Program, roles: Roles) -> None:
        self.program, self.roles, self.frame = program, roles, Frame(program, roles)
        self.f = self.frame.f
        every = [
            m for n in program.nodes for m in (*(n.attribute.body if n.op == "sweep" else ()), n)
        ]
        if len(every) > _MOST_OPERATIONS:
            raise UntraceableError(f"it takes more than {_MOST_OPERATIONS} array operations")
        single = not any(node.dtype == DOUBLE and node.shape for node in every)
        width = min(8, vector_bytes() // (4 if single else 8))
        self.blocks, self.scratch = Blocks(self.f, width), _Scratch(self.f, width)
        self.held: dict[Node, Any] = {}

        self.results = [part for port in program.outputs for part in port.parts]
        self.results += [check.condition for check in program.checks]
        self.users: defaultdict[Node, list[Node | None]] = defaultdict(list)
        for node in every:
            for arg in node.args:
                self.users[arg].append(node)
            if node.op == "sweep":
                for member in node.attribute.updated + node.attribute.emitted:
                    self.users[member].append(None)
        for node in self.results:
            self.users[node].append(None)
        self.steady = set(program.offsets(roles.fixed))
        for node in program.nodes:
            if all(arg in self.steady for arg in needs(node)):
                self.steady.add(node)
        self.fused = {node for node in every if self._fuses(node)}

    def _fuses(self, node: Node) -> bool:
        """Whether a pointwise node can be computed inside the loop of its only user."""
        user, *others = set(self.users[node]) or [None]
        if node.op not in _POINTWISE or user is None or others:
            return False
        if user.in_sweep != node.in_sweep or (user in self.steady) != (node in self.steady):
            return False
        if user.op == "reduce":
            return len(node.shape) == 2
        return user.op in _POINTWISE and user.shape == node.shape and node.number % 64 > 0

    def _upper_only(self, node: Node) -> bool:
        """Whether nothing reads the node below its diagonal."""
        return all(
            user is not None
            and (user.op == "mirror" or (user.op in ("add", "subtract") and self._upper_only(user)))
            for user in self.users[node]
        )

    def functions(self) -> list[Function]:
        f, frame, program = self.f, self.frame, self.program
        carried, allocation = dict(self.roles.carried), len(f.lines)
        f.do("")  # its size is known only at the end
        f.branch(f.let("icmp ne ptr %memory, null"), "allocated", "refused")
        f.start("refused")
        f.do("ret i64 %start")
        f.start("allocated")
        address = f.let("ptrtoint ptr %memory to i64")
        rounded = f.let(f"and i64 {f.let(f'add i64 {address}, 63')}, -64")
        f.do(f"%scratch = inttoptr i64 {rounded} to ptr")

        (parameters,) = frame.pointers(PARAMETERS)
        for node, (start, stride) in program.offsets(self.roles.fixed).items():
            self._fetch(node, self._outside(parameters, node, start, stride, DOUBLE))
        steady = [node for node in program.nodes if node in self.steady]
        later = [arg for node in program.nodes if node not in self.steady for arg in needs(node)]
        self._run(steady, later + self.results)
        for index in carried:
            self._fetch_port(index, None)

        def step(time: str, unsound: str) -> None:
            for index in range(len(program.inputs)):
                if index not in carried and index not in self.roles.fixed:
                    self._fetch_port(index, time)
            self._run([node for node in program.nodes if node not in self.steady], self.results)
            sound = "true"
            for check in program.checks:
                sound = f.let(
                    f"and i1 {sound}, {self.blocks.read(self.held[check.condition], 0, 0)}"
                )
            f.branch(sound, "sound", unsound)
            f.start("sound")
            for index, port in enumerate(program.outputs):
                if index not in carried.values():
                    self._deliver(index, port.parts, time)
            self._assign(
                [part for index in carried for part in program.inputs[index].parts],
                [part for index in carried.values() for part in program.outputs[index].parts],
            )

        def finish(_: list[str]) -> None:
            for index, output in carried.items():
                self._deliver(output, program.inputs[index].parts, None)
            f.call("void", "free", ("ptr", "%memory"))

        functions = frame.steps([], step, finish)
        f.declarations["declare ptr @calloc(i64, i64)"] = None
        size = self.scratch.size + self.scratch.slack + 64
        f.lines[allocation] = f"%memory = call ptr @calloc(i64 {size}, i64 1)"
        return functions

    def _outside(self, pointer: str, node: Node, start: int, stride: int, stored: str) -> Block:
        rows, columns = _extent(node.shape)
        first = self.f.offset(pointer, TYPES[stored], (start, 1))
        return Block(first, rows, columns, columns * stride, stride, stored)

    def _port_blocks(self, port: Port, row: int, time: str | None) -> list[Block]:
        (pointer,), stride = self.frame.pointers(row, time), len(port.parts)
        return [
            self._outside(pointer, p, i, stride, stored_type(port))
            for i, p in enumerate(port.parts)
        ]

    def _fetch(self, node: Node, source: Block) -> None:
        self.held[node] = self.scratch.take(node.shape, node.dtype)
        self.blocks.copy(self.held[node], source)

    def _fetch_port(self, index: int, time: str | None) -> None:
        port = self.program.inputs[index]
        for part, source in zip(
            port.parts, self._port_blocks(port, self.frame.input_row(index), time), strict=True
        ):
            self._fetch(part, source)

    def _deliver(self, index: int, parts: Sequence[Node], time: str | None) -> None:
        targets = self._port_blocks(self.program.outputs[index], self.frame.output_row(index), time)
        for target, part in zip(targets, parts, strict=True):
            self.blocks.copy(target, self.held[part])

    def _reads(self, node: Node) -> Iterable[Node]:
        for arg in needs(node):
            yield from self._reads(arg) if arg in self.fused else (arg,)

    def _run(self, nodes: Sequence[Node], kept: Sequence[Node]) -> None:
        """Compute the nodes, and free each that is not `kept` after its last use among them."""
        nodes = [node for node in nodes if node not in self.fused]
        last_use = {arg: node for node in nodes for arg in self._reads(node)}
        freed = set(nodes).difference(kept)
        for node in nodes:
            self.held[node] = self._lower(node)
            for arg in dict.fromkeys(self._reads(node)):
                if arg in freed and last_use[arg] is node:
                    for block in self.held[arg] if arg.op == "sweep" else [self.held[arg]]:
                        self.scratch.release(block)

    def _entry(self, node: Node) -> Callable[[Any, Any, int], str]:
        def entry(i: Any, j: Any, lanes: int) -> str:
            known: dict[Node, str] = {}

            def value(part: Node) -> str:
                if part not in known:
                    if part in self.fused or (part is node and node not in self.held):
                        args = [value(arg) for arg in part.args]
                        known[part] = self.f.apply(
                            part.op, args, part.args[-1].dtype, part.dtype, lanes
                        )
                    else:
                        block = (
                            self.held[part]
                            if part.shape
                            else self.held[part]._replace(down=0, across=0)
                        )
                        known[part] = self.blocks.read(block, i, j, lanes)
                return known[part]

            return value(node)

        return entry

    def _lower(self, node: Node) -> Any:
        op, blocks = node.op, self.blocks
        if op == "sweep":
            return self._sweep(node)
        if op == "result":
            block = self.held[node.args[0]][node.attribute]
            return self.scratch.share(block, block)
        if op == "row":
            whole, k = (self.held[arg] for arg in node.args)
            rows, columns = _extent(node.shape)
            pointer = blocks.address(
                whole._replace(down=whole.down * rows), *((k, 0) if node.shape else (0, k))
            )
            return self._view(
                node, whole._replace(pointer=pointer, rows=rows, columns=columns), whole
            )
        if op == "gather":
            return self._gather(node)
        target = self.scratch.take(node.shape, node.dtype)
        if op == "matmul":
            a, b = (self.held[arg] for arg in node.args)
            blocks.multiply(target, a, b, self._upper_only(node))
        elif op == "mirror":
            source = self.held[node.args[0]]
            blocks.mirror(target, source) if node.size > 1 else blocks.copy(target, source)
        elif op == "reduce":
            source, entry = node.args[0], self._entry(node.args[0])
            along = entry if node.shape else lambda i, _, lanes: entry(0, i, lanes)
            blocks.reduce(target, node.attribute, source.shape[0], along)
        else:
            blocks.fill(target, self._entry(node))
        return target

    def _view(self, node: Node, view: Block, owner: Block) -> Block:
        """The view itself, or a copy if a user of the node needs whole vectors of it."""
        strided_will_do = all(
            user is None
            or user.op in ("row", "sweep")
            or (user.op == "reduce" and not user.shape)
            or (user.op == "matmul" and user.args[1] is not node)
            for user in self.users[node]
        )
        if view.vectorizes or strided_will_do:
            return self.scratch.share(view, owner)
        target = self.scratch.take(node.shape, node.dtype)
        self._copy(target, view)
        return target

    def _copy(self, target: Block, source: Block) -> None:
        if source.vectorizes:
            self.blocks.fill(target, lambda i, j, lanes: self.blocks.read(source, i, j, lanes))
        elif source.down == 1 and source.rows > 1 and source.across > 0:
            self.blocks.transpose(target, source._replace(down=source.across, across=1))
        else:
            self.blocks.copy(target, source)

    def _gather(self, node: Node) -> Block:
        sources, (rows, columns) = [self.held[arg] for arg in node.args], _extent(node.shape)
        index = node.attribute.ravel()
        places = np.concatenate([source.places() for source in sources])[index]
        if len(sources) == 1:
            first, source = int(places[0]), sources[0]
            down = int(places[columns]) - first if rows > 1 else 0
            view = Block(
                "", rows, columns, down, int(places[1]) - first if columns > 1 else 1, node.dtype
            )
            if (view.places() + first == places).all() and view.down >= 0:
                pointer = self.f.offset(source.pointer, source.element, (first, 1))
                return self._view(node, view._replace(pointer=pointer), source)
        target = self.scratch.take(node.shape, node.dtype)
        owner = np.repeat(np.arange(len(sources)), [arg.size for arg in node.args])[index]
        shares, to = np.bincount(owner), target.places()
        for i in np.argsort(-shares, kind="stable"):
            if shares[i] == shares.max() > 4 and node.args[i].size == 1 and i == shares.argmax():
                self._copy(
                    target, sources[i]._replace(down=0, across=0)
                )  # such as a field of zeros
            else:
                self.blocks.scatter(target, sources[i], to[owner == i], places[owner == i])
        return target

    def _assign(self, targets: Sequence[Node], sources: Sequence[Node]) -> None:
        """Give all targets their next values at once, though one may be a view of another."""
        pairs = []
        for target, source in zip(targets, sources, strict=True):
            block = self.held[source]
            if block != self.held[target]:
                if any(self.scratch.overlap(block, self.held[other]) for other in targets):
                    block = self.scratch.take(source.shape, source.dtype)
                    self._copy(block, self.held[source])
                pairs.append((self.held[target], block))
        for pair in pairs:
            self._copy(*pair)

    def _sweep(self, node: Node) -> list[Block]:
        f, loop = self.f, node.attribute
        for inside, first in zip(loop.carried, node.args, strict=True):
            self.held[inside] = self.scratch.take(inside.shape, inside.dtype)
            self._copy(self.held[inside], self.held[first])
        stacks = [self.scratch.take((loop.count, *each.shape), each.dtype) for each in loop.emitted]
        body = [member for member in loop.body if member.op not in ("carried", "counter")]
        in_place = self._in_place(node, body)
        with f.loop(loop.count) as turn:
            k = f.let(f"sub i64 {loop.count - 1}, {turn}") if loop.reverse else turn
            self.held.update({member: k for member in loop.body if member.op == "counter"})
            late = list(in_place.values())
            kept = [
                *loop.updated,
                *loop.emitted,
                *[arg for each in late for arg in self._reads(each)],
            ]
            self._run([member for member in body if member not in late], kept)
            for stack, each in zip(stacks, loop.emitted, strict=True):
                source = self.held[each]
                pointer = self.blocks.address(stack, *((k, 0) if each.shape else (0, k)))
                self._copy(stack._replace(pointer=pointer, rows=1, columns=source.columns), source)
            for old, new in in_place.items():
                self._overwrite(old, new)
            self._assign(loop.carried, loop.updated)
        return [self.held[inside] for inside in loop.carried] + stacks

    def _in_place(self, sweep: Node, body: list[Node]) -> dict[Node, Node]:
        """The first carried value and its successor, if that can be written straight over it."""
        old, new = sweep.attribute.carried[0], sweep.attribute.updated[0]
        alone = self.users[new] == [None] and new.op in _POINTWISE and new in body
        return {old: new} if alone and len(sweep.attribute.carried) == 1 else {}

    def _overwrite(self, old: Node, new: Node) -> None:
        for arg in dict.fromkeys(self._reads(new)):
            view = self.held[arg]
            if arg is not old and self.scratch.overlap(view, self.held[old]):
                # Save the one row or column that a broadcast view shows, before it changes.
                rows, columns = view.rows if view.down else 1, view.columns if view.across else 1
                saved = self.scratch.take((rows, columns), view.dtype)
                self._copy(saved, view._replace(rows=rows, columns=columns))
                strides = saved.down * bool(view.down), int(bool(view.across))
                self.held[arg] = self.scratch.share(
                    view._replace(pointer=saved.pointer, down=strides[0], across=strides[1]), saved
                )
        self.blocks.fill(self.held[old], self._entry(new))
        self.held[new] = self.held[old]

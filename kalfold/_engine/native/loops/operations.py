"""Write each operation of a graph as loops, or as a mere view where it only moves entries."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import groupby

import numpy as np

from ...graph import ELIMINATE, ORTHOGONALIZE, SUBSTITUTE, Node
from ..ir import Index
from .blocks import Block, Entry
from .products import Products
from .schedule import Schedule
from .scratch import Scratch, extent


class Operations:
    """`held` has each computed node's block."""

    def __init__(self, plan: Schedule, blocks: Products, scratch: Scratch) -> None:
        self.f, self.plan, self.blocks, self.scratch = blocks.f, plan, blocks, scratch
        self.held: dict[Node, Block] = {}
        self._swept: dict[Node, list[Block]] = {}
        self._turn: Index = 0  # of the sweep that is being written

    def fetch(self, node: Node, source: Block) -> None:
        """Copy a node's value in from the caller's memory, unless it is a table."""
        if node in self.plan.tables:
            self.held[node] = source
        else:
            self.held[node] = self.scratch.take(node.shape, node.dtype)
            self.blocks.copy(self.held[node], source)

    def run(self, nodes: Sequence[Node], kept: Sequence[Node]) -> None:
        """Compute the nodes, and free each that is not `kept` after its last use among them."""
        rare, places = self.plan.rare, {node: place for place, node in enumerate(nodes)}
        nodes = [node for node in nodes if node not in self.plan.fused]
        nodes.sort(key=lambda node: places[rare.get(node, node)])  # each just before its choice
        last_use = {arg: node for node in nodes for arg in self.plan.reads(node)}
        freed = set(nodes).difference(kept)
        for choice, group in groupby(nodes, rare.get):
            with self._if_made(choice) if choice else nullcontext():
                for node in group:
                    self._compute(node, lambda arg, by: arg in freed and last_use[arg] is by)

    def _compute(self, node: Node, is_done_with: Callable[[Node, Node], bool]) -> None:
        if node.op == "sweep":
            self._swept[node] = self._sweep(node)
        else:
            self.held[node] = self._lower(node)
        for arg in dict.fromkeys(self.plan.reads(node)):
            if is_done_with(arg, node):
                for block in self._swept.get(arg) or [self.held[arg]]:
                    self.scratch.release(block)

    def _if_made(self, choice: Node) -> AbstractContextManager[None]:
        flag = self.blocks.read(self.held[choice.args[0]], 0, 0)
        return self.f.unless(self.f.let(f"xor i1 {flag}, true"))

    def _entry(self, node: Node, anew: bool = True) -> Entry:
        """How to compute a pointwise node at one place, with all that is fused into it."""

        def entry(i: Index, j: Index, lanes: int) -> str:
            known: dict[Node, str] = {}

            def value(part: Node) -> str:
                if part in known:
                    return known[part]
                if part not in self.plan.fused and (part is not node or not anew):
                    block = self.held[part]
                    spread = block if part.shape else block._replace(down=0, across=0)
                    return self.blocks.read(spread, i, j, lanes)
                args, given = [value(arg) for arg in part.args], part.args[-1].dtype
                known[part] = self.f.apply(part.op, args, given, part.dtype, lanes)
                return known[part]

            return value(node)

        return entry

    def _lower(self, node: Node) -> Block:
        op, blocks = node.op, self.blocks
        if op == "result":
            block = self._swept[node.args[0]][node.attribute]
            return self.scratch.share(block, block)
        if op == "row":
            whole = self.held[node.args[0]]
            return self._view(node, self._row(whole, node), whole)
        if op == "gather":
            return self._gather(node)
        target = self.scratch.take(node.shape, node.dtype)
        if node in self.plan.sparse and not blocks.is_tiny(target):
            self._multiply_sparse(target, node)
        elif op == "matmul":
            a, b = (self.held[arg] for arg in node.args)
            blocks.multiply(target, a, b, self.plan.upper_only(node))
        elif op == "take":
            blocks.take(target, *[self.held[arg] for arg in node.args])
        elif op == "mirror":
            source = self.held[node.args[0]]
            blocks.mirror(target, source) if node.size > 1 else blocks.copy(target, source)
        elif op == "reduce":
            self._reduce(target, node)
        else:
            blocks.fill(target, self._entry(node))
        return target

    def _row(self, stack: Block, like: Node) -> Block:
        """This turn's part of a stack of such arrays."""
        rows, columns = extent(like.shape)
        place = (self._turn, 0) if like.shape else (0, self._turn)
        pointer = self.blocks.address(stack._replace(down=stack.down * rows), *place)
        return stack._replace(pointer=pointer, rows=rows, columns=columns)

    def _reduce(self, target: Block, node: Node) -> None:
        op, count, entry = node.attribute, node.args[0].shape[0], self._entry(node.args[0], False)
        if node.shape:
            self.blocks.reduce(target, op, count, entry)
        elif count > 1 and all(self.held[arg].vectorizes for arg in self.plan.reads(node)):
            self.blocks.reduce_row(target, op, count, entry)
        else:
            self.blocks.reduce(target, op, count, lambda i, _, lanes: entry(0, i, lanes))

    def _multiply_sparse(self, target: Block, node: Node) -> None:
        (side, used), (a, b) = self.plan.sparse[node], (self.held[arg] for arg in node.args)
        if side == 0:
            self.blocks.multiply_sparse(target, a, b, used)
        elif a.rows == 1:
            self.blocks.multiply_sparse(target.turned(), b.turned(), a.turned(), used.T)
        else:  # as the transpose of a product whose left is sparse
            right, product = (self.scratch.take((m.columns, m.rows), m.dtype) for m in (a, target))
            self._copy(right, a.turned())
            self.blocks.multiply_sparse(product, b.turned(), right, used.T)
            self._copy(target, product.turned())
            self.scratch.release(right)
            self.scratch.release(product)

    def _view(self, node: Node, view: Block, owner: Block) -> Block:
        """The view itself, or a copy if a user of the node needs whole vectors of it."""
        if view.vectorizes or self.plan.may_be_strided(node):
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
        sources, (rows, columns) = [self.held[arg] for arg in node.args], extent(node.shape)
        index = node.attribute.ravel()
        places = np.concatenate([source.places() for source in sources])[index]
        if len(sources) == 1:
            first, source = int(places[0]), sources[0]
            down = int(places[columns]) - first if rows > 1 else 0
            view = Block(
                "", rows, columns, down, int(places[1]) - first if columns > 1 else 1, node.dtype
            )
            if (view.places() + first == places).all() and view.down >= 0:
                pointer = self.scratch.further(source, first)
                return self._view(node, view._replace(pointer=pointer), source)
        target = self.scratch.take(node.shape, node.dtype)
        owner = np.repeat(np.arange(len(sources)), [arg.size for arg in node.args])[index]
        shares, to = np.bincount(owner), target.places()
        for i in np.argsort(-shares, kind="stable"):
            if shares[i] == shares.max() > 4 and node.args[i].size == 1 and i == shares.argmax():
                # Mostly one number, such as a field of zeros: the rest is written over it.
                self._copy(target, sources[i]._replace(down=0, across=0))
            else:
                self.blocks.scatter(target, sources[i], to[owner == i], places[owner == i])
        return target

    def assign(self, changes: Sequence[tuple[Node, Node]]) -> None:
        """Give all targets their next values at once, though one may be a view of another."""
        pairs = []
        for target, source in changes:
            block = self.held[source]
            if block != self.held[target]:
                if any(self.scratch.overlap(block, self.held[other]) for other, _ in changes):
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
        if loop.name == SUBSTITUTE and len(node.args) == 1 and len(node.args[0].shape) == 2:
            solution = self.held[loop.carried[0]]
            self.blocks.substitute(solution, self.held[loop.tables[0]], loop.reverse)
            return [solution]
        stacks = [self.scratch.take((loop.count, *each.shape), each.dtype) for each in loop.emitted]
        body = [member for member in loop.body if member.op not in ("carried", "counter")]
        in_place = self.plan.in_place(node)
        with f.loop(count := self.blocks.count(loop.count)) as turn:
            k = f.let(f"sub i64 {f.let(f'sub i64 {count}, 1')}, {turn}") if loop.reverse else turn
            self._turn = k
            late = list(in_place.values())
            kept = [
                *loop.updated,
                *loop.emitted,
                *[arg for each in late for arg in self.plan.reads(each)],
            ]
            self.run([member for member in body if member not in late], kept)
            for stack, each in zip(stacks, loop.emitted, strict=True):
                self._copy(self._row(stack, each), self.held[each])
            for old, new in in_place.items():
                self._overwrite(old, new, loop.name)
            self.assign(list(zip(loop.carried, loop.updated, strict=True)))
        return [self.held[inside] for inside in loop.carried] + stacks

    def _overwrite(self, old: Node, new: Node, sweep: str) -> None:
        for arg in dict.fromkeys(self.plan.reads(new)):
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
        if sweep in (ELIMINATE, ORTHOGONALIZE):
            self.f.do(f"store i64 {self._turn}, ptr {self.scratch.counter}")
            self.blocks.fill_onward(
                self.held[old], self._entry(new), self.scratch.counter, sweep == ELIMINATE
            )
        else:
            self.blocks.fill(self.held[old], self._entry(new))
        self.held[new] = self.held[old]

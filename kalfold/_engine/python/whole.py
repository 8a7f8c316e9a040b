"""Lower a program to calls on whole numpy arrays.

An array is held without its axes of length 1, and one that repeats along an axis is left to
broadcasting. No size stands in the code: each is a parameter, so the code can serve other sizes.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.tree import storage
from ..graph import BOOL, DOUBLE, ELIMINATE, ORTHOGONALIZE, RARELY, SUBSTITUTE, Node, Shape, Sweep
from ..program import Port, Program
from ..straight.terms import Lowered, Term, Terms
from . import moves
from .dialects import Arrays
from .moves import squeezed
from .routines import Text, text
from .source import source

_MOST_PIECES = 8


def lower(program: Program, fixed: Sequence[int]) -> tuple[Lowered, tuple[object, ...]]:
    """The terms, and the parameters that follow those of the constants and the fixed inputs."""
    whole = _Whole(len(program.constants) + len(fixed))
    for place, node in enumerate(program.constants):
        whole.values[node] = whole.squeezing(
            whole.given("parameter", place, node.shape, node.dtype)
        )
    inputs = {}
    for index, port in enumerate(program.inputs):
        if index in fixed:
            place = len(program.constants) + fixed.index(index)
            given = whole.given("parameter", place, port.leaf.shape, DOUBLE)
        else:
            given = whole.given("input", (index, 0), port.leaf.shape, DOUBLE)
            inputs[index] = [given]
        whole.read(port, whole.squeezing(given))
    whole.lower(program.nodes)
    outputs = [[whole.written(port)] for port in program.outputs]
    checks = [(whole.values[check.condition], check.message) for check in program.checks]
    return Lowered(inputs, outputs, checks), tuple(whole.data)


def _turn(loop: Sweep) -> Text:
    """One turn of a sweep, as a function of the counter, the carried and the outside values."""
    whole = _Whole(0)
    given = [node for node in loop.body if node.op == "counter"][:1] + loop.carried + loop.outside
    inputs: dict[int, list[Term]] = {0: []}
    for index, node in enumerate(given, 1 - (given[0].op == "counter")):
        whole.values[node] = whole.given("input", (index, 0), squeezed(node.shape), node.dtype)
        inputs[index] = [whole.values[node]]
    whole.lower(loop.body)
    outputs = [[whole.full(node)] for node in loop.updated + loop.emitted]
    return text(source(Lowered(inputs, outputs, []), Arrays), tuple(whole.data))


class _Whole(Terms):
    def __init__(self, first: int) -> None:
        super().__init__()
        self.trusted, self._first = False, first
        self.values: dict[Node, Term] = {}
        self.data: list[object] = []
        self._sizes: dict[int | Shape, Term] = {}
        self._swept: dict[Node, list[Term]] = {}

    def given(self, op: str, value: int | tuple[int, int], shape: Shape, dtype: str) -> Term:
        term = self.leaf(op, value, dtype)
        term.shape = shape
        return term

    def datum(self, value: object) -> Term:
        self.data.append(value)
        return self.leaf("parameter", self._first + len(self.data) - 1, DOUBLE)

    def size(self, value: int | Shape) -> Term:
        if value not in self._sizes:
            self._sizes[value] = self.datum(value)
        return self._sizes[value]

    def call(self, template: str, shape: Shape, *args: Term, dtype: str = "") -> Term:
        term = self.term("numpy", args, dtype or args[0].dtype, template)
        term.shape = shape
        return term

    def term(self, op: str, args: tuple[Term, ...], dtype: str, value: Hashable = None) -> Term:
        term = super().term(op, args, dtype, value)
        if op != "numpy" and (shapes := {arg.shape for arg in args if arg.shape}):
            term.shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else shapes.pop()
        return term

    def made(self, function: str, size: int | Shape, dtype: str) -> Term:
        return self.call(f"np.{function}({{0}}, dtype={dtype!r})", (), self.size(size), dtype=dtype)

    def full(self, node: Node) -> Term:
        return self.spread(self.values[node], squeezed(node.shape))

    def spread(self, term: Term, shape: Shape) -> Term:
        if term.shape == shape:
            return term
        return self.call("spread({0}, {1})", shape, term, self.size(shape))

    def turned(self, term: Term) -> Term:
        if term.value == "{0}.T":
            return term.args[0]
        return self.call("{0}.T", term.shape[::-1], term)

    def squeezing(self, term: Term) -> Term:
        if 1 not in term.shape:
            return term
        index = ", ".join(":" if size > 1 else "0" for size in term.shape)
        return self.call(f"{{0}}[{index}]", squeezed(term.shape), term)

    def widened(self, term: Term, added: Iterable[bool]) -> Term:
        """The term with an axis of length 1 at each place that is marked."""
        sizes = iter(term.shape)
        shape = tuple(1 if new else next(sizes) for new in added)
        index = ", ".join(":" if size > 1 else "None" for size in shape)
        return term if shape == term.shape else self.call(f"{{0}}[{index}]", shape, term)

    def read(self, port: Port, given: Term) -> None:
        for part, name in zip(port.parts, ("real", "imag"), strict=False):
            template = f"{{0}}.{name}" if len(port.parts) == 2 else "{0}"
            if storage(port.leaf).char.lower() != part.dtype:
                template += f".astype({part.dtype!r})"
            if template == "{0}":
                given.dtype = part.dtype
            self.values[part] = (
                given
                if template == "{0}"
                else self.call(template, given.shape, given, dtype=part.dtype)
            )

    def written(self, port: Port) -> Term:
        term, *imaginary = map(self.full, port.parts)
        if imaginary:
            term = self.call("joined({0}, {1})", term.shape, term, *imaginary)
        elif term.dtype == BOOL:
            term = self.make("cast", term, dtype=DOUBLE)
        return self.widened(term, [size == 1 for size in port.leaf.shape])

    def lower(self, nodes: Sequence[Node]) -> None:
        keeping = {node.args[0] for node in nodes if node.op == "result" and node.attribute == 0}
        for node in nodes:
            if node.op == "sweep":
                self._swept[node] = self._sweep(node.attribute, node.args, node in keeping)
            elif node.op not in ("carried", "counter"):
                self.values[node] = self._lowered(node)

    def _lowered(self, node: Node) -> Term:
        op, shape, first = node.op, squeezed(node.shape), node.args[0]
        if op == "result":
            return self._swept[first][int(node.attribute)]
        if op == "copy" or (op in ("row", "reduce", "mirror") and first.shape[0] == 1):
            return self.values[first]
        if op == "gather":
            return self._gather(node.args, node.attribute.reshape(shape))
        if op == "matmul":
            return self._matmul(*node.args)
        if op == "reduce":
            return self._reduce(node.attribute, first, shape)
        if op == "row":
            return self.call("{0}[{1}]", shape, self.full(first), self.values[node.args[1]])
        if op == "take":
            return self.call("{0}.take(np.intp({1}))", shape, *map(self.full, node.args))
        if op == "mirror":
            places = self.call("mirrored({0})", shape, self.size(shape[0]))
            return self.call("{0}.take({1})", shape, self.full(first), places)
        args = [self.values[arg] for arg in node.args]
        if op == "where" and not args[0].shape:  # Python's `if` does not broadcast
            args[1:] = [self.spread(arg, shape) for arg in args[1:]]
        if node.attribute is RARELY:
            return self.rarely(*args)
        return self.make(op, *args, dtype=node.dtype)

    def _matmul(self, a: Node, b: Node) -> Term:
        left, right, shape = self.full(a), self.full(b), squeezed((a.shape[0], b.shape[1]))
        if b.shape[0] == 1:
            if len(shape) < 2:
                return self.make("multiply", left, right)
            left, right = self.widened(left, (False, True)), self.widened(right, (True, False))
        return self.call("{0}.dot({1})", shape, left, right)

    def _reduce(self, op: str, node: Node, shape: Shape) -> Term:
        if not shape and op in ("logical_and", "logical_or"):
            while node.op == "reduce" and node.attribute == op:
                node = node.args[0]
            if op == "logical_and":
                return self._every(self.values[node])
            return self.make(
                "logical_not", self._every(self.make("logical_not", self.values[node]))
            )
        if op == "add":  # a product starts three times sooner than a sum
            ones = self.made("ones", node.shape[0], node.dtype)
            return self.call("{1}.dot({0})", shape, self.full(node), ones)
        return self.call(f"np.{op}.reduce({{0}})", shape, self.full(node))

    def _every(self, term: Term) -> Term:
        """Whether all entries are true, in a form that asks the first of two alternatives first."""
        if not term.shape:
            return term
        if term.op == "logical_not":
            return self.call("1 not in {0}.tobytes()", (), term.args[0])
        exact = self.call("0 not in {0}.tobytes()", (), term)
        if term.op == "logical_and" or (
            term.op == "logical_or" and () in (a.shape for a in term.args)
        ):
            return self.make(term.op, *map(self._every, term.args))
        return (
            self.make(term.op, self._every(term.args[0]), exact)
            if term.op == "logical_or"
            else exact
        )

    def _gather(self, sources: Sequence[Node], places: Array) -> Term:
        if len(sources) == 1:
            return self._moved(sources[0], places)
        if len(sources) <= _MOST_PIECES and (term := self._assembled(sources, places)) is not None:
            return term
        template = f"np.concatenate(({_arguments(1, len(sources))}), None).take({{0}})"
        args = self.datum(places), *map(self.full, sources)
        return self.call(template, places.shape, *args, dtype=sources[0].dtype)

    def _moved(self, node: Node, places: Array) -> Term:
        shape, held = places.shape, squeezed(node.shape)
        if not held:
            return self.values[node]
        if (spacing := moves.strides(places)) is not None:
            if spacing == (0, [held[-1] + 1]) and held == shape * 2:
                return self.call("{0}.diagonal()", shape, self.full(node))
            if (view := moves.view(*spacing, shape, held)) is not None:
                return self._viewed(self.full(node), view)
        if places.size == node.size and (places.ravel() == np.arange(node.size)).all():
            return self.call("{0}.reshape({1})", shape, self.full(node), self.size(shape))
        return self.call("{0}.take({1})", shape, self.full(node), self.datum(places))

    def _viewed(self, term: Term, view: moves.View) -> Term:
        if view.key != tuple(slice(0, size, 1) for size in term.shape):
            spans = zip(view.key, term.shape, strict=True)
            shape = tuple(len(range(size)[i]) for i, size in spans if isinstance(i, slice))
            term = self.call("{0}[{1}]", shape, term, self.datum(view.key))
        if view.order == (1, 0):
            term = self.turned(term)
        elif view.order != tuple(sorted(view.order)):
            shape = tuple(term.shape[axis] for axis in view.order)
            term = self.call(f"{{0}}.transpose({view.order})", shape, term)
        return (
            self.widened(term, view.repeated[view.repeated.index(False) :]) if view.order else term
        )

    def _assembled(self, sources: Sequence[Node], places: Array) -> Term | None:
        """The gather as blocks or a diagonal, over one number that fills the rest."""
        starts = np.cumsum([0] + [node.size for node in sources])
        owners = np.searchsorted(starts, places, "right") - 1
        filler = next((i for i, node in enumerate(sources) if node.size == 1), None)
        filling = (
            self.made("zeros", (), sources[0].dtype)
            if filler is None
            else self.values[sources[filler]]
        )
        shape, pieces = places.shape, []
        for i, node in enumerate(sources):
            if i != filler:
                found = np.nonzero(owners == i)
                box = tuple(slice(int(axis.min()), int(axis.max()) + 1, 1) for axis in found)
                if (owners[box] == i).all():
                    key = tuple(s if s.stop > s.start + 1 else s.start for s in box)
                    pieces += [self.datum(key), self._moved(node, places[key] - starts[i])]
                elif (
                    len(sources) == 2
                    and shape == found[0].shape * 2
                    and (found[0] == found[1]).all()
                ):
                    args = self.size(shape), filling, self._moved(node, places[found] - starts[i])
                    return (
                        self.call("diagonal({0}, {1}, {2})", shape, *args, dtype=node.dtype)
                        if filler is not None
                        else None
                    )
                else:
                    return None
        template = f"assembled({_arguments(0, len(pieces) + 2)})"
        return self.call(template, shape, self.size(shape), filling, *pieces, dtype=filling.dtype)

    def _sweep(self, loop: Sweep, first: Sequence[Node], keeps_carried: bool) -> list[Term]:
        """The last carried values, then the emitted ones."""
        real = len(first) == 1
        if loop.name == SUBSTITUTE and real:
            return [self._substituted(loop, first[0])]
        if loop.count == 1:
            self.values |= {node: self.size(0) for node in loop.body if node.op == "counter"}
            self.values.update(
                zip(loop.carried, [self.values[node] for node in first], strict=True)
            )
            self.lower(loop.body)
            return [self.values[node] for node in loop.updated + loop.emitted]
        args = [
            self.call("turner({0})", (), self.datum(_turn(loop))),
            self.size(loop.count),
            *map(self.full, [*first, *loop.outside]),
        ]
        carried, outside = _arguments(2, len(first)), _arguments(2 + len(first), len(loop.outside))
        template = f"swept({{0}}, {{1}}, {loop.reverse}, ({carried}), {outside})"
        if loop.name == ELIMINATE and real:
            dtype, (_, *floor) = first[0].dtype, map(self.full, loop.tables)
            template = f"eliminated({{2}}, {_arguments(len(args), 2)}) or {template}"
            args += [self.made("ones", loop.count, dtype)]
            args += floor or [self.made("zeros", (), dtype)]
        elif loop.name == ORTHOGONALIZE and real and not keeps_carried:
            template = f"orthogonalized({{2}}, {_arguments(len(args), 2)}) or {template}"
            args += map(self.full, loop.tables)
        results = self.call(template, (), *args)
        kinds = [(node.shape, node.dtype) for node in first]
        kinds += [((loop.count, *node.shape), node.dtype) for node in loop.emitted]
        return [
            self.call(f"{{0}}[{i}]", squeezed(shape), results, dtype=dtype)
            for i, (shape, dtype) in enumerate(kinds)
        ]

    def _substituted(self, loop: Sweep, right: Node) -> Term:
        """By the triangle's inverse, which all substitutions with it share."""
        if loop.count == 1:
            return self.values[right]
        columns = self.full(loop.tables[0])
        upper = self.turned(columns) if loop.reverse else columns
        identity = self.made("eye", loop.count, upper.dtype)
        inverse = self.call("inverse({0} + {1})", upper.shape, upper, identity)
        left = inverse if loop.reverse else self.turned(inverse)
        return self.call("{0}.dot({1})", squeezed(right.shape), left, self.full(right))


def _arguments(first: int, count: int) -> str:
    return "".join(f"{{{i}}}, " for i in range(first, first + count))

"""The record of a trace: a graph of operations on whole real arrays.

| op | arguments | attribute |
|---|---|---|
| `input`, `const` | | the constant's value |
| one of `ELEMENTWISE`, `where`, `cast`, `copy` | of the result's shape, or scalars | |
| `where`, rarely | one flag, which is seldom set, and two arrays | `RARELY` |
| `gather` | any | for each entry, its place among all the arguments' entries |
| `unknown` | | what it stands for; a trace that needs it is refused |
| `take` | a table, and whole numbers: places among its entries, all within it | |
| `uniform` | a key and counters, as in `python/draws.py`; only `Across` runs it | |
| `call` | where it is wanted, and arrays; likewise | a library's function, entry by entry |
| `matmul` | two matrices | |
| `reduce` | a vector or matrix, reduced along axis 0 | the elementwise op |
| `mirror` | a square matrix, whose upper triangle is kept and reflected | |
| `sweep` | the first carried values | a `Sweep` |
| `carried`, `counter`, `row` | inside a sweep; `row` takes an array and the counter | |
| `result` | a sweep | which of its carried, then emitted, values |
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .._arrays import Array
from .._arrays.desktop.tree import UntraceableError as UntraceableError

Shape = tuple[int, ...]
DOUBLE, SINGLE, BOOL = "d", "f", "?"
# Above this many entries a step is all BLAS, and a trace would only take time and memory.
LARGEST_ARRAY = 1_100_000
MOST_NODES = 20_000

# Sweeps that emitters know by the name of their body. Each carries one matrix, if it is real.
ELIMINATE = "eliminate_pivot"  # as in `sweeps.eliminate`; it reads only the upper triangle from k
SUBSTITUTE = "substitute_row"  # as in `sweeps.substitute`
ORTHOGONALIZE = "orthogonalize_column"  # modified Gram-Schmidt; columns up to k stay as they are
# The mark of a `where` whose first choice takes long, so that an emitter may skip it if it can.
RARELY = "rarely"

_SAME_NAMES = "sin cos tan sinh cosh tanh exp expm1 log log2 log10 log1p hypot fmod copysign"
LIBM = {name: name for name in _SAME_NAMES.split()}  # from numpy's name to the C library's
LIBM |= {"arc" + name: "a" + name for name in "sin cos tan tan2 sinh cosh tanh".split()}
LIBM["power"] = "pow"
ARITHMETIC = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "==", "not_equal": "!="}
PREDICATES = {*COMPARISONS, "logical_and", "logical_or", "logical_not", "isfinite"}
ELEMENTWISE = {*LIBM, *ARITHMETIC, *PREDICATES, "minimum", "maximum"}
ELEMENTWISE |= {"negative", "absolute", "sqrt", "floor", "rint"}
# Those that are not smooth: along an edge, or only at a point, such as a length of 0. A `reduce`
# counts if it takes the least or the greatest.
EDGES = {*COMPARISONS, *"absolute minimum maximum copysign floor rint fmod reduce".split()}
SWITCHES = EDGES | {*"sqrt power hypot arctan2 divide arcsin arccos arccosh".split()}


class Node:
    """`trusted` code checks its own input, and minds no zero's sign: `0 * x` may be taken as 0."""

    __slots__ = "args", "attribute", "dtype", "in_sweep", "number", "op", "shape", "trusted"

    def __init__(
        self,
        op: str,
        args: tuple[Node, ...],
        shape: Shape,
        dtype: str,
        attribute: Any,
        number: int,
        trusted: bool,
    ) -> None:
        self.op, self.args, self.shape, self.dtype = op, args, shape, dtype
        self.attribute, self.number, self.trusted = attribute, number, trusted
        self.in_sweep: bool = op in ("carried", "counter") or any(arg.in_sweep for arg in args)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Sweep:
    """The inside of a sweep. Each turn replaces `carried` by `updated`, and emits `emitted`.

    `name` is that of the function which made the body, for emitters that know it, and `tables` are
    the arrays that it takes a row of at each turn.
    """

    def __init__(
        self,
        count: int,
        reverse: bool,
        carried: list[Node],
        updated: list[Node],
        emitted: list[Node],
        body: list[Node],
        name: str = "",
        tables: Sequence[Node] = (),
    ) -> None:
        self.count, self.reverse, self.name, self.tables = count, reverse, name, tables
        self.carried, self.updated, self.emitted = carried, updated, emitted
        live = {*carried, *updated, *emitted}
        for node in reversed(body):
            if node in live:
                live.update(node.args)
        self.body = [node for node in body if node in live]
        self.outside = sorted((n for n in live if not n.in_sweep), key=lambda n: n.number)


class Check(NamedTuple):
    """A condition that must hold for the program's result to stand."""

    condition: Node
    message: str


def needs(node: Node) -> Sequence[Node]:
    """The nodes that must be computed before this one."""
    return (*node.args, *node.attribute.outside) if node.op == "sweep" else node.args


def compute(op: str, values: Sequence[Array], dtype: str, attribute: Any) -> Any:
    """What an operation means, in numpy."""
    if op == "gather":
        return np.concatenate([np.ravel(value) for value in values])[attribute]
    if op == "take":
        return np.ravel(values[0])[np.asarray(values[1], np.intp)]
    if op == "reduce":
        return getattr(np, attribute).reduce(values[0], axis=0)
    if op == "mirror":
        return np.where(np.tri(len(values[0]), dtype=bool), values[0].T, values[0])
    if op in ("cast", "copy"):
        return np.asarray(values[0]).astype(dtype)
    return getattr(np, op)(*values)


class Graph:
    """Builds nodes, merging repeats and folding constants."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.checks: list[Check] = []
        self.trusted = False
        self.spoiled: str | None = None
        self.gapless: set[Node] = set()  # inputs that are known to hold no NaN
        self._known: dict[Hashable, Node] = {}

    def refuse(self, reason: str) -> NoReturn:
        """Give up on the trace, even if the function catches the exception."""
        self.spoiled = self.spoiled or reason
        raise UntraceableError(reason)

    def fresh(
        self, op: str, args: Sequence[Node], shape: Shape, dtype: str, attribute: object = None
    ) -> Node:
        """A node that is never merged with another."""
        if not 0 < math.prod(shape) <= LARGEST_ARRAY:
            self.refuse(f"it has an array of shape {shape}; 1 to {LARGEST_ARRAY} entries compile")
        if len(self.nodes) >= MOST_NODES:
            self.refuse(f"it takes more than {MOST_NODES} array operations")
        node = Node(op, tuple(args), shape, dtype, attribute, len(self.nodes), self.trusted)
        self.nodes.append(node)
        return node

    def const(self, value: object, dtype: str) -> Node:
        array = np.array(value, dtype, order="C")
        key = (array.shape, dtype, array.tobytes())
        return self._merged(key, lambda: self.fresh("const", (), array.shape, dtype, array))

    def make(
        self, op: str, args: Sequence[Node], shape: Shape, dtype: str, attribute: Any = None
    ) -> Node:
        if all(arg.op == "const" for arg in args):
            return self.const(compute(op, [arg.attribute for arg in args], dtype, attribute), dtype)
        detail = attribute.tobytes() if op == "gather" else attribute
        key = (op, tuple(args), shape, dtype, detail)
        return self._merged(key, lambda: self.fresh(op, args, shape, dtype, attribute))

    def _merged(self, key: Hashable, build: Callable[[], Node]) -> Node:
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = build()
        return node

    def gather(self, sources: Sequence[Node], index: Array) -> Node:
        """Entries picked from the sources, which are numbered as if flat and end to end."""
        index = np.asarray(index, np.intp)
        if len(sources) > 1 and index.size:
            sizes = np.array([source.size for source in sources])
            owner = np.searchsorted(np.cumsum(sizes), index, "right")
            unused = np.bincount(np.ravel(owner), minlength=len(sizes)) == 0
            index = np.asarray(index - np.cumsum(sizes * unused)[owner])
            sources = [source for source, skip in zip(sources, unused, strict=True) if not skip]
        first = sources[0]
        if len(sources) == 1:
            if first.op == "gather" and len(first.args) == 1:
                return self.gather(first.args, first.attribute.ravel()[index])
            if first.shape == index.shape and (index.ravel() == np.arange(index.size)).all():
                return first
        return self.make("gather", sources, index.shape, first.dtype, index)

    def take(self, table: Node, index: Node) -> Node:
        """`table[index]` for traced whole numbers, of any shape.

        An index beyond either end gives the row at that end, and NaN gives the first. So nothing
        is read outside the table, and it is for the caller to require a proper index.
        """
        if table.op == "cast":
            return self.cast(self.take(table.args[0], index), table.dtype)
        places = np.arange(table.size).reshape(table.shape)
        if table.op == "gather" and len(table.args) == 1:  # a column or slice is read in place too
            steps = np.diff(table.attribute, axis=0)
            if not steps.size or steps.min() == steps.max():
                table, places = table.args[0], table.attribute
        stride = places[-1].flat[0] - places[-2].flat[0] if len(places) > 1 else 0
        index = self.cast(index, DOUBLE if index.dtype == BOOL else index.dtype)
        zero, last = self.const(0, index.dtype), self.const(len(places) - 1, index.dtype)
        below = self.apply("where", self.apply("less", index, last), index, last)
        row = self.apply("where", self.apply("less", zero, index), below, zero)
        row = self.reshape(row, index.shape + (1,) * (places.ndim - 1) if index.shape else ())
        start = self.apply("multiply", row, self.const(stride, index.dtype))
        wanted = self.apply("add", start, self.const(places[0], index.dtype))
        return self.make("take", [table, wanted], wanted.shape, table.dtype)

    def move(self, node: Node, function: Callable[[Array], Array]) -> Node:
        """The node's entries, rearranged as the function rearranges an array."""
        return self.gather([node], function(np.arange(node.size).reshape(node.shape)))

    def reshape(self, node: Node, shape: Shape) -> Node:
        return node if node.shape == shape else self.move(node, lambda index: index.reshape(shape))

    def broadcast(self, node: Node, shape: Shape) -> Node:
        if node.shape == shape:
            return node
        return self.move(node, lambda index: np.broadcast_to(index, shape))

    def cast(self, node: Node, dtype: str) -> Node:
        if node.dtype == dtype:
            return node
        if dtype == BOOL:
            return self.apply("not_equal", node, self.const(0, node.dtype))
        return self.make("cast", [node], node.shape, dtype)

    def apply(self, op: str, *args: Node) -> Node:
        """An elementwise operation, with numpy's broadcasting."""
        shapes = {arg.shape for arg in args if arg.shape}
        shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
        if op == "where" and args[0].op == "const":
            mask = args[0].attribute
            if mask.all() or not mask.any():
                return self.broadcast(args[1] if mask.all() else args[2], shape)
        if op == "not_equal" and args[0] is args[1] and self._is_gapless(args[0]):
            return self.const(np.zeros(shape), BOOL)
        spread = [self.broadcast(arg, shape) if arg.shape else arg for arg in args]
        return self.make(op, spread, shape, BOOL if op in PREDICATES else args[-1].dtype)

    def _is_gapless(self, node: Node) -> bool:
        if node.op in ("gather", "cast"):
            return all(map(self._is_gapless, node.args))
        return node in self.gapless

    def matmul(self, a: Node, b: Node) -> Node:
        if b.shape[1] == 1 < a.shape[0]:  # a row times a matrix fills whole vectors
            row = self.matmul(self.reshape(b, b.shape[::-1]), self.move(a, np.transpose))
            return self.reshape(row, row.shape[::-1])
        return self.make("matmul", [a, b], (a.shape[0], b.shape[1]), a.dtype)

    def reduce(self, op: str, node: Node, axis: int) -> Node:
        axis = range(len(node.shape))[axis]
        shape = node.shape[:axis] + node.shape[axis + 1 :]
        rows = (node.shape[axis], -1) if shape else (-1,)
        if axis or len(shape) > 1:
            node = self.move(node, lambda index: np.moveaxis(index, axis, 0).reshape(rows))
        result = self.reshape(self.make("reduce", [node], node.shape[1:], node.dtype, op), shape)
        if op == "add" and not self.trusted:  # numpy's sums start from 0.0, so none is -0.0
            return self.apply("add", result, self.const(0, node.dtype))
        return result

    def require(self, condition: Node, message: str) -> None:
        while condition.shape:
            condition = self.reduce("logical_and", condition, 0)
        if condition.in_sweep:
            self.refuse("it makes a check inside a sweep")
        if condition.op != "const" or not condition.attribute:
            self.checks.append(Check(condition, message))


tracing: ContextVar[Graph | None] = ContextVar("tracing", default=None)

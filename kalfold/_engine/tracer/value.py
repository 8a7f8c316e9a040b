"""The traced scalar and array, which behave as numpy's do or refuse the trace."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..._arrays.desktop.symbolic import Symbolic
from ..graph import BOOL, DOUBLE, SINGLE, Graph, Node, Shape, UntraceableError, tracing
from ..tree import NUMBER_TYPES, Leaf, is_numeric

# Filled by `ufuncs` and `functions`, which need the classes here.
UFUNCS: dict[str, Callable[..., Any]] = {}
FUNCTIONS: dict[Any, Callable[..., Any]] = {}

# Set while tracing for a machine with no doubles: whatever would be one is then a float32.
single_only: ContextVar[bool] = ContextVar("single_only", default=False)
_NARROWED = {"d": np.dtype("f"), "D": np.dtype("F")}

_METHODS = set(
    "all any clip copy cumsum diagonal dot max mean min prod ravel repeat squeeze std sum swapaxes "
    "trace var "
    # numpy applies these functions to an array of objects by calling each entry's method.
    "arccos arcsin arctan arctan2 cos cosh exp hypot log sin sinh sqrt tan tanh".split()
)
_UNSURE = "it writes to an array that another may be a view of; a copy() would compile"
_OPERATORS = "add sub mul truediv floordiv mod pow and or".split()


def current() -> Graph:
    graph = tracing.get()
    if graph is None:
        raise UntraceableError("a traced value was used after its trace had ended")
    return graph


def node_type(dtype: np.dtype[Any]) -> str:
    """How a graph holds this type. Whole numbers are doubles, and exact below 2**53."""
    if dtype.kind == "b":
        return BOOL
    return SINGLE if dtype.char in "fF" or single_only.get() else DOUBLE


def real_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(dtype.char.lower()) if dtype.kind == "c" else dtype


def _refusal(reason: str) -> Callable[..., NoReturn]:
    def refuse(*_: object, **__: object) -> NoReturn:
        current().refuse(reason)

    return refuse


class Traced(NDArrayOperatorsMixin, Symbolic):
    """A scalar. It has no length and no items, so `np.array([a, b])` holds it as an object.

    `parts` is one node, or two if it is complex. A `weak` value stands for a Python number,
    which takes the precision of what it meets.
    """

    def __init__(self, parts: Sequence[Node], dtype: np.dtype[Any], weak: bool = False) -> None:
        self._parts, self.dtype, self.weak = tuple(parts), dtype, weak
        self.shape: Shape = parts[0].shape
        self.ndim, self.size = len(self.shape), parts[0].size

    @property
    def parts(self) -> tuple[Node, ...]:
        return self._parts

    @property
    def spec(self) -> Leaf:
        if self.weak:
            return Leaf(type(self.dtype.type(0).item()), (), self.dtype)
        return Leaf(np.ndarray if self.shape else np.generic, self.shape, self.dtype)

    def _required(self, message: str) -> None:
        current().require(self.parts[0], message)

    def _hermitian(self) -> Any:
        return FUNCTIONS["hermitian"](self)

    def _sweep(self, *arguments: Any) -> Any:
        return FUNCTIONS["sweep"](*arguments)

    def _lifted(self, content: object) -> Any:
        return lift(content)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        (target,) = options.pop("out", (None,))
        if method != "__call__" or options or ufunc.__name__ not in UFUNCS:
            current().refuse(f"the compiler does not know this use of numpy.{ufunc.__name__}")
        if "raise" in np.geterr().values():
            current().refuse("it has numpy raise floating-point errors")
        result = _applied(ufunc, [lift(value) for value in inputs])
        if isinstance(target, TracedArray) and np.can_cast(result.dtype, target.dtype, "same_kind"):
            target[...] = result
            return target
        if target is not None:
            current().refuse("it writes a traced value into an ordinary array, or a narrower one")
        return result

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        if function not in FUNCTIONS:
            current().refuse(f"the compiler does not know numpy.{function.__name__}")
        return FUNCTIONS[function](*args, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in _METHODS:
            current().refuse(f"the compiler does not know the array attribute {name}")
        return lambda *args, **options: getattr(np, name)(self, *args, **options)

    @property
    def real(self) -> Traced:
        if len(self.parts) == 1:
            return self
        return self.maybe_viewed_by(make(self.parts[:1], real_type(self.dtype), self.weak))

    @property
    def imag(self) -> Traced:
        if len(self.parts) == 1:
            return self.maybe_viewed_by(
                make(lift(np.zeros(self.shape, self.dtype)).parts, self.dtype, self.weak)
            )
        return self.maybe_viewed_by(make(self.parts[1:], real_type(self.dtype), self.weak))

    def conjugate(self) -> Any:
        return self if len(self.parts) == 1 else UFUNCS["conjugate"](self)

    conj = conjugate

    @property
    def T(self) -> Traced:
        return self.view_by(np.transpose)

    def transpose(self, *axes: Any) -> Traced:
        return self.view_by(lambda index: index.transpose(*axes))

    def reshape(self, *shape: Any) -> Traced:
        return self.reshaped_by(lambda index: index.reshape(*shape))

    def flatten(self) -> Traced:
        return self.view_by(lambda index: index.flatten())

    def view_by(self, function: Callable[[Any], Any]) -> Traced:
        """The entries rearranged as the function rearranges an array: a view, if that makes one."""
        return make([current().move(part, function) for part in self.parts], self.dtype)

    def reshaped_by(self, function: Callable[[Any], Any]) -> Traced:
        """As `view_by`, where a matrix's order in memory decides whether numpy makes a copy."""
        if sum(size > 1 for size in self.shape) < 2:
            return self.view_by(function)
        return self.maybe_viewed_by(Traced.view_by(self, function))

    def maybe_viewed_by(self, other: Traced) -> Traced:
        """`other`, which in numpy could share this value's memory in a way that is not recorded."""
        return other

    def astype(self, dtype: Any, copy: bool = True) -> Traced:
        dtype, graph = np.dtype(dtype), current()
        if not copy and dtype == self.dtype:
            return self
        keeps = np.can_cast(self.dtype, dtype, "safe" if dtype.kind in "iu" else "same_kind")
        if not (keeps or dtype.kind == "b") or not is_numeric(dtype):
            graph.refuse(f"it converts {self.dtype} to {dtype}")
        parts = [graph.cast(part, node_type(dtype)) for part in self.parts]
        if dtype.kind == "b" and len(parts) == 2:
            parts = [graph.apply("logical_or", *parts)]
        if dtype.kind == "c" and len(parts) == 1:
            parts.append(graph.const(np.zeros(self.shape), node_type(dtype)))
        return make(parts, dtype)

    def __repr__(self) -> str:
        graph = tracing.get()
        if graph is not None:
            graph.spoiled = graph.spoiled or "it turns a value into text"
        return f"<traced {self.dtype} of shape {self.shape}>"

    __bool__ = _refusal("it branches on a value; numpy.where would compile")
    __float__ = __int__ = __complex__ = __round__ = _refusal(
        "it needs a plain number, as float(), the math module and writing into an array do"
    )
    __index__ = __hash__ = _refusal("it uses a value as an index or key")


def _applied(ufunc: np.ufunc, values: list[Traced]) -> Traced:
    """The ufunc's result, in the type that this version of numpy gives it."""
    types = [v.spec.kind if v.weak and v.dtype.kind != "b" else v.dtype for v in values]
    if all(value.weak for value in values):
        types = [value.dtype for value in values]
    dtype, result = ufunc.resolve_dtypes((*types, None))[-1], UFUNCS[ufunc.__name__](*values)
    if not is_numeric(dtype):
        current().refuse(f"the compiler does not know {dtype}")
    return make([current().cast(part, node_type(dtype)) for part in result.parts], dtype)


def _scalar_operator(name: str) -> Callable[..., Any]:
    """An operator that gives a Python number from Python numbers, where a ufunc gives numpy's."""

    def operator(self: Traced, *others: Any) -> Any:
        result = getattr(NDArrayOperatorsMixin, name)(self, *others)
        if self.weak and isinstance(result, Traced):
            result.weak = all(lift(other).weak for other in others)
        return result

    return operator


for _name in [
    *_OPERATORS,
    *["r" + op for op in _OPERATORS],
    *"lt le eq ne gt ge neg pos abs".split(),
]:
    setattr(Traced, f"__{_name}__", _scalar_operator(f"__{_name}__"))
for _name in _OPERATORS:  # `+=` on a scalar only rebinds it
    setattr(Traced, f"__i{_name}__", _scalar_operator(f"__{_name}__"))


class TracedArray(Traced):
    """An array. A view keeps its owner and its entries' places there, so writes reach both."""

    def __init__(self, parts: Sequence[Node], dtype: np.dtype[Any]) -> None:
        super().__init__(parts, dtype)
        self._owner: TracedArray | None = None
        self._places: Any = None
        # An array that may or may not share memory with this one, and its parts at the time.
        self._twin: tuple[TracedArray, tuple[Node, ...]] | None = None

    @property
    def parts(self) -> tuple[Node, ...]:
        if self._owner is not None:
            return tuple(current().gather([part], self._places) for part in self._owner.parts)
        if self._twin is not None and self._twin[0].parts != self._twin[1]:
            current().refuse(_UNSURE)
        return self._parts

    @property
    def owner(self) -> TracedArray:
        return self if self._owner is None else self._owner

    def maybe_viewed_by(self, other: Traced) -> Traced:
        if isinstance(other, TracedArray):
            other._twin = self.owner, self.owner.parts
        return other

    def _index(self) -> Any:
        return np.arange(self.size).reshape(self.shape) if self._owner is None else self._places

    def view_by(self, function: Callable[[Any], Any]) -> Traced:
        index, owner = self._index(), self.owner
        places = function(index)
        result = make([current().gather([part], places) for part in owner.parts], self.dtype)
        if isinstance(result, TracedArray) and np.may_share_memory(places, index):
            result._owner, result._places = owner, places
        return result

    def __getitem__(self, key: Any) -> Traced:
        if isinstance(key, Traced) and key.parts[0].op == "counter":
            graph = current()
            rows = [(part, key.parts[0]) for part in self.parts]
            return make(
                [graph.make("row", r, self.shape[1:], r[0].dtype) for r in rows], self.dtype
            )
        return self.view_by(lambda index: index[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        owner = self.owner
        if owner._twin is not None:
            current().refuse(_UNSURE)
        if not self._index().flags.writeable:
            current().refuse("it writes to a view that is read-only")
        value, index = lift(value).astype(self.dtype), np.arange(owner.size)
        index[self._index()[key]] = owner.size + np.arange(value.size).reshape(value.shape)
        pairs = zip(owner.parts, value.parts, strict=True)
        owner._parts = tuple(current().gather(pair, index.reshape(owner.shape)) for pair in pairs)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Traced]:
        return (self[i] for i in range(len(self)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if dtype is not None and np.dtype(dtype) != object:
            current().refuse("it converts a traced array to an ordinary one, or indexes by it")
        objects = np.empty(self.shape, object)
        for place in np.ndindex(self.shape):
            objects[place] = self[place]
        return objects


for _name in _OPERATORS:
    setattr(TracedArray, f"__i{_name}__", getattr(NDArrayOperatorsMixin, f"__i{_name}__"))


def make(parts: Sequence[Node], dtype: np.dtype[Any], weak: bool = False) -> Traced:
    if single_only.get():
        dtype = _NARROWED.get(dtype.char, dtype)
    return TracedArray(parts, dtype) if parts[0].shape else Traced(parts, dtype, weak)


def holds_traced(value: Any) -> bool:
    """Whether a value is traced, or is a list or an array of objects with a traced entry."""
    if isinstance(value, (list, tuple)):
        return any(map(holds_traced, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return any(map(holds_traced, value.flat))
    return isinstance(value, Traced)


def lift(value: Any) -> Traced:
    """A number, array or nested list, traced or not, as a traced value."""
    if isinstance(value, Traced):
        return value
    graph = current()
    if holds_traced(value):
        if isinstance(value, np.ndarray):
            return lift(list(value.flat)).view_by(lambda index: index.reshape(value.shape).copy())
        return rearranged(np.stack, list(value))
    array = np.asarray(value)
    if array.dtype == object:
        array = np.array(array.tolist())
    if not is_numeric(array.dtype) or isinstance(value, np.ma.MaskedArray | np.matrix):
        graph.refuse(f"it computes with a {type(value).__name__} of {array.dtype}")
    if single_only.get() and (np.isfinite(array) & ~np.isfinite(array.astype("F"))).any():
        graph.refuse("one of its constants is too large for a float")
    parts = [array.real, array.imag] if array.dtype.kind == "c" else [array]
    weak = type(value) in NUMBER_TYPES or type(value) is bool
    return make([graph.const(part, node_type(array.dtype)) for part in parts], array.dtype, weak)


def rearranged(function: Callable[[list[Any]], Any], values: Sequence[Any]) -> Traced:
    """Apply a function that only moves the entries of a list of arrays, and may add zeros."""
    graph, arrays = current(), [lift(value) for value in values]
    dtype = np.result_type(*{array.dtype for array in arrays})
    indexes, start = [], 1
    for array in arrays:
        indexes.append(np.arange(start, start + array.size).reshape(array.shape))
        start += array.size
    index, zero = function(indexes), graph.const(0, node_type(dtype))
    sources = zip(*[array.astype(dtype).parts for array in arrays], strict=True)
    return make([graph.gather([zero, *nodes], index) for nodes in sources], dtype)

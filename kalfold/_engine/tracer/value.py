"""The traced scalar and array, which behave as numpy's do or refuse the trace."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from operator import index as as_index
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..._arrays.desktop.symbolic import Symbolic
from ..graph import BOOL, DOUBLE, SINGLE, Node, Shape, tracing
from ..tree import NUMBER_TYPES, Leaf, is_numeric, restored
from .recording import current

__all__ = ["current"]

# Filled by `ufuncs` and `functions`, which need the classes here.
UFUNCS: dict[str, Callable[..., Any]] = {}
FUNCTIONS: dict[Any, Callable[..., Any]] = {}

_NARROWED = {"d": np.dtype("f"), "D": np.dtype("F")}

_METHODS = set(
    "all any argmax argmin argsort clip copy cumsum diagonal dot max mean min nonzero prod ravel "
    "repeat round searchsorted squeeze std sum swapaxes take trace var".split()
)
_UNSURE = "it writes to an array that another may be a view of; a copy() would compile"
_OPERATORS = "add sub mul truediv floordiv mod pow and or".split()


class Veiled:
    """Something that a traced function holds in place of a real object."""

    __slots__ = ()

    def _kalfold_unveiled(self) -> object:
        """What to hand to numpy or kalfold: a list, say, or else itself."""
        return self


def node_type(dtype: np.dtype[Any]) -> str:
    """How a graph holds this type. Whole numbers are doubles, and exact below 2**53."""
    if dtype.kind == "b":
        return BOOL
    return SINGLE if dtype.char in "fF" or current().single else DOUBLE


def real_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(dtype.char.lower()) if dtype.kind == "c" else dtype


class Traced(NDArrayOperatorsMixin, Symbolic):
    """A scalar. It has no length and no items, so `np.array([a, b])` holds it as an object.

    `parts` is one node, or two if it is complex. A `weak` value stands for a Python number,
    which takes the precision of what it meets. An `unsure` one is held as a numpy number, but in
    some arm of a branch it is a Python float or int.
    """

    unsure = False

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
            result = computed(getattr(ufunc, method), inputs, options, ufunc.__name__)
        elif not {"ignore", "warn"}.issuperset(np.geterr().values()):
            current().refuse("it has numpy raise floating-point errors")
        else:
            result = _applied(ufunc, [lift(value) for value in inputs])
        if isinstance(target, TracedArray) and np.can_cast(result.dtype, target.dtype, "same_kind"):
            target[...] = result
            return target
        if target is not None:
            current().refuse("it writes a traced value into an ordinary array, or a narrower one")
        return result

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        return array_function(function, args, options)

    def __getattr__(self, name: str) -> Any:
        if name not in _METHODS:
            raise AttributeError(f"the compiler does not know the array attribute {name}")
        return lambda *args, **options: array_function(getattr(np, name), (self, *args), options)

    @property
    def is_constant(self) -> bool:
        return all(part.op == "const" for part in self.parts)

    def known(self, otherwise: str) -> Any:
        """The value itself, for a use that no program can make of it."""
        if not self.is_constant:
            current().pin(self.parts, otherwise)
        stored = np.array(self.parts[0].attribute, self.dtype)
        if len(self.parts) == 2:
            stored.imag = self.parts[1].attribute
        return restored(self.spec, stored)

    def item(self, *place: Any) -> Traced:
        """The entry as a Python number."""
        entry = Traced.view_by(self, lambda index: index.item(*place))
        dtype = np.dtype(type(self.dtype.type(0).item()))
        return make(entry.astype(dtype).parts, dtype, weak=True)

    def tolist(self) -> Any:
        return self.item()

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
        return self.view_by(lambda index: index.transpose(*unveiled(axes)))

    def reshape(self, *shape: Any) -> Traced:
        return self.reshaped_by(lambda index: index.reshape(*unveiled(shape)))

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
        dtype, graph = np.dtype(unveiled(dtype)), current()
        if not copy and dtype == self.dtype:
            return self
        if not is_numeric(dtype) or (self.dtype.kind == "c" and dtype.kind not in "bc"):
            graph.refuse(f"it converts {self.dtype} to {dtype}")
        if dtype.kind in "iu" and not np.can_cast(self.dtype, dtype):
            whole = UFUNCS["trunc"](self) + 0 if self.dtype.kind == "f" else self
            return exact(make([graph.cast(whole.parts[0], node_type(dtype))], dtype), dtype)
        parts = [graph.cast(part, node_type(dtype)) for part in self.parts]
        if dtype.kind == "b" and len(parts) == 2:
            parts = [graph.apply("logical_or", *parts)]
        if dtype.kind == "c" and len(parts) == 1:
            parts.append(graph.const(np.zeros(self.shape), node_type(dtype)))
        return make(parts, dtype)

    def __repr__(self) -> str:
        if tracing.get() is not None:
            current().made_text = True
        return f"<traced {self.dtype} of shape {self.shape}>"

    def __format__(self, _: str) -> str:
        return repr(self)

    def __bool__(self) -> bool:
        if self.size > 1:
            raise ValueError("the truth value of an array is ambiguous")
        flag = Traced.view_by(self, np.squeeze).astype(bool).parts[0]
        return bool(flag.attribute) if flag.op == "const" else current().decide(flag)

    def __index__(self) -> int:
        if self.weak and self.dtype.kind == "b":
            return int(bool(self))
        return as_index(self.known("it uses a value as a size, a count or an index of a list"))

    def __hash__(self) -> int:
        return hash(self.known("it uses a value as a key"))

    def __float__(self) -> float:
        return float(self.known("it needs a plain number"))

    def __int__(self) -> int:
        return int(self.known("it needs a plain number"))

    def __complex__(self) -> complex:
        return complex(self.known("it needs a plain number"))

    def __round__(self, digits: int | None = None) -> Any:
        if digits is not None or self.shape:
            return round(self.known("it rounds a value to some digits"), digits)
        return UFUNCS["rint"](self.item()).astype(int).item()

    def __divmod__(self, other: Any) -> Any:
        return self // other, self % other


def exact(value: Traced, dtype: np.dtype[Any]) -> Traced:
    """Leave to plain Python a whole number that a double cannot hold or that would wrap round."""
    if dtype.kind in "iu" and value.dtype.kind in "iu":
        graph, node, limits = current(), value.parts[0], np.iinfo(dtype)
        most = 2.0**53 if node.dtype == DOUBLE else 2.0**24
        low = graph.const(max(limits.min - 1, -most), node.dtype)
        high = graph.const(min(limits.max + 1, most), node.dtype)
        for pair in (low, node), (node, high):
            graph.require(graph.apply("less", *pair), "a whole number is out of range")
    return value


def mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """Nested tuples, lists, dicts and slices, with the function applied to all else in them."""
    kind = type(value)
    if kind is dict:
        return {key: mapped(function, item) for key, item in value.items()}
    if kind is slice:
        return slice(*mapped(function, (value.start, value.stop, value.step)))
    if kind is list:
        return [mapped(function, item) for item in value]
    if isinstance(value, tuple):
        return tuple.__new__(kind, [mapped(function, item) for item in value])
    return function(value)


def unveiled(value: Any) -> Any:
    return mapped(
        lambda item: item._kalfold_unveiled() if isinstance(item, Veiled) else item, value
    )


def array_function(function: Callable[..., Any], args: Any, options: Any) -> Any:
    """One of numpy's functions, recorded if the compiler knows this use of it."""
    args, options = unveiled((args, options))
    if function in FUNCTIONS and holds_traced([*args, *options.values()]):
        try:
            return FUNCTIONS[function](*args, **options)
        except TypeError:  # an option that it does not know
            pass
    return computed(function, args, options, function.__name__)


def computed(function: Callable[..., Any], args: Any, options: Any, name: str) -> Any:
    """Call a pure function now, on constants. It cannot write to them, but may return a view."""
    given: list[tuple[Traced, Any]] = []

    def real(item: Any) -> Any:
        if isinstance(item, Veiled):
            current().refuse(f"it hands {name} an object that the compiler cannot look inside")
        if not isinstance(item, Traced):
            return item
        value = item.known(f"the compiler does not know this use of {name}")
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
            given.append((item, value))
        return value

    def traced(item: Any) -> Any:
        if not isinstance(item, np.ndarray):
            return item
        result = lift(item)
        for source, value in given:
            if np.may_share_memory(value, item):
                source.maybe_viewed_by(result)
        return result

    args, options = mapped(real, unveiled((args, options)))
    return mapped(traced, function(*args, **options))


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
        if self.weak and any(isinstance(other, (list, tuple)) for other in unveiled(others)):
            return NotImplemented
        if self.weak and self.dtype == bool and not name.endswith(("and__", "or__")):
            self = self.astype(int).item()  # as Python's flags are whole numbers
        result = getattr(NDArrayOperatorsMixin, name)(self, *unveiled(others))
        if (self.weak or self.unsure) and type(result) is Traced:
            operands = [self, *map(lift, others)]
            result.weak = all(each.weak for each in operands)
            result.unsure = not result.weak and all(each.weak or each.unsure for each in operands)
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
        # Arrays that may or may not share memory with this one, and their parts at the time.
        self._twins: list[tuple[TracedArray, tuple[Node, ...]]] = []
        self.born = current().arrays = current().arrays + 1

    @property
    def parts(self) -> tuple[Node, ...]:
        if self._owner is not None:
            return tuple(current().gather([part], self._places) for part in self._owner.parts)
        if any(twin.parts != parts for twin, parts in self._twins):
            current().refuse(_UNSURE)
        return self._parts

    @property
    def owner(self) -> TracedArray:
        return self if self._owner is None else self._owner

    def maybe_viewed_by(self, other: Traced) -> Traced:
        if isinstance(other, TracedArray):
            other._twins.append((self.owner, self.owner.parts))
        return other

    def is_shared(self, older: int) -> bool:
        """Whether an owner's memory may be that of one of the first `older` arrays."""
        return self.born <= older or bool(self._twins)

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
        key = _settled(key)
        if _moves(key):
            places = FUNCTIONS["places"](self._index(), key)
            taken = [
                current().make("take", [p, places], places.shape, p.dtype) for p in self.owner.parts
            ]
            return self.maybe_viewed_by(make(taken, self.dtype))
        return self.view_by(lambda index: index[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        owner, key, value = self.owner, _settled(key), lift(value).astype(self.dtype)
        if not self._index().flags.writeable:
            current().refuse("it writes to a view that is read-only")
        if _moves(key):
            FUNCTIONS["assign"](self, key, value)
            return
        index = np.arange(owner.size)
        index[self._index()[key]] = owner.size + np.arange(value.size).reshape(value.shape)
        pairs = zip(owner.parts, value.parts, strict=True)
        owner.overwrite([current().gather(pair, index.reshape(owner.shape)) for pair in pairs])

    def overwrite(self, parts: Sequence[Node]) -> None:
        """Give an owner new contents, in a way that the next arm of a branch can undo."""
        if self._twins:
            current().refuse(_UNSURE)
        current().writes.append((self, self._parts))
        self._parts = tuple(parts)

    def fill(self, value: Any) -> None:
        self[...] = value

    def tolist(self) -> Any:
        return [entry.tolist() for entry in self]

    def __contains__(self, value: Any) -> bool:
        return bool(np.any(self == value))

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


def _settled(key: Any) -> tuple[Any, ...]:
    """An index as a tuple, in which only what is not yet known is traced."""

    def entry(item: Any) -> Any:
        return item.known("") if isinstance(item, Traced) and item.is_constant else item

    key = mapped(entry, unveiled(key))
    parts = key if isinstance(key, tuple) else (key,)
    return tuple(lift(part) if holds_traced(part) else part for part in parts)


def _moves(key: tuple[Any, ...]) -> bool:
    return holds_traced([(k.start, k.stop, k.step) if isinstance(k, slice) else k for k in key])


def make(parts: Sequence[Node], dtype: np.dtype[Any], weak: bool = False) -> Traced:
    if current().single:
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
    graph, value = current(), unveiled(value)
    if isinstance(value, Veiled):
        graph.refuse("it computes with an object that the compiler cannot look inside")
    if holds_traced(value):
        if isinstance(value, np.ndarray):
            return lift(list(value.flat)).view_by(lambda index: index.reshape(value.shape).copy())
        return rearranged(np.stack, list(value))
    array = np.asarray(value)
    if array.dtype == object:
        array = np.array(array.tolist())
    if array.dtype.kind in "iu" and (abs(array.astype(float)) >= 2.0**53).any():
        graph.refuse("it computes with a very large whole number")
    if not is_numeric(array.dtype) or isinstance(value, np.ma.MaskedArray | np.matrix):
        graph.refuse(f"it computes with a {type(value).__name__} of {array.dtype}")
    if current().single and (np.isfinite(array) & ~np.isfinite(array.astype("F"))).any():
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

"""The traced scalar and array: what they hold, and how they share memory.

Their operators, and their answers to numpy's functions, come from `protocols`.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from operator import index as as_index
from typing import TYPE_CHECKING, Any, Literal, NoReturn, TypeGuard

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..._arrays import Array
from ..._arrays.desktop.input import is_masked
from ..._arrays.desktop.names import kept
from ..._arrays.desktop.symbolic import Header, Names, Symbolic
from ..._arrays.desktop.tree import NUMBER_TYPES, Leaf, is_numeric, restored
from ..graph import BOOL, DOUBLE, SINGLE, Node, Shape, tracing
from .nested import Proxy, mapped, unwrapped
from .recording import current, is_subscript, is_users

# Filled by `ufuncs` and `functions`, which need the classes here.
UFUNCS: dict[str, Callable[..., Any]] = {}
FUNCTIONS: dict[Any, Callable[..., Any]] = {}

Order = Literal["C", "F"]
_ONLY_OF_NUMPY = set(dir(np.float64)).difference(dir(float))
_NARROWED = {"d": np.dtype("f"), "D": np.dtype("F")}
_MOST_MASKED = 4  # entries, for each of which the code that follows doubles

_UNSURE = "it writes to an array that another may be a view of; a copy() would compile"


def node_type(dtype: np.dtype) -> str:
    """How a graph holds this type. Whole numbers are doubles, and exact below 2**53."""
    if dtype.kind == "b":
        return BOOL
    return SINGLE if dtype.char in "fF" or current().single else DOUBLE


def real_type(dtype: np.dtype) -> np.dtype:
    return np.dtype(dtype.char.lower()) if dtype.kind == "c" else dtype


class Traced(NDArrayOperatorsMixin, Symbolic):
    """A scalar. It has no length and no items, so `np.array([a, b])` holds it as an object.

    `parts` is one node, or two if it is complex. A `weak` value stands for a Python number,
    which takes the precision of what it meets. An `unsure` one is held as a numpy number, but in
    some arm of a branch it is a Python float or int.
    """

    weak = unsure = False

    def __init__(self, parts: Sequence[Node], dtype: np.dtype) -> None:
        self._parts, self.dtype = tuple(parts), dtype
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

    def _sweep(self, *arguments: object) -> Any:
        return FUNCTIONS["sweep"](*arguments)

    def _each_row(self, function: Callable[[Any], object]) -> Any:
        return FUNCTIONS["each_row"](self, function)

    def _lifted(self, content: object) -> Any:
        return lift(content)

    def _named(self, header: Header) -> Any:
        self._header = header
        current().headers.append(header)
        return self

    def _require_plain(self, harmless: Callable[[Names], bool]) -> None:
        if not all(harmless(header()) for header in current().headers):
            current().refuse("it reworks a frame's row; columns in the model's order would compile")

    if TYPE_CHECKING:

        def __getitem__(self, key: object) -> Traced: ...

        def __iter__(self) -> Iterator[Traced]: ...

        def __len__(self) -> int: ...

        def __array__(self) -> Array: ...

        def __array_ufunc__(self, *given: object, **options: object) -> Any: ...

        def __getattr__(self, name: str) -> Callable[..., Traced]: ...
        def __add__(self, other: object) -> Traced: ...
        def __neg__(self) -> Traced: ...

        __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __add__
        __matmul__ = __rmatmul__ = __pow__ = __and__ = __or__ = __lt__ = __gt__ = __add__
        __le__ = __ge__ = __add__
        __abs__ = __invert__ = __neg__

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

    def item(self, *place: int) -> Traced:
        """The entry as a Python number."""
        entry = Traced.view_by(self, lambda index: index.item(*place))
        dtype = np.dtype(type(self.dtype.type(0).item()))
        return make(entry.astype(dtype).parts, dtype, weak=True)

    def tolist(self) -> Any:
        return self.item()

    @property
    def real(self) -> Traced:
        if len(self.parts) == 1:
            return as_number(self)
        return self.maybe_viewed_by(make(self.parts[:1], real_type(self.dtype), self.weak))

    @property
    def imag(self) -> Traced:
        if len(self.parts) == 1:
            zeros = lift(np.zeros(self.shape, self.real.dtype))
            return self.maybe_viewed_by(make(zeros.parts, zeros.dtype, self.weak))
        return self.maybe_viewed_by(make(self.parts[1:], real_type(self.dtype), self.weak))

    def conjugate(self) -> Any:
        return self.real if len(self.parts) == 1 else UFUNCS["conjugate"](self)

    conj = conjugate

    @property
    def T(self) -> Traced:
        return self.view_by(np.transpose)

    @property
    def mT(self) -> Traced:
        return self.view_by(np.matrix_transpose)

    def transpose(self, *axes: object) -> Traced:
        return self.view_by(lambda index: index.transpose(*unwrapped(axes)))

    def reshape(self, *shape: object, order: Order = "C") -> Traced:
        return self.reshaped_by(lambda index: index.reshape(*unwrapped(shape), order=_fixed(order)))

    def flatten(self, order: Order = "C") -> Traced:
        return self.view_by(lambda index: index.flatten(_fixed(order)))

    def view_by(self, function: Callable[[Array], Any]) -> Traced:
        """The entries rearranged as the function rearranges an array: a view, if that makes one."""
        return make([current().move(part, function) for part in self.parts], self.dtype)

    def reshaped_by(self, function: Callable[[Array], Any]) -> Traced:
        """As `view_by`, where a matrix's order in memory decides whether numpy makes a copy."""
        if sum(size > 1 for size in self.shape) < 2:
            return self.view_by(function)
        return self.maybe_viewed_by(Traced.view_by(self, function))

    def maybe_viewed_by(self, other: Traced) -> Traced:
        """`other`, which in numpy could share this value's memory in a way that is not recorded."""
        return other

    def astype(self, dtype: object, copy: bool = True) -> Traced:
        dtype, graph = np.dtype(unwrapped(dtype)), current()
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
        is_count = self.dtype.kind in "iu" and not self.shape and not self.is_constant
        if is_count and is_subscript(sys._getframe(1)):
            return current().place_in_list(self.parts[0])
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
        if digits is not None and not (self.shape or self.weak or self.unsure or self.is_constant):
            return np.round(self, digits)
        if digits is not None or self.shape:
            return round(self.known("it rounds a value to some digits"), digits)
        return UFUNCS["rint"](self.item()).astype(int).item()

    def __divmod__(self, other: object) -> Any:
        return self // other, self % other


class PythonNumber(Traced):
    """A value that is `weak` or `unsure`. The tracer may ask for its shape; a user's code not."""

    def __getattribute__(self, name: str) -> object:
        if name in _ONLY_OF_NUMPY and is_users(sys._getframe(1)):
            current().refuse(f"it asks a Python number for {name}")
        return object.__getattribute__(self, name)


class Axisless(Traced):
    """An array with no axes, which unlike a number would change in place."""

    def __iadd__(self, _: object) -> NoReturn:
        current().refuse("it changes an array that has no axes; a float would compile")

    __isub__ = __imul__ = __itruediv__ = __ifloordiv__ = __imod__ = __ipow__ = __iadd__

    def view_by(self, function: Callable[[Array], Any]) -> Traced:
        result, index = super().view_by(function), np.zeros((), int)
        if not np.may_share_memory(function(index), index):
            return result
        if not isinstance(result, TracedArray):
            return self
        result._twins.append((self, self.parts))
        return result


class _EntryView(Axisless):
    """A view with no axes, as `a[..., 0]` is. It reads through `row`, a view of that one entry."""

    def __init__(self, row: Traced) -> None:
        self._row = row
        super().__init__(self.parts, row.dtype)

    @property
    def parts(self) -> tuple[Node, ...]:
        return Traced.view_by(self._row, np.squeeze).parts

    def view_by(self, function: Callable[[Array], Any]) -> Traced:
        return self._row.view_by(lambda index: function(index.squeeze()))


def as_number(value: Traced) -> Traced:
    """The value in arithmetic, where Python's flags, unlike numpy's, are whole numbers."""
    return value.astype(int).item() if value.weak and value.dtype == bool else value


def exact(value: Traced, dtype: np.dtype) -> Traced:
    """Leave to plain Python a whole number that a double cannot hold or that would wrap round."""
    if dtype.kind in "iu" and value.dtype.kind in "iu":
        graph, node, limits = current(), value.parts[0], np.iinfo(dtype)
        most = 2.0**53 if node.dtype == DOUBLE else 2.0**24
        low = graph.const(max(limits.min - 1, -most), node.dtype)
        high = graph.const(min(limits.max + 1, most), node.dtype)
        for pair in (low, node), (node, high):
            graph.require(graph.apply("less", *pair), "a whole number is out of range")
    return value


class TracedArray(Traced):
    """An array. A view keeps its owner and its entries' places there, so writes reach both."""

    def __init__(self, parts: Sequence[Node], dtype: np.dtype) -> None:
        super().__init__(parts, dtype)
        self._owner: TracedArray | None = None
        self._places: Any = None
        # Arrays that may or may not share memory with this one, and their parts at the time.
        self._twins: list[tuple[Traced, tuple[Node, ...]]] = []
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

    def _index(self) -> Array:
        return np.arange(self.size).reshape(self.shape) if self._owner is None else self._places

    def view_by(self, function: Callable[[Array], Any]) -> Traced:
        index, owner = self._index(), self.owner
        places = function(index)
        is_view = np.may_share_memory(places, index)
        if is_view and not places.shape:
            return _EntryView(self.view_by(lambda index: function(index)[None]))
        result = make([current().gather([part], places) for part in owner.parts], self.dtype)
        if is_view and isinstance(result, TracedArray):
            result._owner, result._places = owner, places
        return result

    def __getitem__(self, key: object) -> Traced:
        if isinstance(key, Traced) and key.parts[0].op == "counter":
            graph = current()
            rows = [(part, key.parts[0]) for part in self.parts]
            return make(
                [graph.make("row", r, self.shape[1:], r[0].dtype) for r in rows], self.dtype
            )
        given, key = key, concrete(key)
        if _moves(key):
            places = FUNCTIONS["places"](self._index(), key)
            taken = [
                current().make("take", [p, places], places.shape, p.dtype) for p in self.owner.parts
            ]
            return self.maybe_viewed_by(make(taken, self.dtype))
        if holds_traced(given) and not (places := self._index()[key]).size:
            return Empty(places.shape, self.dtype)
        part = self.view_by(lambda index: index[key])
        return part._named(kept(self, given)) if self._header and part.shape else part

    def __setitem__(self, key: object, value: object) -> None:
        owner, value = self.owner, lift(value)
        if not self._index().flags.writeable:
            current().refuse("it writes to a view that is read-only")
        if _is_mask(key) and key.shape == self.shape and not value.shape:
            value, key = FUNCTIONS[np.where](key, value.astype(self.dtype), self), ...
        key = concrete(key)
        if isinstance(value, Empty) and not _moves(key):
            np.empty(self.shape, self.dtype)[key] = np.empty(value.shape, value.dtype)  # or raise
            return
        value = value.astype(self.dtype)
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

    def fill(self, value: object) -> None:
        self[...] = value

    def tolist(self) -> Any:
        return [entry.tolist() for entry in self]

    def __contains__(self, value: object) -> bool:
        return bool(np.any(self == value))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Traced]:
        return (self[i] for i in range(len(self)))

    def __array__(self, dtype: np.dtype | None = None, copy: object = None) -> Array:
        if dtype is not None and np.dtype(dtype) != object:
            current().refuse("it converts a traced array to an ordinary one, or indexes by it")
        objects = np.empty(self.shape, object)
        for place in np.ndindex(self.shape):
            objects[place] = self[place]
        return objects


class Empty(TracedArray):
    """What a mask picks where it is all false. A graph has no such array, so most uses raise, and
    leave that arm to plain Python."""

    def __init__(self, shape: Shape, dtype: np.dtype) -> None:
        self.shape, self.ndim, self.size, self.dtype = shape, len(shape), 0, dtype
        self._owner, self._twins, self.born = None, [], 0

    @property
    def parts(self) -> NoReturn:
        current().detours += 1
        raise ValueError("it computes with an empty array")


def _is_mask(key: object) -> TypeGuard[TracedArray]:
    return isinstance(key, TracedArray) and key.dtype == bool and key.size > 0


def decided(mask: Traced) -> Array:
    """The mask in this arm, of one for each value that it can take."""
    if mask.size > _MOST_MASKED or current().is_unchanging(mask.parts):
        return np.asarray(mask.known(f"it picks by a mask of over {_MOST_MASKED} entries"))
    return np.reshape([bool(entry) for entry in mask.flatten()], mask.shape)


def _fixed(order: Order) -> Order:
    return order if order in ("C", "F") else current().refuse("it depends on an array's layout")


def concrete(key: object) -> tuple[Any, ...]:
    """An index as a tuple, in which only what is not yet known is traced."""

    def entry(item: object) -> Any:
        if isinstance(item, Proxy):  # as a member of an IntEnum is
            return as_index(item)  # type: ignore[arg-type]
        if isinstance(item, Empty):
            return np.empty(item.shape, item.dtype)
        return item.known("") if isinstance(item, Traced) and item.is_constant else item

    key = mapped(entry, unwrapped(key))
    parts = [lift(p) if holds_traced(p) else p for p in (key if isinstance(key, tuple) else [key])]
    return tuple(decided(part) if _is_mask(part) else part for part in parts)


def _moves(key: tuple[Any, ...]) -> bool:
    return holds_traced([(k.start, k.stop, k.step) if isinstance(k, slice) else k for k in key])


def make(
    parts: Sequence[Node], dtype: np.dtype, weak: bool = False, unsure: bool = False
) -> Traced:
    if current().single:
        dtype = _NARROWED.get(dtype.char, dtype)
    if parts[0].shape:
        return TracedArray(parts, dtype)
    value = (PythonNumber if weak or unsure else Traced)(parts, dtype)
    value.weak, value.unsure = weak, unsure
    return value


def holds_traced(value: object) -> bool:
    """Whether a value is traced, or is a list or an array of objects with a traced entry."""
    if isinstance(value, (list, tuple)):
        return any(map(holds_traced, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return any(map(holds_traced, value.flat))
    return isinstance(value, Traced)


def lift(value: object) -> Traced:
    """A number, array or nested list, traced or not, as a traced value."""
    if isinstance(value, Traced):
        return value
    graph, value = current(), unwrapped(value)
    if isinstance(value, Proxy):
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
    if not is_numeric(array.dtype) or is_masked(value) or isinstance(value, np.matrix):
        graph.refuse(f"it computes with a {type(value).__name__} of {array.dtype}")
    if current().single and (np.isfinite(array) & ~np.isfinite(array.astype("F"))).any():
        graph.refuse("one of its constants is too large for a float")
    parts = [array.real, array.imag] if array.dtype.kind == "c" else [array]
    weak = type(value) in NUMBER_TYPES or type(value) is bool
    return make([graph.const(part, node_type(array.dtype)) for part in parts], array.dtype, weak)


def rearranged(function: Callable[[list[Array]], Array], values: Sequence[object]) -> Traced:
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

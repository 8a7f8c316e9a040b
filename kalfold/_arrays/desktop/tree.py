"""Take nested arguments apart into their numbers (leaves) and all else (a hashable spec)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import Enum
from functools import lru_cache, partial
from operator import itemgetter
from types import FunctionType, MethodType
from typing import Any, NamedTuple, SupportsFloat, cast

import numpy as np

from ..basics import Array
from .ownership import is_within, own_scope

IS_PURE = False  # it keeps the classes that it has seen
# Every number in a nested list is a leaf of its own, and handling thousands gains nothing.
MOST_LEAVES = 400
TOO_MANY = f"its arguments hold over {MOST_LEAVES} separate numbers or arrays"
_DEEPEST = 64  # containers, each of which takes up to two of the 200 brackets that Python can nest
_ENDLESS = f"its arguments are nested over {_DEEPEST} deep"
NUMBER_TYPES = {float: np.dtype(float), int: np.dtype(np.int64), complex: np.dtype(complex)}
_NUMERIC = {np.dtype(code) for code in "?bBhHiIlLqQfdFD"}
_SCALARS = {*NUMBER_TYPES, *[np.dtype(code).type for code in "?bBhHiIlLqQfdFD"]}
_REALS = {type(None), float, int, *[np.dtype(code).type for code in "bBhHiIlLqQfd"]}
_ROWS = {np.ndarray, list, tuple, float, int, np.float64}
_STRUCTURE = {type(None), bool, str, np.str_}
_FUNCTIONS = {FunctionType, MethodType}
_NOT_OF_A_RECORD = [f"__{name}__" for name in "new del slots call iter getitem array".split()]
_holders: set[type] = set()  # kalfold's classes that have been seen to set `_holds_arrays`


class UntraceableError(Exception):
    """A value cannot be taken apart, or a function compiled, for the reason given."""


class Leaf(NamedTuple):
    """An array (`kind` is np.ndarray), numpy scalar (np.generic) or Python number (its type).

    In the place of a `lenient` vector or float may come whatever `as_reading` takes; and if it is
    also `padded`, whatever `as_padded` takes.
    """

    kind: type
    shape: tuple[int, ...]
    dtype: np.dtype
    lenient: bool = False
    padded: bool = False


class Loose(float):
    """As a leaf's `kind`, a float in whose place may come any type that it `takes`."""

    takes: frozenset[type] = frozenset({float, int, type(None)})

    @classmethod
    def taken(cls, value: SupportsFloat | None) -> float | None:
        """The value as a float, with NaN for None; None if it is not taken."""
        if type(value) not in cls.takes:
            return None
        try:
            return np.nan if value is None else float(value)
        except OverflowError:  # which fails a check, and so is left to plain code
            return np.inf


def as_reading(z: Any, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """Plain numbers of that shape, or a lone gap, in that type and with NaN for None; else None.

    Single precision takes only gaps, since the step may turn out to need the digits of a number.
    """
    if type(z) is np.ndarray:
        is_plain = z.dtype in _NUMERIC and z.dtype.kind in "fiu" + dtype.kind
    else:
        is_plain = _REALS.issuperset(map(type, z if type(z) in (list, tuple) else (z,)))
    if not is_plain:
        return None
    try:
        array = np.array(z, np.promote_types(dtype, float), order="C")
    except OverflowError:
        return None
    if not shape:
        return array.item() if array.shape in ((), (1,)) else None
    if array.shape == shape and array.dtype == dtype:
        return array
    is_gap = array.shape in ((), shape) and np.isnan(array).all()
    return np.full(shape, np.nan, dtype) if is_gap else None


def as_padded(z: Any, shape: tuple[int, ...], dtype: np.dtype) -> Array | None:
    """Some rows of that shape, or a lone gap, with NaN for the rest; else None."""
    if z is None:
        return np.full(shape, np.nan, dtype)
    is_listed = type(z) in (list, tuple) and _ROWS.issuperset(map(type, z))
    try:
        rows = np.array(z) if is_listed else z
    except ValueError:
        return None
    if type(rows) is not np.ndarray or rows.dtype.char not in "dlq":
        return None
    if rows.ndim == 1:  # one row, or as many as there are numbers
        rows = rows[None] if shape[1] > 1 else rows[:, None]
    if rows.shape[1:] != shape[1:] or not 0 < len(rows) <= shape[0]:
        return None
    padded = np.empty(shape, dtype)
    padded[: len(rows)], padded[len(rows) :] = rows, np.nan
    return padded


class Static(tuple[type, object]):
    """A value that is structure: text, None, a flag, or a function, which counts by identity.

    It is a tuple so that specs, which are cache keys, hash and compare without calling Python.
    """

    value: Any

    def __new__(cls, value: object) -> Static:
        plain = value is None or issubclass(type(value), (str, bool, int, float))
        static = tuple.__new__(cls, (type(value), value if plain else id(value)))
        static.value = value
        return static


class Branch(NamedTuple):
    """A tuple or list; or, with `names`, a dict, a dataclass or an object that `is_holder`."""

    kind: type
    names: tuple[Any, ...] | None
    children: tuple[Spec, ...]


Spec = Leaf | Static | Branch
IGNORED = tuple.__new__(Static, (object, None))  # traced as None, and anything may take its place
IGNORED.value = None


def is_numeric(dtype: np.dtype) -> bool:
    """Whether programs can compute with this type."""
    return dtype in _NUMERIC


def flatten(
    value: object, literal: tuple[type, ...] = (), other: Callable[[object], Any] | None = None
) -> tuple[Spec, list[Any]]:
    """The spec and leaves of a value. Python numbers of the `literal` types count as structure.

    `other(value)` may turn a value of any other type into a leaf, which has a `spec`.
    """
    leaves: list[Any] = []
    return _walk(value, literal, other, leaves), leaves


def _walk(
    item: Any,
    literal: tuple[type, ...],
    other: Callable[[object], Any] | None,
    leaves: list[Any],
    depth: int = 0,
) -> Spec:
    """Not a closure, which would be a cycle and hold the leaves until the collector came."""
    kind = type(item)
    if (kind is np.ndarray or isinstance(item, np.generic)) and is_numeric(item.dtype):
        leaves.append(item)
        return Leaf(np.ndarray if kind is np.ndarray else np.generic, item.shape, item.dtype)
    if item is None or kind is bool or kind in literal or isinstance(item, (str, Enum)):
        return Static(item)
    if kind in NUMBER_TYPES:
        leaves.append(item)
        return Leaf(kind, (), NUMBER_TYPES[kind])
    if (inside := opened(item)) is not None:
        names, children = inside
        if is_holder(kind):
            literal = (int, float)
        if depth > _DEEPEST:
            raise UntraceableError(_ENDLESS)
        parts = [_walk(child, literal, other, leaves, depth + 1) for child in children]
        return Branch(kind, names, tuple(parts))
    if callable(item):
        return Static(item)
    leaf = other and other(item)
    if leaf is None:
        raise UntraceableError(f"the compiler cannot look inside a {kind.__name__}")
    leaves.append(leaf)
    spec: Leaf = leaf.spec
    return spec


def opened(item: Any) -> tuple[tuple[Any, ...] | None, Sequence[Any]] | None:
    """The names and children of a container; None if the item is not one."""
    kind = type(item)
    if kind is tuple or kind is list or (isinstance(item, tuple) and is_namedtuple(kind)):
        return None, item
    if kind is dict:
        return tuple(item), list(item.values())
    if kind in _holders or (getattr(kind, "_holds_arrays", False) and own_scope(kind)):
        _holders.add(kind)
        names, pick = _public(tuple(item.__dict__))
        return names, pick(item.__dict__)
    return (tuple(vars(item)), list(vars(item).values())) if is_record(kind) else None


def is_holder(kind: type) -> bool:
    """Whether it is kalfold's, and was seen to hold a model: its Python numbers are structure."""
    return kind in _holders


def is_record(kind: type) -> bool:
    """Whether it is a dataclass that its `__dict__` stands for, and neither function nor array."""
    return hasattr(kind, "__dataclass_fields__") and _is_plain_data(kind)


@lru_cache(maxsize=256)
def _is_plain_data(kind: type) -> bool:
    names = {name for base in kind.__mro__[:-1] for name in vars(base)}
    is_value = "__eq__" in names and cast(object, kind.__hash__) is not object.__hash__
    return is_value and names.isdisjoint(_NOT_OF_A_RECORD)


@lru_cache(maxsize=1024)
def _public(names: tuple[str, ...]) -> tuple[tuple[str, ...], Callable[[Any], tuple[Any, ...]]]:
    """The names that hold the model, and a function that picks their values from a dict."""
    public = tuple(name for name in names if name[0] != "_")
    if len(public) > 1:
        return public, itemgetter(*public)
    return public, lambda fields: tuple([fields[name] for name in public])


def is_root(value: object) -> bool:
    """Whether a static value is the user's, so that a trace must be given a stand-in for it."""
    if type(value) is FunctionType and not value.__closure__:
        return not is_within(value.__globals__)
    return type(value) not in _STRUCTURE and type(value) not in NUMBER_TYPES


def sort_of(root: object) -> object:
    """What roots that may share traces have in common."""
    if type(root) is MethodType:
        root = root.__func__
    if type(root) is FunctionType:
        return id(root.__code__)
    return type(root) if callable(root) else id(root)


def code_of(root: object) -> object:
    """What a root runs, whatever it closes over. Unlike an id, it cannot pass to another."""
    while isinstance(root, (MethodType, partial)):
        root = root.func if isinstance(root, partial) else root.__func__
    return root.__code__ if type(root) is FunctionType else type(root)


def roots_of(spec: Spec) -> list[object]:
    return [tip.value for tip in tips(spec) if isinstance(tip, Static) and is_root(tip.value)]


class Outline:
    """The leaves and roots of some values, and a `key` that stands for their specs.

    It takes a fifth of the time of `flatten`, which counts when each packet has a new filter.
    """

    __slots__ = ("key", "leaves", "roots")

    def __init__(self, values: Sequence[object], literal: bool) -> None:
        self.key: list[object] = []
        self.leaves: list[Any] = []
        self.roots: list[object] = []
        self._add(values, literal)

    def _add(self, values: Sequence[Any], literal: bool, depth: int = 0) -> None:
        if depth > _DEEPEST or len(values) > MOST_LEAVES:  # a history must not slow each packet
            raise UntraceableError(_ENDLESS if depth > _DEEPEST else TOO_MANY)
        key = self.key
        for item in values:
            kind = type(item)
            if kind in _STRUCTURE:
                key.append(item)
            elif kind in _holders:
                names, pick = _public(tuple(fields := item.__dict__))
                key += kind, names
                self._add(pick(fields), True, depth + 1)
            elif kind is tuple:
                key += kind, len(item)
                self._add(item, literal, depth + 1)
            elif literal and (kind is int or kind is float):
                key += kind, item
            elif kind is np.ndarray and item.dtype in _NUMERIC:
                key += item.shape, item.dtype
                self.leaves.append(item)
            elif kind in _SCALARS:
                key.append(kind)
                self.leaves.append(item)
            elif kind not in _FUNCTIONS and (inside := opened(item)) is not None:
                key += kind, len(inside[1]) if inside[0] is None else inside[0]
                self._add(inside[1], literal or kind in _holders, depth + 1)
            elif not (callable(item) or isinstance(item, (str, Enum))):
                raise UntraceableError(f"the compiler cannot look inside a {kind.__name__}")
            elif is_root(item):
                key += None, sort_of(item)
                self.roots.append(item)
            else:
                key.append(item)


def is_namedtuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_fields")


def assemble(spec: Branch, children: Iterable[object]) -> Any:
    """The container that a branch describes."""
    if spec.names is None:
        return list(children) if spec.kind is list else tuple.__new__(spec.kind, children)
    return holding(spec.kind, dict(zip(spec.names, children, strict=True)))


def holding(kind: type, fields: dict[str, object]) -> object:
    """The dict itself, or an object with these attributes."""
    if kind is dict:
        return fields
    if hasattr(kind, "_assembled"):
        return kind._assembled(**fields)
    built: object = object.__new__(kind)
    built.__dict__.update(fields)
    return built


def unflatten(spec: Spec, leaves: Iterable[object]) -> Any:
    """The inverse of `flatten`."""
    supply = iter(leaves)
    if isinstance(spec, Branch):
        return assemble(spec, [unflatten(child, supply) for child in spec.children])
    return spec.value if isinstance(spec, Static) else next(supply)


def tips(spec: Spec) -> Iterator[Leaf | Static]:
    """The leaves and statics of a spec, in order."""
    if isinstance(spec, Branch):
        for child in spec.children:
            yield from tips(child)
    else:
        yield spec


def with_tips(spec: Spec, function: Callable[[Leaf | Static], Spec]) -> Spec:
    """The spec with each leaf and static replaced by what the function makes of it."""
    if not isinstance(spec, Branch):
        return function(spec)
    return Branch(spec.kind, spec.names, tuple([with_tips(c, function) for c in spec.children]))


def parts_of(spec: Spec) -> tuple[Spec, ...]:
    """The children of a spec that is known to be a tuple's."""
    assert isinstance(spec, Branch)
    return spec.children


def leaves_of(spec: Spec) -> list[Leaf]:
    return [tip for tip in tips(spec) if isinstance(tip, Leaf)]


def functions_of(spec: Spec) -> list[object]:
    return [tip.value for tip in tips(spec) if isinstance(tip, Static) and callable(tip.value)]


def storage(leaf: Leaf) -> np.dtype:
    """The type in which a program reads and writes the leaf: whole numbers travel as doubles."""
    return leaf.dtype if leaf.dtype.kind in "fc" else np.dtype(float)


def restored(leaf: Leaf, stored: object) -> Any:
    """A copy of an array or numpy scalar, as the kind of value that the leaf describes."""
    array = np.array(stored, leaf.dtype)
    if leaf.kind is np.ndarray:
        return array
    return array[()] if leaf.kind is np.generic else array.item()

"""Take nested arguments apart into their numbers (leaves) and all else (a hashable spec)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .graph import UntraceableError

NUMBER_TYPES = {float: np.dtype(float), int: np.dtype(np.int64), complex: np.dtype(complex)}


class Leaf(NamedTuple):
    """An array (`kind` is np.ndarray), numpy scalar (np.generic) or Python number (its type)."""

    kind: type
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


class Static(tuple[type, object]):
    """A value that is structure: text, None, a flag, or a function, which counts by identity.

    It is a tuple so that specs, which are cache keys, hash and compare without calling Python.
    """

    value: Any

    def __new__(cls, value: object) -> Static:
        plain = value is None or isinstance(value, (str, bool, int, float))
        static = tuple.__new__(cls, (type(value), value if plain else id(value)))
        static.value = value
        return static


class Branch(NamedTuple):
    """A tuple or list; or, with `names`, a dict or an object whose class sets `_holds_arrays`."""

    kind: type
    names: tuple[Any, ...] | None
    children: tuple[Spec, ...]


Spec = Leaf | Static | Branch


def is_numeric(dtype: np.dtype[Any]) -> bool:
    """Whether programs can compute with this type."""
    return dtype.isnative and (dtype.kind in "biu" or dtype.char in "fdFD")


def flatten(
    value: object, literal: tuple[type, ...] = (), other: Callable[[Any], Any] | None = None
) -> tuple[Spec, list[Any]]:
    """The spec and leaves of a value. Python numbers of the `literal` types count as structure.

    `other(value)` may turn a value of any other type into a leaf, which has a `spec`.
    """
    leaves: list[Any] = []

    def walk(item: Any, literal: tuple[type, ...]) -> Spec:
        kind = type(item)
        if (kind is np.ndarray or isinstance(item, np.generic)) and is_numeric(item.dtype):
            leaves.append(item)
            return Leaf(np.ndarray if kind is np.ndarray else np.generic, item.shape, item.dtype)
        if item is None or kind is bool or kind in literal or isinstance(item, str):
            return Static(item)
        if kind in NUMBER_TYPES:
            leaves.append(item)
            return Leaf(kind, (), NUMBER_TYPES[kind])
        if kind is tuple or kind is list or is_namedtuple(kind):
            return Branch(kind, None, tuple([walk(child, literal) for child in item]))
        if kind is dict:
            children = tuple([walk(child, literal) for child in item.values()])
            return Branch(kind, tuple(item), children)
        if getattr(kind, "_holds_arrays", False):
            names = tuple([name for name in vars(item) if name[0] != "_"])
            return Branch(kind, names, tuple([walk(vars(item)[n], (int, float)) for n in names]))
        if callable(item):
            return Static(item)
        leaf = other and other(item)
        if leaf is None:
            raise UntraceableError(f"the compiler cannot look inside a {kind.__name__}")
        leaves.append(leaf)
        spec: Leaf = leaf.spec
        return spec

    return walk(value, literal), leaves


def is_namedtuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_fields")


def assemble(spec: Branch, children: Iterable[Any]) -> Any:
    """The container that a branch describes."""
    if spec.names is None:
        return list(children) if spec.kind is list else tuple.__new__(spec.kind, children)
    fields = dict(zip(spec.names, children, strict=True))
    if spec.kind is dict:
        return fields
    built: object = object.__new__(spec.kind)
    vars(built).update(fields)
    return built


def unflatten(spec: Spec, leaves: Iterable[Any]) -> Any:
    """The inverse of `flatten`."""
    supply = iter(leaves)

    def build(part: Spec) -> Any:
        if isinstance(part, Branch):
            return assemble(part, [build(child) for child in part.children])
        return part.value if isinstance(part, Static) else next(supply)

    return build(spec)


def tips(spec: Spec) -> Iterator[Leaf | Static]:
    """The leaves and statics of a spec, in order."""
    if isinstance(spec, Branch):
        for child in spec.children:
            yield from tips(child)
    else:
        yield spec


def leaves_of(spec: Spec) -> list[Leaf]:
    return [tip for tip in tips(spec) if isinstance(tip, Leaf)]


def functions_of(spec: Spec) -> list[Any]:
    return [tip.value for tip in tips(spec) if isinstance(tip, Static) and callable(tip.value)]


def storage(leaf: Leaf) -> np.dtype[Any]:
    """The type in which a program reads and writes the leaf: whole numbers travel as doubles."""
    return leaf.dtype if leaf.dtype.kind in "fc" else np.dtype(float)


def restored(leaf: Leaf, stored: Any) -> Any:
    """A copy of an array or numpy scalar, as the kind of value that the leaf describes."""
    array = np.array(stored, leaf.dtype)
    if leaf.kind is np.ndarray:
        return array
    return array[()] if leaf.kind is np.generic else array.item()

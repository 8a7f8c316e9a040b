"""One trace's view of its surroundings, which is all that a stand-in needs of it."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from enum import Enum
from functools import partial
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np

from ..._arrays.desktop.ownership import is_own
from ..._arrays.desktop.tree import NUMBER_TYPES, is_namedtuple, is_record
from ..program import Port
from ..tracer.nested import Proxy, mapped, unwrapped
from ..tracer.paths import explore
from ..tracer.recording import Recording
from ..tracer.value import Traced
from . import bytecode
from .reads import Read, Reads

T = TypeVar("T")
_CONSTANTS = (type(None), type(Ellipsis), bool, str, bytes, range, np.bool_, np.str_)
_WRITTEN_IN_PYTHON, _IMMUTABLE = 1 << 9, 1 << 8  # flags of a class
_OF_ANY_NAMEDTUPLE = {"_make", "_replace", "_asdict", "_fields", "_field_defaults"}
_OF_ANY_NAMEDTUPLE.add("__annotate_func__")  # since Python 3.14, where only `typing` calls it


class Scene(ABC):
    """With `live`, the floats and arrays that are read become `parameters`; else constants."""

    def __init__(self, graph: Recording, live: bool) -> None:
        self.graph, self.live, self.reads = graph, live, Reads()
        self.parameters: list[tuple[Read, Port]] = []
        self.constants: dict[Hashable, int] = {}  # a hash of each number that was taken as one
        self.attributes_set: set[str] = set()  # the names that traced code may assign to
        self._unguarded: list[tuple[object, dict[str, object]]] = []
        self._values: dict[str, Any] = {}
        self._namespaces: dict[type, Read] = {}

    @abstractmethod
    def value(self, read: Read, literal: bool = False) -> Any:
        """What stands for something read. With `literal`, a Python number is a constant."""

    @abstractmethod
    def real(self, value: object) -> object:
        """The user's own object, for something that traced code holds."""

    @abstractmethod
    def described(self, member: Read, instance: object, kind: type) -> object:
        """A class's member as an attribute of the instance; or of the class, if that is None."""

    @abstractmethod
    def made(self, kind: type, items: Sequence[object]) -> object:
        """The stand-in for a container that traced code has made."""

    @abstractmethod
    def given(self, kind: type, fields: dict[str, object]) -> object:
        """The stand-in for a dataclass among the arguments."""

    def watched(self, copy: T) -> T:
        """A copy of an object, which unlike a stand-in would not notice a write."""
        self._unguarded.append((copy, dict(getattr(copy, "__dict__", ()))))
        return copy

    def require_unwritten(self) -> None:
        for copy, before in self._unguarded:
            for name in self.attributes_set.intersection(getattr(copy, "__dict__", ())):
                if name not in before or vars(copy)[name] is not before[name]:
                    self.graph.refuse(f"it changes something outside itself: {name}")

    def member(self, kind: type, name: str, after: type | None = None) -> Read | None:
        """A class's member, as it is stored."""
        order = kind.__mro__
        for base in order[order.index(after) + 1 :] if after else order:
            if base.__flags__ & (_WRITTEN_IN_PYTHON | _IMMUTABLE) != _WRITTEN_IN_PYTHON:
                if name in vars(base):
                    return self.reads.fixed(vars(base)[name])
            else:
                self.reads.unless(
                    "{}.__mro__ is not {}", self.reads.fixed(kind), self.reads.fixed(order)
                )
                if found := self.reads.entry(self._namespace(base), name):
                    return found
        return None

    def _namespace(self, kind: type) -> Read:
        if kind not in self._namespaces:
            self._namespaces[kind] = self.reads.fixed(vars(kind))
        return self._namespaces[kind]

    def _is_bare(self, kind: type) -> bool:
        """Whether it is a named tuple with nothing added, so that a real one leads nowhere."""
        if not is_namedtuple(kind):
            return False
        usual = _OF_ANY_NAMEDTUPLE.union(kind._fields)  # type: ignore[attr-defined]
        for base in [base for base in kind.__mro__ if base not in (tuple, object)]:
            for name, member in vars(base).items():
                is_users = (
                    isinstance(member, FunctionType)
                    and member.__globals__["__name__"] != "collections"
                )
                if name not in usual and (is_users or name[:2] != "__"):
                    return False
        return True

    def key(self, value: object) -> object:
        """A key to look up in a real dict, which runs none of the user's code."""
        key = mapped(self.real, unwrapped(value))
        parts = key if type(key) is tuple else (key,)
        for part in parts:
            by_identity = cast(object, type(part).__hash__) is object.__hash__ or isinstance(
                part, Enum
            )
            if not (by_identity or is_constant(part) or isinstance(part, int | float | np.number)):
                self.graph.refuse(f"it uses a {type(part).__name__} as a key")
        return key

    def wrapped(self, value: Any) -> Any:
        """What kalfold hands to traced code, with no way from it to a real class of the user's."""
        kind = type(value)
        if is_record(kind):
            return self.given(kind, {name: self.wrapped(v) for name, v in vars(value).items()})
        if kind not in (tuple, list, dict) and is_own(kind):
            self.watched(value)
        if kind not in (tuple, list, dict) and not is_namedtuple(kind):
            return value
        places = list(value) if kind is dict else range(len(value))
        items = [self.wrapped(value[place]) for place in places]
        if is_namedtuple(kind) and not is_own(kind) and not self._is_bare(kind):
            return self.made(kind, items)
        if all(item is value[place] for item, place in zip(items, places, strict=True)):
            return value  # itself, so that a write to it is seen
        if kind in (list, dict):
            self.graph.refuse("it is given an object that has methods, inside a list or dict")
        return tuple.__new__(kind, items)

    def is_immutable(self, value: Any, depth: int = 0) -> bool:
        """Whether a call that is given this can be made again: it can change nothing but arrays."""
        kind = type(value)
        if issubclass(kind, Proxy):
            return bool(value._kalfold_is_immutable())
        if kind is partial:
            value = value.func, *value.args, *value.keywords.values()
        elif kind is FunctionType and not bytecode.rebinds_outer(value.__code__):
            try:
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
            except ValueError:  # a variable that is not yet set
                return False
            value = *cells, *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()
        if isinstance(value, tuple):
            return depth < 8 and all(self.is_immutable(item, depth + 1) for item in value)
        return (
            is_constant(value)
            or is_own(kind)
            or isinstance(value, (Traced, np.generic, *NUMBER_TYPES))
        )

    def run(self, function: Callable[..., object], args: Any, options: Any) -> object:
        """Call it, and keep its branches from the caller if it can be run once for each."""
        if self.is_immutable((*args, *options.values())):
            return explore(lambda: function(*args, **options))
        return function(*args, **options)

    def imported(self, name: str, _: object, __: object, names: object, level: int) -> object:
        """`__import__`, for what has been imported before."""
        modules = self.reads.fixed(sys.modules)
        if level or not self.reads.entry(modules, name):
            self.graph.refuse(f"it imports {name}")
        return self.value(self.reads.entry(modules, name if names else name.partition(".")[0]))  # type: ignore[arg-type]


def is_constant(thing: object) -> bool:
    if type(thing) is slice:
        return all(type(n) in (int, type(None)) for n in (thing.start, thing.stop, thing.step))
    if type(thing) is frozenset:
        return all(type(member) is int or is_constant(member) for member in thing)
    return type(thing) in _CONSTANTS or issubclass(type(thing), np.dtype)

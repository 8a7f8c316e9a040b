"""Watch what a user's function can reach besides its arguments.

A trace runs the function once and bakes in whatever it read. That is only right if the function
has no effects and what it read stays the same. So the variables, containers and arrays within its
reach are noted: a change during the trace is undone and ends it, and a later one forces a new one.
"""

from __future__ import annotations

import functools
import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..graph import UntraceableError
from .purity import is_library, is_method, names_in, require_pure_builtin

_MOST_OBJECTS = 2000
_CHEAP_TO_COMPARE = 32_768
_UNSET = object()
_HEAP_TYPE, _IMMUTABLE_TYPE = 1 << 9, 1 << 8  # a class written in Python has the first flag alone


class _Probe(NamedTuple):
    """`size` is how many entries `same` compares; 0 if only the trace could make it false."""

    same: Callable[[], bool]
    restore: Callable[[], Any]
    size: int = 1


class Watch:
    """The state within reach of some functions. Raises if they are plainly not pure."""

    def __init__(self, functions: Iterable[Any]) -> None:
        self._probes: list[_Probe] = []
        seen: dict[int, Any] = {}
        pending = list(functions)
        while pending:
            thing = pending.pop()
            if id(thing) not in seen:
                seen[id(thing)] = thing
                pending.extend(self._reached_from(thing))
            if len(seen) > _MOST_OBJECTS:
                raise UntraceableError("it reaches too many objects to tell whether it is pure")

    @functools.cached_property
    def quick(self) -> list[Callable[[], bool]]:
        """The tests to make before every call. Raises if they would cost too much."""
        if sum(probe.size for probe in self._probes) > _CHEAP_TO_COMPARE:
            raise UntraceableError(
                f"it reaches over {_CHEAP_TO_COMPARE} values that could change between calls; "
                "arrays that are read-only do not count"
            )
        return [probe.same for probe in self._probes if probe.size]

    def changed(self) -> bool:
        return not all(probe.same() for probe in self._probes)

    def restore(self) -> None:
        for probe in self._probes:
            if not probe.same():
                probe.restore()

    def _reached_from(self, thing: Any) -> Iterable[Any]:
        if isinstance(thing, (str, bytes, int, float, complex, np.generic, np.ufunc, ModuleType)):
            return ()
        if isinstance(thing, np.ndarray):
            return self._array(thing)
        if isinstance(thing, FunctionType):
            return self._function(thing)
        if isinstance(thing, MethodType):
            return thing.__func__, thing.__self__
        if isinstance(thing, BuiltinFunctionType):
            require_pure_builtin(thing)
            return (thing.__self__,)
        if isinstance(thing, functools.partial):
            return thing.func, thing.args, thing.keywords
        if isinstance(thing, (property, staticmethod, classmethod)):
            return (thing.fget if isinstance(thing, property) else thing.__func__,)
        if isinstance(thing, (tuple, frozenset)):
            return (*thing, type(thing))
        if isinstance(thing, (list, dict, set, deque, bytearray)):
            return self._container(thing)
        if isinstance(thing, type):
            return () if is_library(thing) else self._class(thing)
        return self._instance(thing)

    def _variable(self, read: Callable[[], Any], write: Callable[[Any], Any]) -> Any:
        value = read()
        self._probes.append(_Probe(lambda: read() is value, lambda: write(value)))
        return value

    def _attribute(self, owner: Any, name: str) -> Any:
        def write(value: Any) -> None:
            delattr(owner, name) if value is _UNSET else setattr(owner, name, value)

        return self._variable(functools.partial(getattr, owner, name, _UNSET), write)

    def _function(self, function: FunctionType) -> Iterable[Any]:
        found = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # a variable of the enclosing function that is not yet set
                found.append(self._attribute(cell, "cell_contents"))
        if is_library(function):
            return found
        names, modules = names_in(function.__code__), set()
        found += self._entries(function.__globals__, names)
        for value in found:  # which grows, as modules lead to their members
            if isinstance(value, ModuleType) and value not in modules and not is_library(value):
                modules.add(value)
                self._no_new_names(value)
                found += self._entries(vars(value), names)
        self._no_new_names(function)
        return *found, function.__defaults__, function.__kwdefaults__, vars(function) or None

    def _entries(self, scope: dict[str, Any], names: frozenset[str]) -> list[Any]:
        read, write, bind = scope.get, scope.__setitem__, functools.partial
        return [
            self._variable(bind(read, name), bind(write, name)) for name in names & scope.keys()
        ]

    def _array(self, array: Any) -> Iterable[Any]:
        if array.dtype == object:
            raise UntraceableError("it reaches an array of objects")
        if array.flags.owndata and not array.flags.writeable:
            return ()
        saved = array.tobytes()

        def restore() -> None:
            array[...] = np.frombuffer(saved, array.dtype).reshape(array.shape)

        self._probes.append(_Probe(lambda: array.tobytes() == saved, restore, array.size))
        return ()

    def _container(self, container: Any) -> Iterable[Any]:
        is_dict = isinstance(container, dict)
        members = container.values() if is_dict else container
        saved, keys, copy = list(members), list(container), container.copy()

        def same() -> bool:
            unmoved = len(members) == len(saved) and all(map(operator.is_, members, saved))
            return unmoved and (not is_dict or list(container) == keys)

        def restore() -> None:
            container.clear()
            (container.update if isinstance(container, (dict, set)) else container.extend)(copy)

        self._probes.append(_Probe(same, restore, 1 + len(saved)))
        return [member for member in saved if type(member) not in (int, float, str)]

    def _no_new_names(self, owner: Any) -> None:
        names = set(vars(owner))

        def restore() -> None:
            for name in vars(owner).keys() - names:
                delattr(owner, name)

        def same() -> bool:  # Python itself adds special names, as caches
            return all(name.startswith("__") for name in vars(owner).keys() - names)

        self._probes.append(_Probe(same, restore, 0))

    def _class(self, kind: type) -> Iterator[Any]:
        if kind.__flags__ & (_HEAP_TYPE | _IMMUTABLE_TYPE) != _HEAP_TYPE:
            raise UntraceableError(f"it uses {kind.__name__}, which is foreign code")
        yield from kind.__bases__
        self._no_new_names(kind)
        for name, member in list(vars(kind).items()):
            is_data = not (name.startswith(("__", "_abc_", "_field")) or hasattr(member, "__get__"))
            if is_data or is_method(name, member) or (callable(member) and name[:2] != "__"):
                read = functools.partial(vars(kind).get, name)
                yield self._variable(read, functools.partial(setattr, kind, name))

    def _instance(self, thing: Any) -> Iterator[Any]:
        kind = type(thing)
        if thing is None or thing is _UNSET or isinstance(thing, (slice, range, np.dtype)):
            return
        has_state = hasattr(thing, "__dict__") or hasattr(kind, "__slots__")
        if (
            hasattr(kind, "__next__")
            or "random" in kind.__module__
            or not (has_state or is_library(kind))
        ):
            raise UntraceableError(f"it reaches a {kind.__name__}, whose state cannot be watched")
        if kind.__module__.startswith("kalfold."):  # these never change what they were given
            yield from (v for name, v in vars(thing).items() if name[0] != "_" and _has_code(v))
            return
        yield from (kind, getattr(thing, "__dict__", None))
        for name in getattr(kind, "__slots__", ()):
            yield self._attribute(thing, name)


def _has_code(value: Any) -> bool:
    return callable(value) or hasattr(type(value), "_holds_arrays")

"""Watch what a user's function can reach besides its arguments.

A trace runs the function once and bakes in whatever it read. That is only right if the function
has no effects and what it read stays the same. So the variables, containers and arrays within its
reach are noted: a change during the trace is undone and ends it, and a later one forces a new one.
"""

from __future__ import annotations

import dis
import functools
import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..graph import UntraceableError

_PURE_PACKAGES = {"kalfold", "numpy", "scipy", "toolz", "builtins", "math", "cmath", "typing"}
_PURE_PACKAGES |= {"operator", "_operator", "functools", "_functools", "itertools", "collections"}
_EFFECTS = {"print", "open", "input", "random", "rvs", "save", "savetxt", "load", "loadtxt"}
# A traced value would answer these differently from a real one, without an error.
_TYPE_TESTS = {"isinstance", "type", "hasattr", "getattr", "id"}
_MOST_OBJECTS = 2000
_CHEAP_TO_COMPARE = 4096
_UNSET = object()


class _Probe(NamedTuple):
    same: Callable[[], bool]
    restore: Callable[[], Any]
    cheap: bool = True


def _is_library(thing: Any) -> bool:
    module = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
    return (module or "builtins").partition(".")[0] in _PURE_PACKAGES and "random" not in (
        module or ""
    )


@functools.lru_cache(maxsize=512)
def _names(code: CodeType) -> frozenset[str]:
    """The globals and attributes that the code and its inner functions name."""
    names = set(code.co_names)
    for instruction in dis.get_instructions(code):
        name = instruction.argval
        if instruction.opname == "IMPORT_NAME" and name.partition(".")[0] not in _PURE_PACKAGES:
            raise UntraceableError(f"it imports {name}, which is foreign code")
        if instruction.opname == "LOAD_GLOBAL" and name in _TYPE_TESTS:
            raise UntraceableError(f"it asks what type a value has, with {name}")
    for name in sorted(names & (_EFFECTS | {"isscalar", "__class__"})):
        raise UntraceableError(f"it uses {name}, so it is not a pure function of numbers")
    return frozenset(names.union(*[_names(c) for c in code.co_consts if isinstance(c, CodeType)]))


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
        self.quick = [probe.same for probe in self._probes if probe.cheap]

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
            if not _is_library(thing) or thing.__name__ in _EFFECTS:
                raise UntraceableError(f"it calls {thing.__name__}, which is foreign code")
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
            return () if _is_library(thing) else self._class(thing)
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
        if _is_library(function):
            return found
        names, modules = _names(function.__code__), set()
        found += self._entries(function.__globals__, names)
        for value in found:  # which grows, as modules lead to their members
            if isinstance(value, ModuleType) and value not in modules and not _is_library(value):
                modules.add(value)
                found += self._entries(vars(value), names)
        return *found, function.__defaults__, function.__kwdefaults__, vars(function) or None

    def _entries(self, scope: dict[str, Any], names: frozenset[str]) -> list[Any]:
        read, write, bind = scope.get, scope.__setitem__, functools.partial
        return [
            self._variable(bind(read, name), bind(write, name)) for name in names & scope.keys()
        ]

    def _array(self, array: Any) -> Iterable[Any]:
        saved = array.tobytes()

        def restore() -> None:
            array[...] = np.frombuffer(saved, array.dtype).reshape(array.shape)

        if array.dtype == object:
            raise UntraceableError("it reaches an array of objects")
        cheap = array.size <= _CHEAP_TO_COMPARE
        self._probes.append(_Probe(lambda: array.tobytes() == saved, restore, cheap))
        return ()

    def _container(self, container: Any) -> Iterable[Any]:
        is_dict = isinstance(container, dict)
        members = container.values() if is_dict else container
        saved, copy = list(members), container.copy()

        def same() -> bool:
            return len(members) == len(saved) and all(map(operator.is_, members, saved))

        def restore() -> None:
            container.clear()
            (container.update if isinstance(container, (dict, set)) else container.extend)(copy)

        self._probes.append(_Probe(same, restore, len(saved) <= _CHEAP_TO_COMPARE))
        return [member for member in saved if type(member) not in (int, float, str)]

    def _class(self, kind: type) -> Iterator[Any]:
        yield from kind.__bases__
        for name, member in vars(kind).items():
            if callable(member) or isinstance(member, (property, classmethod)):
                if name in ("__call__", "__init__") or not name.startswith("__"):
                    yield member
            elif not name.startswith("_") and not hasattr(member, "__get__"):
                yield self._attribute(kind, name)

    def _instance(self, thing: Any) -> Iterator[Any]:
        kind = type(thing)
        if thing is None or thing is _UNSET or isinstance(thing, (slice, range, np.dtype)):
            return
        has_state = hasattr(thing, "__dict__") or hasattr(kind, "__slots__")
        if (
            hasattr(kind, "__next__")
            or "random" in kind.__module__
            or not (has_state or _is_library(kind))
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

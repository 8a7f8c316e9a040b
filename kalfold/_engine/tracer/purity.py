"""Tell from its code alone that a function cannot be traced, because a trace would not notice."""

from __future__ import annotations

import dis
import functools
import re
from types import CodeType, FunctionType, ModuleType
from typing import Any

from ..graph import UntraceableError

_PURE_PACKAGES = {"kalfold", "numpy", "scipy", "toolz", "builtins", "math", "cmath", "typing"}
_PURE_PACKAGES |= {"operator", "_operator", "functools", "_functools", "itertools", "collections"}
_EFFECTS = {"print", "open", "input", "random", "rvs", "save", "savetxt", "load", "loadtxt"}
# These reach variables that the code does not name.
_INDIRECT = {"globals", "eval", "exec", "__import__"}
# A traced value would answer these differently from a real one, without an error.
_TYPE_TESTS = {"isinstance", "type", "hasattr", "getattr", "id", "AttributeError"}
_TYPE_ATTRIBUTES = {"isscalar", "__class__"}
# The special methods that a step may well call. Dataclasses generate others, full of type tests.
_SPECIAL = re.compile(
    "__(call|init|post_init|getitem|setitem|missing|getattr|iter|len|enter|exit|neg|abs|array|"
    "[ri]?(add|sub|mul|matmul|truediv|pow))__"
)


def is_library(thing: Any) -> bool:
    """Whether a module, class or function belongs to a package whose functions are pure."""
    if isinstance(thing, FunctionType):  # its `__module__` may be that of a function that it wraps
        module = thing.__globals__.get("__name__", "__main__")
    else:
        module = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__ or "builtins"
    return module.partition(".")[0] in _PURE_PACKAGES and "random" not in module


def is_method(name: str, member: Any) -> bool:
    """Whether a class's member is code that a step may run."""
    is_code = isinstance(member, (FunctionType, property, classmethod, staticmethod))
    return is_code and (not name.startswith("__") or bool(_SPECIAL.fullmatch(name)))


def require_pure_builtin(function: Any) -> None:
    if not is_library(function) or function.__name__ in _EFFECTS | _INDIRECT | _TYPE_TESTS:
        raise UntraceableError(f"it calls {function.__name__}, which is foreign code")


@functools.lru_cache(maxsize=512)
def names_in(code: CodeType) -> frozenset[str]:
    """The globals and attributes that the code and its inner functions name, if it may be pure."""
    for instruction in dis.get_instructions(code):
        action, name = instruction.opname, instruction.argval
        if action == "IMPORT_NAME" and name.partition(".")[0] not in _PURE_PACKAGES:
            raise UntraceableError(f"it imports {name}, which is foreign code")
        if action in ("STORE_GLOBAL", "DELETE_GLOBAL"):
            raise UntraceableError(f"it changes something outside itself: the global {name}")
        if action == "LOAD_GLOBAL" and name in _INDIRECT:
            raise UntraceableError(f"it uses {name}, so what it reads cannot be watched")
        if action == "MATCH_CLASS" or (action == "LOAD_GLOBAL" and name in _TYPE_TESTS):
            means = "match" if action == "MATCH_CLASS" else name
            raise UntraceableError(f"it asks what type a value has, with {means}")
    names = frozenset(code.co_names)
    if found := names & (_EFFECTS | _TYPE_ATTRIBUTES):
        raise UntraceableError(f"it uses {min(found)}, so it is not a pure function of numbers")
    return names.union(*[names_in(c) for c in code.co_consts if isinstance(c, CodeType)])

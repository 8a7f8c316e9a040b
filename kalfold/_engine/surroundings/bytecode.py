"""What a function's instructions could do that no stand-in would notice."""

from __future__ import annotations

import dis
import functools
from collections.abc import Iterator
from types import CodeType
from typing import NamedTuple

# Every other special name, and these, lead from any object to real classes, frames or files.
_SPECIAL = {f"__{name}__" for name in "init post_init setattr call name getitem len".split()}
_LEADS_OUT = ("__", "gi_", "cr_", "ag_", "_kalfold", "tofile", "dump", "ctypes")
_WRITES = {"STORE_GLOBAL", "DELETE_GLOBAL", "DELETE_ATTR"}
_OF_AN_ARRAY = {"shape", "dtype", "strides", "flat", "real", "imag"}
_ATTRIBUTES = {"LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM"}
_FILLERS = {"EXTENDED_ARG", "NOP", "NOT_TAKEN"}


class Finding(NamedTuple):
    """With a `name`, it stands only if that global is not an enumeration."""

    line: int
    reason: str
    name: str = ""


@functools.lru_cache(maxsize=1024)
def findings(code: CodeType, first_line: int) -> tuple[Finding, ...]:
    """Why the code, or any inside it, cannot be traced. Equal code can lie on other lines."""
    return tuple(_findings(code, frozenset(code.co_freevars)))


@functools.lru_cache(maxsize=1024)
def rebinds_outer(code: CodeType) -> bool:
    """Whether it assigns to a variable of the function that made it."""
    return any(f.reason.startswith("it changes") for f in findings(code, code.co_firstlineno))


@functools.lru_cache(maxsize=1024)
def attributes_set(code: CodeType) -> frozenset[str]:
    """The names of those that it, or any code inside it, assigns to."""
    names = {step.argval for step in dis.get_instructions(code) if step.opname == "STORE_ATTR"}
    inner = [attributes_set(each) for each in code.co_consts if isinstance(each, CodeType)]
    return frozenset(names.union(*inner))


def _findings(code: CodeType, outer: frozenset[str]) -> Iterator[Finding]:
    steps = [step for step in dis.get_instructions(code) if step.opname not in _FILLERS]
    lines, line = dict(dis.findlinestarts(code)), code.co_firstlineno
    for i, step in enumerate(steps):
        action, name, before = step.opname, step.argval, steps[i - 1]
        line = next((lines[o] for o in range(step.offset, -1, -2) if lines.get(o)), line)
        if action == "STORE_ATTR" and name in _OF_AN_ARRAY and code.co_name != "__init__":
            yield Finding(line, f"it sets {name}, which may be an array's")
        elif action in _WRITES or (action in ("STORE_DEREF", "DELETE_DEREF") and name in outer):
            yield Finding(line, f"it changes something outside itself: {name}")
        elif action in _ATTRIBUTES and name.startswith(_LEADS_OUT) and name not in _SPECIAL:
            yield Finding(line, f"it uses {name}")
        elif action == "SETUP_FINALLY" or (
            action == "PUSH_EXC_INFO" and steps[i + 1].opname != "WITH_EXCEPT_START"
        ):
            yield Finding(line, "it handles exceptions, and so would catch the tracer's")
        elif action in ("MATCH_CLASS", "MATCH_MAPPING", "MATCH_SEQUENCE"):
            yield Finding(line, "it matches on a value's type")
        elif action == "IS_OP" and not (before.opname == "LOAD_CONST" and before.argval is None):
            member = before.opname == "LOAD_ATTR" and steps[i - 2].opname == "LOAD_GLOBAL"
            yield Finding(line, "it compares with `is`", steps[i - 2].argval if member else "")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _findings(inner, outer.intersection(inner.co_freevars))

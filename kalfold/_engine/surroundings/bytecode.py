"""What a function's instructions could do that no stand-in would notice.

Each Python has its own instructions. One that is not listed here keeps a function from compiling,
and the reason names it.
"""

from __future__ import annotations

import dis
import functools
import inspect
from collections.abc import Iterator
from itertools import pairwise, takewhile
from types import CodeType
from typing import NamedTuple

# Every other special name, and these, lead from any object to real classes, frames or files.
_SPECIAL = {f"__{name}__" for name in "init post_init setattr call name getitem len".split()}
_LEADS_OUT = ("__", "gi_", "cr_", "ag_", "_kalfold", "tofile", "dump", "ctypes")
_WRITES = {"STORE_GLOBAL", "DELETE_GLOBAL", "DELETE_ATTR"}
_OF_AN_ARRAY = {"shape", "dtype", "strides", "flat", "real", "imag"}
_ATTRIBUTES = {"LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM"}
_NAMING = {"LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR", "BUILD_TUPLE"}
# Python 3.14 asks whether `any` is the built-in to inline `any(... for ...)`. Any answer will do.
_INLINED = {"tuple", repr(all), repr(any)}
_OPERATORS = """ADD AND FLOOR_DIVIDE LSHIFT MATRIX_MULTIPLY MODULO MULTIPLY OR POWER RSHIFT SUBTRACT
    TRUE_DIVIDE XOR"""
_JUMPS = "IF_FALSE IF_TRUE IF_NONE IF_NOT_NONE"
# Those of Python 3.10 to 3.14 that keep to the frame, call a special method, or are checked below.
_UNDERSTOOD = {
    *_ATTRIBUTES,
    *[f"{way}_{name}" for way in ("BINARY", "INPLACE") for name in _OPERATORS.split()],
    *[f"POP_JUMP_{way}{name}" for way in ("", "FORWARD_", "BACKWARD_") for name in _JUMPS.split()],
    *"""
    BINARY_OP BINARY_SLICE BINARY_SUBSCR COMPARE_OP CONTAINS_OP DELETE_SUBSCR IS_OP STORE_ATTR
    STORE_SLICE STORE_SUBSCR TO_BOOL UNARY_INVERT UNARY_NEGATIVE UNARY_NOT UNARY_POSITIVE
    INTRINSIC_UNARY_POSITIVE CONVERT_VALUE FORMAT_SIMPLE FORMAT_VALUE FORMAT_WITH_SPEC

    BUILD_CONST_KEY_MAP BUILD_LIST BUILD_MAP BUILD_SET BUILD_SLICE BUILD_STRING BUILD_TUPLE
    DICT_MERGE DICT_UPDATE LIST_APPEND LIST_EXTEND LIST_TO_TUPLE INTRINSIC_LIST_TO_TUPLE MAP_ADD
    SET_ADD SET_UPDATE UNPACK_EX UNPACK_SEQUENCE GET_LEN MATCH_SEQUENCE

    COPY_FREE_VARS DELETE_DEREF DELETE_FAST IMPORT_NAME LOAD_ASSERTION_ERROR LOAD_CLOSURE
    LOAD_COMMON_CONSTANT LOAD_CONST LOAD_DEREF LOAD_FAST LOAD_FAST_AND_CLEAR LOAD_FAST_BORROW
    LOAD_FAST_BORROW_LOAD_FAST_BORROW LOAD_FAST_CHECK LOAD_FAST_LOAD_FAST LOAD_GLOBAL LOAD_SMALL_INT
    MAKE_CELL STORE_DEREF STORE_FAST STORE_FAST_LOAD_FAST STORE_FAST_STORE_FAST

    COPY DUP_TOP DUP_TOP_TWO EXTENDED_ARG NOP NOT_TAKEN POP_TOP PUSH_NULL ROT_FOUR ROT_N ROT_THREE
    ROT_TWO SWAP END_FOR FOR_ITER GET_ITER POP_ITER JUMP_ABSOLUTE JUMP_BACKWARD JUMP_FORWARD
    JUMP_BACKWARD_NO_INTERRUPT JUMP_IF_FALSE_OR_POP JUMP_IF_TRUE_OR_POP

    CALL CALL_FUNCTION CALL_FUNCTION_EX CALL_FUNCTION_KW CALL_KW CALL_METHOD KW_NAMES MAKE_FUNCTION
    PRECALL RESUME RETURN_CONST RETURN_VALUE SET_FUNCTION_ATTRIBUTE

    CLEANUP_THROW END_SEND GEN_START GET_YIELD_FROM_ITER INTRINSIC_STOPITERATION_ERROR
    RETURN_GENERATOR SEND YIELD_FROM YIELD_VALUE

    BEFORE_WITH LOAD_SPECIAL POP_BLOCK POP_EXCEPT PUSH_EXC_INFO RAISE_VARARGS RERAISE SETUP_WITH
    WITH_EXCEPT_START CHECK_EXC_MATCH
    """.split(),
}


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
def unhandled(code: CodeType, first_line: int) -> CodeType:
    """The code with no way into its handlers, if each is a lone `except` that names errors.

    What they would catch then fails a check, and the plain step takes the packet. A wider handler
    could catch a warning, which compiled code does not issue.
    """
    if not getattr(code, "co_exceptiontable", None) or code.co_flags & inspect.CO_GENERATOR:
        return code
    steps = _steps(code)
    handlers = [steps[i + 1 :] for i in range(len(steps)) if _handles(steps, i)]
    is_narrow = handlers and all(map(_names_errors, handlers))
    return code.replace(co_exceptiontable=b"") if is_narrow else code


def _names_errors(handler: list[dis.Instruction]) -> bool:
    """Whether these instructions start with an `except` of errors, and no other follows it."""
    named = list(takewhile(lambda step: step.opname in _NAMING, handler))
    test, jump = handler[len(named) :][:2]
    if test.opname != "CHECK_EXC_MATCH":
        return False
    names = [
        step.argval  # the last part of each dotted name
        for step, following in pairwise([*named, test])
        if step.opname != "BUILD_TUPLE" and following.opname != "LOAD_ATTR"
    ]
    otherwise = next(step for step in handler if step.offset >= jump.argval)
    return otherwise.opname == "RERAISE" and all(name.endswith("Error") for name in names)


def _steps(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]


def _handles(steps: list[dis.Instruction], i: int) -> bool:
    return steps[i].opname == "PUSH_EXC_INFO" and steps[i + 1].opname != "WITH_EXCEPT_START"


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
    steps, lines, line = _steps(code), dict(dis.findlinestarts(code)), code.co_firstlineno
    for i, step in enumerate(steps):
        action = step.argrepr if step.opname.startswith("CALL_INTRINSIC") else step.opname
        name = step.argval
        line = next((lines[o] for o in range(step.offset, -1, -2) if lines.get(o)), line)
        if action == "STORE_ATTR" and name in _OF_AN_ARRAY and code.co_name != "__init__":
            yield Finding(line, f"it sets {name}, which may be an array's")
        elif action in _WRITES or (action in ("STORE_DEREF", "DELETE_DEREF") and name in outer):
            yield Finding(line, f"it changes something outside itself: {name}")
        elif action in _ATTRIBUTES and name.startswith(_LEADS_OUT) and name not in _SPECIAL:
            yield Finding(line, f"it uses {name}")
        elif action == "SETUP_FINALLY" or (_handles(steps, i) and code.co_exceptiontable):
            yield Finding(line, "it handles exceptions, and so would catch the tracer's")
        elif action in ("MATCH_CLASS", "MATCH_MAPPING"):
            yield Finding(line, "it matches on a value's type")
        elif action == "IS_OP":
            yield from _identity(line, *steps[i - 2 : i + 1])
        elif action not in _UNDERSTOOD:
            yield Finding(line, f"it has the instruction {action}, which the tracer does not know")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _findings(inner, outer.intersection(inner.co_freevars))


def _identity(line: int, *steps: dis.Instruction) -> Iterator[Finding]:
    """`is` would tell a stand-in from the real thing, unless the other side is None or a member."""
    owner, other, test = steps
    is_none = other.opname == "LOAD_CONST" and other.argval is None
    is_inlined = other.opname == "LOAD_COMMON_CONSTANT" and other.argrepr in _INLINED
    is_member = (owner.opname, other.opname) == ("LOAD_GLOBAL", "LOAD_ATTR")
    if test.is_jump_target or not (is_none or is_inlined):  # a jump brings another operand
        is_member = is_member and not (test.is_jump_target or other.is_jump_target)
        yield Finding(line, "it compares with `is`", owner.argval if is_member else "")

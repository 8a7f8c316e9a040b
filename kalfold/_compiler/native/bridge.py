"""A kernel as a built-in Python function, since one call through ctypes costs more than a step.

    function(parameters, *inputs, *outputs)

Each argument is a contiguous buffer, or a float for a float input. It returns whether the checks
held, or None if a buffer is not contiguous or not of the expected size.
"""

from __future__ import annotations

import ctypes

from ..program import Program
from ..tree import storage
from .ir import Function
from .jit import MachineCode

_METH_FASTCALL = 0x80
_VIEW_WORDS, _LENGTH_WORD = 10, 2  # of a Py_buffer, which is part of the stable ABI
_API = "PyObject_GetBuffer PyBuffer_Release PyFloat_AsDouble PyBool_FromLong PyErr_Clear Py_IncRef"


class _MethodDef(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("code", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


class Bridge:
    """`function` runs one step of the kernel, and keeps the machine code alive."""

    def __init__(
        self, program: Program, kernel: list[Function], fixed: int, parameters: int
    ) -> None:
        symbols = {
            name: ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value
            for name in _API.split()
        }
        code = MachineCode(*kernel, _entry(program, fixed, parameters), symbols=symbols)
        definition = _MethodDef(b"step", code.address("bridge"), _METH_FASTCALL, None)
        create = ctypes.PYFUNCTYPE(
            ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p
        )
        self.function = create(("PyCFunction_NewEx", ctypes.pythonapi))(
            ctypes.addressof(definition), (definition, code), None
        )


def _entry(program: Program, fixed: int, parameters: int) -> Function:
    f = Function("define ptr @bridge(ptr %self, ptr %arguments, i64 %count)")
    ports = [*program.inputs, *program.outputs]
    # For each argument: its row in the kernel's table, and its size in bytes (None for a float).
    wanted: list[tuple[int, int | None]] = [(0, 8 * parameters)]
    for index, port in enumerate(ports[fixed:], fixed):
        is_float = port.leaf.kind is float and index < len(program.inputs)
        wanted.append(
            (1 + index, None if is_float else port.parts[0].size * storage(port.leaf).itemsize)
        )

    words = 3 * (1 + len(ports))
    table, failed = f.let(f"alloca [{words} x i64]"), f.let("alloca i64")
    slots = [f.let(f"alloca [{_VIEW_WORDS} x i64]") for _ in wanted]
    f.do(f"store [{words} x i64] zeroinitializer, ptr {table}")
    views = [slot for slot, (_, size) in zip(slots, wanted, strict=True) if size is not None]
    for view in views:  # a view that has no owner is safe to release
        f.do(f"store ptr null, ptr {f.offset(view, 'i64', (1, 1))}")

    def proceed_if(condition: str) -> None:
        following = f.name("next")
        f.branch(condition, following, "refuse")
        f.start(following)

    def release() -> None:
        for view in views:
            f.call("void", "PyBuffer_Release", ("ptr", view))

    proceed_if(f.let(f"icmp eq i64 %count, {len(wanted)}"))
    for place, (slot, (row, size)) in enumerate(zip(slots, wanted, strict=True)):
        argument = f.let(f"load ptr, ptr {f.offset('%arguments', 'ptr', (place, 1))}")
        if size is None:
            number = f.call("double", "PyFloat_AsDouble", ("ptr", argument))
            f.do(f"store double {number}, ptr {slot}")
            data = slot
        else:
            status = f.call(
                "i32", "PyObject_GetBuffer", ("ptr", argument), ("ptr", slot), ("i32", 0)
            )
            proceed_if(f.let(f"icmp eq i32 {status}, 0"))
            length = f.let(f"load i64, ptr {f.offset(slot, 'i64', (_LENGTH_WORD, 1))}")
            proceed_if(f.let(f"icmp eq i64 {length}, {size}"))
            data = f.let(f"load ptr, ptr {slot}")
        f.do(f"store ptr {data}, ptr {f.offset(table, 'i64', (row, 3))}")
    reached = f.let(f"call i64 @kernel(ptr {table}, i64 0, i64 1, i64 0, i64 1, ptr {failed})")
    release()
    f.do(f"ret ptr {f.call('ptr', 'PyBool_FromLong', ('i64', reached))}")

    f.start("refuse")
    f.call("void", "PyErr_Clear")
    release()
    none = f.let(f"inttoptr i64 {id(None)} to ptr")
    f.call("void", "Py_IncRef", ("ptr", none))
    f.do(f"ret ptr {none}")
    return f

"""A kernel as a built-in Python function, since one call through ctypes costs more than a step.

    function(parameters, *inputs, *outputs)

Each argument is a numpy array, or a float for a scalar input of doubles. It returns whether the
checks held, or None if an input that it `inspects` is not contiguous or has another shape or type.
The caller vouches for all other arrays.
"""

from __future__ import annotations

import ctypes

import numpy as np

from ..graph import UntraceableError
from ..program import Program
from ..tree import Leaf, storage
from .ir import Function
from .jit import MachineCode

_METH_FASTCALL, _C_CONTIGUOUS = 0x80, 1
_API = ("PyFloat_AsDouble", "PyBool_FromLong", "Py_IncRef")


class _MethodDef(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("code", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


class _Array(ctypes.Structure):
    """The start of numpy's PyArrayObject. The buffer protocol would double the time of a call."""

    _fields_ = (
        ("head", ctypes.c_char * object.__basicsize__),
        ("data", ctypes.c_void_p),
        ("ndim", ctypes.c_int),
        ("shape", ctypes.POINTER(ctypes.c_ssize_t)),
        ("strides_and_base", ctypes.c_void_p * 2),
        ("dtype", ctypes.c_void_p),
        ("flags", ctypes.c_int),
    )


def _require_known_layout() -> None:
    for probe in np.empty((2, 3)), np.empty((2, 3, 4))[1:, :, ::2]:
        seen = _Array.from_address(id(probe))
        facts = seen.data, seen.ndim, seen.dtype, bool(seen.flags & _C_CONTIGUOUS)
        if facts != (probe.ctypes.data, probe.ndim, id(probe.dtype), probe.flags.c_contiguous):
            raise UntraceableError("this numpy lays out its arrays in a way kalfold does not know")


class Bridge:
    """`function` runs one step of the kernel, and keeps the machine code alive."""

    @staticmethod
    def is_float(leaf: Leaf) -> bool:
        """Whether `function` takes this input as a float, and not as an array."""
        return leaf.kind is not np.ndarray and leaf.dtype == np.float64

    @staticmethod
    def inspects(leaf: Leaf) -> bool:
        """Whether `function` takes this input as the user gave it, and tests it itself."""
        return leaf.kind is np.ndarray and bool(leaf.shape) and storage(leaf) == leaf.dtype

    def __init__(self, program: Program, kernel: list[Function], fixed: int) -> None:
        _require_known_layout()
        pointer, anything = ctypes.c_void_p, ctypes.py_object
        symbols = {
            name: ctypes.cast(getattr(ctypes.pythonapi, name), pointer).value for name in _API
        }
        code = MachineCode(*kernel, _entry(program, fixed), symbols=symbols)
        definition = _MethodDef(b"step", code.address("bridge"), _METH_FASTCALL, None)
        signature = ctypes.PYFUNCTYPE(anything, pointer, anything, pointer)
        create = signature(("PyCFunction_NewEx", ctypes.pythonapi))
        self.function = create(ctypes.addressof(definition), (definition, code), None)


def _field(f: Function, array: str, kind: str, offset: int) -> str:
    return f.let(f"load {kind}, ptr {f.offset(array, 'i8', (offset, 1))}")


def _inspect(f: Function, array: str, leaf: Leaf) -> None:
    def require(kind: str, value: str, expected: int) -> None:
        following = f.name("next")
        f.branch(f.let(f"icmp eq {kind} {value}, {expected}"), following, "refuse")
        f.start(following)

    # numpy keeps one object for each built-in type for good, so its address names the type.
    require("i64", _field(f, array, "i64", _Array.dtype.offset), id(np.dtype(leaf.dtype.char)))
    flags = _field(f, array, "i32", _Array.flags.offset)
    require("i32", f.let(f"and i32 {flags}, {_C_CONTIGUOUS}"), _C_CONTIGUOUS)
    require("i32", _field(f, array, "i32", _Array.ndim.offset), len(leaf.shape))
    shape = _field(f, array, "ptr", _Array.shape.offset)
    for axis, length in enumerate(leaf.shape):
        require("i64", _field(f, shape, "i64", 8 * axis), length)


def _entry(program: Program, fixed: int) -> Function:
    f = Function("define ptr @bridge(ptr %self, ptr %arguments, i64 %count)")
    count = 1 + len(program.inputs) + len(program.outputs)
    floats = [row for row, port in enumerate(program.inputs, 1) if Bridge.is_float(port.leaf)]
    table, failed = f.let(f"alloca [{3 * count} x i64]"), f.let("alloca i64")
    f.do(f"store [{3 * count} x i64] zeroinitializer, ptr {table}")

    # On the stack before any branch, so that the frame has a fixed size.
    slots = {row: f.let("alloca double") for row in floats}

    for place, row in enumerate([0, *range(1 + fixed, count)]):
        argument = f.let(f"load ptr, ptr {f.offset('%arguments', 'ptr', (place, 1))}")
        if row in floats:
            data = slots[row]
            number = f.call("double", "PyFloat_AsDouble", ("ptr", argument))
            f.do(f"store double {number}, ptr {data}")
        else:
            if 0 < row <= len(program.inputs) and Bridge.inspects(program.inputs[row - 1].leaf):
                _inspect(f, argument, program.inputs[row - 1].leaf)
            data = _field(f, argument, "ptr", _Array.data.offset)
        f.do(f"store ptr {data}, ptr {f.offset(table, 'i64', (row, 3))}")
    reached = f.let(f"call i64 @kernel(ptr {table}, i64 0, i64 1, i64 0, i64 1, ptr {failed})")
    f.do(f"ret ptr {f.call('ptr', 'PyBool_FromLong', ('i64', reached))}")

    f.start("refuse")
    none = f.let(f"inttoptr i64 {id(None)} to ptr")
    f.call("void", "Py_IncRef", ("ptr", none))
    f.do(f"ret ptr {none}")
    return f

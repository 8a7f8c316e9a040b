"""A kernel as a built-in Python function, since one call through ctypes costs more than a step.

    function(parameters, scratch, *inputs, *outputs)

Each argument is a numpy array, or a float for a scalar input of doubles. It returns whether the
checks held, or None if an input that `is_inspected` is not contiguous or has another shape or type.
The caller vouches for all other arrays, and for the first axis that has each stand-in for a size.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from ..._arrays.desktop.tree import Leaf
from ..program import Program, Roles
from ..python.adapter import is_float, is_inspected
from .arrays import C_CONTIGUOUS, ArrayStruct
from .frame import FIRST_INPUT, SCRATCH, Vectors
from .ir import Index, Junction, Procedure
from .jit import Tiered, machine_code
from .kernel import lower

_METH_FASTCALL = 0x80
_API = ("PyFloat_AsDouble", "PyBool_FromLong", "Py_IncRef")
# These last for good, and numpy keeps one object for each built-in type, whose address names it.
_OBJECTS = {"none": None, **{f"dtype_{code}": np.dtype(code) for code in "fdFD"}}


class _MethodDef(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("code", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


def bridge(
    program: Program, fixed: int, pattern: bytes, stand_ins: tuple[int, ...]
) -> tuple[Callable[..., bool | None], int]:
    """The function for one step, which keeps its machine code alive, and its bytes of scratch."""
    kernel, scratch = lower(program, Roles(tuple(range(fixed))), Vectors(), pattern, {}, stand_ins)
    make = partial(_built_in, [*kernel, _entry(program, fixed, stand_ins)])
    return Tiered(make) if stand_ins or program.is_bulky else make(False), scratch


def _built_in(texts: Sequence[Procedure], baseline: bool) -> Callable[..., bool | None]:
    pointer, anything = ctypes.c_void_p, ctypes.py_object
    symbols = {name: ctypes.cast(getattr(ctypes.pythonapi, name), pointer).value for name in _API}
    symbols |= {f"kalfold_{name}": id(thing) for name, thing in _OBJECTS.items()}
    code = machine_code(*texts, symbols=symbols, baseline=baseline)
    definition = _MethodDef(b"step", code.address("bridge"), _METH_FASTCALL, None)
    create = ctypes.PYFUNCTYPE(anything, pointer, anything, pointer)(
        ("PyCFunction_NewEx", ctypes.pythonapi)
    )
    function: Callable[..., bool | None] = create(
        ctypes.addressof(definition), (definition, code), None
    )
    return function


def _object(f: Procedure, name: str) -> str:
    f.declarations[f"@kalfold_{name} = external global i8"] = None
    return f"@kalfold_{name}"


def _field(f: Procedure, array: str, kind: str, offset: int) -> str:
    return f.let(f"load {kind}, ptr {f.offset(array, 'i8', (offset, 1))}")


def _length(f: Procedure, array: str, axis: int) -> str:
    return _field(f, _field(f, array, "ptr", ArrayStruct.shape.offset), "i64", 8 * axis)


def _inspect(
    f: Procedure, array: str, leaf: Leaf, sizes: Mapping[int, str], refusal: Junction
) -> None:
    def require(kind: str, value: str, expected: Index) -> None:
        refusal.unless(f.let(f"icmp eq {kind} {value}, {expected}"), [])

    dtype = _field(f, array, "ptr", ArrayStruct.dtype.offset)
    require("ptr", dtype, _object(f, f"dtype_{leaf.dtype.char}"))
    flags = _field(f, array, "i32", ArrayStruct.flags.offset)
    require("i32", f.let(f"and i32 {flags}, {C_CONTIGUOUS}"), C_CONTIGUOUS)
    require("i32", _field(f, array, "i32", ArrayStruct.ndim.offset), len(leaf.shape))
    for axis, length in enumerate(leaf.shape):
        require("i64", _length(f, array, axis), sizes.get(length, length))


def _entry(program: Program, fixed: int, stand_ins: tuple[int, ...]) -> Procedure:
    f = Procedure("define ptr @bridge(ptr %self, ptr %arguments, i64 %count)")
    leaves = {row: port.leaf for row, port in enumerate(program.inputs, FIRST_INPUT)}
    count, refusal = FIRST_INPUT + len(leaves) + len(program.outputs), Junction(f, [])
    table, failed = f.let(f"alloca [{3 * count} x i64]"), f.let("alloca i64")
    f.do(f"store [{3 * count} x i64] zeroinitializer, ptr {table}")
    # On the stack before any branch, so that the frame has a fixed size.
    slots = {row: f.let("alloca double") for row, leaf in leaves.items() if is_float(leaf)}

    arguments = {
        row: f.let(f"load ptr, ptr {f.offset('%arguments', 'ptr', (place, 1))}")
        for place, row in enumerate([*range(FIRST_INPUT), *range(FIRST_INPUT + fixed, count)])
    }
    sizes, scratch = {}, _field(f, arguments[SCRATCH], "ptr", ArrayStruct.data.offset)
    for place, size in enumerate(stand_ins, 1):
        row = next(row for row in arguments if row in leaves and size in leaves[row].shape)
        sizes[size] = _length(f, arguments[row], leaves[row].shape.index(size))
        with f.unless(f.let(f"icmp eq i64 {sizes[size]}, {_field(f, scratch, 'i64', 8 * place)}")):
            f.do(f"store i64 {sizes[size]}, ptr {f.offset(scratch, 'i64', (place, 1))}")
            f.do(f"store i1 0, ptr {scratch}")

    for row, argument in arguments.items():
        if row in slots:
            data, number = slots[row], f.call("double", "PyFloat_AsDouble", ("ptr", argument))
            f.do(f"store double {number}, ptr {data}")
        else:
            if row in leaves and is_inspected(leaves[row]):
                _inspect(f, argument, leaves[row], sizes, refusal)
            data = _field(f, argument, "ptr", ArrayStruct.data.offset)
        f.do(f"store ptr {data}, ptr {f.offset(table, 'i64', (row, 3))}")
    reached = f.let(f"call i64 @kernel(ptr {table}, i64 1, i64 1, ptr {failed})")
    f.do(f"ret ptr {f.call('ptr', 'PyBool_FromLong', ('i64', reached))}")

    refusal.start()
    none = _object(f, "none")
    f.call("void", "Py_IncRef", ("ptr", none))
    f.do(f"ret ptr {none}")
    return f

"""Write a program as a kernel, and as the `bridge` that `calling.built_in` describes."""

from __future__ import annotations

from collections.abc import Mapping

from ..._arrays.desktop.tree import Leaf
from ..program import Program, Roles, Structure
from ..python.adapter import is_float, is_inspected
from ..straight.unroll import unroll_loop
from . import registers
from .arrays import C_CONTIGUOUS, FIRST_INPUT, SCRATCH, ArrayStruct, Vectors
from .ir import Index, Junction, Procedure
from .loops import kernel as loops


def kernel(
    program: Program,
    roles: Roles,
    vectors: Vectors,
    pattern: bytes,
    structures: Mapping[int, Structure],
    stand_ins: tuple[int, ...] = (),
) -> tuple[list[Procedure], int]:
    """The functions of a kernel, and how many bytes of scratch memory it needs."""
    if stand_ins or not program.unrolls:
        return loops.kernel(program, roles, vectors, pattern, stand_ins)
    unrolled = unroll_loop(program, roles.fixed, pattern, roles.carried, structures)
    return registers.kernel(program, roles, vectors, unrolled), 0


def bridge(
    program: Program, fixed: int, pattern: bytes, stand_ins: tuple[int, ...]
) -> tuple[list[Procedure], int]:
    roles = Roles(tuple(range(fixed)))
    functions, scratch = kernel(program, roles, Vectors(), pattern, {}, stand_ins)
    return [*functions, _entry(program, fixed, stand_ins)], scratch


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

"""A program as machine code that Python can call. What writes the code loads only if it must."""

from __future__ import annotations

import ctypes
import struct
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from ..._arrays import Array
from ..graph import DOUBLE
from ..program import Program, Roles, Structure
from . import jit
from .arrays import FIRST_INPUT, PARAMETERS, SCRATCH, Vectors, address

_INDEX, _ADDRESS, _OBJECT = ctypes.c_int64, ctypes.c_void_p, ctypes.py_object
_KERNEL = partial(
    jit.function, ctypes.CFUNCTYPE(_INDEX, _ADDRESS, _INDEX, _INDEX, _ADDRESS), "kernel"
)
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


def built_in(
    program: Program, fixed: int, pattern: bytes, stand_ins: tuple[int, ...]
) -> tuple[Callable[..., bool | None], int]:
    """One step as a built-in function, since a call through ctypes costs more; and its scratch.

        function(parameters, scratch, *inputs, *outputs)

    Each argument is a numpy array, or a float for a scalar input of doubles. It returns whether the
    checks held, or None if an input that `is_inspected` is not contiguous or has another shape or
    type. The caller vouches for all other arrays, and for the first axis that has each stand-in.
    """

    def write() -> jit.Written:
        from .writing import bridge

        return bridge(program, fixed, pattern, stand_ins)

    symbols = {name: ctypes.cast(getattr(ctypes.pythonapi, name), _ADDRESS).value for name in _API}
    symbols |= {f"kalfold_{name}": id(thing) for name, thing in _OBJECTS.items()}
    key = "bridge", program.key, fixed, pattern, stand_ins
    return jit.compiled(key, write, _as_built_in, symbols, True)


def _as_built_in(code: jit.MachineCode) -> Callable[..., bool | None]:
    definition = _MethodDef(b"step", code.address("bridge"), _METH_FASTCALL, None)
    prototype = ctypes.PYFUNCTYPE(_OBJECT, _ADDRESS, _OBJECT, _ADDRESS)
    create = prototype(("PyCFunction_NewEx", ctypes.pythonapi))
    return create(ctypes.addressof(definition), (definition, code), None)  # type: ignore[no-any-return]


class NativeLoop:
    """`kernel.CompiledLoop` describes the call. With `shared`, there are many series: it tells
    whether the parameters, and each input, are the same for all. A `brief` first job starts sooner.
    """

    parallel, most_series, cost = True, sys.maxsize, 1

    def __init__(
        self,
        program: Program,
        roles: Roles,
        pattern: bytes,
        structures: Mapping[int, Structure],
        shared: Sequence[bool],
        brief: bool,
    ) -> None:
        vectors = Vectors()
        if shared:
            doubles = DOUBLE in program.dtypes
            lanes = jit.vector_bytes() // (8 if doubles else 4) if program.unrolls else 1
            rows = [PARAMETERS, *range(FIRST_INPUT, FIRST_INPUT + len(program.inputs))]
            vectors = Vectors(
                lanes, tuple(row for row, same in zip(rows, shared, strict=True) if same)
            )

        def write() -> jit.Written:
            from .writing import kernel

            return kernel(program, roles, vectors, pattern, structures)

        key = "kernel", program.key, roles, vectors, pattern, structures
        self.kernel, self.scratch = jit.compiled(
            key, write, _KERNEL, {}, brief and program.is_bulky
        )
        self.lanes = vectors.lanes

    def __call__(
        self,
        parameters: Array,
        inputs: Sequence[Array],
        outputs: Sequence[Array],
        steps: int,
        failed: Array,
    ) -> int:
        return self.bound(parameters, inputs, outputs)(steps, failed)

    def bound(
        self, parameters: Array, inputs: Sequence[Array], outputs: Sequence[Array]
    ) -> Callable[[int, Array], int]:
        """The call on these arrays, as they then are."""
        arrays, rows = (parameters, np.zeros((1, self.scratch), np.uint8), *inputs, *outputs), []
        for array in arrays:
            strides = array.strides
            rows += [address(array), strides[0] if len(array) > 1 else 0, strides[1]]
        table = np.array(rows, np.int64)

        def call(steps: int, failed: Array, _held: object = arrays) -> int:
            return int(self.kernel(address(table), len(failed), steps, address(failed)))

        return call

    def prepared(self, parameters: Array, unread: int, count: int) -> Callable[..., object]:
        """The loop with less to do at each call, for `count` arrays after the `unread` inputs."""
        first = 3 * (FIRST_INPUT + unread)
        pack = struct.Struct(f"{first + 3 * count}q").pack
        blank = [address(parameters), 0, 0] * (FIRST_INPUT + unread + count)

        def call(
            across: list[int], along: list[int], steps: int, arrays: list[Array], failed: Array
        ) -> object:
            table = blank.copy()
            table[first::3] = map(address, arrays)
            table[first + 1 :: 3], table[first + 2 :: 3] = across, along
            if self.scratch:
                scratch = np.zeros(self.scratch, np.uint8)
                table[3 * SCRATCH] = address(scratch)
            return self.kernel(pack(*table), len(failed), steps, address(failed))

        vars(call)["parameters"] = parameters  # which must live as long as their address is held
        return call

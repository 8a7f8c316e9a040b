"""Compile a program to a kernel, and call that on arrays of series and steps."""

from __future__ import annotations

import ctypes
import struct
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from ..._arrays import Array
from ..graph import DOUBLE
from ..program import Program, Roles
from ..straight.unroll import Structure, unroll_loop
from . import registers
from .arrays import address
from .frame import FIRST_INPUT, PARAMETERS, SCRATCH, Vectors
from .ir import Procedure
from .jit import Tiered, machine_code, vector_bytes
from .loops import kernel as loops

_INDEX, _ADDRESS = ctypes.c_int64, ctypes.c_void_p
_SIGNATURE = ctypes.CFUNCTYPE(_INDEX, _ADDRESS, _INDEX, _INDEX, _ADDRESS)


def lower(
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


def _callable(functions: Sequence[Procedure], baseline: bool) -> Callable[..., int]:
    code = machine_code(*functions, baseline=baseline)
    kernel = _SIGNATURE(code.address("kernel"))
    vars(kernel)["code"] = code  # which must outlive it
    return kernel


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
            doubles = any(node.dtype == DOUBLE for node in program.nodes)
            lanes = vector_bytes() // (8 if doubles else 4) if program.unrolls else 1
            rows = [PARAMETERS, *range(FIRST_INPUT, FIRST_INPUT + len(program.inputs))]
            vectors = Vectors(
                lanes, tuple(row for row, same in zip(rows, shared, strict=True) if same)
            )
        functions, self.scratch = lower(program, roles, vectors, pattern, structures)
        self.lanes, make = vectors.lanes, partial(_callable, functions)
        self.kernel = Tiered(make) if brief and program.is_bulky else make(False)

    def __call__(
        self,
        parameters: Array,
        inputs: Sequence[Array],
        outputs: Sequence[Array],
        steps: int,
        failed: Array,
    ) -> int:
        scratch, rows = np.zeros((1, self.scratch), np.uint8), list[int]()
        for array in parameters, scratch, *inputs, *outputs:
            strides = array.strides
            rows += address(array), strides[0] if len(array) > 1 else 0, strides[1]
        table = np.array(rows, np.int64)
        return int(self.kernel(address(table), len(failed), steps, address(failed)))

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

"""Call some kernels of `columns` in turn, again and again, with no return to Python between.

    i64 relay(ptr plan, i64 start, i64 stop)

The plan has three words for each thing to do at every turn. For a kernel they are its address, its
table and its count of columns. For a copy they are the address of a buffer, that of an array with
a row for each turn, and a row's length. It returns `stop`, or the turn at which the first kernel
failed, or -1 if another did.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import lru_cache

from .ir import Procedure
from .jit import function

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p, ctypes.c_int64, ctypes.c_int64)


@lru_cache(maxsize=16)
def relay(reads: int, kernels: int) -> Callable[[bytes, int, int], int]:
    """For a plan that copies from so many arrays, calls the kernels, and copies to one array."""
    f = Procedure("define i64 @relay(ptr %plan, i64 %start, i64 %stop)")
    with f.loop("%stop", start="%start") as turn:
        for place in range(reads + kernels + 1):
            first, second, count = (
                f.let(f"load {kind}, ptr {f.offset('%plan', 'i64', (3 * place + i, 1))}, align 1")
                for i, kind in enumerate(("ptr", "ptr", "i64"))
            )
            if reads <= place < reads + kernels:
                reached = f.let(f"call i64 {first}(ptr {second})")
                f.return_unless(
                    f.let(f"icmp eq i64 {reached}, {count}"), turn if place == reads else -1
                )
                continue
            row = f.offset(second, "double", (turn, count))
            source, target = (row, first) if place < reads else (first, row)
            with f.loop(count) as i:
                number = f.let(f"load double, ptr {f.offset(source, 'double', (i, 1))}")
                f.do(f"store double {number}, ptr {f.offset(target, 'double', (i, 1))}")
    f.do("ret i64 %stop")
    return function(_SIGNATURE, "relay", f)

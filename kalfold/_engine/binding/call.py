"""Make a program into a function, for one call at a time."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import takewhile
from typing import TypeVar

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.tree import Spec
from .. import store
from ..analysis.sizes import Sizes
from ..native.calling import built_in
from ..program import Program, Roles, pattern
from ..python import function
from ..python.adapter import Adapter
from ..python.routines import Function
from .choice import Emitter, Engine, Engines, has_machine_code
from .patterns import chosen

R = TypeVar("R")
Step = Callable[[object, object], R]
# From the parameters, and the true size for each stand-in, to what an adapter computes with.
_Binder = Callable[[Array], Callable[[dict[int, int]], Sequence[object]]]


def step_function(
    program: Program,
    fixed_values: Sequence[object],
    arguments: tuple[Spec, ...],
    result: Spec,
    engines: Engines,
    miss: Function,
    plain: Function,
    sizes: Sizes | None = None,
) -> tuple[Function, Engine]:
    """The program as a function of `arguments`, and which of `engines` it runs on.

    Its first inputs take the `fixed_values`, and the leaves of the arguments are the rest. It hands
    its arguments on to `miss` if they have other specs, and to `plain` if a check fails. With
    `sizes`, it takes arrays of all that those admit.
    """
    fixed, parameters = tuple(range(len(fixed_values))), program.parameters(fixed_values)
    # In loops of machine code, the zeros of a small model save less than the call itself takes.
    is_blank = sizes or (not (program.unrolls or program.is_bulky) and has_machine_code(engines))
    special = bytes(parameters.size) if is_blank else pattern(parameters)
    choice, special = chosen(program, fixed, special, engines)
    stand_ins = sizes.stand_ins if sizes else ()
    special = b"" if choice.emitter is Emitter.ARRAYS else special
    factory, binder = store.kept(
        (program.key, arguments, result, choice.emitter, special, stand_ins),
        lambda: _emit(
            choice.emitter, program, fixed, special, Adapter(arguments, result, stand_ins)
        ),
        lambda _: [program],
    )
    bound = binder(parameters[0])
    if sizes is None:
        return factory(miss, plain, *bound({})), choice.engine

    @lru_cache(maxsize=256)
    def at(*given: int) -> Sequence[object] | None:
        return bound(dict(zip(stand_ins, given, strict=True))) if sizes.admit(given) else None

    return factory(miss, plain, at), choice.engine


def _in_a_fold(program: Program, fixed: tuple[int, ...]) -> Roles:
    """The first outputs come back as the first inputs that move, as far as they are alike."""
    pairs = zip(program.inputs[len(fixed) :], program.outputs, strict=False)
    count = len(list(takewhile(lambda pair: pair[0].leaf == pair[1].leaf, pairs)))
    return Roles(fixed, tuple((len(fixed) + i, i) for i in range(count)))


def _emit(
    emitter: Emitter, program: Program, fixed: tuple[int, ...], special: bytes, adapter: Adapter
) -> tuple[Function, _Binder]:
    if emitter is Emitter.MACHINE:
        native, size = built_in(program, len(fixed), special, adapter.stand_ins)

        def with_scratch(row: Array) -> Callable[[object], Sequence[object]]:
            computing = native, row, np.zeros(size, np.uint8)
            return lambda _: computing

        # The interpreter's lock is all that keeps two threads out of one scratch memory.
        locked = "free-threading" not in sys.version
        return adapter.around_native(locked), with_scratch
    if emitter is Emitter.ARRAYS:
        text = function.arrays_text(program, _in_a_fold(program, fixed))
        return (
            adapter.around_arrays(),
            lambda row: lambda sizes: [function.on_arrays(text, program.arrays(fixed, row), sizes)],
        )
    moving = enumerate(program.inputs[len(fixed) :])
    tables = [place for place, port in moving if program.tables.issuperset(port.parts)]
    text = function.numbers_text(program, _in_a_fold(program, fixed), special, {})
    return adapter.around_numbers(tables), lambda row: lambda _: function.on_numbers(text, row)

"""Compile a function of `(model, state, packet)` for one call at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .cache import Cache
from .choice import NATIVE as NATIVE
from .choice import PLAIN as PLAIN
from .choice import PYTHON as PYTHON
from .choice import Emitter, choose
from .graph import UntraceableError
from .program import Program, Roles, pattern
from .python import function
from .python.routines import Function
from .python.wrapper import Wrapper
from .tracer.record import trace
from .tree import Branch, Spec, flatten

Step = Callable[[Any, Any], Any]
# A wrapper's factory, and how to get what it computes with from the parameters.
_Emitted = tuple[Function, Callable[[Array], Sequence[object]]]
_emitted: Cache[_Emitted] = Cache(1024)


class Call(NamedTuple):
    """A compiled `step(state, packet)`, what it runs as, and the spec of its result."""

    step: Step
    engine: str
    result: Spec
    unchanged: Sequence[Callable[[], bool]]


def compile_call(
    function: Callable[[Any, Any, Any], Any],
    model: Any,
    arguments: tuple[Spec, Spec],
    engines: Sequence[str],
    miss: Step,
    plain: Step,
) -> Call:
    """`function(model, state, packet)` on the first of `engines` that can run it.

    The model's numbers become parameters, so models that differ only in them share the code. The
    step calls `miss` for arguments with other specs, and `plain` when one of its checks fails.
    """
    model_spec, model_leaves = flatten(model, (int, float))
    traced = trace(function, Branch(tuple, None, (model_spec, *arguments)))
    program = traced.program
    if program is None or traced.watch is None:
        raise UntraceableError(traced.reason)
    quick = traced.watch.quick
    step, engine = step_function(
        program, model_leaves, arguments, traced.result, engines, miss, plain, quick
    )
    return Call(step, engine, traced.result, quick)


def step_function(
    program: Program,
    fixed_values: Sequence[object],
    arguments: tuple[Spec, ...],
    result: Spec,
    engines: Sequence[str],
    miss: Callable[..., Any],
    plain: Callable[..., Any],
    guards: Sequence[Callable[[], bool]] = (),
) -> tuple[Callable[..., Any], str]:
    """The program as a function of `arguments`, and which of `engines` it runs on.

    Its first inputs take the `fixed_values`, and the leaves of the arguments are the rest. It hands
    its arguments on to `miss` if they have other specs or a guard is false, and to `plain` if a
    check fails.
    """
    fixed = tuple(range(len(fixed_values)))
    parameters = program.parameters(fixed_values)
    special = pattern(parameters)
    choice = choose(program, fixed, special, engines)
    key = (
        program.key,
        arguments,
        result,
        choice.emitter,
        special * (choice.emitter is not Emitter.ARRAYS),
    )
    factory, computing = _emitted.get(
        key, lambda: _emit(choice.emitter, program, fixed, special, arguments, result)
    )
    return factory(miss, plain, guards, *computing(parameters[0])), choice.engine


def repeating(program: Program, fixed: tuple[int, ...]) -> Roles:
    """The roles in a fold, where the first outputs come back as the first inputs that move."""
    pairs = zip(program.inputs[len(fixed) :], program.outputs, strict=False)
    count = len(list(takewhile(lambda pair: pair[0].leaf == pair[1].leaf, pairs)))
    return Roles(fixed, tuple((len(fixed) + i, i) for i in range(count)))


def _emit(
    emitter: Emitter,
    program: Program,
    fixed: tuple[int, ...],
    special: bytes,
    arguments: tuple[Spec, ...],
    result: Spec,
) -> _Emitted:
    wrapper, roles = Wrapper(arguments, result), repeating(program, fixed)
    if emitter is Emitter.MACHINE:
        from .native.bridge import bridge

        native, scratch = bridge(program, len(fixed), special)
        return wrapper.around_native(), lambda row: (native, row, np.zeros(scratch, np.uint8))
    if emitter is Emitter.ARRAYS:
        text = function.arrays_text(program, roles)
        return wrapper.around_arrays(), lambda row: (
            function.on_arrays(text, program.arrays(fixed, row)),
        )
    moving = enumerate(program.inputs[len(fixed) :])
    tables = [place for place, port in moving if program.tables.issuperset(port.parts)]
    text = function.numbers_text(program, roles, special, {})
    return wrapper.around_numbers(tables), partial(function.on_numbers, text)

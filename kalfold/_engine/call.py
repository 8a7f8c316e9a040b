"""Compile a function of `(model, state, packet)` for one call at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .cache import Cache
from .graph import UntraceableError
from .program import Program, pattern
from .python.wrapper import Wrapper
from .tracer.record import trace
from .tree import Branch, Spec, flatten
from .unroll import Unrolled

Step = Callable[[Any, Any], Any]
NATIVE, PYTHON, PLAIN = "native", "python", "plain"
# Where there is no machine code to turn to, unrolled Python beats numpy up to about this much work.
_PYTHON_LIMIT = 24_000

_factories: Cache[Callable[..., Step]] = Cache(128)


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
    engine, fixed = _choose(program, engines), len(fixed_values)
    parameters = program.parameters(fixed_values)
    special = pattern(parameters) if program.unrolls or engine == PYTHON else b""

    def build() -> Callable[..., Step]:
        wrapper = Wrapper(program, arguments, result)
        if engine == PYTHON:
            return wrapper.in_python(Unrolled(program, range(fixed), special, {}))
        from .native.bridge import Bridge
        from .native.frame import Roles
        from .native.kernel import lower

        kernel = lower(program, Roles(tuple(range(fixed))), special, {})
        return wrapper.around(Bridge(program, kernel, fixed))

    factory = _factories.get((program.key, arguments, result, special, engine), build)
    try:
        return factory(parameters, miss, plain, guards), engine
    except (ArithmeticError, ValueError) as error:
        raise UntraceableError(f"arithmetic on its constants failed: {error}") from None


def _choose(program: Program, engines: Sequence[str]) -> str:
    from .native import jit

    for engine in engines:
        if program.unrolls if engine == PYTHON else jit.available():
            return engine
    if PYTHON in engines and program.work <= _PYTHON_LIMIT:
        return PYTHON
    reasons = {
        PYTHON: f"it is too large to unroll ({program.work} operations, over {_PYTHON_LIMIT})",
        NATIVE: jit.MISSING,
    }
    raise UntraceableError("; and ".join(reasons[engine] for engine in engines))

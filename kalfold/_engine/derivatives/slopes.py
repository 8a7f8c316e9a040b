"""The Jacobian of a traced function, inside a trace or out of one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.tree import Branch, Outline, flatten, leaves_of
from .. import store
from ..binding.call import step_function
from ..binding.choice import PYTHON
from ..graph import UntraceableError, tracing
from ..python.routines import Function
from ..record import Trace, attempted, family, programs_of
from ..tracer.calls import Arrays, Callback, made, recalled
from ..tracer.recording import current
from ..tracer.value import lift
from .entries import by_entries, padded, real_vector
from .jacobian import Differences, jacobian

__all__ = ["Differences", "bare_line", "derivative"]
_Model = tuple[Callable[[Array], Array], Differences | None]
_FEW = 4  # entries of x, up to which there are few sizes to trace


def derivative(
    function: Callable[[Array], Array],
    x: Array,
    sigma: Array | None = None,
    differences: Differences | None = None,
) -> Array | None:
    """The Jacobian at x; None if the function cannot be traced or has none there.

    It is exact, unless `differences` are given and a switch is near beside x's uncertainty `sigma`.
    """
    if tracing.get() is not None:
        return next(iter(_in_trace((function, differences), x, sigma)), None)
    found = recalled(made.get(), _slope, None, (x,))
    if found is None:
        found = _run(_slope, (function, differences), None, x, sigma)
    if found is None and differences:
        found = _run(_slope, (function, differences._replace(everywhere=True)), None, x, sigma)
    return _finite(found[0]) if found else None


def bare_line(
    function: Callable[[Array], object], x: Array, sigma: Array, like: Array, rule: Function
) -> tuple[Array, Array] | None:
    """The value and the same, in far less time, for a user's function between vectors of doubles.

    Its result is as long as `like`. If there is a slope, the function has no effects. Where all
    that it does with x is to index it, one trace serves every size of x.
    """
    if tracing.get() is not None or made.get():
        return None
    if len(x) > _FEW and (found := _run(by_entries, function, rule, *padded(x, sigma))):
        places, y, columns = found
        if len(y) == len(like) and len(set(places.tolist())) == len(places):
            slope = np.zeros((len(y), len(x)))
            slope[:, places] = columns
            return None if _finite(columns) is None else (y, slope)
    found = _run(_bare_line, function, rule, like, x, sigma)
    return found if found and _finite(found[1]) is not None else None


def _finite(slope: Array) -> Array | None:
    return None if 0 in np.isfinite(slope).tobytes() else slope


def _bare_line(function: Function, rule: Function, like: Array, x: Array, sigma: Array) -> Any:
    def vector(x: Array) -> Any:
        return real_vector(function(x.copy()), len(like))

    return _line((vector, Differences(rule)), x, sigma)


def _line(model: _Model, x: Array, sigma: Array | None) -> Any:
    with current().calls.inside():  # a call that is left to Python would have no slope
        return jacobian(model[0], lift(x), sigma, model[1])


def _slope(model: _Model, _: None, x: Array, sigma: Array | None) -> Arrays:
    return (_line(model, x, sigma)[1],)


class _Emitted(NamedTuple):
    trace: Trace
    function: Function


def _run(function: Function, *arguments: object) -> Any:
    """The result, by emitted Python; None if a check fails, and () if there is no program.

    Differences would not agree with it to round-off, so no shape waits for its program.
    """
    try:
        outline = Outline(arguments, literal=True)
        recent: list[_Emitted] = store.kept((function, *outline.key), list, _programs)
        for traced, run in recent:
            if (values := traced.read(outline.roots)) is not None:
                return run(outline.leaves, values)
        spec = flatten(arguments, (int, float))[0]
        traced, values = family(function, spec).trace(spec, rate_limited=True)
    except UntraceableError:
        return ()
    specs, run = (Branch(list, None, tuple(leaves_of(spec))), traced.reads), lambda *_: ()
    if traced.program:
        ends = (lambda *_: None,) * 2
        run = step_function(traced.program, (), specs, traced.result, (PYTHON,), *ends)[0]
    recent[:] = _Emitted(traced, run), *recent[:7]
    return run(outline.leaves, values)


def _programs(recent: list[_Emitted]) -> store.Held:
    return programs_of(traced for traced, _ in recent)


def _in_trace(model: _Model, x: Array, sigma: Array | None) -> Arrays:
    graph, calls = current(), current().calls
    if calls.depth or calls.loose:
        return _slope(model, None, x, sigma)
    calls.slopes += 1
    call = Callback(_slope, (), calls.slopes, (), (), len(graph.checks))
    if call.key in graph.hints.opaque:
        return attempted(call, [x], tuple)
    return attempted(call, [x], lambda: _slope(model, None, x, sigma))

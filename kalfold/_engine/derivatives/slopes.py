"""The Jacobian of a traced function, inside a trace or out of one."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np

from ..._arrays import Array
from ..binding.call import R, Step
from ..binding.choice import PYTHON
from ..graph import tracing
from ..record import attempted
from ..running.call import Call
from ..tracer.calls import Arrays, Callback, made, recalled
from ..tracer.recording import current
from ..tracer.value import lift
from .jacobian import Differences, jacobian

__all__ = ["Differences", "derivative"]
_Model = tuple[Callable[[Array], Array], Differences | None]


class _Exact(Call[Arrays | None]):
    insists = True  # differences would not agree with it to round-off

    def plain(self, state: object, packet: object) -> None:
        """Only a trace can give it."""

    def _unless_raising(self, step: Step[R]) -> Step[R]:
        return step


def _slope(model: _Model, _: None, x: Array, sigma: Array | None) -> Arrays:
    with current().calls.inside():  # a call that is left to Python would have no slope
        return (cast(Array, jacobian(model[0], lift(x), sigma, model[1])),)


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
    found = recalled(made.get(), _slope, None)
    if found is None:
        exact = _Exact(_slope, (function, differences), None, (PYTHON,))
        found = exact.step(x, sigma)
        if found is None and exact.engine == PYTHON and differences and not differences.everywhere:
            return derivative(function, x, sigma, differences._replace(everywhere=True))
    return found[0] if found and np.isfinite(found[0]).all() else None


def _in_trace(model: _Model, x: Array, sigma: Array | None) -> Arrays:
    graph, calls = current(), current().calls
    if calls.depth or calls.loose:
        return _slope(model, None, x, sigma)
    calls.slopes += 1
    call = Callback(_slope, (), calls.slopes, None, [], len(graph.checks))
    if call.key in graph.hints.opaque:
        return attempted(call, tuple)
    return attempted(call, lambda: _slope(model, None, x, sigma))

"""The exact Jacobian of a function, inside a trace or out of one."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np

from ..._arrays import Array
from ..binding.call import R, Step
from ..binding.choice import PYTHON
from ..graph import tracing
from ..record import attempted
from ..running.dispatch import Dispatcher
from ..tracer.calls import Arrays, Call, made, recalled
from ..tracer.recording import current
from ..tracer.value import lift
from .jacobian import jacobian


class _Exact(Dispatcher[Arrays | None]):
    def plain(self, state: object, packet: object) -> None:
        """Only a trace can give it."""

    def _unless_raising(self, step: Step[R]) -> Step[R]:
        return step


def _slope(function: Callable[[Array], Array], _: None, x: Array, sigma: Array | None) -> Arrays:
    with current().calls.inside():  # a call that is left to Python would have no slope
        return (cast(Array, jacobian(function, lift(x), sigma)),)


def differentiate(
    function: Callable[[Array], Array], x: Array, sigma: Array | None = None
) -> Array | None:
    """The exact Jacobian at x; None if the function cannot be traced or has none there.

    `sigma` (n,) is the uncertainty of x: see `jacobian`.
    """
    if tracing.get() is not None:
        return next(iter(_in_trace(function, x, sigma)), None)
    found = recalled(made.get(), _slope, None)
    if found is None:
        found = _Exact(_slope, function, None, (PYTHON,)).step(x, sigma)
    return found[0] if found and np.isfinite(found[0]).all() else None


def _in_trace(function: Callable[[Array], Array], x: Array, sigma: Array | None) -> Arrays:
    graph, calls = current(), current().calls
    if calls.depth or calls.loose:
        return _slope(function, None, x, sigma)
    calls.slopes += 1
    call = Call(_slope, (), calls.slopes, None, [], len(graph.checks))
    if call.key in graph.hints.opaque:
        return attempted(call, tuple)
    return attempted(call, lambda: _slope(function, None, x, sigma))

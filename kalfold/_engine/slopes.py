"""The exact Jacobian of a function, inside a trace or out of one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._arrays import Array, xp
from .graph import UntraceableError, tracing
from .tracer import derivative
from .tracer.record import trace
from .tracer.value import lift
from .tree import flatten, unflatten


def differentiate(function: Callable[[Array], Any], x: Array) -> Array:
    """The exact Jacobian at x; None if the function cannot be traced or has none there."""
    if tracing.get() is not None:
        return derivative.jacobian(function, lift(x))
    try:
        arguments, leaves = flatten((function, x))
    except UntraceableError:
        return None
    traced = trace(derivative.jacobian, arguments)
    if traced.program is None:
        return None
    slope = unflatten(traced.result, traced.program.evaluate(leaves))
    return slope if xp.finite(slope) else None

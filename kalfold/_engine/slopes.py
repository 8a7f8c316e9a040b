"""The exact Jacobian of a function, inside a trace or out of one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array
from .call import PYTHON
from .graph import tracing
from .running.dispatch import Runner
from .tracer.jacobian import jacobian
from .tracer.value import lift


class _Exact(Runner):
    _selects = False

    def plain(self, state: Any, packet: Any) -> None:
        """Only a trace can give it."""

    def _unless_raising(self, step: Any) -> Any:
        return step


def _slope(function: Callable[[Array], Any], _: None, x: Array, sigma: Array | None) -> Array:
    return jacobian(function, lift(x), sigma)  # type: ignore[return-value]


def differentiate(function: Callable[[Array], Any], x: Array, sigma: Array | None = None) -> Array | None:
    """The exact Jacobian at x; None if the function cannot be traced or has none there.

    `sigma` (n,) is the uncertainty of x: see `tracer.jacobian`.
    """
    if tracing.get() is not None:
        return _slope(function, None, x, sigma)
    slope = _Exact(_slope, function, None, (PYTHON,)).step(x, sigma)
    return slope if slope is not None and np.isfinite(slope).all() else None

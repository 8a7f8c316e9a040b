"""How the arrays that a function makes depend on its parameters, inside a trace."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from ..._arrays import Array
from ..tracer.control import seeded
from ..tracer.recording import ancestors
from ..tracer.value import Traced, lift
from .forward import slopes_of
from .switches import require_smooth


class Dependence:
    """`arrays` is `function(x)`, for a vector x."""

    def __init__(self, function: Callable[[Traced], dict[str, Array]], x: Array) -> None:
        self._x = seeded(lift(x))
        self.arrays = function(self._x)

    def moving(self) -> tuple[str, ...]:
        """The names of those that depend on x."""
        traced = {name: lift(a) for name, a in self.arrays.items() if isinstance(a, Traced)}
        return tuple(name for name, a in traced.items() if self._x.parts[0] in ancestors(a.parts))

    def require_smooth(self, names: Iterable[str], steps: Array) -> None:
        require_smooth([self.arrays[name] for name in names], self._x, steps)

    def chained(self, weights: Mapping[str, Array], total: Array) -> Array:
        """The total, plus a number's derivative by x, from its derivatives by the arrays."""
        nodes = [lift(self.arrays[name]).parts[0] for name in weights]
        slopes = slopes_of(nodes, {self._x.parts[0]: lift(np.eye(self._x.size))})
        for weight, slope in zip(weights.values(), slopes, strict=True):
            # The slope of what is undefined at a gap is undefined too, and has no weight.
            total = total + lift(weight).reshape(-1) @ np.where(np.isnan(slope), 0, slope)
        return total

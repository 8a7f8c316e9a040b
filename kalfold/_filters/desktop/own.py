"""A step of the user's own in the place of a filter, so that a driver need not tell them apart."""

from __future__ import annotations

from typing import Any

from ..._arrays.errors import KalmanError
from ..._engine.surroundings.known import is_own
from ..seam import Filter, require_step
from ..wrappers.selecting import Selected


def driven(step: object) -> Filter:
    """Any accumulator, as a driver takes it."""
    inner = require_step(step)
    return inner if isinstance(inner, Filter) else Own(inner)


class Own(Selected):
    """It takes any prior and any packet, and gives nothing but its next state."""

    _open, _has_innovation, _is_trusted, _keeps = True, False, False, ("x", "P")
    # kalfold's other accumulators, such as the running statistics, take only numbers.
    _is_numeric = property(lambda self: is_own(self.step) or is_own(type(self.step)))

    def _start(self, prior: Any) -> Any:
        return prior

    def _with_reading(self, packet: object, z: object = None) -> object:
        if not self._is_numeric:
            raise KalmanError("only the step can tell where its reading lies")
        return z

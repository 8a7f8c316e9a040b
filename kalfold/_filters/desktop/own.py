"""A step of the user's own in the place of a filter, so that a driver need not tell them apart."""

from __future__ import annotations

from typing import Any

from ..filter import Filter, require_step
from ..protocol.selecting import Selected
from .packets import takes_numbers


def driven(step: object) -> Filter:
    """Any accumulator, as a driver takes it."""
    inner = require_step(step)
    return inner if isinstance(inner, Filter) else Own(inner)


class Own(Selected):
    """It takes any prior and any packet, and gives nothing but its next state."""

    _open, _has_innovation, _is_trusted, _keeps = True, False, False, ("x", "P")
    _is_numeric = property(lambda self: takes_numbers(self.step))

    def _start(self, prior: Any) -> Any:
        return prior

"""Any filter, with the sqrt form in place of a covariance form."""

from __future__ import annotations

from typing import Any

from ..core.forms import FORMS, State
from .base import Filter, Step


def _in_sqrt_form(step: Any) -> Any:
    """A copy of a filter, or of a gate round one, that holds none of its compiled code."""
    twin = object.__new__(type(step))
    vars(twin).update({name: value for name, value in vars(step).items() if name[0] != "_"})
    if hasattr(step, "step"):
        twin.step = _in_sqrt_form(step.step)
    elif FORMS[step.form] == "covariance":
        twin.form = "sqrt"
    return twin


class Refactored(Filter):
    def __init__(self, step: Filter) -> None:
        self.step = step

    def _resolve(self, packet: Any) -> tuple[Filter, Any]:
        step, inner = self.step._resolve(packet)
        return _in_sqrt_form(step), inner

    def _start(self, prior: Any) -> State:
        return prior

    def _advance(self, state: State, packet: Any) -> Step:
        step, inner = self._resolve(packet)
        return step._advance(state, inner)

    def _rewind(self, state: State, packet: Any, later: State) -> State:
        step, inner = self._resolve(packet)
        return step._rewind(state, inner, later)

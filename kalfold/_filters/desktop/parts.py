"""Compile the parts of a filter that a half calls, where the half itself stays in Python."""

from __future__ import annotations

from typing import TypeVar

from ..._engine import QUICK_START, View, tracing
from .calling import Runner

R = TypeVar("R")


def run_view(view: View[R], step: object, state: object, packet: object) -> R:
    """`view(step, None, state, packet)`, by code that the step keeps."""
    if tracing.get() is not None:
        return view(step, None, state, packet)
    runners: dict[View[R], Runner[R]] = vars(step).setdefault("_parts", {})
    if view not in runners:
        runners[view] = Runner(view, step, None, QUICK_START)
    return runners[view].step(state, packet)

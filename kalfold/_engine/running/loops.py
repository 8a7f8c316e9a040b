"""Bind a view, its states and a table of packets to the compiler's native loop."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..graph import UntraceableError
from ..tracer.record import family
from ..tree import Branch, Spec, flatten, leaves_of, restored, unflatten
from .dispatch import RAISING, is_raising, viewed
from .table import Table, is_steady, steady


class UnsteadyError(UntraceableError):
    """The step returns a state of another structure than it was given, as a first step may."""


def _gathered(values: Sequence[Any], literal: tuple[type, ...]) -> tuple[Spec, list[Any]]:
    """One spec, and leaves with axes for series and steps. What all series share is held once."""
    flat = [flatten(value, literal) for value in values]
    spec, first = flat[0]
    if any(other != spec for other, _ in flat):
        raise UntraceableError("the series differ in more than their numbers")
    try:
        if len(flat) == 1:
            return spec, [
                steady(np.asarray(v, leaf.dtype))
                for v, leaf in zip(first, leaves_of(spec), strict=True)
            ]
        columns = zip(
            leaves_of(spec), zip(*[leaves for _, leaves in flat], strict=True), strict=True
        )
        stacks = [np.array(column, leaf.dtype)[:, None] for leaf, column in columns]
    except OverflowError:
        raise UntraceableError("its state holds a very large whole number") from None
    return spec, [stack[:1] if (stack == stack[:1]).all() else stack for stack in stacks]


class Loop:
    """A traced view, with an array for each input and the part that each input plays."""

    def __init__(
        self,
        models: Sequence[Any],
        state: tuple[Spec, list[Any]],
        table: Table,
        function: Callable[..., Any] = viewed,
        gapless: bool = False,
    ) -> None:
        (model_spec, parameters), (self.state_spec, first) = _gathered(models, (int, float)), state
        arguments = Branch(tuple, None, (model_spec, self.state_spec, table.spec))
        if is_raising(models[0][1]):
            raise UntraceableError(RAISING)
        traced, values = family(function, arguments, gapless).trace(arguments)
        if traced.program is None:
            raise UntraceableError(traced.reason)
        if traced.result.children[0] != self.state_spec:
            raise UnsteadyError("its state changes in structure from step to step")
        self.program, self.record_spec = traced.program, traced.result.children[1]
        self.inputs = [*parameters, *first, *table.arrays, *map(steady, values)]
        self.carried = [(len(parameters) + i, i) for i in range(len(first))]
        streamed = list(enumerate(self.inputs))[len(parameters) + len(first) :]
        self.fixed = [*range(len(parameters)), *[i for i, array in streamed if is_steady(array)]]

    def state(self, arrays: Sequence[Any], series: int = 0) -> Any:
        """One series' state, from the carried arrays."""
        pairs = zip(leaves_of(self.state_spec), arrays, strict=True)
        return unflatten(
            self.state_spec, [restored(leaf, a[series % len(a), 0]) for leaf, a in pairs]
        )


def gather_states(states: Sequence[Any]) -> tuple[Spec, list[Any]]:
    return _gathered(states, ())

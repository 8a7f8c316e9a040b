"""A view that is traced for a loop, with its models, states and packets as the loop's arrays."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.table import Table, invariant, is_invariant
from ..._arrays.desktop.tree import Outline, flatten, parts_of
from ..graph import UntraceableError
from ..python.routines import Function
from ..record import trace_for
from .call import RAISING, is_raising, viewed

Model = tuple[object, object, object]  # a view, its step and its options
CHANGES = "its state changes in structure from step to step"


def gathered(values: Sequence[object], literal: tuple[type, ...] = ()) -> Table:
    """A value for each series, as a table of one step. What all series share is held once."""
    flat = [flatten(value, literal) for value in values]
    spec = flat[0][0]
    if any(other != spec for other, _ in flat):
        raise UntraceableError("the series differ in more than their numbers")
    if len(flat) == 1:
        return Table(spec, as_arrays(flat[0][1]), 1)
    columns = zip(*[as_arrays(leaves) for _, leaves in flat], strict=True)
    return Table(spec, [shared(np.concatenate(column)) for column in columns], 1)


def shared(array: Array) -> Array:
    return array[:1] if (array == array[:1]).all() else array


def as_arrays(leaves: Sequence[object]) -> list[Array]:
    try:
        return [np.asarray(v, np.int64 if type(v) is int else None)[None, None] for v in leaves]
    except OverflowError:
        raise UntraceableError("its state holds a very large whole number") from None


class Scan:
    """An array for each input of the `program`, and the part that each input plays.

    It can run only if it `repeats`: if the step returns a state of the structure that it was given,
    as a first step may not.
    """

    def __init__(
        self,
        models: Sequence[Model],
        states: Table,
        table: Table,
        function: Function = viewed,
        gapless: bool = False,
    ) -> None:
        if is_raising(models[0][1]):
            raise UntraceableError(RAISING)
        outline, specs = Outline(models[0], literal=True), (states.spec, table.spec)
        parameters = (
            gathered(models, (int, float)).arrays if models[1:] else as_arrays(outline.leaves)
        )
        traced, values = trace_for(function, models[0], outline, specs, gapless)
        self.is_closed = not outline.roots  # whether it calls nothing of the user's
        self.program = traced.whole()
        self.state_spec, self.record_spec = parts_of(traced.result)
        self.repeats = self.state_spec == states.spec
        self.inputs = [*parameters, *states.arrays, *table.arrays, *map(invariant, values)]
        self.carried = [(len(parameters) + i, i) for i in range(len(states.arrays))]
        streamed = list(enumerate(self.inputs))[len(parameters) + len(states.arrays) :]
        self.fixed = [*range(len(parameters)), *[i for i, array in streamed if is_invariant(array)]]

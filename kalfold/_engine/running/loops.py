"""Bind a view, its states and a table of packets to the compiler's native loop."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.cache import Cache
from ..._arrays.desktop.table import Table, is_steady, steady
from ..._arrays.desktop.tree import (
    Branch,
    Outline,
    Spec,
    flatten,
    parts_of,
    restored,
    roots_of,
    unflatten,
)
from ..binding.choice import TOO_SHORT, Engines
from ..binding.kernel import Kernel
from ..graph import UntraceableError
from ..python.routines import Function
from ..record import Trace, family
from .dispatch import RAISING, is_raising, is_trusted, viewed

Model = tuple[object, object, object]  # a view, its step and its options
Gathered = tuple[Spec, list[Array]]
_Kept = dict[object, tuple["Loop", Kernel]]
_MOST_KEPT = 16

# The trace, once known, of a model that calls nothing of the user's: a short run feels the search.
_closed: Cache[list[Trace]] = Cache(512)


class UnsteadyError(UntraceableError):
    """The step returns a state of another structure than it was given, as a first step may."""


def _gathered(values: Sequence[object], literal: tuple[type, ...]) -> Gathered:
    """One spec, and leaves with axes for series and steps. What all series share is held once."""
    flat = [flatten(value, literal) for value in values]
    spec = flat[0][0]
    if any(other != spec for other, _ in flat):
        raise UntraceableError("the series differ in more than their numbers")
    if len(flat) == 1:
        return spec, _steady(flat[0][1])
    columns = zip(*[_steady(leaves) for _, leaves in flat], strict=True)
    stacks = [np.concatenate(column) for column in columns]
    return spec, [stack[:1] if (stack == stack[:1]).all() else stack for stack in stacks]


def _steady(leaves: Sequence[object]) -> list[Array]:
    try:
        return [np.asarray(v, np.int64 if type(v) is int else None)[None, None] for v in leaves]
    except OverflowError:
        raise UntraceableError("its state holds a very large whole number") from None


def _traced(
    function: Function,
    models: Sequence[Model],
    outline: Outline,
    specs: tuple[Spec, Spec],
    gapless: bool,
) -> tuple[Trace, list[Array], list[Array]]:
    """The trace, and the numbers of the models and of what their functions read."""
    key = function, gapless, specs, *outline.key
    known = _closed.get(key, list) if len(models) == 1 and not outline.roots else []
    if known:
        return known[0], _steady(outline.leaves), []
    model_spec, parameters = _gathered(models, (int, float))
    arguments = Branch(tuple, None, (model_spec, *specs))
    traced, values = family(function, arguments, gapless).trace(arguments)
    known += [] if roots_of(arguments) else [traced]
    return traced, parameters, list(map(steady, values))


class Loop:
    """A traced view, with an array for each input and the part that each input plays."""

    def __init__(
        self,
        models: Sequence[Model],
        state: Gathered,
        table: Table,
        function: Function = viewed,
        gapless: bool = False,
    ) -> None:
        self.state_spec, first = state
        if is_raising(models[0][1]):
            raise UntraceableError(RAISING)
        outline, specs = Outline(models[0], literal=True), (self.state_spec, table.spec)
        traced, parameters, values = _traced(function, models, outline, specs, gapless)
        self.is_closed = not outline.roots  # whether it calls nothing of the user's
        self.program = traced.whole()
        next_spec, self.record_spec = parts_of(traced.result)
        if next_spec != self.state_spec:
            raise UnsteadyError("its state changes in structure from step to step")
        self.inputs = [*parameters, *first, *table.arrays, *values]
        self.carried = [(len(parameters) + i, i) for i in range(len(first))]
        streamed = list(enumerate(self.inputs))[len(parameters) + len(first) :]
        self.fixed = [*range(len(parameters)), *[i for i, array in streamed if is_steady(array)]]

    def state(self, arrays: Sequence[Array], series: int = 0) -> object:
        """One series' state, from the carried arrays."""
        pairs = zip(self.program.outputs, arrays, strict=False)
        leaves = [restored(port.leaf, array[series % len(array), 0]) for port, array in pairs]
        return unflatten(self.state_spec, leaves)


def bound(
    model: Model, state: object, table: Table, function: Function, engines: Engines
) -> tuple[Loop, Kernel]:
    """The loop and its kernel for one series.

    A filter never changes, so it keeps its kernels, and a short run has little to set up.
    """
    (view, step, options), first = model, Outline((state,), literal=False)
    wanted = Outline((options,), literal=True)
    keeps = is_trusted(step) and not (first.roots or wanted.roots or wanted.leaves)
    keeps = keeps and not any(map(is_steady, table.arrays))
    kept: _Kept = vars(step).setdefault("_kernels", {}) if keeps else {}
    key = function, view, engines, table.spec, *wanted.key, *first.key
    known = kept.get(key)
    if known and (kernel := known[1].restarted([*_steady(first.leaves), *table.arrays])):
        return known[0], kernel
    loop = Loop([model], gather_states([state]), table, function)
    # Users' functions take long to trace, so there Python would not start much sooner.
    steps = table.length if loop.is_closed else None
    kernel = Kernel(loop.program, loop.inputs, loop.fixed, loop.carried, 1, steps, engines)
    if loop.is_closed and not roots_of(table.spec) and kernel.reason != TOO_SHORT:
        if len(kept) >= _MOST_KEPT:
            kept.clear()
        loop.inputs, kept[key] = [], (loop, kernel.emptied())
    return loop, kernel


def gather_states(states: Sequence[object]) -> Gathered:
    return _gathered(states, ())

"""Run a step a packet at a time, by the best engine that suits the packet's shapes and types.

Which engine runs depends on those alone, never on how often a step has been called, so the same
call always gives the same bits. When a compiled step's checks fail, the plain one runs in its
place: errors therefore come from one source, whatever the engine.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from ..._arrays.desktop.input import numbers
from ..._arrays.errors import KalmanError
from ..call import NATIVE, PLAIN, PYTHON, Call, compile_call
from ..graph import UntraceableError, tracing
from ..tracer.control import trust
from ..tree import flatten, functions_of, unflatten

# `view(step, options, state, packet)` is what a caller wants of one step.
View = Callable[[Any, Any, Any, Any], Any]
# Emitted Python starts sooner, and machine code runs faster. Both give the same doubles.
QUICK_START, QUICK_RUN = (PYTHON, NATIVE), (NATIVE, PYTHON)
# A stream whose packets keep changing shape would otherwise compile for ever.
_MOST_SIGNATURES = 64


def is_filter(step: object) -> bool:
    return hasattr(type(step), "_advance")


def viewed(model: tuple[View, Any, Any], state: Any, packet: Any) -> Any:
    """What the compiler traces. Built-in filters check for NaN themselves, and make no warnings."""
    view, step, options = model
    if not is_filter(step):
        return view(step, options, state, packet)
    with np.errstate(all="ignore"), nullcontext() if tracing.get() is None else trust():
        return view(step, options, state, packet)


class Runner:
    """`step(state, packet)` computes a view. `engine` says how, and `reason` why not faster."""

    def __init__(self, view: View, step: Any, options: Any, engines: Sequence[str]) -> None:
        self.model, self.engines = (view, step, options), engines
        self.plain: Callable[[Any, Any], Any] = partial(viewed, self.model)
        self.engine, self.reason = PLAIN, getattr(step, "_untraceable", None)
        self.step: Callable[[Any, Any], Any] = (
            self.plain if self.reason or not engines else self._dispatch
        )
        self._calls: dict[Any, Call | str] = {}

    def _dispatch(self, state: Any, packet: Any) -> Any:
        if tracing.get() is not None:
            return self.plain(state, packet)
        try:
            specs, leaves = self._flattened(state, packet)
            call = self._call(specs)
        except UntraceableError as error:
            self.engine, self.reason = PLAIN, str(error)
            return self._uncompiled(state, packet)
        self.engine = call.engine
        self._chosen(call)
        return call.step(*unflatten(specs, leaves))

    def _uncompiled(self, state: Any, packet: Any) -> Any:
        """Run plainly; but if the packet selects a filter, that one may still compile."""
        view, step, options = self.model
        if not is_filter(step) or getattr(view, "whole", False):
            return self.plain(state, packet)
        try:
            inner, inner_packet = step._select(packet)
        except KalmanError:  # the plain step meets it again, unless it has a way round
            return self.plain(state, packet)
        if inner is step or not _recurs(inner, lambda: step._select(packet)[0]):
            return viewed((view, inner, options), state, inner_packet)
        runners = vars(inner).setdefault("_runners", {})
        key = view, options, tuple(engine for engine in QUICK_START if engine in self.engines)
        if key not in runners:
            runners[key] = Runner(view, inner, options, key[2])
        return runners[key].step(state, inner_packet)

    def _chosen(self, call: Call) -> None:
        self.step = call.step

    def _flattened(self, state: Any, packet: Any) -> tuple[Any, list[Any]]:
        try:
            return flatten((state, packet))
        except UntraceableError:
            if not hasattr(self.model[1], "_motion"):  # only then is every field a number
                raise
        return flatten((state, _tidied(packet)))

    def _call(self, specs: Any) -> Call:
        call = self._calls.get(specs)
        if isinstance(call, Call) and not all(same() for same in call.unchanged):
            call = None
        if call is None:
            if len(self._calls) >= _MOST_SIGNATURES and specs not in self._calls:
                raise UntraceableError("its packets keep changing in shape or type")
            try:
                call = compile_call(
                    viewed, self.model, specs.children, self.engines, self._dispatch, self.plain
                )
            except UntraceableError as error:
                call = str(error)
            self._calls[specs] = call
        if isinstance(call, str):
            raise UntraceableError(call)
        return call


def _recurs(step: Any, build_again: Callable[[], Any]) -> bool:
    """Whether the step is worth compiling: it is not if it holds functions made for one packet."""
    try:
        spec = flatten(step)[0]
        return not functions_of(spec) or spec == flatten(build_again())[0]
    except UntraceableError:
        return False


def _tidied(field: Any) -> Any:
    """Masked arrays, pandas rows and their like as plain arrays, where that is possible."""
    if type(field) in (tuple, list):
        return type(field)(map(_tidied, field))
    try:
        flatten(field)
    except UntraceableError:
        try:
            array = numbers(field, "the packet")
        except KalmanError:
            return field
        return array if array.ndim else array.item()
    return field


class Accumulating(Runner):
    """Runs a view, and puts its compiled code in the owner's `slot`, so that calls go straight in.

    `settle` has the last word on a result whose class is `_provisional`.
    """

    def __init__(
        self, owner: Any, slot: str, view: View, step: Any, settle: Callable[[Any], Any]
    ) -> None:
        super().__init__(view, step, None, owner._engines)
        self._owner, self._slot, unsettled = owner, slot, self.plain
        self._settle = settle if is_filter(step) else lambda state: state
        self.plain = lambda state, packet: self._settle(unsettled(state, packet))
        self._entry = self._dispatch if self.step == self._dispatch else self.plain
        vars(owner).update({slot: self._entry, "_runner": self})

    def __call__(self, state: Any, packet: Any) -> Any:
        return self._entry(state, packet)

    def _dispatch(self, state: Any, packet: Any) -> Any:
        return self._settle(super()._dispatch(state, packet))

    def _chosen(self, call: Call) -> None:
        provisional = getattr(getattr(call.result, "kind", None), "_provisional", False)
        vars(self._owner)[self._slot] = self._dispatch if provisional else call.step

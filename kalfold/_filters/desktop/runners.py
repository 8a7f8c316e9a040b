"""Hand a step to the engine, a packet at a time, with what only a filter knows of its packets."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from itertools import product
from typing import Any, TypeVar

import numpy as np

from ..._arrays.desktop.cache import cached_property
from ..._arrays.desktop.matching import paired
from ..._arrays.desktop.tree import Spec, flatten
from ..._engine import QUICK_START, Accumulator, Call, Engines, View, allowed, tracing, viewed
from ...core.state import State
from .driven import waiting
from .packets import (
    hides_packets,
    is_filter,
    loose_spec,
    mean_of,
    reading_depth,
    takes_numbers,
    tidied,
    with_any_reading,
)

R = TypeVar("R")
_MOST_UNBOUND = 32  # states, at which a dense step takes about 6 µs and binding 40
_PLAIN_READINGS = {np.ndarray, np.float64, float, type(None)}


def kept_by(owner: object, key: Hashable, make: Callable[[Engines], R]) -> R:
    """What the owner keeps under this key, for the engines that are allowed now."""
    engines = allowed(QUICK_START)
    kept: dict[Hashable, R] = vars(owner).setdefault("_runners", {})
    if (key, engines) not in kept:
        kept[key, engines] = make(engines)
    return kept[key, engines]


def run_view(view: View[R], step: object, state: object, packet: object, owner: object = None) -> R:
    """`view(step, None, state, packet)`, by code that the step keeps, or else its `owner`."""
    if tracing.get() is not None or not allowed(QUICK_START):
        return viewed((view, step, None), state, packet)
    runner = kept_by(owner or step, view, lambda engines: Runner(view, step, None, engines))
    return runner.step(state, packet)


def waited(run: Accumulator[R], state: object, packet: object) -> R:
    """A step that waits for its program must not compile the filters inside it instead."""
    token = waiting.set(True)
    try:
        return run(state, packet)
    finally:
        waiting.reset(token)


class Runner(Call[R]):
    """A dispatcher that finds what can be compiled of a filter whose packets are awkward."""

    def _keeps_bits(self) -> bool:
        """A wrapper that is made of halves takes several times as long to compile."""
        return takes_numbers(self.model[1])

    def _goes_on(self, state: object) -> bool:
        x = mean_of(state)
        return isinstance(x, np.ndarray | np.generic) and bool(x.any())

    def _legible(self, packet: object) -> object:
        if takes_numbers(step := self.model[1]):
            return tidied(paired(packet), 0)
        if isinstance(packet, (tuple, list)):
            flatten(packet[:-1])  # raises, unless the fault may be the reading's
        return tidied(packet, reading_depth(step, packet))

    def _specs(self, state: object, packet: object) -> tuple[Spec, Spec]:
        carried, given = super()._specs(state, packet)
        return carried, loose_spec(self.model[1], packet, given, carried)

    def _uncompiled(self, state: object, packet: object) -> R:
        """If the packet selects a filter, that one may still compile."""
        view, step, options = self.model
        if self.is_waiting:
            return waited(super()._uncompiled, state, packet)
        inner, packet = step._resolved(packet) if is_filter(step) else (step, packet)
        if inner is step:
            return super()._uncompiled(state, packet)
        runner: Call[R]
        if type(packet) in _PLAIN_READINGS and _is_small_and_linear(inner, state):
            runner, packet = self._for_any_model, (inner, packet)
        else:
            runner = Runner(view, inner, options, self.engines)
        result = runner.step(state, packet)
        self.engine = "plain" if runner.engine == "plain" else "python"
        return result

    @cached_property
    def _for_any_model(self) -> Call[R]:
        """Its packet is `(filter, packet)`, which spares binding a program to each filter."""
        return Call(_by_packet, None, self.model[::2], self.engines)


def _by_packet(_: None, wanted: tuple[View[R], object], state: object, both: Any) -> R:
    return viewed((wanted[0], both[0], wanted[1]), state, both[1])


def _is_small_and_linear(selected: Any, state: object) -> bool:
    """Whether it holds no function, and its zeros would save less than binding to them takes."""
    step = selected.step
    is_linear = getattr(step, "_is_linear", False) and not step._has_state_noise
    return is_linear and getattr(mean_of(state), "size", np.inf) <= _MOST_UNBOUND


class Stream(Runner[R]):
    """A runner whose one program takes every way to write a reading or a gap."""

    _reads = True  # unless its view ignores z

    def _specs(self, state: object, packet: object) -> tuple[Spec, Spec]:
        carried, given = super()._specs(state, packet)
        return carried, with_any_reading(self.model[1], state, packet, given, self._reads)

    def go_on(self, state: object, packet: object) -> None:
        """After a stream's first packet, compile for what the next may be, so that none waits."""
        if self._is_new and is_filter(step := self.model[1]):
            states, packets = [state], [packet]
            if isinstance(state, State) and state._provisional:  # which it will not stay
                states.append(step._state_from((np.zeros_like(state._vector()), 1)))
            is_apart = step._is_padded or not hides_packets(step)  # a gap, or an empty frame
            if is_apart and reading_depth(step, packet) is not None:
                packets.append(step._with_reading(packet))
            for arguments in product(states, packets):
                self.prepare(*arguments)
        self.is_late = True

"""The fixed-lag smoother: the backward fold over a sliding window of a stream."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from copy import deepcopy
from typing import Any

from .._arrays.errors import KalmanError
from .._engine.running.dispatch import QUICK_RUN, QUICK_START, Runner
from .._filters.base import Filter
from .._filters.replay import Replay
from ..core.backwards import FragileError
from ..core.factored import Factored
from ..core.forms import convert, settle
from . import views
from .folding import Accumulator
from .smoothing import require_smoothable
from .streams import Pusher, rows


def fixed_lag(step: Accumulator, packets: Iterable[Any], prior: Any, *, lag: int) -> Iterator[Any]:
    """The state at each packet given the `lag` packets after it too, lazily and in order.

    A state comes out once those packets are in, and the last `lag` when the source ends. Memory,
    and time for each packet, grow with the lag alone.

    >>> from kalfold import kalman_linear
    >>> level = kalman_linear(Phi=1, Xi=0, A=1, Z=1)
    >>> [round(float(x), 9) for x, P in fixed_lag(level, [2, 4, 6], (0, 1), lag=1)]
    [2.0, 3.0, 3.0]
    """
    step = require_smoothable(step, "fixed_lag")
    if not hasattr(lag, "__index__") or lag < 0:
        raise KalmanError(f"lag must be a whole number from 0 up, but is {lag!r}")
    return _lagging(_Window(step, prior), rows(packets), lag)


class _Forwards:
    """A filter as an accumulator that keeps the `link` of its last step."""

    def __init__(self, step: Filter) -> None:
        self.step, self._runner = step, Runner(views.linked, step, None, QUICK_START)
        self.rewind = Runner(views.rewound, step, (), QUICK_RUN)

    def __call__(self, state: Any, packet: Any) -> Any:
        state, self.link = self._runner.step(state, packet)
        return settle(state)


class _Window:
    """A filter's newest state, and the links back from it to each state that is still owed."""

    def __init__(self, step: Filter, prior: Any) -> None:
        self._filter = self._smoother = _Forwards(step)
        self._push = Pusher(self._filter, step._start(prior))
        self.links: deque[Any] = deque()

    def take(self, packet: Any, owed: bool) -> None:
        state = self._push(packet)
        replays = self._smoother is not self._filter
        self._newest = self._smoother(self._newest, self._filter.link) if replays else state
        if owed:
            self.links.append(self._smoother.link)

    def smoothed(self) -> list[Any]:
        states = [deepcopy(self._newest)]  # the filter goes on from it
        try:
            for link in reversed(self.links):
                states.append(self._smoother.rewind.step(states[-1], link)[0])
        except FragileError:
            self._refactor()
            return self.smoothed()
        return states[::-1]

    def _refactor(self) -> None:
        """Filter the window again in the sqrt form, and keep that up beside the user's form."""
        step = self._filter.step
        self._smoother, self._newest = _Forwards(Replay(step)), step._relinked(self.links[0])[0]
        for place, link in enumerate(list(self.links)):
            self._newest = self._smoother(self._newest, link)
            self.links[place] = self._smoother.link

    def outward(self, state: Any) -> Any:
        """The state in the form that the user chose."""
        state = settle(state)
        changed = self._smoother is not self._filter and isinstance(state, Factored)
        return convert(state, "joseph") if changed else state


def _lagging(window: _Window, packets: Iterable[Any], lag: int) -> Iterator[Any]:
    owed = 0
    try:
        for packet in packets:
            window.take(packet, bool(owed))
            owed += 1
            if owed > lag:
                yield window.outward(window.smoothed()[0])
                owed -= 1
                if window.links:
                    window.links.popleft()
    except KalmanError:
        yield from map(window.outward, window.smoothed() if owed else ())  # so none is lost
        raise
    if owed:
        yield from map(window.outward, window.smoothed())

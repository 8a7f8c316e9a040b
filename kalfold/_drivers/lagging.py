"""The fixed-lag smoother: the backward fold over a sliding window of a stream."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from copy import deepcopy
from typing import Any

from .._arrays.errors import KalmanError
from .._filters.base import Filter
from .._filters.dispatch import QUICK_RUN, Runner
from .._filters.refactored import Refactored
from ..core.backwards import FragileError
from ..core.conversions import as_root
from ..core.forms import convert, settle
from . import views
from .folding import Accumulator
from .smoothing import require_dense, require_smoothable
from .stream_extras import snapshot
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


class _Window:
    """A filter's newest state, and each earlier one that is still owed with the packet after it."""

    def __init__(self, step: Filter, prior: Any) -> None:
        self.step, self.push = step, Pusher(step, prior)
        self.rewind = Runner(views.rewound, step, (), QUICK_RUN)
        self.pairs: deque[tuple[Any, Any]] = deque()

    def smoothed(self) -> list[Any]:
        states = [deepcopy(self.push.state)]  # the filter goes on from it
        try:
            for pair in reversed(self.pairs):
                states.append(self.rewind.step(states[-1], pair)[0])
        except FragileError:
            self._refactor()
            return self.smoothed()
        return states[::-1]

    def _refactor(self) -> None:
        """Filter the window again in the sqrt form, and keep to that."""
        self.step = self.push._step = Refactored(self.step)
        self.rewind = Runner(views.rewound, self.step, (), QUICK_RUN)
        state = as_root(self.pairs[0][0])
        for place, (_, packet) in enumerate(list(self.pairs)):
            self.pairs[place], state = (state, packet), self.step(state, packet)
        self.push.state = state

    def outward(self, state: Any) -> Any:
        """The state in the form that the user chose."""
        state = settle(state)
        changed = isinstance(self.step, Refactored) and state._equations == "factored"
        return convert(state, "joseph") if changed else state


def _lagging(window: _Window, packets: Iterable[Any], lag: int) -> Iterator[Any]:
    owed = 0
    try:
        for packet in packets:
            before, held = window.push.state, snapshot(packet)
            require_dense(window.push(held), "fixed_lag")
            if owed:
                window.pairs.append((before, held))
            owed += 1
            if owed > lag:
                yield window.outward(window.smoothed()[0])
                owed -= 1
                if window.pairs:
                    window.pairs.popleft()
    except KalmanError:
        yield from map(window.outward, window.smoothed() if owed else ())  # so none is lost
        raise
    if owed:
        yield from map(window.outward, window.smoothed())

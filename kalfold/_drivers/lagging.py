"""The fixed-lag smoother: the backward fold over a sliding window of a stream."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from typing import TypeVar, cast

from .._arrays.options import checked_count
from .._engine import QUICK_START, Accumulator, Engine
from .._filters.desktop.driven import Link
from .._filters.desktop.replay import Replay
from .._filters.desktop.runners import Runner, Stream
from .._filters.filter import Filter
from .._filters.protocol.extras import without_extras
from ..core.covariance import Estimate
from ..core.factored import Factored, IllConditioned
from ..core.forms import finalize
from ..core.smoothing.backwards import IllConditionedError
from ..core.state import State
from . import views
from .engines import engines_for
from .failures import hold
from .packets import rows
from .pushing import Pusher
from .smoothing import require_smoothable
from .sources import checked_labels

S = TypeVar("S")


def fixed_lag(
    step: Accumulator[S],
    packets: Iterable[object],
    prior: object,
    *,
    lag: int,
    engine: Engine | None = None,
) -> Iterator[S]:
    """The state at each packet given the `lag` packets after it too, lazily and in order.

    A state comes out once those packets are in, and the last `lag` when the source ends, or
    before an exception does. Memory, and time for each packet, grow with the lag alone.

    >>> from kalfold import kalman_linear
    >>> level = kalman_linear(Phi=1, Xi=0, A=1, Z=1)
    >>> [round(float(x), 9) for x, P in fixed_lag(level, [2, 4, 6], (0, 1), lag=1)]
    [2.0, 3.0, 3.0]
    """
    inner, lag = require_smoothable(step, "fixed_lag"), checked_count(lag, "lag", 0)
    checked_labels(inner, packets, prior)
    return cast(Iterator[S], _Window(inner, prior, engine).over(rows(packets), lag))


class _Forwards:
    """A filter as an accumulator that keeps the `link` of its last step."""

    def __init__(self, step: Filter, engine: Engine | None) -> None:
        self.step, self.engine = step, engine
        self._runner = Stream(views.linked, step, None, engines_for(engine, QUICK_START))
        self.rewind = Runner(views.rewound, step, (), engines_for(engine))

    def __call__(self, state: State, packet: object) -> State:
        state, self.link = self._runner.step(state, packet)
        return finalize(state)


class _Window:
    """A filter's newest state, and the links back from it to each state that is still owed."""

    def __init__(self, step: Filter, prior: object, engine: Engine | None) -> None:
        self._filter = self._smoother = _Forwards(step, engine)
        self._push = Pusher(self._filter, step._state_from(prior), False)
        self._newest, self._owed = self._push.state, 0
        self._links: deque[Link] = deque()

    def over(self, packets: Iterable[object], lag: int) -> Iterator[State]:
        try:
            for packet in packets:
                try:
                    state = self._push._take(packet)
                except BaseException as error:
                    hold(error, [packet])
                    raise
                if self._smoother is not self._filter:
                    state = self._smoother(self._newest, self._filter.link)
                # In this order, Ctrl-C cannot part a state from its link.
                self._newest, self._owed = state, self._owed + 1
                self._links.append(self._smoother.link)
                if self._owed > lag:
                    yield self._paid(self._smoothed()[0])
            yield from map(self._paid, self._smoothed())
        except GeneratorExit:
            raise
        except BaseException as error:
            self._push._blame(error)
            yield from map(self._paid, self._smoothed())  # so that none is lost
            raise

    def _smoothed(self) -> list[State]:
        """The states that are owed, oldest first."""
        while self._links and len(self._links) >= self._owed:
            self._links.popleft()
        states = [without_extras(self._newest)._copy()][: self._owed]  # the filter goes on from it
        try:
            for link in reversed(self._links):
                states.append(self._smoother.rewind.step(states[-1], link)[0])
        except IllConditionedError:
            self._refactor()
            return self._smoothed()
        return states[::-1]

    def _refactor(self) -> None:
        """Filter the window again in the sqrt form, and keep that up beside the user's form."""
        step, links = self._filter.step, deque[Link]()
        smoother = _Forwards(Replay(step), self._filter.engine)
        state = step._relinked(self._links[0])[0]
        for link in self._links:
            state = smoother(state, link)
            links.append(smoother.link)
        self._smoother, self._newest, self._links = smoother, state, links

    def _paid(self, oldest: State) -> State:
        """The state in the form that the user chose. It is then no longer owed."""
        state = finalize(oldest)
        if isinstance(self._push.state, Estimate | IllConditioned) and isinstance(state, Factored):
            state = Estimate(*state)
        self._owed -= 1
        return state

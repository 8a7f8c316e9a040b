"""Take packets in the order of their times, whatever order they come in."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._arrays import Array, checks, xp
from ..._arrays.desktop.clock import Clock, Ticks, unit_size
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_count
from ..._arrays.snapshot import snapshot
from ..._engine import Accumulator, UntraceableError, tracing
from ...core.covariance import Estimate
from ...core.forms import finalize
from ...core.implicit import Implicit
from ...core.innovation import score
from ...core.noise import Innovation
from ...core.state import State
from ..desktop.own import driven
from ..desktop.runners import Stream, kept_by
from ..filter import Filter, Step
from ..noises import for_one_packet
from ..protocol.expected import Expected, unknown_innovation
from ..protocol.varying import OUTERMOST
from .news import News, Retold, news_of

if TYPE_CHECKING:
    from ..filter import Motion

_Told = tuple[Any, State, News | Innovation | None, Array | None]


def rewinding(step: Accumulator[object], *, history: int, start: object = None) -> Filter[History]:
    """An accumulator `step` of `(dt, packet)`, for packets `(time, packet)` in any order.

    The state is always what the fold over `with_intervals` would give, had the packets so far come
    in time order. A packet may come after at most `history` later ones, which are then taken
    again. A later one still is an error whose `late` is that packet. The prior holds at `start`, by
    default the earliest time. Times are those of `intervals`, and dates give dt in seconds.

    >>> import kalfold as kf
    >>> drifting = kf.varying(lambda dt: kf.kalman_linear(Phi=1, Xi=dt, A=1, Z=1))
    >>> print(*kf.fold(rewinding(drifting, history=5), [(0.5, 4), (0, 2)], (0, 1)))
    2.5 0.5
    >>> print(*kf.fold(drifting, kf.with_intervals([(0, 2), (0.5, 4)]), (0, 1)))
    2.5 0.5

    See also: `History`; `in_order`, which waits instead.
    """
    inner = driven(step)
    if for_one_packet.get():
        raise KalmanError(OUTERMOST)
    if "history" in inner._carries:
        raise KalmanError("step must take (dt, packet), but is rewinding already")
    if start is not None:
        Clock().read(start, "start")
    return Rewinding(inner, checked_count(history, "history"), start)


class _Moment(NamedTuple):
    """What happened at one time: a prediction, an update or both, each with its packet."""

    time: object
    ticks: Ticks
    unit: Ticks  # of dt
    state: Any  # after it
    moves: tuple[object, ...] = ()  # one packet, or none
    reads: tuple[object, ...] = ()
    is_whole: bool = False  # whether both came as one step


class History(Implicit):
    """The state of `rewinding`: the `state` of its step at the latest `time`, and recent packets.

    It unpacks as that state's `x, P`.

    >>> import kalfold as kf
    >>> drifting = kf.varying(lambda dt: kf.kalman_linear(Phi=1, Xi=dt, A=1, Z=1))
    >>> kf.fold(kf.rewinding(drifting, history=5), [(7, 4), (3, 2)], (0, 1)).time
    7
    """

    _holds_arrays = False

    def __init__(self, entries: Sequence[tuple[Any, ...]]) -> None:
        # In time order. The first is the prior, or the last whose packet was forgotten.
        self._entries = [e if type(e) is _Moment else _Moment(*e) for e in entries]
        self.time = self._entries[-1].time
        self.state: Any = self._entries[-1].state

    @property
    def _estimate(self) -> State:
        """The state as one of ours, though a user's step may leave a plain or named tuple."""
        if isinstance(self.state, State):
            return self.state
        return Estimate(*[np.asarray(part)[()] for part in checks.pair(self.state)])

    x = property(lambda self: self._estimate.x)
    P = property(lambda self: self._estimate.P)
    variance = property(lambda self: self._estimate.variance)
    weights = property(lambda self: self.state.weights, doc="Those of an `interacting` step.")
    _shown = property(lambda self: self._estimate._shown)

    def _vector(self) -> Array:
        return self._estimate._vector()

    def _dense(self) -> Sequence[Array]:
        return self._estimate._dense()

    def __repr__(self) -> str:
        return f"History(time={self.time!r}, state={self.state!r})"

    def _arguments(self) -> dict[str, object]:
        return {"entries": [tuple(entry) for entry in self._entries]}

    def __hash__(self) -> int:
        return len(self._entries)


class Rewinding(Filter[History]):
    _untraceable = "rewinding keeps its packets in Python, and compiles each step that it takes"
    _carries = {  # noqa: RUF012
        "history": "packets in time order: sort them, and use the step that is inside rewinding"
    }

    def __init__(self, step: Filter, history: int, start: object) -> None:
        self.step, self.history, self.start = step, history, start
        given = step if step._has_innovation else step._resolve(None)[0]
        self._recipe = "rewinding", {"step": given, "history": history, "start": start}

    _keeps = property(lambda self: self.step._keeps)

    def _within(self, wrap: Callable[[Filter], Filter]) -> Filter:
        """A late packet may change the verdicts of a gate on those after it."""
        return Rewinding(self.step._within(wrap), self.history, self.start)

    def _start(self, prior: object) -> State:
        if tracing.get() is not None:
            raise UntraceableError(self._untraceable)
        return prior if isinstance(prior, History) else self.step._state_from(prior)

    def _state_from(self, prior: object, predicts: bool = True) -> State:
        return self._start(prior)

    def _reading(self, packet: object) -> object:
        return self.step._reading((1.0, checks.fields(packet, "(time, packet)")[1]))

    def _with_reading(self, packet: object, z: object = None) -> object:
        time, inner = checks.fields(packet, "(time, packet)")
        return time, checks.fields(self.step._with_reading((1.0, inner), z), "(dt, packet)")[1]

    def _advance(self, state: State, packet: object) -> Step:
        entries, place, new = self._placed(state, packet)
        taken = self._retaken(entries, place, place, new._replace(moves=new.reads, is_whole=True))
        taken.before, taken.motion = state, lambda: None
        return taken

    def _prediction(self, state: State, packet: object) -> tuple[State, State, Motion]:
        return state, *self._predict(state, packet)

    def _predict(self, state: State, packet: object) -> tuple[State, Motion]:
        entries, place, new = self._placed(state, packet)
        entries.insert(place, new._replace(moves=new.reads, reads=()))
        self._replay(entries, place)
        return self._kept(entries), lambda: None

    def _update(self, state: State, packet: object) -> Step:
        entries, place, new = self._placed(state, packet, is_predicted=True)
        before = entries[place - 1]
        if before.moves and not before.reads:  # one packet, in two halves
            return self._retaken(entries, place - 1, place, before._replace(reads=new.reads))
        return self._retaken(entries, place, place, new)

    def _expect(self, state: State, packet: object) -> Expected:
        entries, place, new = self._placed(state, packet, is_predicted=True)
        dt = _dt(entries[place - 2], new) if entries[place - 1].moves else 0.0
        return self.step.expect(entries[place - 1].state, (dt, *new.reads))

    def _placed(
        self, state: State, packet: object, is_predicted: bool = False
    ) -> tuple[list[_Moment], int, _Moment]:
        """The entries, where the packet goes among them, and an entry that reads it."""
        (time, inner), clock = checks.fields(packet, "(time, packet)"), Clock()
        start = None if self.start is None else clock.read(self.start, "start")
        if isinstance(state, History):
            entries = list(state._entries)
            clock.read(state.time, "the state's time")
        else:
            entries = [_Moment(self.start, start, 1, deepcopy(self._start(state)))]
        ticks = clock.read(time, "time")
        place = bisect_right(entries, ticks, 1, key=lambda entry: entry.ticks)
        before = ticks if entries[place - 1].time is None else entries[place - 1].ticks
        if len(entries) - place > self.history or ticks < before:
            problem = f"came after more than {self.history} later ones: give rewinding more history"
            if start is not None and ticks < start:
                problem = f"is before the start, {self.start}"
            error = KalmanError(f"the packet of time {time} {problem}")
            vars(error)["late"] = packet
            raise error
        if is_predicted and ticks != before:
            raise KalmanError(f"the state has not been moved to time {time}: predict first")
        unit = unit_size(None, clock.kind)
        return entries, place, _Moment(time, ticks, unit, None, reads=(snapshot(inner),))

    def _take(self, before: _Moment, entry: _Moment) -> tuple[State, Step | None]:
        """The state after the entry, and its update if it has one."""
        dt, state = _dt(before, entry), before.state
        if entry.moves and not entry.is_whole:
            state = self.step.predict(state, (dt, *entry.moves))
        if not entry.reads:
            return state, None
        teller = kept_by(self, entry.is_whole, partial(Stream, _told, self.step, entry.is_whole))
        packet = dt, *entry.reads
        state, predicted, news, rejected = teller.step(state, packet)
        if not teller.is_late:
            teller.go_on(finalize(state) if entry.is_whole else predicted, packet)
        innovation = Retold(news) if isinstance(news, News) else news or unknown_innovation()
        return finalize(state), Step(state, predicted, innovation, None, rejected)

    def _replay(self, entries: list[_Moment], place: int) -> list[Step]:
        """Bring the entries' states up to date from `place` on, and give their updates."""
        updates = []
        for k in range(place, len(entries)):
            state, taken = self._take(entries[k - 1], entries[k])
            entries[k] = entries[k]._replace(state=state)
            updates += [taken] if taken else []
        return updates

    def _retaken(self, old: list[_Moment], place: int, rest: int, new: _Moment) -> Step:
        """The step for an entry that reads, put in the place of `old[place:rest]`."""
        entries = [*old[:place], new, *old[rest:]]
        taken, *later = self._replay(entries, place)
        taken.state = self._kept(entries)
        if later:  # their likelihoods have changed, and were counted as they stood before
            taken.revision = lambda: _score(later) - _score(self._replay(list(old), rest))
        return taken

    def _kept(self, entries: list[_Moment]) -> History:
        """One more than `history`, so that the latest packet allowed can be taken in halves."""
        first, *rest = entries[-self.history - 2 :]
        return History([first._replace(moves=(), reads=()), *rest])


def _dt(before: _Moment, entry: _Moment) -> float:
    return 0.0 if before.time is None else float((entry.ticks - before.ticks) / entry.unit)


def _score(steps: list[Step]) -> Array:
    """The log-likelihood of the readings that were used."""
    is_complex = xp.is_complex(steps[0].state._vector())
    densities = [score(step.innovation, is_complex) for step in steps]
    used = [
        d if s.rejected is None else np.where(s.rejected, 0, d) for s, d in zip(steps, densities)
    ]
    return np.asarray(sum(used))


def _told(step: Filter, is_whole: bool, prior: object, packet: object) -> _Told:
    """A whole step, or just its update. Only compiled code needs the innovation worked out."""
    chosen, packet = step._resolve(packet) if is_whole else step._select(packet)
    if not isinstance(chosen, Filter):
        state: Any = chosen(snapshot(prior), snapshot(packet))  # both may be taken again
        return state, state, None, None
    step = chosen
    if is_whole:
        taken = step._advance(step._state_from(prior), packet)
    else:
        taken = step._update(step._state_from(prior, predicts=False), packet)
    news: News | Innovation | None = taken.innovation if taken.innovation.is_known else None
    if news and tracing.get():
        news = news_of(taken.innovation, xp.is_complex(taken.state._vector()))
    return taken.state, taken.predicted, news, taken.rejected

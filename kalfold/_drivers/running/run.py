"""The loop behind every driver of one series: compiled over a table, else packet by packet."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from functools import partial
from operator import length_hint
from typing import TYPE_CHECKING, Any

from ..._arrays import Array, xp
from ..._arrays.desktop.table import Table
from ..._arrays.errors import KalmanError
from ..._arrays.snapshot import snapshot
from ..._engine import Engine, Engines, Fold, Loop, capped, viewed
from ..._filters.desktop.driven import driving
from ..._filters.desktop.packets import reading_depth
from ..._filters.desktop.runners import Runner, Stream
from ..._filters.filter import Filter
from ...core.forms import finalize
from ...core.state import State
from .. import views
from ..engines import engines_for
from ..failures import attach, hold, locate
from ..packets import is_at_hand
from ..results import Track
from ..sources.tables import Source
from .progress import progress_bar
from .sinks import Record, Sink, Total

if TYPE_CHECKING:
    from ..._filters.nonlinear.charts import Chart

# Most diffuse starts end within a few packets, so a loop is compiled only for one that lasts.
_DIFFUSE_PATIENCE = 64


def start(step: Filter, prior: object, source: Source | None = None) -> object:
    """The prior as the step carries it, so that one loop serves from the first packet.

    Where the packet selects the filter, the source's first is asked, if that can go unnoticed.
    """
    own = step._open and source is not None and not isinstance(prior, State)
    state = prior if own else step._state_from(prior)  # a step of the user's own may take any prior
    if (step._open or not isinstance(state, State)) and isinstance(source, Table) and source.length:
        with suppress(KalmanError):  # the run meets it again, and names the packet
            return selected(step, source.packet(0))._state_from(prior)
    return state


def selected(step: Filter, packet: object) -> Filter:
    """The filter for this packet, if `build` has no effects and is seen to give a filter."""
    if reading_depth(step, packet) is None:
        raise KalmanError("only the run itself can tell")
    return step._select(packet)[0]


def charted(step: Filter, source: Source, prior: object) -> Callable[[], Chart | None] | None:
    """For a Track: how its states subtract, which is worked out only if that is asked."""
    if step._carries.keys() - {"mixture", "fields"}:
        return None
    packet = None  # a stream's cannot be read ahead
    if isinstance(source, Table) and source.length:
        packet = snapshot(source.packet(0))
    elif type(source) in (list, tuple):
        packet = snapshot(next(iter(source), None))  # type: ignore[arg-type]

    def chart() -> Chart | None:
        with suppress(KalmanError):
            first = selected(step, packet)
            return first._chart(first._state_from(prior, predicts=False))
        return None

    return chart


def summed(
    view: Fold,
    step: Filter,
    source: Source,
    prior: object,
    engine: Engine | None = None,
    progress: bool = False,
) -> Array:
    """The sum over time of a view whose record is one number or array."""
    total = Total()
    Run(view, step, None, engine, start(step, prior, source), progress).over(source, total)
    return total.result()


def _finalizing(
    model: tuple[Fold, object, object], state: object, packet: object
) -> tuple[object, Record]:
    """A Diffuse loop ends, by a failed check, at the step that determines the state."""
    state, record = viewed(model, state, packet)
    return finalize(state), record


class Run(Loop[Sink]):
    """A view folded over packets into a sink. `engine` says what did the work, `reason` why.

    Whatever stops it, `state`, `count` and the sink agree, and the exception is told of them.
    """

    def __init__(
        self,
        view: Fold,
        step: Filter,
        options: object,
        engine: Engine | None,
        state: Any,
        progress: bool = False,
    ) -> None:
        self._finalizes = view is not views.rewound
        function = _finalizing if self._finalizes else viewed
        super().__init__((view, step, options), engines_for(engine), state, function)
        self.asked, self.progress, self.reason = engine, progress, step._untraceable
        self._runners: dict[Engines, Runner[tuple[object, Record]]] = {}

    def over(self, source: Source, sink: Sink) -> Run:
        total = source.length if isinstance(source, Table) else length_hint(source) or None
        outer = driving.get()
        try:
            driving.set(self)  # in here, or Ctrl-C could leave it set
            with progress_bar(self.progress, total, "packets") as self.advanced:
                if isinstance(source, Table) or is_at_hand(source):
                    capped(self.engines, self._at_hand)(source, sink)
                else:  # it may run filters of its own, on any engine
                    self.singly(self.engines, source, sink, is_stream=True)
        except BaseException as error:
            sink.keep(self.count)
            locate(error, self.count, self.state)
            raise
        finally:
            driving.set(outer)
            self._explain()
        return self

    def _at_hand(self, source: Source, sink: Sink) -> None:
        if not isinstance(source, Table):
            self.singly(self.engines, source, sink)
        elif self.engines and not self.reason:
            self.through(source, sink)
        else:
            rest = range(self._in_stretches(source, sink), source.length)
            self.singly(self.engines, map(source.packet, rest), sink)

    def _in_stretches(self, table: Table, sink: Sink) -> int:
        """Let the filter take many packets at a time, and return how many it took."""
        (view, step, options), done = self.model, 0
        wanted: dict[object, Any] = {
            views.last: (),
            views.likelihood: ("log_likelihoods",),
            views.fields: options,
        }
        while self.engines and (names := wanted.get(view)) is not None and done < table.length:
            found = None
            with suppress(Exception), xp.quietly():  # the plain step names the packet at fault
                found = step._stretch(self.state, table[done:], names)
            if found is None:
                break
            state, fields = found
            count, kept = len(fields["x"]), {n: fields[n] for n in names if n in fields}
            sink.extend(kept[names[0]] if view is views.likelihood else kept)
            self.state, self.count, done = state, self.count + count, done + count
            self.advanced(count)
        return done

    def tracked(self, source: Source, sink: Sink, track: Callable[[], Track]) -> Track:
        """Run, then make the Track. Whatever stops either, the exception gets the Track so far."""
        ended = False
        try:
            self.over(source, sink)
            ended = True
            return track()
        except BaseException as error:
            if ended and isinstance(error, KalmanError):  # it names the packet at fault
                attach(error, state=self.state)
                raise
            # A smoother's way back has left its own count and state, from which none can go on.
            attach(error, index=self.count, state=self.state)
            hold(error, ())
            try:
                with suppress(Exception):  # a second failure must not hide the first
                    attach(error, track=track())
            except BaseException as again:  # Ctrl-C, which will not wait for the Track
                attach(again, index=self.count, state=self.state, held=getattr(error, "held", []))
                raise
            raise

    def _explain(self) -> None:
        if self.looped or self.engine == "native":
            self.engine, self.reason = self.looped or ("native", None)
        elif "native" not in self.engines:
            self.reason = self.reason or f'engine="{(*self.engines, "plain")[0]}" was asked for'
        else:
            self.reason = self.reason or "it ended before a loop was worth compiling"

    def singly(
        self,
        engines: Engines,
        packets: Iterable[object],
        sink: Sink,
        is_stream: bool = False,
    ) -> None:
        """A stream may refill a packet, and cannot give it again, so an error must carry it."""
        if engines not in self._runners:
            self._runners[engines] = (Stream if self._finalizes else Runner)(*self.model, engines)
        runner, add = self._runners[engines], sink.add
        finalizes, copies = self._finalizes, is_stream and self.model[1]._open
        # With no engine to choose, a step that looks for NaN itself is quietened once for all.
        view, step, options = self.model
        direct = partial(view, step, options) if not (engines or is_stream) else None
        quiet = xp.quietly() if direct and step._is_trusted else nullcontext()
        shown = self.advanced if self.progress else None
        try:
            with quiet:
                for packet in packets:
                    try:
                        given = snapshot(packet) if copies and runner.engine == "plain" else packet
                        state, record = (direct or runner.step)(self.state, given)
                        if finalizes and isinstance(state, State) and state._provisional:
                            state = finalize(state)
                        add(record)
                    except BaseException as error:
                        hold(error, [packet] * is_stream)
                        raise
                    self.state, self.count = state, self.count + 1
                    if shown:
                        shown(1)
        finally:
            self.engine, self.reason = runner.engine, runner.reason or self.reason

    def waits(self, done: int) -> bool:
        return (
            isinstance(self.state, State) and self.state._provisional and done < _DIFFUSE_PATIENCE
        )

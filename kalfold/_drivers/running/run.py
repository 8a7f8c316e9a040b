"""The one loop behind every driver: native over a table where it can be, else packet by packet."""

from __future__ import annotations

from collections.abc import Iterable, Sized
from operator import length_hint
from typing import Any

from ..._arrays.errors import KalmanError
from ..._engine.call import NATIVE, PLAIN, PYTHON
from ..._engine.graph import UntraceableError
from ..._engine.native import jit
from ..._engine.native.kernel import Kernel
from ..._engine.running.dispatch import QUICK_RUN, Runner, View, viewed
from ..._engine.running.loops import Loop, UnsteadyError, gather_states
from ..._engine.running.table import Table
from ..._filters.base import Filter, unwrapped
from ..._filters.wrappers.varying import Varying
from ...core.forms import settle
from ...core.state import State
from .. import views
from ..packets import locate, snapshot
from ..sources.columns import Columns, is_constant
from ..sources.tables import NO_GAPS, tabulate
from ..streams import require_step, rows
from .progress import progress_bar
from .sinks import Sink

_ENGINES = {None: QUICK_RUN, NATIVE: (NATIVE,), PYTHON: (PYTHON,), PLAIN: ()}
# Most diffuse starts end within a few packets, so a loop is compiled only for one that lasts.
_DIFFUSE_PATIENCE = 64


def engines_for(engine: str | None) -> tuple[str, ...]:
    if not isinstance(engine, str | None) or engine not in _ENGINES:
        raise KalmanError(f'engine is {engine!r}, but must be None, "native", "python" or "plain"')
    if engine == NATIVE and not jit.available():
        raise KalmanError(f'engine="native" cannot run: {jit.MISSING}')
    return _ENGINES[engine]


def accumulator(step: Any, prior: Any, packets: Any = None) -> Any:
    """The step as drivers treat it: `varying` over the user's own steps is the user's own."""
    require_step(step)
    step = unwrapped(step)
    if not isinstance(step, Varying):
        return step
    try:
        inner, packet = step, first_packet(packets)
        while isinstance(inner, Varying):
            inner, packet = inner._built(packet)
        built_in = isinstance(inner, Filter)
    except Exception:  # a stream cannot be peeked at, and the run will meet any other cause again
        built_in = isinstance(prior, Sized) and len(prior) == 2
    return step if built_in else lambda state, packet: step(state, packet)


def start(step: Any, prior: Any) -> Any:
    return step._start(prior) if isinstance(step, Filter) else prior


def gap_template(step: Any, first: Any) -> Any:
    """Where in a packet the reading lies; see `tables`."""
    if not isinstance(step, Filter):
        return NO_GAPS
    try:
        blank = step._with_reading(first)
    except Exception:
        return NO_GAPS

    def mark(field: Any) -> Any:
        if isinstance(field, tuple):
            return (*[NO_GAPS] * (len(field) - 1), mark(field[-1]))
        return None

    return mark(blank)


def first_packet(packets: Any) -> Any:
    if isinstance(packets, Columns):
        return tuple(None if field is None else first_packet(field) for field in packets.fields)
    if is_constant(packets):
        return next(packets)
    if not hasattr(packets, "__len__") or not len(packets):
        raise UntraceableError("its packets come one at a time")
    return next(iter(rows(packets)))


def as_source(step: Any, packets: Any) -> Table | Iterable[Any]:
    """A table if the packets are all at hand and alike, else an iterable that is not read ahead."""
    if is_constant(packets):
        raise KalmanError("packets must come to an end; for an endless source, use estimates")
    source = rows(packets)
    try:
        return tabulate(source, gap_template(step, first_packet(source)))
    except UntraceableError:
        return source


def _settling(model: Any, state: Any, packet: Any) -> Any:
    """A Diffuse loop ends, by a failed check, at the step that determines the state."""
    state, record = viewed(model, state, packet)
    return settle(state), record


class Run:
    """A view folded over packets into a sink. `engine` says what did the work, `reason` why."""

    repeated = False

    def __init__(
        self,
        view: View,
        step: Any,
        options: Any,
        engine: str | None,
        state: Any,
        progress: bool = False,
    ) -> None:
        self.model, self.asked, self.engines = (view, step, options), engine, engines_for(engine)
        self.state, self.count = state, 0
        self.engine, self.reason = PLAIN, getattr(step, "_untraceable", None)
        self._settles = isinstance(step, Filter) and view is not views.rewound
        self.progress, self._looped = progress, False

    def over(self, source: Table | Iterable[Any], sink: Sink) -> Run:
        total = source.length if isinstance(source, Table) else length_hint(source) or None
        with progress_bar(self.progress, total, "packets") as self._advanced:
            if not isinstance(source, Table):
                self._singly(self._runner(self.engines), source, sink)
            elif NATIVE in self.engines and not self.reason and jit.available():
                self._natively(source, sink)
            else:
                packets = map(source.packet, range(source.length))
                self._singly(self._runner(self.engines), packets, sink)
        if self._looped or self.engine == NATIVE:
            self.engine, self.reason = NATIVE, None
        elif not self.reason:
            self.reason = self._why_not_native()
        return self

    def _why_not_native(self) -> str:
        if NATIVE not in self.engines:
            return f'engine="{self.asked}" was asked for'
        return "it ended before a loop was worth compiling" if jit.available() else jit.MISSING

    def _runner(self, engines: tuple[str, ...]) -> Runner:
        return Runner(*self.model, engines)

    def _singly(self, runner: Runner, packets: Iterable[Any], sink: Sink) -> None:
        settles, copies = self._settles, not isinstance(self.model[1], Filter)
        try:
            for packet in packets:
                if copies and runner.engine == PLAIN:  # a user's step may keep its packet
                    packet = snapshot(packet)
                state, record = runner.step(self.state, packet)
                self.state = settle(state) if settles else state
                sink.add(record)
                self.count += 1
                self._advanced(1)
        except Exception as error:
            locate(error, self.count, self.state)
            raise
        self.engine = runner.engine
        self.reason = runner.reason if runner.engine == PLAIN and runner.reason else self.reason

    def _natively(self, table: Table, sink: Sink) -> None:
        # The few packets that the loop cannot take are not worth machine code of their own.
        runner, first, singly = self._runner((PYTHON,)), self.count, 1
        while (done := self.count - first) < table.length:
            # A run that will be repeated can afford a loop for what would else run plainly.
            patience = 1 if self.repeated and runner.engine == PLAIN else _DIFFUSE_PATIENCE
            if not (isinstance(self.state, State) and self.state._provisional) or done >= patience:
                try:
                    progress = self._loop(table, done, sink)
                except UnsteadyError as error:
                    progress, self.reason = 0, str(error)
                except UntraceableError as error:
                    progress, self.reason = 0, str(error)
                    singly = table.length
                # A step that keeps failing its checks is retried ever more rarely.
                singly, done = 1 if progress else singly, done + progress
                stop, singly = min(done + singly, table.length), singly * 2
            else:
                stop = done + 1
            if done < stop:
                self._singly(runner, map(table.packet, range(done, stop)), sink)

    def _loop(self, table: Table, start: int, sink: Sink) -> int:
        """Run natively from `start` to the end or to a failed check; return how many steps."""
        loop = Loop(
            [self.model],
            gather_states([self.state]),
            table[start:],
            _settling if self._settles else viewed,
        )
        kernel = Kernel(loop.program, loop.inputs, loop.fixed, loop.carried, 1)
        done, total = 0, table.length - start
        while done < total:
            room = sink.room(loop.record_spec, total - done)
            wanted = len(room[0]) if room else total - done
            outputs = {index: array[None] for index, array in enumerate(room, len(loop.carried))}
            steps = kernel.run(outputs, done, done + wanted, self._advanced) - done
            sink.commit(steps)
            done += steps
            if steps < wanted:
                break
        if done:
            self.state, self._looped = loop.state(list(kernel.state.values())), True
            self.count += done
        return done

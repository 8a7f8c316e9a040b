"""The drivers for many series at once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import length_hint
from typing import Any

import numpy as np

from .._arrays.errors import KalmanError
from .._engine.call import NATIVE
from .._engine.graph import UntraceableError
from .._engine.running.batch import Batch, processors, run_batch
from .._engine.running.dispatch import QUICK_START, Runner
from .._engine.running.loops import gather_states
from .._engine.running.table import Table, is_steady
from .._engine.tree import unflatten
from .._filters.base import Filter, require_filter
from .._stored.format import stored
from ..core.forms import settle
from . import views
from .folding import log_likelihood, scan
from .running.run import accumulator, as_source, engines_for, first_packet, gap_template
from .running.sinks import Stack
from .smoothing import require_smoothable, smooth
from .sources import Columns, index_of, is_constant
from .sources.tables import tabulate
from .streams import rows
from .track import Track


class Each(Sequence[Any]):
    """One value for each series, made when it is asked for."""

    def __init__(self, count: int, item: Callable[[int], Any]) -> None:
        self._count, self._item = count, item

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, place: Any) -> Any:
        chosen = range(self._count)[place]
        return each(map(self._item, chosen)) if isinstance(chosen, range) else self._item(chosen)

    def __reduce__(self) -> Any:
        return stored("each", {"values": list(self)})

    def __repr__(self) -> str:
        return f"each({list(self)!r})" if self._count < 4 else f"<each of {self._count} series>"


def each(values: Iterable[Any]) -> Each:
    """Mark a list of S accumulators or priors as one for each series, in `scan_many` and its like.

    >>> from kalfold import kalman_linear
    >>> steps = each(kalman_linear(Phi=1, Xi=0, A=1, Z=Z) for Z in (1, 3))
    >>> scan_many(steps, [[4], [4]], (0, 1)).x[:, 0, 0]
    array([2., 1.])
    """
    held = list(values)
    return Each(len(held), held.__getitem__)


def _one(packets: Any, series: int) -> Any:
    if is_constant(packets):
        return packets
    if isinstance(packets, Columns):
        return Columns(tuple(_one(field, series) for field in packets.fields))
    return packets[series]


def _series(packets: Any) -> Any:
    """The packets as something whose items are the series."""
    if is_constant(packets):
        return packets
    if isinstance(packets, Columns):
        return Columns(tuple(map(_series, packets.fields)))
    if not hasattr(packets, "to_numpy") and not isinstance(packets, Mapping):
        series = packets if isinstance(packets, np.ndarray) else list(rows(packets))
        if getattr(series, "ndim", 0) > 1 or all(map(np.iterable, series)):
            return series
    raise KalmanError(
        "packets must have series on axis 0 and time on axis 1; if a data frame's "
        "columns are the series, pass frame.to_numpy().T"
    )


class _Problem:
    """The arguments of a driver for many series, checked."""

    def __init__(
        self, step: Any, packets: Any, prior: Any, threads: int | None, engine: str | None
    ) -> None:
        if threads is not None and (not hasattr(threads, "__index__") or threads < 1):
            raise KalmanError(f"threads must be a whole number from 1 up, but is {threads!r}")
        self.packets = _series(packets)
        self.count = length_hint(self.packets)
        for name, given in ("step", step), ("prior", prior):
            if isinstance(given, Each) and len(given) != self.count:
                raise KalmanError(f"{name} is for {len(given)} series, but there are {self.count}")
        if not self.count:
            raise KalmanError("packets must hold at least one series")
        self.priors = list(prior) if isinstance(prior, Each) else [prior]
        steps = step if isinstance(step, Each) else [step]
        self.steps = [accumulator(one, self.priors[0], _one(self.packets, 0)) for one in steps]
        self.threads = threads or processors()
        self.engine, self.engines = engine, engines_for(engine)

    def index(self) -> Any:
        """The labels of the steps, if every series comes from pandas and has the same."""
        first = index_of(_one(self.packets, 0))
        others = (index_of(_one(self.packets, s)) for s in range(1, self.count))
        return first if first is not None and all(map(first.equals, others)) else None

    def table(self) -> Table:
        step = self.steps[0]
        if NATIVE not in self.engines or getattr(step, "_untraceable", None):
            raise UntraceableError("no native loop is wanted")
        template = gap_template(step, first_packet(_one(self.packets, 0)))
        try:
            return tabulate(self.packets, template, 2)
        except UntraceableError:
            tables: list[Any] = [as_source(step, _one(self.packets, s)) for s in range(self.count)]
        first = tables[0]
        if not all(
            isinstance(t, Table) and (t.spec, t.length) == (first.spec, first.length)
            for t in tables
        ):
            raise UntraceableError("the series differ in structure")
        arrays = []
        for column in zip(*[table.arrays for table in tables], strict=True):
            if all(map(is_steady, column)):
                arrays.append(np.concatenate([array[:, 0] for array in column])[:, None])
            else:
                shape = (1, first.length, *column[0].shape[2:])
                arrays.append(np.concatenate([np.broadcast_to(array, shape) for array in column]))
        return Table(first.spec, arrays, first.length, first.packet)

    def states(self) -> Any:
        """The priors as the step carries them, so that one loop serves from the first packet."""
        step = self.steps[0]
        if not isinstance(step, Filter):
            return gather_states(self.priors)
        try:
            inner = require_filter(step._select(first_packet(_one(self.packets, 0)))[0], "")
            begin = Runner(
                views.started, inner, None, QUICK_START[:1] if len(self.priors) > 200 else ()
            )
            return gather_states([begin.step(prior, None) for prior in self.priors])
        except KalmanError:
            raise UntraceableError(
                "a series is at fault, and running it alone says which"
            ) from None

    def batch(
        self, view: Any, options: Any, table: Table, states: Any, backwards: bool = False
    ) -> Batch:
        models = [(view, step, options) for step in self.steps]
        return run_batch(models, states, table, self.count, self.threads, backwards)

    def alone(self, driver: Callable[..., Any], series: int, **options: Any) -> Any:
        step, prior = (values[series % len(values)] for values in (self.steps, self.priors))
        try:
            return driver(step, _one(self.packets, series), prior, engine=self.engine, **options)
        except KalmanError as error:
            error.args = (f"series {series}, {error.args[0]}",)
            error.series = series  # type: ignore[attr-defined]
            raise

    def track(self, alone: Callable[[int], Track], batches: Callable[[], Sequence[Batch]]) -> Track:
        """The Track of the last batch's records. A series that no batch could finish runs alone."""
        try:
            done = batches()
            fields = unflatten(done[-1].loop.record_spec, done[-1].records)
            if not isinstance(fields, dict):
                raise UntraceableError("its state is not an estimate")
        except UntraceableError:
            return _joined([alone(series) for series in range(self.count)], self.index())
        failed = np.any([batch.failed for batch in done], axis=0)
        redone = {series: alone(series) for series in np.flatnonzero(failed).tolist()}
        for name, array in fields.items() if redone else ():
            fields[name] = np.require(array, requirements="W")
            for series, track in redone.items():
                fields[name][series] = getattr(track, name)
        loop, states = done[0].loop, done[0].states
        loop.inputs = []  # the Track must not keep the user's arrays alive
        last = Each(
            self.count, lambda s: redone[s].last if s in redone else settle(loop.state(states, s))
        )
        shape = self.count, done[-1].records[0].shape[1]
        return Track(fields, shape, last, NATIVE, None, self.index())


def _joined(tracks: list[Track], index: Any) -> Track:
    lengths = sorted({len(track) for track in tracks})
    if len(lengths) > 1:
        raise KalmanError(
            f"the series must be of one length, but have {lengths}: pad them with gaps"
        )
    fields: dict[str, Any] = {}
    for name in views.FIELDS:
        if all(name in vars(track) for track in tracks):
            stack = Stack(len(tracks))
            for track in tracks:
                stack.add(getattr(track, name))
            fields[name] = stack.result()
    if "states" in vars(tracks[0]):
        fields["states"] = [track.states for track in tracks]
    last = each(track.last for track in tracks)
    slowest = next((track for track in tracks if track.engine != NATIVE), tracks[0])
    return Track(fields, (len(tracks), lengths[0]), last, slowest.engine, slowest.reason, index)


def scan_many(
    step: Any,
    packets: Any,
    prior: Any,
    *,
    keep: str | Sequence[str] | None = None,
    threads: int | None = None,
    engine: str | None = None,
) -> Track:
    """`scan` over S series of T packets each: a `Track` with `x` (S, T, n) and `P` (S, T, n, n).

    `packets` is an array (S, T, ...), `columns` of such arrays, or a list of series. Each series
    has its own gaps, and its own model or prior if `step` or `prior` is `each(...)`. What comes
    out the same for all, as P does without gaps, is computed once and is a read-only view. The
    result does not depend on `threads`, which is by default one for each processor. `keep` is
    as in `scan`, but by default names only x and P, or the variance if P is never formed.

    >>> from kalfold import kalman_linear
    >>> level = kalman_linear(Phi=1, Xi=0, A=1, Z=1)
    >>> scan_many(level, [[2, 4], [None, 6]], (0, 1)).x[..., 0]
    array([[1., 2.],
           [0., 3.]])
    """
    problem = _Problem(step, packets, prior, threads, engine)
    built_in = isinstance(problem.steps[0], Filter)
    if keep is None:
        keep = ("x", "variance" if getattr(problem.steps[0], "_keeps", None) else "P")
    names = views.chosen(keep, views.FIELDS if built_in else views.OF_STATE)
    view = views.fields if built_in else views.own_states
    return problem.track(
        lambda series: problem.alone(scan, series, keep=names),
        lambda: [problem.batch(view, names, problem.table(), problem.states())],
    )


def smooth_many(
    step: Any,
    packets: Any,
    prior: Any,
    *,
    keep: str | Sequence[str] = ("x", "P"),
    threads: int | None = None,
    engine: str | None = None,
) -> Track:
    """`smooth` over S series, with the arguments of `scan_many`: `x` is (S, T, n).

    >>> from kalfold import kalman_linear
    >>> level = kalman_linear(Phi=1, Xi=0, A=1, Z=1)
    >>> smooth_many(level, [[2, 4], [None, 6]], (0, 1)).x[..., 0]
    array([[2., 2.],
           [3., 3.]])
    """
    problem = _Problem(step, packets, prior, threads, engine)
    names = views.chosen(keep, views.OF_STATE)
    for one in problem.steps:
        require_smoothable(one, "smooth_many")

    def passes() -> list[Batch]:
        table = problem.table()
        forwards = problem.batch(views.linked, None, table, problem.states())
        links = Table(forwards.loop.record_spec, forwards.records, table.length, table.packet)
        last = forwards.loop.state_spec, forwards.states
        return [forwards, problem.batch(views.rewound, names, links, last, True)]

    return problem.track(lambda series: problem.alone(smooth, series, keep=names), passes)


def log_likelihood_many(
    step: Any, packets: Any, prior: Any, *, threads: int | None = None, engine: str | None = None
) -> Any:
    """`log_likelihood` of each of S series, (S,), with the arguments of `scan_many`.

    The series may differ in length.

    >>> from kalfold import kalman_linear
    >>> level = kalman_linear(Phi=1, Xi=0, A=1, Z=1)
    >>> log_likelihood_many(level, [[2], [None]], (0, 1)).round(5) + 0
    array([-2.26551,  0.     ])
    """
    problem = _Problem(step, packets, prior, threads, engine)
    for one in problem.steps:
        require_filter(one, "log_likelihood_many")
    try:
        batch = problem.batch(views.likelihood, None, problem.table(), problem.states())
        with np.errstate(all="ignore"):
            totals, failed = batch.records[0].sum(axis=1, dtype=float), batch.failed
    except UntraceableError:
        totals, failed = np.empty(problem.count), np.ones(problem.count, bool)
    for series in np.flatnonzero(failed):
        totals[series] = problem.alone(log_likelihood, int(series))
    return totals

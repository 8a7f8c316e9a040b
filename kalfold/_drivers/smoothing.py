"""The Rauch-Tung-Striebel smoother: a fold forwards, then a fold backwards over what it left."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain, groupby
from typing import TypeVar

from .._arrays import xp
from .._arrays.desktop.table import Table
from .._arrays.errors import KalmanError
from .._engine import Accumulator, Engine
from .._filters.carried import require_carried
from .._filters.desktop.driven import SMOOTHED, Link
from .._filters.desktop.replay import Replay, turned
from .._filters.filter import Filter, require_filter
from .._filters.protocol.extras import without_extras
from ..core.smoothing.backwards import IllConditionedError
from ..core.state import State
from . import views
from .results import Track
from .results.fields import Record
from .running.augmented import is_diffuse, smoothed
from .running.run import Run, charted, start
from .running.sinks import Fields, Segments, Sink
from .sources import checked_labels
from .sources.headers import heading
from .sources.limits import limited
from .sources.tables import as_source

S = TypeVar("S")
Stretch = Table | list[Link]
# Fewer links than this, at the edge of a longer run, are not worth machine code of their own.
_FEW = 64


def require_smoothable(step: object, driver: str) -> Filter:
    checked = require_filter(step, driver)
    require_carried(checked, driver, *(("fields",) if driver == "sample" else SMOOTHED))
    return checked


def smooth(
    step: Accumulator[S],
    packets: Iterable[object],
    prior: object,
    *,
    keep: views.KeepSmoothed = ("x", "P", "weights"),
    engine: Engine | None = None,
    progress: bool = False,
    limit: int | None = None,
) -> Track[S]:
    """The `Track` of estimates given all T packets, later ones too: `x` (T, n) and `P` (T, n, n).

    `keep` names some of "x", "P" and "variance", and of "expected" (T, b) and "D" (T, b, b): the
    signal `A x + offset` and its covariance, which has no Z in it. Only `interacting` has
    "weights", and only `particle_filter` has "ess".
    The other arguments are those of `scan`. If the run is cut short, the error's `track`
    holds the packets so far, smoothed.

    >>> from kalfold import kalman_linear
    >>> smooth(kalman_linear(Phi=1, Xi=0, A=1, Z=1), [2, 4], (0, 1)).x
    array([[2.],
           [2.]])

    See also: `fixed_lag`, for streams; `smooth_many`, `sample`.
    """
    inner, names = require_smoothable(step, "smooth"), views.chosen(keep, views.SMOOTHED)
    return both_ways(inner, packets, prior, names, engine, progress, limit)[0]


def both_ways(
    step: Filter,
    packets: Iterable[object],
    prior: object,
    names: views.Names,
    engine: Engine | None,
    progress: bool,
    limit: int | None,
) -> tuple[Track, State]:
    """The smoothed Track, and its last state with all the digits that the way back began from."""
    source, links = as_source(step, packets), Segments()
    index = checked_labels(step, packets, prior)
    first = start(step, prior, source)
    chart = charted(step, source, first)
    forwards = _Forwards(step, engine, first, progress, names)
    run: Run = forwards

    def back() -> Track:
        nonlocal run
        run, count, stretches = forwards, forwards.count, links.result()
        fields = forwards.fields if count else views.empty(first, names, step)
        try:
            fields = fields or _backwards(run, stretches, names)
        except IllConditionedError:
            fields = forwards.augmented(source)
        if not fields:  # a root, carried from the first packet, holds what P has lost
            run, rooted = Run(views.linked, Replay(step), None, engine, first, progress), Segments()
            _over(run, stretches, rooted)
            fields = _backwards(run, rooted.result(), names)
        how = forwards.engine, forwards.reason, None if index is None else index[:count]
        return Track(fields, (count,), forwards.state, *how)._under(heading(packets), chart)

    track = forwards.tracked(limited(source, limit, links), links, back)
    return track, without_extras(run.state)


class _Forwards(Run):
    """The run that leaves the links; or the smoothed `fields`, after a long diffuse start."""

    fields: Record | None = None

    def __init__(
        self, step: Filter, engine: Engine | None, first: object, progress: bool, names: views.Names
    ) -> None:
        super().__init__(views.linked, step, None, engine, first, progress)
        self._first, self._names = first, names

    def through(self, table: Table, records: Sink) -> None:
        if not (is_diffuse(self._first) and table.length and self.augmented(table)):
            super().through(table, records)

    def augmented(self, source: object) -> Record | None:
        """The fields by a way back that inverts no P, if that can be had."""
        if self.engines and isinstance(source, Table) and "gain" not in self._names:
            self.fields = smoothed(self, self._first, source, self._names)
        return self.fields


def _backwards(forwards: Run, stretches: list[Stretch], names: views.Names) -> Record:
    """The smoothed fields, from a forward run and the links that it recorded."""
    total, step = forwards.count, forwards.model[1]
    with xp.quietly():
        last = turned(step, next(_links(stretches[-1][-1:])), without_extras(forwards.state))
    backwards = Run(views.rewound, step, names, forwards.asked, last, forwards.progress)
    sink = Fields(total, backwards=True)
    # The first link leads back to the prior, which is not wanted.
    opening, rest = next(_links(stretches[0])), [stretches[0][1:], *stretches[1:]]
    try:
        _over(backwards, [stretch[::-1] for stretch in reversed(rest)], sink)
    except KalmanError as error:
        error.index = total - 1 - backwards.count
        error.args = (f"smoothing back from packet {error.index}: {str(error).partition(': ')[2]}",)
        raise
    with xp.quietly():
        sink.add(views.smoothed(step, names, backwards.state, opening))
    return sink.result()


def _links(stretch: Stretch) -> Iterator[Link]:
    if isinstance(stretch, Table):
        return map(stretch.packet, range(stretch.length))
    return iter(stretch)


def _length(stretch: Stretch) -> int:
    return stretch.length if isinstance(stretch, Table) else len(stretch)


def _over(run: Run, stretches: list[Stretch], sink: Sink) -> None:
    """Run over each long table in a loop, and over what lies between them as one stream."""
    engines, reason = run.engines, run.reason
    few = min(_FEW, sum(map(_length, stretches)) / 2)
    for looped, group in groupby(stretches, lambda s: isinstance(s, Table) and s.length > few):
        parts = list(group)
        is_short = "python" in engines and sum(map(_length, parts)) <= _FEW and not looped
        for source in parts if looped else [chain.from_iterable(map(_links, parts))]:
            run.engines, run.reason = ("python",) if is_short else engines, reason
            run.over(source, sink)

"""The drivers for many series at once."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, overload

from .._arrays import Array
from .._arrays.desktop.frames import Frame
from .._arrays.desktop.table import Table
from .._engine import Accumulator, BatchLoop, Engine
from .._filters.filter import require_filter
from . import views
from .results import Tracks
from .running.together import Together
from .scanning import scan
from .smoothing import require_smoothable, smooth
from .sources.each import Each, each
from .sources.panels import By, Fields, Intervals, PanelLayout, table_by_id
from .sources.series import read_series

if TYPE_CHECKING:
    from .._arrays.basics import Shaped

__all__ = ["Each", "each", "log_likelihood_many", "scan_many", "smooth_many"]

Steps: TypeAlias = Accumulator[object] | Each
Packets: TypeAlias = "Iterable[object] | Shaped"


def scan_many(
    step: Steps,
    packets: Packets,
    prior: object,
    *,
    by: By = None,
    time: Hashable = None,
    columns: Fields = None,
    intervals: Intervals = False,
    keep: views.Keep | None = None,
    threads: int | None = None,
    engine: Engine | None = None,
) -> Tracks:
    """`scan` over S series of up to T packets: a `Track` with `x` (S, T, n) and `P` (S, T, n, n).

    `packets` is an array (S, T, ...), `columns` of such arrays, or a list of series of any lengths.
    Each series has its own gaps, and its own model or prior if `step` or `prior` is `each(...)`.
    What comes out the same for all, as P does without gaps, is computed once and is a read-only
    view. The result does not depend on `threads`, which is by default one for each processor.
    `keep` is as in `scan`, but by default names only x and P, or the variance if P is never formed.

    >>> from kalfold import kalman_linear
    >>> level = kalman_linear(Phi=1, Xi=0, A=1, Z=1)
    >>> scan_many(level, [[2, 4], [None, 6]], (0, 1)).x[..., 0]
    array([[1., 2.],
           [0., 3.]])

    With `by`, `packets` is a long table of pandas, polars or Arrow; `to_frame()` gives one back.
    `by` names its column of ids, or a list of such. `time` names the one that puts a series' rows
    in order, unless they are in order. `columns` names z's column or a list of them, by default
    all the others; for packets that are tuples it is a tuple, such as `("u", ["a", "b"])`.
    `intervals`, which is True or a unit such as "D", makes each packet `(dt, packet)`.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"site": ["b", "a", "a"], "day": [1, 5, 2], "z": [6, 4, 2]})
    >>> scan_many(level, table, (0, 1), by="site", time="day", keep="x").to_frame(["level"])
    ... # doctest: +NORMALIZE_WHITESPACE
              level
    site day
    a    2      1.0
         5      2.0
    b    1      3.0
    """
    series = read_series(packets, PanelLayout(by, time, columns, intervals))
    many = Together(step, series, prior, threads, engine)
    first = next(iter(many.steps), None)
    keep = views.usually_kept(first) if keep is None else keep
    names = views.kept(first, keep) if first else views.chosen(keep, views.OF_STATE)
    return many.track(
        lambda batch, table: batch.fold(views.fields, names, [table]),
        partial(scan, keep=keep, engine=engine),
        names,
    )


def smooth_many(
    step: Steps,
    packets: Packets,
    prior: object,
    *,
    by: By = None,
    time: Hashable = None,
    columns: Fields = None,
    intervals: Intervals = False,
    keep: views.KeepSmoothed = ("x", "P", "weights"),
    threads: int | None = None,
    engine: Engine | None = None,
) -> Tracks:
    """`smooth` over S series, with the arguments of `scan_many`: `x` is (S, T, n).

    >>> from kalfold import kalman_linear
    >>> level = kalman_linear(Phi=1, Xi=0, A=1, Z=1)
    >>> smooth_many(level, [[2, 4], [None, 6]], (0, 1)).x[..., 0]
    array([[2., 2.],
           [3., 3.]])
    """
    series = read_series(packets, PanelLayout(by, time, columns, intervals))
    names = views.chosen(keep, views.SMOOTHED)
    accept = partial(require_smoothable, driver="smooth_many")
    many = Together(step, series, prior, threads, engine, accept)

    def both_ways(batch: BatchLoop, table: Table) -> list[Table]:
        links, last = batch.fold(views.linked, None, [table]), batch.states
        smoothed = batch.fold(views.rewound, names, links, backwards=True)
        batch.states = last
        return smoothed

    return many.track(both_ways, partial(smooth, keep=keep, engine=engine), names)


@overload
def log_likelihood_many(
    step: Steps,
    packets: Packets,
    prior: object,
    *,
    threads: int | None = None,
    engine: Engine | None = None,
) -> Array: ...
@overload
def log_likelihood_many(
    step: Steps,
    packets: Packets,
    prior: object,
    *,
    by: By,
    time: Hashable = None,
    columns: Fields = None,
    intervals: Intervals = False,
    threads: int | None = None,
    engine: Engine | None = None,
) -> Frame: ...
def log_likelihood_many(
    step: Steps,
    packets: Packets,
    prior: object,
    *,
    by: By = None,
    time: Hashable = None,
    columns: Fields = None,
    intervals: Intervals = False,
    threads: int | None = None,
    engine: Engine | None = None,
) -> Frame:
    """`log_likelihood` of each of S series, (S,), with the arguments of `scan_many`.

    For a long table it is a table of the same library, with each id and its `log_likelihood`.

    >>> from kalfold import kalman_linear
    >>> level = kalman_linear(Phi=1, Xi=0, A=1, Z=1)
    >>> log_likelihood_many(level, [[2], [None]], (0, 1)).round(5) + 0
    array([-2.26551,  0.     ])
    """
    series = read_series(packets, PanelLayout(by, time, columns, intervals))
    accept = partial(require_filter, user="log_likelihood_many")
    totals = Together(step, series, prior, threads, engine, accept).totals(views.likelihood)
    totals = totals.sum(tuple(range(1, totals.ndim)))  # over the tracks of `batched`
    return totals if by is None else table_by_id(series.ids, "log_likelihood", totals)

"""Drivers for data that Dask has partitioned.

Every task is a pure function of its partition, so Dask may run it again when a worker is lost.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from operator import length_hint
from typing import Any, cast

from toolz import partition_all

from ..._arrays.desktop.extras import needed
from ..._arrays.desktop.matching import prior_names, require_one_order
from ..._arrays.errors import KalmanError
from ..._drivers import views
from ..._drivers.engines import engines_for
from ..._drivers.failures import attach, name_place
from ..._drivers.many import Steps, scan_many, smooth_many
from ..._drivers.results import Track
from ..._drivers.scanning import fold
from ..._drivers.smoothing import require_smoothable
from ..._drivers.sources.columns import leaves
from ..._drivers.sources.each import Each, each, keys_of, spread
from ..._drivers.sources.panels import By, Fields, Intervals, PanelLayout
from ..._engine import Accumulator, Engine
from ..._filters.desktop.own import driven
from ..._filters.filter import Filter, unwrapped
from ..._filters.linear.packets import StaticFilter
from ..._filters.linear.regression import merge
from ..._filters.priors.diffuse import diffuse
from ...core.information import Information
from .lazy_track import LazyTrack
from .partitions import Delayed, first_row, is_frame, lazily, needed_columns, split, whole_series

_MERGED_AT_ONCE = 8


@contextmanager
def _blamed(partition: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        name_place(error, f"partition {partition}, ")
        attach(error, partition=partition)
        raise


def _fold(
    packets: Iterable[object],
    *,
    partition: int,
    step: Filter,
    nothing: object,
    prior: object,
    engine: Engine | None,
) -> object:
    with _blamed(partition):
        if type(packets) is tuple and any(hasattr(field, "shape") for field in packets):
            raise KalmanError("packets is a tuple of arrays: for A and z, use columns(A, z)")
        require_one_order(prior, getattr(packets, "fields", ()))
        return fold(step, packets, nothing, engine=engine)


def _merge(
    *states: Information, nothing: Information, known: tuple[Information, ...] = ()
) -> Information:
    return merge(*known, *states, prior=nothing)


def fold_partitions(
    step: Accumulator[object],
    partitions: object,
    prior: object,
    *,
    engine: Engine | None = None,
) -> Delayed:
    """`fold` of one static regression over partitioned rows, as a Delayed `Information` state.

    `step` is `kalman_static(Z, form="information")`. `partitions` is `columns(A, z)` of Dask
    arrays or data frames with rows on axis 0, a bag of packets, or a list of delayed values or
    futures that each hold packets. Only states of size (n, n) pass between workers.

    >>> import dask.array as da
    >>> import kalfold as kf
    >>> A, z = da.from_array([[1, 0], [1, 1], [1, 2]], chunks=2), da.from_array([1, 3, 5], chunks=2)
    >>> line = kf.kalman_static(1, form="information")
    >>> fold_partitions(line, kf.columns(A, z), kf.diffuse(2)).compute().x.round(12)
    array([1., 2.])

    See also: `merge`.
    """
    static = cast(StaticFilter, unwrapped(step))
    is_static = getattr(static, "_is_static", False) and not static._has_state_noise
    if not (is_static and static.form == "information"):
        raise KalmanError(
            'step must be kalman_static(Z, form="information"), the one filter whose result does '
            f"not depend on the order of its packets, but is {step!r}"
        )
    engines_for(engine)
    known = static._start(prior)
    if not isinstance(known, Information):
        raise KalmanError("prior must be (x, P), diffuse(n) or an information state")
    # Each partition starts from nothing and the prior joins last, so it is never subtracted.
    nothing = static._start(diffuse(len(known.R), dtype=known.R.dtype))
    named = prior if prior_names(prior) else None
    states = [
        lazily(
            _fold, part, partition=place, step=static, nothing=nothing, prior=named, engine=engine
        )
        for place, part in enumerate(split(partitions)[0])
    ]
    while len(states) > _MERGED_AT_ONCE:
        groups = partition_all(_MERGED_AT_ONCE, states)
        states = [lazily(_merge, *group, nothing=nothing) for group in groups]
    return lazily(_merge, *states, nothing=nothing, known=(known,))


def _scan(packets: Iterable[object], *, partition: int, smooth: bool, **options: Any) -> Track:
    with _blamed(partition):
        return (smooth_many if smooth else scan_many)(packets=packets, threads=1, **options)


def _shares(given: object, name: str, sizes: Sequence[int], count: int) -> list[object]:
    """A step or prior for each partition."""
    if not isinstance(given, Each):
        return [given] * count
    spread(given, name, sum(sizes), None)
    return [given[a:b] for a, b in pairwise(accumulate(sizes, initial=0))]


def scan_partitions(
    step: Steps,
    partitions: object,
    prior: object,
    *,
    by: By = None,
    time: Hashable = None,
    columns: Fields = None,
    intervals: Intervals = False,
    smooth: bool = False,
    keep: views.Keep | None = None,
    engine: Engine | None = None,
) -> LazyTrack:
    """`scan_many`, or with `smooth` `smooth_many`, over S series in partitions, lazily.

    `partitions` is a Dask array (S, T, ...), `columns` of such arrays, or a list of delayed values
    or futures that each hold what `scan_many` takes. The result has the attributes named in
    `keep` as Dask arrays, such as `x` (S, T, n), and its `compute()` gives the whole `Track`.

    With `by` and the other keywords of `scan_many` it is a long Dask data frame, in which a series
    may span partitions. The result's `to_frame()` is then a Dask data frame too.

    >>> import dask.array as da
    >>> import kalfold as kf
    >>> level = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1)
    >>> tracks = scan_partitions(level, da.from_array([[2, 4], [6, 6]], chunks=1), (0, 1))
    >>> tracks.x[:, -1, 0].compute()
    array([2., 4.])
    """
    names: views.Names = ()
    for one in step if isinstance(step, Each) else [step]:
        if smooth:
            require_smoothable(one, "smooth=True")
            names = views.chosen(keep := ("x", "P") if keep is None else keep, views.SMOOTHED)
        else:
            one = driven(one)
            names = views.kept(one, views.usually_kept(one) if keep is None else keep) or ()
    engines_for(engine)
    layout = PanelLayout(by, time, columns, intervals)
    options: dict[str, Any] = {"smooth": smooth, "keep": keep, "engine": engine, **layout._asdict()}
    if by is not None:
        table = needed_columns(partitions, layout)
        options |= {"step": step, "prior": prior}
        parts = whole_series(table, layout)
        tracks = [lazily(_scan, part, partition=k, **options) for k, part in enumerate(parts)]
        keys = [table[key] for key in layout.key_names]
        unknown = [key.name for key in keys if key.dtype == "category" and not key.cat.known]
        return LazyTrack(
            tracks, None, names, lambda: _scan(first_row(table), partition=0, **options), unknown
        )
    if any(map(is_frame, leaves(partitions))):
        raise KalmanError(
            "partitions is a data frame. For a long table, name its column of ids with by. If its "
            "rows are the series, pass frame.to_dask_array(lengths=True); if its columns are, "
            "add .T"
        )
    parts, sizes = split(partitions)
    if (ids := keys_of(step)) and keys_of(prior):
        prior = each(spread(prior, "prior", len(ids), ids, strict=False))
    if sizes is None and (isinstance(step, Each) or isinstance(prior, Each)):
        sizes = needed("dask", "scan_partitions").compute(*[lazily(length_hint, p) for p in parts])
    steps, priors = (
        _shares(*named, sizes or (), len(parts)) for named in ((step, "step"), (prior, "prior"))
    )
    tracks = [
        lazily(_scan, part, partition=k, step=steps[k], prior=priors[k], **options)
        for k, part in enumerate(parts)
    ]
    return LazyTrack(tracks, sizes, names)

"""Drivers for data that Dask has partitioned.

Every task is a pure function of its partition, so Dask may run it again when a worker is lost.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any

from toolz import partition_all

from ..._arrays.desktop.extras import needed
from ..._arrays.errors import KalmanError
from ..._drivers import views
from ..._drivers.folding import fold
from ..._drivers.many import Each, scan_many
from ..._drivers.results import Track
from ..._drivers.running.run import engines_for
from ..._drivers.sources import Columns
from ..._drivers.streams import require_step
from ..._filters.base import Filter, unwrapped
from ..._filters.linear.diffuse import diffuse
from ..._filters.linear.packets import Static
from ..._filters.linear.regression import merge
from ...core.information import Information
from .lazy_track import LazyTrack
from .partitions import lazily, leaves, split

_MERGED_AT_ONCE = 8


@contextmanager
def _blamed(partition: int) -> Iterator[None]:
    try:
        yield
    except KalmanError as error:
        error.args = (f"partition {partition}, {error.args[0]}",)
        error.partition = partition  # type: ignore[attr-defined]
        raise


def _fold(packets: Any, *, partition: int, step: Any, nothing: Any, engine: str | None) -> Any:
    with _blamed(partition):
        if type(packets) is tuple and any(hasattr(field, "shape") for field in packets):
            raise KalmanError("packets is a tuple of arrays: for A and z, use columns(A, z)")
        return fold(step, packets, nothing, engine=engine)


def _merge(*states: Any, nothing: Any, known: tuple[Any, ...] = ()) -> Information:
    return merge(*known, *states, prior=nothing)


def fold_partitions(step: Any, partitions: Any, prior: Any, *, engine: str | None = None) -> Any:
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
    step = unwrapped(step)
    if type(step) is not Static or step.form != "information":
        raise KalmanError(
            'step must be kalman_static(Z, form="information"), the one filter whose result does '
            f"not depend on the order of its packets, but is {step!r}"
        )
    engines_for(engine)
    known = step._start(prior)
    if not isinstance(known, Information):
        raise KalmanError("prior must be (x, P), diffuse(n) or an information state")
    # Each partition starts from nothing and the prior joins last, so it is never subtracted.
    nothing = step._start(diffuse(len(known.R), dtype=known.R.dtype))
    states = [
        lazily(_fold, part, partition=place, step=step, nothing=nothing, engine=engine)
        for place, part in enumerate(split(partitions)[0])
    ]
    while len(states) > _MERGED_AT_ONCE:
        groups = partition_all(_MERGED_AT_ONCE, states)
        states = [lazily(_merge, *group, nothing=nothing) for group in groups]
    return lazily(_merge, *states, nothing=nothing, known=(known,))


def _count(packets: Any) -> int:
    return (packets.length or 0) if isinstance(packets, Columns) else len(packets)


def _scan(packets: Any, *, partition: int, step: Any, prior: Any, **options: Any) -> Track | None:
    if not _count(packets):
        return None
    with _blamed(partition):
        return scan_many(step, packets, prior, threads=1, **options)


def _shares(given: Any, name: str, sizes: Any, count: int) -> list[Any]:
    """A step or prior for each partition."""
    if not isinstance(given, Each):
        return [given] * count
    if len(given) != sum(sizes):
        raise KalmanError(f"{name} is for {len(given)} series, but there are {sum(sizes)}")
    return [given[a:b] for a, b in pairwise(accumulate(sizes, initial=0))]


def scan_partitions(
    step: Any,
    partitions: Any,
    prior: Any,
    *,
    keep: str | Sequence[str] = ("x", "P"),
    engine: str | None = None,
) -> LazyTrack:
    """`scan_many` over S series that are spread over partitions, lazily.

    `partitions` is a Dask array (S, T, ...), `columns` of such arrays, or a list of delayed values
    or futures that each hold what `scan_many` takes. The result has the attributes named in
    `keep` as Dask arrays, such as `x` (S, T, n), and its `compute()` gives the whole `Track`.

    >>> import dask.array as da
    >>> import kalfold as kf
    >>> level = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1)
    >>> tracks = scan_partitions(level, da.from_array([[2, 4], [6, 6]], chunks=1), (0, 1))
    >>> tracks.x[:, -1, 0].compute()
    array([2., 4.])
    """
    for one in step if isinstance(step, Each) else [step]:
        require_step(one)
        known = views.FIELDS if isinstance(unwrapped(one), Filter) else views.OF_STATE
        keep = views.chosen(keep, known)
    engines_for(engine)
    if any(hasattr(type(field), "loc") for field in leaves(partitions)):
        raise KalmanError(
            "partitions must have series on axis 0 and time on axis 1: if a data frame's rows are "
            "the series, pass frame.to_dask_array(lengths=True); if its columns are, add .T"
        )
    parts, sizes = split(partitions)
    if sizes is None and (isinstance(step, Each) or isinstance(prior, Each)):
        sizes = needed("dask", "scan_partitions").compute(*[lazily(_count, p) for p in parts])
    steps, priors = (
        _shares(*named, sizes, len(parts)) for named in ((step, "step"), (prior, "prior"))
    )
    tracks = [
        lazily(_scan, part, partition=k, step=steps[k], prior=priors[k], keep=keep, engine=engine)
        for k, part in enumerate(parts)
    ]
    return LazyTrack(tracks, sizes, tuple(keep))

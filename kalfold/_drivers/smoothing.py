"""The Rauch-Tung-Striebel smoother: a fold forwards, then a fold backwards over what it left."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby
from typing import Any

from .._arrays.errors import KalmanError
from .._engine.running.table import Table
from .._filters.base import Filter, require_filter
from .._filters.replay import Replay
from ..core.backwards import FragileError
from . import views
from .folding import Accumulator, empty_fields
from .run import Run, as_source, start
from .sinks import Fields, Segments
from .sources import index_of
from .track import Track

# Fewer links of one structure than this are not worth a loop of their own.
_LONG = 3


def require_smoothable(step: object, driver: str) -> Filter:
    checked = require_filter(step, driver)
    if checked._unsmoothable:
        raise KalmanError(f"{driver} needs {checked._unsmoothable}")
    return checked


def smooth(
    step: Accumulator,
    packets: Iterable[Any],
    prior: Any,
    *,
    keep: str | Sequence[str] = ("x", "P"),
    engine: str | None = None,
    progress: bool = False,
) -> Track:
    """The `Track` of estimates given all T packets, later ones too: `x` (T, n) and `P` (T, n, n).

    `keep` names some of "x", "P" and "variance". The other arguments are those of `fold`.

    >>> from kalfold import kalman_linear
    >>> smooth(kalman_linear(Phi=1, Xi=0, A=1, Z=1), [2, 4], (0, 1)).x
    array([[2.],
           [2.]])

    See also: `fixed_lag`, for streams; `smooth_many`.
    """
    step, names = require_smoothable(step, "smooth"), views.chosen(keep, views.OF_STATE)
    first, links = start(step, prior), Segments()
    forwards = Run(views.linked, step, None, engine, first, progress)
    forwards.over(as_source(step, packets), links)
    try:
        fields = _backwards(forwards, links.result(), names)
    except FragileError:  # a root of P, carried from the first packet, holds what P has lost
        stretches, links = links.result(), Segments()
        again = Run(views.linked, Replay(step), None, engine, first, progress)
        for source in _sources(stretches):
            again.over(source, links)
        fields = _backwards(again, links.result(), names)
    shape, last = (forwards.count,), forwards.state
    return Track(fields, shape, last, forwards.engine, forwards.reason, index_of(packets))


def _backwards(forwards: Run, stretches: list[Any], names: tuple[str, ...]) -> dict[str, Any]:
    """The smoothed fields, from a forward run and the links that it recorded."""
    total, step, last = forwards.count, forwards.model[1], forwards.state
    if not total:
        return empty_fields(last, names)
    backwards = Run(views.rewound, step, names, forwards.asked, last, forwards.progress)
    smoothed = Fields(total, backwards=True)
    # The state that the first packet met is the prior.
    stretches = [stretch[::-1] for stretch in reversed([stretches[0][1:], *stretches[1:]])]
    try:
        for source in _sources(stretches):
            backwards.over(source, smoothed)
    except KalmanError as error:
        cause = error.args[0].partition(": ")[2]
        error.index, error.state = total - 1 - backwards.count, last
        error.args = (f"smoothing back from packet {error.index}: {cause}",)
        raise
    smoothed.add(views.describe(backwards.state, names))
    return smoothed.result()


def _sources(stretches: list[Any]) -> Iterator[Table | Iterable[Any]]:
    """Each long table as it is, and what lies between them as one stream."""
    for looped, group in groupby(stretches, lambda s: isinstance(s, Table) and s.length >= _LONG):
        if looped:
            yield from group
        else:
            yield chain.from_iterable(
                map(s.packet, range(s.length)) if isinstance(s, Table) else s for s in group
            )

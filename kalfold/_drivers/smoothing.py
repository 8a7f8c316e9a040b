"""The Rauch-Tung-Striebel smoother: a fold forwards, then a fold backwards over what it left."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from .._arrays.errors import KalmanError
from .._filters.base import Filter
from .._filters.refactored import Refactored
from ..core.backwards import FragileError
from . import views
from .folding import Accumulator, empty_fields
from .run import Run, as_source, require_filter, start
from .sinks import Fields, Segments
from .sources import index_of
from .stream_extras import snapshot
from .tables import Table, beside
from .track import Track


def require_smoothable(step: Any, driver: str) -> Filter:
    checked = require_filter(step, driver)
    if checked._keeps is not None:
        raise KalmanError(f"{driver} needs P as a matrix, which {checked._recipe[0]} never forms")
    return checked


def require_dense(state: Any, driver: str) -> None:
    """Under `varying`, only the state shows which kind of filter ran."""
    if getattr(state, "_equations", None) == "large":
        raise KalmanError(f"{driver} needs P as a matrix, which this filter never forms")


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
    source: Any = as_source(step, packets)
    held: list[Any] = []
    first, filtered = start(step, prior), Segments()
    forwards = Run(views.earlier_states, step, None, engine, first, progress)
    forwards.over(source if isinstance(source, Table) else _holding(source, held), filtered)
    source = source if isinstance(source, Table) else as_source(step, held)
    total, last = forwards.count, forwards.state
    require_dense(last, "smooth")
    try:
        fields = _backwards(forwards, filtered, source, names)
    except FragileError:  # a root of P, carried from the first packet, holds what P has lost
        again = Run(views.earlier_states, Refactored(step), None, engine, first, progress)
        filtered = Segments()
        fields = _backwards(again.over(source, filtered), filtered, source, names)
    return Track(fields, (total,), last, forwards.engine, forwards.reason, index_of(packets))


def _backwards(forwards: Run, filtered: Segments, packets: Any, names: tuple[str, ...]) -> Any:
    """The smoothed fields, from a forward run and the states that it recorded."""
    total = stop = forwards.count
    step, last = forwards.model[1], forwards.state
    if not total:
        return empty_fields(last, names)
    backwards = Run(views.rewound, step, names, forwards.asked, last, forwards.progress)
    smoothed = Fields(total, backwards=True)
    try:
        for states in reversed(filtered.result()):
            first = stop - states.length
            skipped = int(first == 0)  # the state that the first packet met is the prior
            if states.length > skipped:
                pairs = _reversed(states[skipped:], packets[first + skipped : stop])
                backwards.over(pairs, smoothed)
            stop = first
    except KalmanError as error:
        cause = error.args[0].partition(": ")[2]
        error.index, error.state = total - 1 - backwards.count, last
        error.args = (f"smoothing back from packet {error.index}: {cause}",)
        raise
    smoothed.add(views.describe(backwards.state, names))
    return smoothed.result()


def _holding(packets: Iterable[Any], held: list[Any]) -> Iterator[Any]:
    for packet in packets:
        held.append(snapshot(packet))
        yield held[-1]


def _reversed(states: Table, packets: Any) -> Table | Iterable[Any]:
    if isinstance(packets, Table):
        return beside(states, packets)[::-1]
    return ((states.packet(t), packets[t]) for t in reversed(range(states.length)))

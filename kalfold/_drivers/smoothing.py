"""The Rauch-Tung-Striebel smoother: a fold forwards, then a fold backwards over what it left."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from typing import Any

from .._accumulators.dispatch import QUICK_RUN, Runner
from .._accumulators.filter import Filter
from ..core.errors import KalmanError
from ..core.forms import settle
from . import views
from .folding import Accumulator, empty_fields
from .run import Run, as_source, require_filter, start
from .sinks import Fields, Segments
from .sources import index_of
from .streams import Pusher, rows, snapshot
from .tables import Table, beside
from .track import Track


def require_smoothable(step: Any, driver: str) -> Filter:
    checked = require_filter(step, driver)
    if checked._keeps is not None:
        raise KalmanError(f"{driver} needs P as a matrix, which {checked._recipe[0]} never forms")
    return checked


def _require_dense(state: Any, driver: str) -> None:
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
    filtered = Segments()
    forwards = Run(views.earlier_states, step, None, engine, start(step, prior), progress)
    if isinstance(source, Table):
        forwards.over(source, filtered)
    else:
        held: list[Any] = []
        forwards.over(_holding(source, held), filtered)
        source = as_source(step, held)

    total, last = forwards.count, forwards.state
    _require_dense(last, "smooth")
    backwards = Run(views.rewound, step, names, engine, last, progress)
    smoothed = Fields(total, backwards=True)
    stop = total
    try:
        for states in reversed(filtered.result()):
            first = stop - states.length
            skipped = int(first == 0)  # the state that the first packet met is the prior
            if states.length > skipped:
                pairs = _reversed(states[skipped:], source[first + skipped : stop])
                backwards.over(pairs, smoothed)
            stop = first
    except KalmanError as error:
        cause = error.args[0].partition(": ")[2]
        error.index, error.state = total - 1 - backwards.count, last
        error.args = (f"smoothing back from packet {error.index}: {cause}",)
        raise
    if total:
        smoothed.add(views.describe(backwards.state, names))
    fields = smoothed.result() if total else empty_fields(last, names)
    return Track(fields, (total,), last, forwards.engine, forwards.reason, index_of(packets))


def _holding(packets: Iterable[Any], held: list[Any]) -> Iterator[Any]:
    for packet in packets:
        held.append(snapshot(packet))
        yield held[-1]


def _reversed(states: Table, packets: Any) -> Table | Iterable[Any]:
    if isinstance(packets, Table):
        return beside(states, packets)[::-1]
    return ((states.packet(t), packets[t]) for t in reversed(range(states.length)))


def fixed_lag(step: Accumulator, packets: Iterable[Any], prior: Any, *, lag: int) -> Iterator[Any]:
    """The state at each packet given the `lag` packets after it too, lazily and in order.

    A state comes out once those packets are in, and the last `lag` when the source ends. Memory,
    and time for each packet, grow with the lag alone.

    >>> from kalfold import kalman_linear
    >>> level = kalman_linear(Phi=1, Xi=0, A=1, Z=1)
    >>> [round(float(x), 9) for x, P in fixed_lag(level, [2, 4, 6], (0, 1), lag=1)]
    [2.0, 3.0, 3.0]
    """
    step = require_smoothable(step, "fixed_lag")
    if not hasattr(lag, "__index__") or lag < 0:
        raise KalmanError(f"lag must be a whole number from 0 up, but is {lag!r}")
    return _lagging(step, rows(packets), Pusher(step, prior), lag)


def _lagging(step: Filter, packets: Iterable[Any], push: Pusher, lag: int) -> Iterator[Any]:
    rewind = Runner(views.rewound, step, (), QUICK_RUN)
    window: deque[tuple[Any, Any]] = deque()  # each state still owed, and the packet after it

    def smoothed() -> list[Any]:
        # The newest state is copied, since the filter goes on from it.
        states = [deepcopy(push.state)]
        for pair in reversed(window):
            states.append(rewind.step(states[-1], pair)[0])
        return states[::-1]

    owed = 0
    try:
        for packet in packets:
            before, held = push.state, snapshot(packet)
            _require_dense(push(held), "fixed_lag")
            if owed:
                window.append((before, held))
            owed += 1
            if owed > lag:
                yield settle(smoothed()[0])
                owed -= 1
                if window:
                    window.popleft()
    except KalmanError:
        yield from map(settle, smoothed() if owed else ())  # what was owed is not lost
        raise
    if owed:
        yield from map(settle, smoothed())

"""Fold an accumulator over packets, for its last state, its whole track or its likelihood."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._arrays.errors import KalmanError
from .._engine.running.dispatch import QUICK_START, Runner
from .._engine.running.table import Table
from .._filters.base import Filter, require_filter
from ..core.forms import settle
from . import views
from .packets import snapshot
from .running.own_states import collect
from .running.run import Run, accumulator, as_source, start
from .running.sinks import Fields, Segments, Sink, Total
from .sources import index_of
from .streams import Pusher, rows
from .track import Track

Accumulator = Callable[[Any, Any], Any]


def fold(
    step: Accumulator,
    packets: Iterable[Any],
    prior: Any,
    *,
    engine: str | None = None,
    progress: bool = False,
) -> Any:
    """The state after the last packet, in constant memory: `functools.reduce`, compiled.

    `packets` is an array or data frame with time on axis 0, `columns(...)`, or any iterable.
    `step` is a built-in accumulator or your own. `engine` caps how it runs: "native", "python"
    (emitted Python) or "plain"; by default it is the fastest that can. `progress` shows a tqdm
    bar.

    >>> from kalfold import kalman_linear
    >>> x, P = fold(kalman_linear(Phi=1, Xi=0, A=1, Z=1), [2, 4], (0, 1))
    >>> print(x, round(P, 6))
    2.0 0.333333

    See also: `scan`, `estimates`.
    """
    step = accumulator(step, prior, packets)
    run = Run(views.last, step, None, engine, start(step, prior), progress)
    return run.state if run.over(as_source(step, packets), Sink()).count else prior


def scan(
    step: Accumulator,
    packets: Iterable[Any],
    prior: Any,
    *,
    keep: str | Sequence[str] | None = None,
    engine: str | None = None,
    progress: bool = False,
) -> Track:
    """The `Track` of estimates after each of T packets: `x` (T, n), `P` (T, n, n), and more.

    `keep` names the Track's attributes to record, such as `"x"` or `("x", "variance")`; the rest
    take neither memory nor time. By default they are x, P, innovations, nis, log_likelihoods,
    rejected, and D for up to 32 sensors. The other arguments are those of `fold`. If a packet
    raises, the error's `track` holds the estimates before it.

    >>> from kalfold import kalman_linear
    >>> scan(kalman_linear(Phi=1, Xi=0, A=1, Z=1), [2, 4], (0, 1)).x
    array([[1.],
           [2.]])

    See also: `smooth`, `scan_many`.
    """
    step = accumulator(step, prior, packets)
    source, state = as_source(step, packets), start(step, prior)
    sink: Fields | Segments
    if isinstance(step, Filter):
        names = step._keeps if keep is None else views.chosen(keep, views.FIELDS)
        run = Run(views.fields, step, names, engine, state, progress)
        sink = Fields(source.length if isinstance(source, Table) else 0)
    else:
        names = ("x", "P") if keep is None else views.chosen(keep, views.OF_STATE)
        run, sink = Run(views.own_states, step, names, engine, state, progress), Segments()

    def track() -> Track:
        fields = sink.result() if isinstance(sink, Fields) else collect(sink.result(), names)
        index = index_of(packets)
        return Track(
            fields if run.count else empty_fields(state, names),
            (run.count,),
            run.state,
            run.engine,
            run.reason,
            None if index is None else index[: run.count],
        )

    try:
        run.over(source, sink)
    except KalmanError as error:
        error.track = track()  # type: ignore[attr-defined]
        raise
    return track()


def empty_fields(state: Any, names: tuple[str, ...] | None) -> dict[str, Any]:
    """The fields of a run over no packets, which cannot know the number of sensors."""
    try:
        mean = np.ravel(state.x if hasattr(state, "x") else state[0])
    except (TypeError, LookupError, ValueError):
        mean = np.empty(0)
    n, dtype = len(mean), np.result_type(mean, np.float32)
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("x", "variance", "predicted_x"), (n,))
    shapes.update(P=(n, n), predicted_P=(n, n), D=(0, 0), expected=(0,), innovations=(0,))
    return {
        name: np.empty((0, *shapes.get(name, ())), bool if name == "rejected" else dtype)
        for name in names or views.USUAL
    }


def log_likelihood(
    step: Accumulator,
    packets: Iterable[Any],
    prior: Any,
    *,
    engine: str | None = None,
    progress: bool = False,
) -> float:
    """The log-density of the readings under the filter's model, in constant memory.

    The 2π terms are included. Gaps and rejected readings add nothing. A reading that is spent on
    a `diffuse` start adds no 2π term and no residual. The arguments are those of `fold`.

    >>> from kalfold import kalman_linear
    >>> round(log_likelihood(kalman_linear(Phi=1, Xi=0, A=1, Z=1), [2], (0, 1)), 5)
    -2.26551
    """
    step, total = require_filter(step, "log_likelihood"), Total()
    run = Run(views.likelihood, step, None, engine, start(step, prior), progress)
    run.over(as_source(step, packets), total)
    return total.result()


def forecast(
    step: Accumulator, ahead: int | Iterable[Any], state: Any, *, engine: str | None = None
) -> Track:
    """The `Track` of H steps on from `state`, with no readings.

    It holds the states, `x` (H, n) and `P` (H, n, n), and the readings, `expected` (H, b) and
    their covariance `D` (H, b, b). `ahead` is H; or, if packets carry more than z, the future
    packets, whose z is ignored and may be None.

    >>> from kalfold import kalman_linear
    >>> track = forecast(kalman_linear(Phi=2, Xi=0, A=1, Z=1), 2, (1, 1))
    >>> track.expected[:, 0], track.D[:, 0, 0]
    (array([2., 4.]), array([ 5., 17.]))
    """
    step = require_filter(step, "forecast")
    if not isinstance(ahead, Integral):
        packets = [step._with_reading(packet) for packet in map(snapshot, rows(ahead))]
    elif ahead < 0:
        raise KalmanError(f"ahead must not be negative, but is {ahead}")
    else:
        try:
            step._reading(None)
            packets = [step._with_reading(None)] * int(ahead)
        except KalmanError as error:
            raise KalmanError(f"ahead must be the future packets, not a count: {error}") from None
    first = step._select(packets[0])[0] if packets else step
    keep = (*(getattr(first, "_keeps", None) or ("x", "P", "D")), "expected")
    return scan(step, packets, state, keep=keep, engine=engine)


class Update(NamedTuple):
    """One packet's news: the new `state`, the `innovation` (b,), and the rest as in a `Track`.

    >>> from kalfold import kalman_static
    >>> next(updates(kalman_static(1), [(1, 2)], (0, 1))).innovation
    array([2.])
    """

    state: Any
    innovation: Any
    nis: float
    log_likelihood: float
    rejected: bool


def updates(step: Accumulator, packets: Iterable[Any], prior: Any) -> Iterator[Update]:
    """`estimates` with each packet's innovation and verdict: one `Update` for each, lazily.

    >>> from kalfold import kalman_static
    >>> [update.nis for update in updates(kalman_static(1), [(1, 2), (1, 1)], (0, 1))]
    [2.0, 0.0]
    """
    step = require_filter(step, "updates")
    runner = Runner(
        views.fields, step, ("innovations", "nis", "log_likelihoods", "rejected"), QUICK_START
    )
    news: dict[str, Any] = {}

    def advance(state: Any, packet: Any) -> Any:
        nonlocal news
        state, news = runner.step(state, packet)
        return settle(state)

    return (
        Update(
            state,
            news["innovations"],
            float(news["nis"]),
            float(news["log_likelihoods"]),
            bool(news.get("rejected")),
        )
        for state in map(Pusher(advance, start(step, prior)), rows(packets))
    )

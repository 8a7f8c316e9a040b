"""Fold an accumulator over packets, for its last state, its whole track or its likelihood."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeVar, cast

from .._arrays.desktop.table import Table
from .._engine import Accumulator, Engine
from .._filters.desktop.own import driven
from .._filters.filter import require_filter
from . import views
from .results import Track
from .running.augmented import LongStart
from .running.recorder import Recorder
from .running.run import charted, start
from .running.sinks import Sink, Total
from .sources import checked_labels
from .sources.headers import heading
from .sources.limits import limited
from .sources.tables import as_source

S = TypeVar("S")


def fold(
    step: Accumulator[S],
    packets: Iterable[object],
    prior: object,
    *,
    engine: Engine | None = None,
    progress: bool = False,
) -> S:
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
    inner = driven(step)
    source = as_source(inner, packets)
    checked_labels(step, packets, prior, is_fold=True)
    run = LongStart(views.last, inner, None, engine, start(inner, prior, source), progress)
    return cast(S, run.state if run.over(source, Sink()).count else prior)


def scan(
    step: Accumulator[S],
    packets: Iterable[object],
    prior: object,
    *,
    keep: views.Keep | None = None,
    engine: Engine | None = None,
    progress: bool = False,
    limit: int | None = None,
) -> Track[S]:
    """The `Track` of estimates after each of T packets: `x` (T, n), `P` (T, n, n), and more.

    `keep` names the Track's attributes to record, such as `"x"` or `("x", "variance")`; the rest
    take neither memory nor time. By default they are x, P, innovations, nis, log_likelihoods,
    rejected, and D for up to 32 sensors. The other arguments are those of `fold`.

    Whatever stops the run, Ctrl-C too, the exception's `track` holds the estimates so far. A stream
    is stopped after `limit` packets: by default 10**7, or 1 GiB of results if that comes first.

    >>> from kalfold import kalman_linear
    >>> scan(kalman_linear(Phi=1, Xi=0, A=1, Z=1), [2, 4], (0, 1)).x
    array([[1.],
           [2.]])

    See also: `smooth`, `scan_many`.
    """
    inner = driven(step)
    source, names = as_source(inner, packets), views.kept(inner, keep)
    state, index = start(inner, prior, source), checked_labels(inner, packets, prior)
    run = LongStart(views.fields, inner, names, engine, state, progress)
    sink = Recorder(source.length if isinstance(source, Table) else 0, names)
    chart, source = charted(inner, source, state), limited(source, limit, sink)

    def track() -> Track:
        fields = sink.result() if run.count else views.empty(state, names, inner)
        labels = None if index is None else index[: run.count]
        how = run.state, run.engine, run.reason, labels
        return Track(fields, (run.count,), *how)._under(heading(packets), chart)

    return run.tracked(source, sink, track)


def log_likelihood(
    step: Accumulator[object],
    packets: Iterable[object],
    prior: object,
    *,
    engine: Engine | None = None,
    progress: bool = False,
) -> float:
    """The log-density of the readings under the filter's model, in constant memory.

    The 2π terms are included. Gaps and rejected readings add nothing. A reading that is spent on
    a `diffuse` start adds no 2π term and no residual. Under `batched` it is the sum over the
    tracks. The arguments are those of `fold`.

    >>> from kalfold import kalman_linear
    >>> round(log_likelihood(kalman_linear(Phi=1, Xi=0, A=1, Z=1), [2], (0, 1)), 5)
    -2.26551
    """
    step = require_filter(step, "log_likelihood")
    checked_labels(step, packets, prior)
    source, total = as_source(step, packets), Total()
    run = LongStart(views.likelihood, step, None, engine, start(step, prior, source), progress)
    run.over(source, total)
    return float(total.result().sum())

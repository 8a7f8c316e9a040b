"""Steps into the future, which are a scan over gaps."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from numbers import Integral
from operator import length_hint
from typing import Any

import numpy as np

from .._arrays.errors import KalmanError
from .._engine.running.table import Table
from .._filters.base import Filter, Step, Wrapper, require_filter
from ..core.state import State
from .folding import scan
from .many import each, scan_many
from .packets import snapshot
from .results import Track
from .results.labels import Labels, following, is_from
from .results.track import Engine
from .running.limits import limited, require_count
from .running.run import as_source
from .sources import index_of
from .views import AHEAD


class _Blind(Wrapper):
    """A filter that takes every reading for a gap."""

    def __init__(self, step: Filter) -> None:
        self.step = step

    def _around(self, step: Filter) -> Filter:
        return _Blind(step)

    def _update(self, state: State, packet: object) -> Step:
        return self.step._update(state, self.step._with_reading(packet))


def planned(step: Filter, given: object, name: str, limit: int | None) -> Iterable[object]:
    """Packets whose z will be ignored, all at hand, from their count or from any source."""
    if not isinstance(given, Iterable | Integral) or isinstance(given, bool):
        raise KalmanError(f"{name} must be a count or the packets, but is {given!r}")
    count = int(given) if isinstance(given, Integral) else length_hint(given)
    if count < 0:
        raise KalmanError(f"{name} must not be negative, but is {count}")
    require_count(count, limit, name, "go on from the last state, in parts")
    if isinstance(given, Iterable):
        source = limited(as_source(step, given), limit)
        return given if isinstance(source, Table) else list(map(snapshot, source))
    try:
        step._reading(None)
        return [step._with_reading(None)] * count
    except KalmanError as error:
        raise KalmanError(
            f"this filter needs its packets, not a count, so {name} must be the future packets: "
            f"{error}"
        ) from None


def forecast(
    step: Callable[[Any, Any], object],
    ahead: int | Iterable[object],
    state: object,
    *,
    engine: Engine | None = None,
    limit: int | None = None,
) -> Track:
    """The `Track` of H steps on from `state`, with no readings.

    It holds the states, `x` (H, n) and `P` (H, n, n), and the readings, `expected` (H, b) and
    their covariance `D` (H, b, b), whose limits `interval()` gives. `ahead` is H, at most `limit`
    (10**7); or, if packets carry more than z, the future packets, whose z is ignored and may be
    None.

    `state` may be the Track of the past, of one series or many. Evenly spaced dates or numbers in
    its index are then carried on, one for each step, unless `ahead` has a pandas index or is one.

    >>> from kalfold import kalman_linear
    >>> track = forecast(kalman_linear(Phi=2, Xi=0, A=1, Z=1), 2, (1, 1))
    >>> track.expected[:, 0], track.D[:, 0, 0]
    (array([2., 4.]), array([ 5., 17.]))

    See also: `plot_forecast`.
    """
    step, dated = require_filter(step, "forecast"), is_from("pandas", ahead, "Index")
    index = ahead if dated else index_of(ahead)
    packets = planned(step, length_hint(ahead) if dated else ahead, "ahead", limit)
    steps = length_hint(packets)
    if isinstance(state, Track):
        if state.last is None:
            raise KalmanError("state is a slice that ends before its run did: scan that part alone")
        if len(state._shape) == 2:
            require_count(len(state) * steps, limit, "ahead times S", "take fewer series")
            many = scan_many(
                _Blind(step), [packets] * len(state), each(state.last), keep=AHEAD, engine=engine
            )
            return _labelled(many, state, index)
        index = following(state.index, steps) if index is None else index
        state = state.last
    track = scan(_Blind(step), packets, state, keep=AHEAD, engine=engine)
    track.index = index
    return track


def _labelled(future: Track, past: Track, index: Labels) -> Track:
    """The forecasts of many series under their ids, each with its own dates if all have some."""
    (count, steps), fields, lengths = future._shape, future._fields(), None
    if index is None and past.lengths is None:
        index = following(past.index, steps)
    elif index is None and past.index is not None and count:
        dates = [following(series.index, steps) for series in past]
        if all(one is not None for one in dates):
            index, lengths = dates[0].append(dates[1:]), np.full(count, steps)
            fields = {name: array.reshape(-1, *array.shape[2:]) for name, array in fields.items()}
    run = future.last, future.engine, future.reason
    return Track(fields, future._shape, *run, index, past.ids, lengths)

"""Steps into the future, which are a scan over gaps."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from numbers import Integral
from operator import length_hint

import numpy as np

from .._arrays.errors import KalmanError
from .._engine.binding.choice import Engine
from .._filters.seam import Filter, Step, require_filter
from .._filters.wrappers.wrapper import Wrapper
from ..core.state import State
from .many import Each, Steps, each, scan_many
from .results import Track
from .results.future import following
from .results.labels import Labels, are_labels, joined
from .scanning import scan
from .sources import index_of
from .sources.each import spread
from .sources.limits import require_count
from .views import AHEAD, empty


class _Blind(Wrapper):
    """A filter that takes every reading for a gap."""

    def __init__(self, step: Filter) -> None:
        self.step = step

    def _around(self, step: Filter) -> Filter:
        return _Blind(step)

    def _update(self, state: State, packet: object) -> Step:
        return self.step._update(state, self.step._with_reading(packet))


def planned(step: Filter, given: object, name: str, limit: int | None) -> Iterable[object]:
    """Packets whose z will be ignored, from their count or from any source, which stays unread."""
    if not isinstance(given, Iterable | Integral) or isinstance(given, bool):
        raise KalmanError(f"{name} must be a count or the packets, but is {given!r}")
    count = int(given) if isinstance(given, Integral) else length_hint(given)
    if count < 0:
        raise KalmanError(f"{name} must not be negative, but is {count}")
    require_count(count, limit, name, "go on from the last state, in parts")
    if isinstance(given, Iterable):
        return given
    try:
        step._reading(None)
        return [step._with_reading(None)] * count
    except KalmanError as error:
        raise KalmanError(
            f"this filter needs its packets, not a count, so {name} must be the future packets: "
            f"{error}"
        ) from None


def forecast(
    step: Steps,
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

    `state` may be the Track of the past. Evenly spaced dates or numbers in its index are then
    carried on, unless `ahead` has a pandas index, or is one or a column of dates. From the Track of
    many series, `step` and `ahead` may be `each(...)`.

    >>> from kalfold import kalman_linear
    >>> track = forecast(kalman_linear(Phi=2, Xi=0, A=1, Z=1), 2, (1, 1))
    >>> track.expected[:, 0], track.D[:, 0, 0]
    (array([2., 4.]), array([ 5., 17.]))

    See also: `plot_forecast`.
    """
    last, past = (state.last, state) if isinstance(state, Track) else (state, None)
    if past is not None and last is None:
        raise KalmanError("state is a slice that ends before its run did: scan that part alone")
    if past is not None and len(past._shape) == 2:
        return _of_many(step, ahead, past, engine, limit)
    blind = _Blind(require_filter(step, "forecast"))
    packets, index = _future(blind, ahead, limit)
    track = scan(blind, packets, last, keep=AHEAD, engine=engine, limit=limit)
    track.index = following(past.index, len(track)) if past and index is None else index
    return track


def _future(step: Filter, ahead: object, limit: int | None) -> tuple[Iterable[object], Labels]:
    """The packets, and their labels if they bring some."""
    if isinstance(ahead, Each):
        raise KalmanError("ahead is for many series, so state must be the Track of many")
    if are_labels(ahead):
        return planned(step, length_hint(ahead), "ahead", limit), ahead
    return planned(step, ahead, "ahead", limit), index_of(ahead)


def _of_many(
    step: Steps, ahead: object, past: Track, engine: Engine | None, limit: int | None
) -> Track:
    """The forecasts under the series' ids, each with its own labels if all have some."""
    last, count = each(past.last), len(past)
    blind = [_Blind(require_filter(s, "forecast")) for s in spread(step, "step", count, last._keys)]
    given = spread(ahead, "ahead", count, last._keys)
    if any(isinstance(one, Iterator) for one in given):
        raise KalmanError("ahead is a stream, but the future of many series must be all at hand")
    if not count:
        mean = np.zeros(past.x.shape[-1] if "x" in past._arrays else 0)
        run = last, past.engine, past.reason
        return Track(empty((mean,), AHEAD), (0, 0), *run, past.index, past.ids, np.zeros(0))
    futures = [_future(blind[0], one, limit) for one in given] * (count // len(given))
    lengths = [length_hint(packets) for packets, _ in futures]
    require_count(total := sum(lengths), limit, "ahead times S", "take fewer series")
    model = each(blind) if isinstance(step, Each) else blind[0]
    future = scan_many(model, [packets for packets, _ in futures], last, keep=AHEAD, engine=engine)

    fields, index = future._arrays, futures[0][1]
    run = Each(count, future.last.__getitem__, last._keys), future.engine, future.reason
    if len(given) == 1 and (index is not None or past.lengths is None or past.index is None):
        index = following(past.index, future._shape[1]) if index is None else index
        return Track(fields, future._shape, *run, index, past.ids)
    labels = [
        following(past[s].index, lengths[s]) if own is None else own
        for s, (_, own) in enumerate(futures)
    ]
    if future.lengths is None:
        fields = {name: array.reshape(total, *array.shape[2:]) for name, array in fields.items()}
    return Track(fields, future._shape, *run, joined(labels), past.ids, np.array(lengths))

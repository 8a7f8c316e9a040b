"""Steps into the future, which are a scan over gaps."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Integral
from operator import length_hint
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, roundoff
from .._arrays.desktop.frames import column_names, frame_rows, is_table, library
from .._arrays.errors import KalmanError
from .._engine import Engine
from .._filters.filter import Filter, Step, require_filter
from .._filters.protocol.wrapper import Wrapper
from ..core.state import State
from .failures import name_place
from .many import Each, Steps, each, scan_many
from .results import Track
from .results.future import Past, are_labels, following
from .results.labels import Labels, joined, levels
from .scanning import scan
from .sources import index_of
from .sources.columns import leaves
from .sources.each import keys_of, spread
from .sources.headers import like
from .sources.limits import most_packets, require_count
from .views import AHEAD, empty


class Blind(Wrapper):
    """A filter that takes every reading for a gap."""

    def __init__(self, step: Filter) -> None:
        self.step = step

    def _around(self, step: Filter) -> Filter:
        return Blind(step)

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
    carried on. Or `ahead` may be later dates, and each gets as many steps as it lies beyond the
    past. From the Track of many series, `step` and `ahead` may be `each(...)`.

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
        return _of_many(step, ahead, past, engine, limit)._under(past._heading)
    heading = () if past is None else past._heading
    blind, before = Blind(require_filter(step, "forecast")), Past(past.index if past else None)
    plan = _counted(
        _plan(blind, like(ahead, heading, "ahead"), before, limit), blind, last, before, 0, limit
    )
    track = scan(blind, plan.packets, last, keep=AHEAD, engine=engine, limit=limit)
    if plan.rows is not None:
        fields = {name: array[plan.rows] for name, array in track._arrays.items()}
        track = Track(fields, plan.rows.shape, track.last, track.engine, track.reason)
    track.index = before.following([len(track)]) if plan.labels is None else plan.labels
    return track._under(heading)


class _Horizon(NamedTuple):
    """One series' packets, and their labels if they bring some; `times` are those as the past's.

    If only some steps are wanted, they are the `rows`.
    """

    packets: Iterable[object]
    labels: Labels
    times: Array | None
    rows: Array | None = None


def _plan(step: Filter, ahead: Any, past: Past, limit: int | None) -> _Horizon:
    if isinstance(ahead, Each):
        raise KalmanError("ahead is for many series, so state must be the Track of many")
    labels = index_of(ahead)
    if are_labels(ahead):
        is_kept = library(ahead) in ("pandas", "polars") or isinstance(ahead, np.ndarray)
        ahead, labels = len(ahead), ahead if is_kept else frame_rows(ahead, "ahead")
    return _Horizon(planned(step, ahead, "ahead", limit), labels, past.read(labels))


def _counted(
    plan: _Horizon, step: Filter, state: object, past: Past, series: int, limit: int | None
) -> _Horizon:
    """The plan, with the steps that its labels leave out."""
    if plan.times is None:
        return plan
    try:
        rows = past.steps(series, plan.times, most_packets(limit)) - 1
        if np.array_equal(rows, np.arange(len(rows))):
            return plan
        if not _takes_count(step):
            raise KalmanError(
                f"each packet is one step, but the {len(rows)} of ahead have labels that reach "
                f"{rows[-1] + 1} steps on: give a packet for every step"
            )
    except KalmanError:
        if _takes_count(step):
            raise
        moves, by_packet = _motion(step, state, next(iter(plan.packets)))
        if not moves or (by_packet and not past.has_gone_by(series, plan.times)):
            return plan
        raise
    return plan._replace(packets=planned(step, rows[-1] + 1, "ahead", limit), rows=rows)


def _takes_count(step: Filter) -> bool:
    try:
        planned(step, 0, "", None)
    except KalmanError:
        return False
    return True


def _motion(step: Filter, state: Any, packet: object) -> tuple[bool, bool]:
    """Whether a step moves the state at all, and whether its packet may say for how long."""

    def longer(field: Any) -> object:
        with suppress(TypeError):
            return tuple(map(longer, field)) if isinstance(field, tuple) else 2 * field + 1
        return field

    same = partial(np.allclose, rtol=roundoff(np.asarray(state.x)), atol=0)
    try:
        moved, further = step.predict(state, packet), step.predict(state, longer(packet))
    except (ValueError, LookupError):  # such as a number that picks a model
        return True, True
    by_packet = not same(moved.variance, further.variance)
    return by_packet or not (
        same(moved.x, state.x) and same(moved.variance, state.variance)
    ), by_packet


def _holds_ids(field: object, ids: Labels) -> bool:
    names = column_names(field) if is_table(field) else []
    names += [] if (index := index_of(field)) is None else index.names
    return all(name is not None and name in names for name, _ in levels(ids))


def _of_many(
    step: Steps, ahead: object, past: Track, engine: Engine | None, limit: int | None
) -> Track:
    """The forecasts under the series' ids, each from its own end."""
    last, count = each(past.last), len(past)
    series = count, keys_of(last, step, ahead), past.ids is not None and last._keys is not None
    blind = [Blind(require_filter(one, "forecast")) for one in spread(step, "step", *series)]
    given = [like(one, past._heading, "ahead") for one in spread(ahead, "ahead", *series)]
    if any(isinstance(one, Iterator) for one in given):
        raise KalmanError("ahead is a stream, but the future of many series must be all at hand")
    if not count:
        mean = np.zeros(past.x.shape[-1] if "x" in past._arrays else 0)
        run = last, past.engine, past.reason
        return Track(empty((mean,), AHEAD), (0, 0), *run, past.index, past.ids, np.zeros(0))
    if past.ids is not None and any(_holds_ids(field, past.ids) for field in leaves(ahead)):
        raise KalmanError("ahead is a long table: give each series its rows, as each({id: ...})")
    before, is_ragged = Past(past.index, past.lengths), past.lengths is not None
    plans = [_plan(blind[0], one, before, limit) for one in given] * (count // len(given))
    for s in [s for s, plan in enumerate(plans) if plan.times is not None]:
        try:
            own = blind[s % len(blind)], last[s], before, s * is_ragged
            plans[s] = _counted(plans[s], *own, limit)
        except KalmanError as error:
            name_place(error, f"series {(last._keys or range(count))[s]!r}: ")
            raise
    steps = np.array([length_hint(plan.packets) for plan in plans])
    require_count(total := steps.sum(), limit, "ahead times S", "take fewer series")
    model = each(blind) if isinstance(step, Each) else blind[0]
    future = scan_many(model, [plan.packets for plan in plans], last, keep=AHEAD, engine=engine)

    fields, lengths = future._arrays, steps.tolist()
    if future.lengths is None:
        fields = {name: array.reshape(total, *array.shape[2:]) for name, array in fields.items()}
    if any(plan.rows is not None for plan in plans):
        rows = [np.arange(n) if plan.rows is None else plan.rows for plan, n in zip(plans, steps)]
        lengths = list(map(len, rows))
        wanted = np.concatenate(rows) + (steps.cumsum() - steps).repeat(lengths)
        fields = {name: array[wanted] for name, array in fields.items()}
    shape, index = (count, max(lengths)), plans[0].labels
    run = Each(count, future.last.__getitem__, last._keys), future.engine, future.reason
    if len(given) == 1 and (index is not None or not is_ragged or past.index is None):
        fields = {name: array.reshape(*shape, *array.shape[1:]) for name, array in fields.items()}
        index = before.following([shape[1]]) if index is None else index
        return Track(fields, shape, *run, index, past.ids)
    if is_ragged and all(plan.labels is None for plan in plans):
        index = before.following(lengths)
    else:
        index = joined(
            [
                following(past[s].index, lengths[s]) if plan.labels is None else plan.labels
                for s, plan in enumerate(plans)
            ]
        )
    return Track(fields, shape, *run, index, past.ids, np.array(lengths))

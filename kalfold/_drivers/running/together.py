"""The loop behind every driver of many series: side by side where they can be, else one by one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ..._arrays import Array, checks
from ..._arrays.errors import KalmanError
from ..._engine.choice import NATIVE, PLAIN, PYTHON
from ..._engine.graph import UntraceableError
from ..._engine.running.batch import processors
from ..._engine.running.dispatch import Runner, View
from ..._engine.running.loops import gather_states
from ..._engine.running.table import Table
from ..._engine.tree import Branch
from ..._filters.base import Filter
from ...core.forms import settle
from .. import views
from ..packets import attach, hold, name_place
from ..results import Track
from ..sources.each import Each
from ..sources.series import Group, Series
from ..streams import require_step
from .batches import Batches, States, state_of
from .run import Engine, Run, as_source, engines_for, selected, start
from .sinks import Total, pad

T = TypeVar("T")
# What to do with a group and its packets, which leaves records; and the same for one series.
Passes: TypeAlias = Callable[[Batches, Table], list[Table]]
Alone: TypeAlias = Callable[[Any, Any, Any], T]
_MANY_PRIORS = 200  # so many that it pays to compile their checks


class Together:
    """The arguments of a driver for many series, checked."""

    def __init__(
        self,
        step: object,
        series: Series,
        prior: object,
        threads: int | None = None,
        engine: Engine | None = None,
    ) -> None:
        self.series, self.engine, self._engines = series, engine, engines_for(engine)
        self._threads = (
            processors() if threads is None else checks.positive_count(threads, "threads")
        )
        self.steps = [require_step(one) for one in self._spread("step", step)]
        self._priors = self._spread("prior", prior)

    def _spread(self, name: str, given: object) -> list[object]:
        """One for each series, or one for all."""
        if isinstance(given, Each):
            return given._for(name, self.series.count, self.series.keys())
        return [given]

    def totals(self, view: View, options: object = None) -> Array:
        """Each series' sum over time of a view whose record is one number or array."""

        def alone(step: object, packets: object, prior: object) -> Array:
            source, total = as_source(step, packets), Total()
            Run(view, step, options, self.engine, start(step, prior, source)).over(source, total)
            return np.asarray(total.result())

        sums = []
        for batches, parts in self.batches(
            lambda batches, table: batches.fold(view, options, [table])
        ):
            (terms,), present = _in_one(parts), batches.present
            counted = (
                True
                if present is None
                else present.reshape(present.shape + (1,) * (terms.ndim - 2))
            )
            with np.errstate(all="ignore"):
                sums.append((batches, terms.sum(axis=1, dtype=float, where=counted)))
        redone = self._rest([batches for batches, _ in sums], alone)
        shape = max([s.shape[1:] for _, s in sums] + [s.shape for s in redone.values()], default=())
        totals = np.empty((self.series.count, *shape))
        for batches, some in sums:
            totals[batches.places] = some
        for place, total in redone.items():
            totals[place] = total
        return totals

    def track(self, passes: Passes, alone: Alone[Track], names: views.Names) -> Track:
        """The Track of all series, from views whose records are its fields."""
        done = self.batches(passes, _require_fields)
        redone = self._rest([batches for batches, _ in done], alone)
        series, lengths = self.series, self.series.lengths.copy()
        lengths[list(redone)] = [len(track) for track in redone.values()]
        flat = series.ids is not None or bool((lengths != lengths[:1]).any())
        shape = series.count, int(lengths.max()) if series.count else series.steps
        found = [
            (b, dict(zip(_require_fields(parts), _in_one(parts), strict=True))) for b, parts in done
        ]
        if not series.count:
            prior, step = (next(iter(given), None) for given in (self._priors, self.steps))
            fields: dict[str, Any] = views.empty(prior, names, step)
        elif len(found) == 1 and not (flat or redone):
            fields = found[0][1]
        else:
            fields = _gathered(found, redone, lengths)
        if not flat and (redone or len(found) != 1):
            fields = {name: rows.reshape(shape + rows.shape[1:]) for name, rows in fields.items()}
        if redone and all("states" in vars(track) for track in redone.values() if len(track)):
            fields |= _own_states(redone, series.count)
        runs: list[Batches | Track] = [*[b for b, _ in done], *filter(len, redone.values())]
        slowest = next((run for run in runs if run.engine != NATIVE), runs[0] if runs else None)
        how = (slowest.engine, slowest.reason) if slowest else (PLAIN, "there were no packets")
        last = _last_states([batches for batches, _ in done], redone, series)
        return Track(
            fields, shape, last, *how, series.index(flat), series.ids, lengths if flat else None
        )

    def batches(
        self, passes: Passes, check: Callable[[list[Table]], object] = len
    ) -> list[tuple[Batches, list[Table]]]:
        """Each group that can run as one loop, and its records."""
        done: list[tuple[Batches, list[Table]]] = []
        step = self.steps[0] if self.series.count and self._engines else None
        if step is None or (isinstance(step, Filter) and step._untraceable):
            return done
        try:
            for group in self._groups(step):
                with suppress(UntraceableError):
                    steps = _of(self.steps, group)
                    states = self._states(steps[0], group)
                    batches = Batches(steps, group, states, self._threads, self._engines)
                    check(parts := passes(batches, group.table))
                    done.append((batches, parts))
        except BaseException as error:  # Ctrl-C; the packets are all at hand, so none is lost
            priors = self._priors
            attach(
                error,
                index=0,
                state=Each(len(priors), priors.__getitem__, self.series.keys)
                if priors[1:]
                else priors[0],
            )
            hold(error, ())
            raise
        return done

    def _groups(self, step: object) -> Iterator[Group]:
        with suppress(UntraceableError):
            yield from self.series.groups(step)

    def _states(self, step: object, group: Group) -> States:
        """The priors as the step carries them, so that one loop serves from the first packet."""
        priors = _of(self._priors, group)
        try:
            if isinstance(step, Filter) and len(priors) > _MANY_PRIORS:
                begin = Runner(_begun, selected(step, group.table.packet(0)), None, (PYTHON,))
                return gather_states([begin.step(prior, None) for prior in priors])
            return gather_states([start(step, prior, group.table) for prior in priors])
        except KalmanError:
            raise UntraceableError("running a series alone will say which is at fault") from None

    def _rest(self, done: Sequence[Batches], alone: Alone[T]) -> dict[int, T]:
        """The results of the series that no batch could finish."""
        left, results = np.ones(self.series.count, bool), {}
        for batches in done:
            left[batches.places] = batches.failed
        for place in np.flatnonzero(left).tolist():
            step, prior = (given[place % len(given)] for given in (self.steps, self._priors))
            try:
                results[place] = alone(step, self.series.one(place), prior)
            except BaseException as error:
                names = self.series.keys() or range(self.series.count)
                name_place(error, f"series {names[place]!r}, ")
                attach(
                    error, series=names[place], finished={names[s]: r for s, r in results.items()}
                )
                raise
        return results


def _begun(step: Filter, _: None, prior: object, packet: None) -> object:
    return step._begin(prior)


def _of(given: list[T], group: Group) -> list[T]:
    return given if len(given) == 1 else [given[place] for place in group.places]


def _require_fields(parts: list[Table]) -> tuple[str, ...]:
    names = {p.spec.names if isinstance(p.spec, Branch) else None for p in parts}
    if len(names) > 1 or not (fields := names.pop()):
        raise UntraceableError("its state is not an estimate")
    return fields


def _in_one(parts: list[Table]) -> list[Array]:
    """Each leaf of the records over the whole time."""
    if len(parts) == 1:
        return parts[0].arrays
    return [np.concatenate(leaf, axis=1) for leaf in zip(*[p.arrays for p in parts], strict=True)]


def _gathered(
    found: list[tuple[Batches, dict[str, Array]]], redone: dict[int, Track], lengths: Array
) -> dict[str, Array]:
    """The fields of all series, with their rows one series after another."""
    starts = lengths.cumsum() - lengths
    alone = {place: track._fields() for place, track in redone.items() if len(track)}
    sources = [*[fields for _, fields in found], *alone.values()] or [redone[0]._fields()]
    whole = {}
    for name in views.FIELDS:
        if not any(name in fields for fields in sources):
            continue
        total = int(lengths.sum())
        samples = [f[name][0, :0] for _, f in found] + [
            f[name][:0] for f in sources[len(found) :] if name in f
        ]
        shape = tuple(map(max, zip(*[sample.shape[1:] for sample in samples], strict=True)))
        dtype = np.result_type(*{sample.dtype for sample in samples})
        rows = whole[name] = np.empty((total, *shape), dtype)
        for batches, fields in found:
            array, present = fields[name], batches.present
            where = starts[batches.places, None] + np.arange(array.shape[1])
            rows[where if present is None else where[present]] = (
                array if present is None else array[present]
            )
        for place, fields in alone.items():
            pad(rows[starts[place] : starts[place] + lengths[place]], fields.get(name))
    return whole


def _own_states(redone: dict[int, Track], count: int) -> dict[str, list[object]]:
    states = [vars(track).get("states", []) for track in redone.values()]
    return {"states": states} if len(states) == count and any(map(len, redone.values())) else {}


def _last_states(done: list[Batches], redone: dict[int, Track], series: Series) -> Each:
    """Each is made on request. They must not keep the user's packets alive."""
    lasts, keys = {place: track.last for place, track in redone.items()}, series.keys()
    states, where = [batches.states for batches in done], np.zeros((series.count, 2), int)
    for group, batches in enumerate(done):
        where[batches.places, 0], where[batches.places, 1] = group, np.arange(len(batches.places))

    def last(place: int) -> object:
        if place in lasts:
            return lasts[place]
        return settle(state_of(states[where[place, 0]], where[place, 1]))

    return Each(series.count, last, lambda: keys)

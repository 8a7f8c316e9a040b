"""The loop behind every driver of many series: side by side where they can be, else one by one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.matching import prior_names
from ..._arrays.desktop.table import Group, Table
from ..._arrays.desktop.tree import Branch
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_count
from ..._engine import BatchLoop, Engine, Fold, UntraceableError
from ..._filters.desktop.own import driven
from ..._filters.desktop.runners import Runner
from ..._filters.filter import Filter
from .. import views
from ..engines import engines_for
from ..failures import attach, name_place
from ..results import Track, Tracks
from ..sources.columns import require_matched
from ..sources.each import Each
from ..sources.series import Series
from ..sources.tables import as_source
from .gathering import gathered
from .run import selected, start, summed

T = TypeVar("T")
R = TypeVar("R")
Passes: TypeAlias = Callable[[BatchLoop, Table], T]  # what to do with a group and its packets
Alone: TypeAlias = Callable[[Filter, Any, object], T]  # and with one series: (step, packets, prior)
_MANY_PRIORS = 200  # so many that it pays to compile their checks


class Together:
    """The arguments of a driver for many series, checked: each step by `accept`."""

    def __init__(
        self,
        step: object,
        series: Series,
        prior: object,
        threads: int | None = None,
        engine: Engine | None = None,
        accept: Callable[[object], Filter] = driven,
    ) -> None:
        self.series, self.engine, self._engines = series, engine, engines_for(engine)
        self._threads = None if threads is None else checked_count(threads, "threads")
        self.steps = [accept(one) for one in series.spread(step, "step")]
        self._prior, self._priors = prior, series.spread(prior, "prior")
        for s, one in enumerate(self._priors[: series.count]):
            if prior_names(one):
                require_matched(self.steps[s % len(self.steps)], series.one(s), one)

    def totals(self, view: Fold) -> Array:
        """Each series' sum over time of a view whose record is one number or array."""

        def together(batch: BatchLoop, table: Table) -> Array:
            (terms,) = _in_one(batch.fold(view, None, [table]))
            counted = True if batch.present is None else batch.present.T
            with np.errstate(all="ignore"):  # a void series holds anything
                return np.asarray(terms.T.sum(axis=-2, dtype=float, where=counted).T)

        def alone(step: Filter, packets: object, prior: object) -> Array:
            return summed(view, step, as_source(step, packets), prior, self.engine)

        found = self.batches(together)
        sums = [(batch.places, some) for batch, some in found]
        sums += [(np.array([s]), one[None]) for s, one in self._rest(found, alone).items()]
        totals = np.empty((self.series.count, *max([s.shape[1:] for _, s in sums], default=())))
        for places, some in sums:
            totals[places] = some
        return totals

    def track(
        self, passes: Passes[list[Table]], alone: Alone[Track], names: views.Names | None
    ) -> Tracks:
        """The Track of all series, from passes whose records are its fields."""
        series = self.series
        if not series.count:
            prior, step = (next(iter(given), None) for given in (self._priors, self.steps))
            fields, shape = views.empty(prior, names, step), (0, series.steps)
            if series.ids is None:
                fields = {name: a.reshape(shape + a.shape[1:]) for name, a in fields.items()}
            labels = series.index(True), series.ids, None if series.ids is None else series.lengths
            return Tracks(fields, shape, Each(0, int), "plain", "there were no series", *labels)
        found = self.batches(lambda batch, table: _as_fields(passes(batch, table)))
        return gathered(series, found, self._rest(found, alone))

    def batches(self, passes: Passes[T]) -> list[tuple[BatchLoop, T]]:
        """Each group that can run as one loop, and what came of it."""
        found = []
        try:
            for group in self._groups():
                with suppress(UntraceableError):
                    steps = _of(self.steps, group)
                    states = self._states(steps[0], group)
                    batch = BatchLoop(steps, group, states, self._engines, self._threads)
                    found.append((batch, passes(batch, group.table)))
        except KeyboardInterrupt as error:  # the packets are all at hand, so none is lost
            attach(error, index=0, state=self._prior, held=[], finished={})
            raise
        return found

    def _groups(self) -> Iterable[Group]:
        if self.series.count and self._engines and not self.steps[0]._untraceable:
            with suppress(UntraceableError):
                return self.series.groups(self.steps[0])
        return ()

    def _states(self, step: Filter, group: Group) -> list[object]:
        """The priors as the step carries them, so that one loop serves from the first packet."""
        priors = _of(self._priors, group)
        try:
            if len(priors) > _MANY_PRIORS:
                with suppress(KalmanError):
                    begin = Runner(_begun, selected(step, group.table.packet(0)), None, ("python",))
                    return [begin.step(prior, None) for prior in priors]
            return [start(step, prior, group.table) for prior in priors]
        except KalmanError:
            raise UntraceableError("running each series alone will say which is at fault") from None

    def _rest(self, found: Sequence[tuple[BatchLoop, object]], alone: Alone[R]) -> dict[int, R]:
        """The results of the series that no batch could finish."""
        left = np.ones(self.series.count, bool)
        for batch, _ in found:
            left[batch.places] = batch.failed
        results: dict[int, R] = {}
        for place in np.flatnonzero(left).tolist():
            step, prior = (given[place % len(given)] for given in (self.steps, self._priors))
            try:
                results[place] = alone(step, self.series.one(place), prior)
            except BaseException as error:
                ids = self.series.keys() or range(self.series.count)
                name_place(error, f"series {ids[place]!r}, ")
                attach(error, series=ids[place], finished={ids[s]: r for s, r in results.items()})
                raise
        return results


def _begun(step: Filter, _: None, prior: object, packet: None) -> object:
    return step._state_from(prior)


def _of(given: list[T], group: Group) -> list[T]:
    return given if len(given) == 1 else [given[place] for place in group.places]


def _in_one(parts: list[Table]) -> list[Array]:
    """Each leaf of the records, over the whole time."""
    if len(parts) == 1:
        return parts[0].arrays
    return [np.concatenate(leaf, axis=1) for leaf in zip(*[p.arrays for p in parts], strict=True)]


def _as_fields(parts: list[Table]) -> dict[str, Array]:
    names = {part.spec.names if isinstance(part.spec, Branch) else None for part in parts}
    if len(names) > 1 or not (fields := names.pop()):
        raise UntraceableError("its state is not an estimate")
    return dict(zip(fields, _in_one(parts), strict=True))

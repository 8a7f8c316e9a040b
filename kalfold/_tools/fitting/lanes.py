"""The likelihoods of many series, each at its own parameters, a vector lane to each pair.

`build` is traced into the loop, with the parameters as a part of the packet that never changes.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain
from typing import Any, Protocol

import numpy as np

from ..._arrays import Array, xp
from ..._arrays.desktop.cache import cached_property
from ..._arrays.desktop.matching import prior_names
from ..._arrays.desktop.table import Group, Table, beside
from ..._arrays.desktop.tree import unflatten
from ..._arrays.errors import KalmanError
from ..._drivers.packets import rows
from ..._drivers.running.augmented import as_table
from ..._drivers.sources.each import Each
from ..._engine import QUICK_RUN, BatchLoop, Trials, UntraceableError, trust
from ..._filters.desktop.augmented import Arrays, Packet, ahead, lines, split
from ..._filters.filter import Filter, require_filter
from ...core.covariance import Estimate
from ...core.givens import absorb, with_column
from . import likelihood, regressors
from .gradient import Maker
from .parameters import named
from .problem import EXACT, Problem

_WIDTH = 8  # the most lanes in a vector, all of which stop when one fails a check
_AT_ONCE = 1 << 22  # numbers in the packets of one pass
_WORTH_THREADS = 200_000  # steps in a pass
_UNLIKE = np.array([[0.999], [0.998]])
_SUMS = "steps", "terms", "seen", "misfit", "missed"
# The first four are costs: minus a log-likelihood, and infinite if there is none. The concentrated
# one is the marginal one if all variances were multiplied by the best factor, `exp(SCALE)`.
TOTALS = range(8)
MARGINAL, DIFFUSE, PROFILE, CONCENTRATED, READINGS, COEFFICIENTS, IS_EXACT, SCALE = TOTALS
_IS_COST = np.array(TOTALS) < READINGS
_VOID = np.where(_IS_COST, np.inf, np.nan)
_ROOT_2PI = np.sqrt(2 * np.pi)
FAINT = 1e-7  # the share of a column of the design that round-off might have made


class Likelihoods(Protocol):
    """What a search side by side asks for. It counts the `evaluations` (S,) of each series."""

    evaluations: Array
    has_coefficients: bool

    def totals(self, series: Array, at: Array) -> Array:
        """The `TOTALS` (s, K, 8) for each series (s,) and each of its points (s, K, k).

        The readings are those in the marginal likelihood, and the coefficients those that the
        profile fixes. They are NaN where the filter cannot run.
        """


@dataclass
class Lane(Maker):
    """A model's functions, with how its filter starts.

    `order` is that of the unknown states, of which the last few are `coefficients`.
    """

    is_linear: bool = True
    is_prediction: bool = False
    order: tuple[int, ...] = ()
    coefficients: int = 0

    def step(self, values: Array) -> Filter:
        assert self.build is not None
        return require_filter(self.build(**named(self.shapes, values)), "fit_many")

    def first(self, x: Array, P: Array, U: Array) -> Arrays:
        """The state of `_linear`, but for a filter that is not. It takes leading axes."""
        lead, k = x.shape[:-1], U.shape[-1]
        U = U[..., list(self.order)] if self.order else U
        R, sums = np.zeros((*lead, k, k + 1)), np.zeros((*lead, len(_SUMS)))
        return {"x": x, "P": P, "X": U, "W": U, "R": R, "D": R, "sums": sums}

    def totals(self, end: Arrays) -> Array:
        """The `TOTALS` of that state, on a last axis."""
        _, terms, seen, misfit, missed = end["sums"].T
        R, D = (np.diagonal(end[name], 0, -2, -1) for name in "RD")
        squares = (end["D"][..., :-1] ** 2).sum(-2)
        shown = np.where(squares > 0, 1.0, 0)
        known = np.where((FAINT**2 * squares <= D * D).all(-1), terms / 2, np.inf)
        gains, sizes = (np.log(np.where(squares > 0, a, 1)) for a in (R / _ROOT_2PI, D))
        is_free = np.arange(R.shape[-1], 0, -1) > self.coefficients
        parts = gains - sizes, gains, np.where(is_free, gains - sizes, 0)
        bare = [known + part.sum(-1) for part in parts]
        readings, fixed = seen - shown.sum(-1), np.where(is_free, 0, shown).sum(-1)
        is_exact = np.where(missed <= np.minimum(self.n, readings / 2), 1.0, 0)
        return totals_of(bare, misfit, readings, fixed, is_exact)


def totals_of(bare: list[Array], misfit: Array, readings: Array, *counts: Array) -> Array:
    """The `TOTALS`, from the first three costs without the squares of the whitened residuals."""
    scale = np.log(misfit / readings)
    costs = [cost + misfit / 2 for cost in bare] + [bare[0] + readings * (1 + scale) / 2]
    return _stacked(costs, readings, *counts, scale)


def _stacked(costs: list[Array], readings: Array, *rest: Array) -> Array:
    totals = xp.numbers([*costs, readings, *rest], "the totals").T
    is_sound = np.isfinite(totals) & (totals[..., READINGS, None] > 0)
    return np.where(_IS_COST & ~is_sound, np.inf, totals)


def _begin(
    lane: Lane, _: None, __: object, given: tuple[Array, Arrays, object]
) -> tuple[object, tuple[()]]:
    """The view that makes the first state."""
    values, start, packet = given
    with trust():
        prior = (
            lane.prior(**named(lane.shapes, values))
            if lane.prior
            else Estimate(start["x"], start["P"])
        )
        if lane.is_linear:
            return lane.first(*split(prior)[:3]), ()
        state = lane.step(values)._select(packet)[0]._state_from(prior)
    return {"state": state, "sums": np.zeros(3)}, ()


def _linear(
    lane: Lane, _: None, state: Arrays, both: tuple[Array, object]
) -> tuple[Arrays, tuple[()]]:
    """The view that gathers the regression on the unknown states, R, and that of its design, D."""
    values, packet = both
    with trust():
        moves = state["sums"][0] > 0 if lane.is_prediction else None
        moved, news = ahead(step := lane.step(values), False, state, Packet(packet, None, moves))
        R, misfit = absorb(state["R"], with_column(news["E"], news["e"]), 0.0)
        D = absorb(state["D"], with_column(news["design"], np.zeros(len(misfit))), 0.0)[0]
        z = lines(step, packet, state["x"])[1].z
        size = abs(news["M"]) @ np.where(np.isnan(z), 0, abs(z))
        missed = np.where(misfit @ misfit > EXACT**2 * (size @ size), 1.0, 0.0)
        more = 1.0, news["terms"], news["seen"], misfit @ misfit, missed
        return moved | {"R": R, "D": D, "sums": state["sums"] + xp.numbers(more, "sums")}, ()


def _totalled(
    lane: Lane, _: None, state: tuple[Arrays, Array], both: tuple[Array, object]
) -> tuple[tuple[Arrays, Array], tuple[()]]:
    """The same with its totals, which take a short pass less time at each step than numpy once."""
    with trust():
        before = _from_its_prior(lane, state[0], both[0]) if lane.prior else state[0]
        moved = _linear(lane, None, before, both)[0]
        return (moved, lane.totals(moved)), ()


def _from_its_prior(lane: Lane, state: Arrays, values: Array) -> Arrays:
    """At a first step, the state with this lane's own x and P, which a loop works out once."""
    assert lane.prior is not None
    x, P, U, _ = split(lane.prior(**named(lane.shapes, values)))
    is_later, X = state["sums"][0] > 0, state["X"]
    xp.require(is_later | xp.all(U @ U.T == X @ X.T), KalmanError, "other states are unknown")
    return state | {"x": np.where(is_later, state["x"], x), "P": np.where(is_later, state["P"], P)}


def _other(
    lane: Lane, _: None, state: dict[str, Any], both: tuple[Array, object]
) -> tuple[object, tuple[()]]:
    values, packet = both
    with trust():
        moved, sums = likelihood.summary(lane.step(values), None, state["state"], packet)
    return {"state": moved, "sums": state["sums"] + sums}, ()


class Lanes:
    """The `Likelihoods` of a problem's series. It raises UntraceableError if lanes cannot run."""

    _trials: Trials | None = None

    def __init__(self, problem: Problem, threads: int | None) -> None:
        self._parameters, series, self._threads = problem.parameters, problem.series, threads
        step, prior, model = problem.first
        priors, is_function = series.spread(prior, "prior"), callable(problem.prior)
        if isinstance(step, Each) or (is_function and isinstance(prior, Each)):
            raise UntraceableError("each series has a model of its own")
        self._groups = series.groups(step := require_filter(step, "fit_many"))
        if not self._groups or any(map(prior_names, priors)):
            raise UntraceableError("there are no packets, or the prior names its states")
        packet = next(iter(rows(series.one(self._groups[0].places[0]))))
        if step._untraceable or (chosen := step._select(packet)[0]) is not chosen._ungated():
            raise UntraceableError(step._untraceable or "it has a gate")
        starts = list(map(split, priors))
        if len({(start.is_prediction, start.U.shape) for start in starts}) > 1:
            raise UntraceableError("the priors differ in kind")
        x, _, U, is_prediction = starts[0]
        self._lane = Lane(
            problem.build, problem.prior if is_function else None, self._parameters.shapes, len(x)
        )
        try:
            self._size = max(lines(step, packet, x)[1].A.shape)
        except UntraceableError:
            if not all(isinstance(one, tuple) for one in priors):
                raise UntraceableError(
                    "it is not a linear filter, and its prior is not (x, P)"
                ) from None
            self._lane.is_linear = False
        packets = chain.from_iterable(rows(series.one(s)) for s in range(series.count))
        places = regressors.coefficients(step, packets, U, model)
        self._lane.is_prediction, self.has_coefficients = is_prediction, len(places) > 0
        if self.has_coefficients:
            self._lane.coefficients = int((is_coefficient := U[places].any(0)).sum())
            self._lane.order = tuple(is_coefficient.argsort(kind="stable").tolist())
        self._begins = is_function or not self._lane.is_linear  # whether a view makes the state
        self._first = {key: np.array([getattr(s, key) for s in starts])[:, None] for key in "xPU"}
        self._group, self._row = np.full((2, series.count), -1)
        for number, group in enumerate(self._groups):
            self._group[group.places], self._row[group.places] = number, range(len(group.places))
        self.evaluations = np.zeros(series.count, int)

    def set_up_once(self, most_work: int) -> None:
        """For one series, whose packets times the square of its states or sensors are no more."""
        table = self._groups[0].table
        if not self._lane.is_linear or table.length * self._size**2 > most_work:
            raise UntraceableError("it is not linear, or not short")
        state = self._lane.first(**self._first), np.zeros((1, 1, len(TOTALS)))
        self._trials = Trials(
            _totalled, self._lane, as_table(state, 1), table, self._parameters.size
        )

    def totals(self, series: Array, at: Array) -> Array:
        owners = series.repeat(at.shape[1])
        self.evaluations += np.bincount(owners, minlength=len(self.evaluations))
        values = self._parameters.values(at.reshape(len(owners), -1))
        found, failed = self._pass(owners, values)
        if len(void := failed.nonzero()[0]):  # each then gets a vector to itself
            alone = void.repeat(_WIDTH)
            again, failed = self._pass(owners[alone], values[alone])
            found[void] = np.where(failed[:, None], _VOID, again)[::_WIDTH]
        return found.reshape(*at.shape[:2], -1)

    def _pass(self, owners: Array, values: Array) -> tuple[Array, Array]:
        """The totals in each lane, and which are void."""
        if self._trials:
            return self._trials(values)
        found, failed = np.tile(_VOID, (len(owners), 1)), np.zeros(len(owners), bool)
        found[:, READINGS] = 0  # for a series that is in no group
        for number, group in enumerate(self._groups):
            numbers = sum(a[0].size for a in group.table.arrays) + 1
            size = (_AT_ONCE // numbers // _WIDTH + 1) * _WIDTH
            lanes = np.flatnonzero(self._group[owners] == number)
            for some in (lanes[k : k + size] for k in range(0, len(lanes), size)):
                found[some], failed[some] = self._run(group, owners[some], values[some])
        return found, failed

    @cached_property
    def _starts(self) -> Table:
        return as_table(self._first if self._begins else self._lane.first(**self._first), 1)

    def _run(self, group: Group, owners: Array, values: Array) -> tuple[Array, Array]:
        count = len(owners)
        # Two more lanes, unlike the first, keep the code from being compiled for a special case.
        owners = np.concatenate([owners, owners[:1], owners[:1]])
        values = np.concatenate([values, values[:1] * _UNLIKE])[:, None]
        places, table, lane = self._row[owners], group.table, self._lane
        arrays = [a if len(a) == 1 or not a.strides[0] else a[places] for a in table.arrays]
        table, present = Table(table.spec, arrays, table.length), group.present
        lanes = Group(np.arange(len(places)), table, None if present is None else present[places])
        threads = self._threads if len(places) * table.length > _WORTH_THREADS else 1
        batch = BatchLoop([lane], lanes, [()], QUICK_RUN, threads)
        given = as_table(values, 1)
        starts = Table(self._starts.spec, [a[owners % len(a)] for a in self._starts.arrays], 1)
        if self._begins:
            batch.fold(_begin, None, [beside(given, starts, table[:1])])
        else:
            batch.states = starts
        batch.fold(_linear if lane.is_linear else _other, None, [beside(given, table)])
        ends = [a[:count, 0] if len(a) > 1 else a[0].repeat(count, 0) for a in batch.states.arrays]
        if lane.is_linear:
            found = lane.totals(unflatten(batch.states.spec, ends))
        else:
            total, readings, _ = ends[-1].T
            found = _stacked([-total] * 4, readings, *np.zeros((3, count)))
        return found, batch.failed[:count]

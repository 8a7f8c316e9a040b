"""`fit`'s arguments as a cost: a function of a point on the parameters' scales."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.table import Table
from ..._arrays.errors import KalmanError
from ..._drivers.packets import rows
from ..._drivers.running.run import summed
from ..._drivers.running.together import Together
from ..._drivers.scanning import scan
from ..._drivers.sources.each import Each
from ..._drivers.sources.series import Series
from ..._drivers.sources.tables import as_source
from ..._drivers.views import Keep
from ..._engine import Engine, Fold
from ..._filters.desktop.augmented import split
from ..._filters.filter import Filter, require_filter
from ..models.model import Model, called
from . import likelihood
from .gradient import Gradient
from .line import negligible
from .parameters import Parameters, named
from .search import lone

# Beyond this, exp overflows.
_FARTHEST = 700
# What a model raises at values that do not suit it. Anything else is a fault in `build`.
REFUSALS = (ValueError, ArithmeticError)
# Each time that a variance gains much by a fall of this logarithm, the data may have no noise.
FALL = 12
# An innovation of this share of the readings is the round-off of a few thousand steps.
EXACT = 1e-12
_NEWS: Keep = "x", "innovations", "expected"
_FIRST = 32  # packets, in which noise nearly always shows before anything need be compiled


class UnboundedError(Exception):
    """The likelihood has no limit. Its argument is the point at which that showed."""


class Summary(NamedTuple):
    """The log-likelihood with no gate at work, the readings in it, and whether there is a gate."""

    log_likelihood: float
    readings: int
    is_gated: bool


class Described(NamedTuple):
    """A filter, its prior, and the Model that `build` made it of, if there is one."""

    step: Any
    prior: object
    model: Model | None


class Problem:
    """`error` is the first that any parameter values have raised. `reason` is that of a `Fit`."""

    def __init__(
        self,
        build: Callable[..., object],
        prior: object,
        parameters: Parameters,
        advanced: Callable[[int], object],
        is_lone: bool,
    ) -> None:
        self.build, self.parameters, self._advanced = build, parameters, advanced
        self.prior: Any = prior if callable(prior) else likelihood.doubled(prior)
        self._is_lone, self._unknowns = is_lone, -1
        self.evaluations = 0
        self.error: Exception | None = None
        self.reason = ""

    def use(self, series: Series) -> None:
        """Fit these packets from now on."""
        self.series = series
        self._least, self._checked = math.inf, self.parameters.first
        self._source: Table | Iterable[object] | None = None
        self._gradient: Gradient | None = None
        self.declined = False  # whether it has left out a point that the filter might take
        self._last: tuple[bytes, float] = b"", math.inf
        self._design: tuple[object, float] = None, 0.0

    def from_prior(self, change: Callable[[object], object]) -> Problem:
        """The same with its prior changed."""
        given = self.prior
        prior = (lambda **params: change(given(**params))) if callable(given) else change(given)
        other = Problem(self.build, prior, self.parameters, self._advanced, self._is_lone)
        other.use(self.series)
        return other

    @cached_property
    def first(self) -> Described:
        return self.described(self.parameters.first)

    def made(self, at: Array, signs: Array | int = 1) -> tuple[Any, object]:
        """The filter and the prior. `signs` multiply the values."""
        return self.built(self.parameters.values(at) * signs)

    def built(self, values: Array) -> tuple[Any, object]:
        shapes = self.parameters.shapes
        step, prior = self.build(**named(shapes, values)), self.prior
        if callable(prior):
            prior = likelihood.doubled(prior(**named(shapes, values)))
        if self._unknowns < 0 or prior is not self.prior:
            unknowns = likelihood.unknowns(prior)
            if 0 <= self._unknowns != unknowns:  # which would make it the density of other data
                raise KalmanError("the prior must be diffuse in as many states for all parameters")
            self._unknowns = unknowns
        for one in step if isinstance(step, Each) else [step]:
            require_filter(one, "fit")
        return step, prior

    def described(self, at: Array) -> Described:
        models: list[Model] = []
        token = called.set(models)
        try:
            step, prior = self.made(at)
            self._selected(step)
        finally:
            called.reset(token)
        return Described(step, prior, max(reversed(models), key=len, default=None))

    def _selected(self, step: object) -> Filter:
        """The filter, out of all wrappers, that takes the first packet of the longest series."""
        one = require_filter(self.series.spread(step, "step")[0], "fit")
        for packet in islice(rows(self.series.one(int(self.series.lengths.argmax()))), 1):
            return likelihood.innermost(one, packet)[0]
        return one

    def leave_Phi_out_of_the_scale(self) -> None:
        """A positive parameter that moves Phi is no variance, so no change of unit moves it."""
        parameters = self.parameters

        def moves_Phi(change: Array) -> bool:
            steps = self.first.step, self.made(parameters.first + change * parameters.nudges)[0]
            before, after = (getattr(self._selected(step), "Phi", 0) for step in steps)
            return not np.array_equal(before, after)

        with suppress(*REFUSALS):
            if moves_Phi(together := parameters.together):
                axes = np.diag(together)[together]
                together[np.flatnonzero(together)] = [not moves_Phi(axis) for axis in axes]

    def counted(self, evaluations: int) -> None:
        self.evaluations += evaluations
        self._advanced(evaluations)

    def _cost(
        self, at: Array, total: Callable[[Any, object], float], signs: Array | int = 1
    ) -> float:
        """Minus the total, or infinity where the model cannot run."""
        if not abs(at).max() < _FARTHEST:
            return math.inf
        self.counted(1)
        try:
            found = total(*self.made(at, signs))
        except REFUSALS as error:
            self.error = self.error or error
            return math.inf
        if not math.isfinite(found):
            return math.inf
        if (
            -found < self._least - 0.5
            and (at < self._checked - FALL)[self.parameters.together].any()
        ):
            self._checked = np.minimum(at, self._checked)
            if self._is_exact(at):
                raise UnboundedError(at)
        self._least = min(self._least, -found)
        return -found

    def _is_exact(self, at: Array) -> bool:
        """Whether the filter foresees each reading, but for as many as it has states to learn."""
        steps, priors = (self.series.spread(given, "") for given in self.made(at))
        for s, step, prior in zip(range(self.series.count), cycle(steps), cycle(priors)):
            packets = self.series.one(s)
            first = list(islice(rows(packets), _FIRST))
            for is_whole in (False, True)[len(first) < _FIRST :]:
                try:
                    engine: Engine | None = None if is_whole and len(first) == _FIRST else "plain"
                    track = scan(
                        step, packets if is_whole else first, prior, keep=_NEWS, engine=engine
                    )
                except REFUSALS:
                    return False
                size, most = np.fmax.reduce(abs(track.expected), initial=0), track.x.shape[-1]
                if is_whole:
                    most = np.minimum(most, np.isfinite(track.innovations).sum(0) // 2)
                if ((abs(track.innovations) > EXACT * size).sum(0) > most).any():
                    return False
        return True

    def gain_below_zero(self, at: Array, coordinate: int, entry: int) -> float:
        """How much likelier the best negative value is, of a parameter that has gone to 0."""
        signs, axis = np.ones(self.parameters.size), np.eye(len(at))[coordinate]
        signs[entry] = -1
        below = lone(lambda place: self._cost(place, self._marginal, signs), at)
        if math.isinf(below.cost[0]):  # as for a variance
            return 0.0
        below.along(below.every, axis)
        return self.cost(at) - float(below.cost[0])

    def cost(self, at: Array) -> float:
        """By the filter's own steps."""
        return self._cost(at, self._marginal)

    def exact_cost(self, at: Array) -> float:
        """The same by `Gradient`, which leaves out more points. It may raise UntraceableError."""

        def marginal(step: object, prior: object) -> float:
            if self._gradient is None:
                sample = self.parameters.values(at), step, prior
                given = self.build, self.prior, self.parameters, self.series
                self._gradient = Gradient(*given, sample)
                self.reason = self._gradient.reason
            self._found = self._gradient.likelihood(step, prior) or []
            self.declined |= not self._found
            return sum(group.marginal for group in self._found) if self._found else math.nan

        if self._last[0] != at.tobytes():
            self._last = at.tobytes(), self._cost(at, marginal)
        return self._last[1]

    def exact_slope(self, at: Array) -> Array:
        if math.isfinite(self.exact_cost(at)) and self._gradient:
            with suppress(*REFUSALS):
                slope = -self._gradient.at(at)
                self.declined |= not np.isfinite(slope).all()
                return slope
        return at * np.nan

    def summary(self, at: Array, by_gradient: bool) -> Summary | None:
        """With `by_gradient` it is None unless the filter's own steps would find the same."""
        if by_gradient and math.isinf(self.exact_cost(at)):
            return None
        found = self._found if by_gradient else []
        total = sum(group.diffuse for group in found)
        is_plain = by_gradient and self._gradient and not self._gradient.is_gated
        if is_plain and all(group.is_clear for group in found):
            return Summary(total, sum(group.readings for group in found), False)
        own = self.total(likelihood.summary, *self.made(at)) + np.zeros(3)
        if by_gradient and not abs(own[0] - total) < 10 * negligible(total):
            return None
        return Summary(float(own[0]), round(own[1]), bool(own[2]))

    def _marginal(self, step: object, prior: object) -> float:
        return float(self.total(likelihood.density, step, prior)) + self._design_term(step, prior)

    def _design_term(self, step: Any, prior: object) -> float:
        """It is kept while Phi, A and the unknown states stay as they are, as they mostly do."""
        if not self._unknowns:
            return 0.0
        key: object = object()
        if likelihood.is_fixed(step) and not isinstance(prior, Each):
            U = None if prior is self.prior else split(prior).U.tobytes()
            key = step.Phi.tobytes(), step.A.tobytes(), U
        if key != self._design[0]:
            total = self.total(likelihood.design, step, likelihood.only_unknown(prior))
            self._design = key, float(total)
        return self._design[1]

    def total(self, view: Fold, step: object, prior: object) -> Array:
        """A view's records, summed over time and the series."""
        if not self._is_lone or isinstance(step, Each) or isinstance(prior, Each):
            return np.asarray(Together(step, self.series, prior).totals(view).sum(0))
        step = require_filter(step, "fit")
        if self._source is None:
            self._source = as_source(step, self.series.one(0))
        return summed(view, step, self._source, prior)

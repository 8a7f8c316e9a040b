"""A state's particles as a step works on them, in place."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, checks
from ..._arrays.desktop.cache import cached_property
from ..._engine import QUICK_RUN, Across, UntraceableError, tracing, uniform
from ..desktop.driven import driving
from ..expected import Expected, OfFilter
from . import equations
from .draws import KEYS, following
from .equations import Function
from .resampling import report_copies, systematic
from .state import (
    ON_NUMPY,
    Particles,
    Summary,
    effective_size,
    log_total,
    moments,
    report_collapse,
    require_finite,
)

BY_PARTICLE = "particle_filter compiles one particle's functions, and runs those over the cloud"
_SLOWEST_LAST = "native", "python", "plain"


class Parts(NamedTuple):
    """The model. `noise` is a root of Xi, or the function that gives Xi."""

    f: Function | None = None
    noise: Function | Array | None = None
    move: Function | None = None
    h: Function | None = None
    Z: Function | Array | None = None
    log_density: Function | None = None
    residual: Function | None = None
    state_residual: Function | None = None


class Cloud:
    """Takes any number of steps on a copy of a state, with each pass over it set up once.

    `is_compiled` says that no pass so far calls a user's function in Python.
    """

    def __init__(self, parts: Parts, state: Particles) -> None:
        if tracing.get() is not None:
            raise UntraceableError(BY_PARTICLE)
        self._parts, self._run, self.is_compiled = parts, driving.get(), True
        self._engines = QUICK_RUN if self._run is None else self._run.engines
        self.x, self.log_weights = state._columns.copy(), state._log_weights.copy()
        self.seed, self.count = state.seed, len(self.log_weights)
        self.n = self.x.size // self.count
        self.total = log_total(state._sums, self.n)
        self.ess = effective_size(state._sums, self.n)
        self._key, self._total = np.zeros(()), np.zeros(())

    def predict(self) -> Array | None:
        """Resample if under half of the cloud's worth is left, and move. It gives the parents."""
        self._key[...] = key = self.seed % KEYS
        self.seed, parents = following(self.seed), None
        if 2 * self.ess < self.count:
            report_collapse(self.ess, self.count)
            parents = systematic(self.log_weights, uniform(key, KEYS - 1))
            rows = self.x.reshape(self.n, self.count)
            before = rows.copy()
            before.take(parents, 1, rows, "clip")
            self.log_weights.fill(0)
            self.total, self.ess = math.log(self.count), self.count
        for across in self.moving:
            across.run()
        if parents is not None:
            report_copies(before, rows)
        return parents

    @cached_property
    def moving(self) -> list[Across]:
        parts, given = self._parts, (self.x, np.arange(float(self.count)))

        def across(function: Function, *model: object) -> Across:
            return self.across(function, model, given, [self._key], self.x)

        if parts.move is not None:
            return [across(equations.moved, parts.move)]
        whole = across(equations.disturbed, parts.f, parts.noise)
        if whole.engine != "plain" or callable(parts.noise):
            return [whole]
        # The noise need not be drawn in Python because f runs there.
        return [across(equations.disturbed, *m) for m in ((parts.f, None), (None, parts.noise))]

    def updater(self, z: Array) -> Callable[[], float]:
        """A function that weighs the cloud by what z then holds, and gives z's log-density."""
        parts, x, log_weights = self._parts, self.x, self.log_weights
        if parts.log_density is not None:
            given = (x, log_weights), (z, self._total), log_weights
            passes = [self.across(equations.weighed, (parts.log_density,), *given)]
        else:
            z, v = z.reshape(-1), np.empty((z.size, self.count))
            columns = x, log_weights, v
            passes = [
                self.across(equations.misfit, (parts.h, parts.residual), [x], [z], v),
                self.across(equations.gaussian, (parts.Z,), columns, (z, self._total), log_weights),
            ]
        taken, n = self.summary.taken, self.n

        def update() -> float:
            self._total[...] = self.total
            for across in passes:
                across.run()
            sums = taken()
            self.total, self.ess = log_total(sums, n), effective_size(sums, n)
            return self.total

        return update

    @cached_property
    def summary(self) -> Summary:
        return self._summary(self.x, self._parts.state_residual, "state_residual")

    def _summary(self, columns: Array, residual: Function | None, name: str) -> Summary:
        engines = self._engines if residual else self._engines or ON_NUMPY
        summary = Summary(columns, self.log_weights, residual, engines, name)
        self._note(summary.across, residual is not None)
        return summary

    def state(self, sums: Array | None = None) -> Particles:
        """The cloud, which must then be left alone. `sums` are given if they were just taken."""
        require_finite(sums := self.summary.taken() if sums is None else sums)
        return Particles._of(self.x, self.log_weights, sums, self.seed)

    def expected(self) -> Expected:
        """The mean and covariance of the next reading."""
        h, Z, residual = self._parts.h, self._parts.Z, self._parts.residual
        assert h is not None and Z is not None
        first = self.x[..., 0].copy()[()]
        y = np.array(equations.real(h(first.copy()), "the result of h"))
        b, images = len(checks.flat(y, "the result of h")), np.empty((*y.shape, self.count))
        self.across(equations.image, (h,), [self.x], [y], images).run()
        z, D = moments(self._summary(images, residual, "residual").taken(), b)
        noise = equations.noise_at((Z,), first, y)
        if callable(Z):
            each = np.empty((*noise.shape, self.count))
            self.across(equations.noise_at, (Z,), [self.x], [y], each).run()
            noise = np.average(each, -1, np.exp(self.log_weights - self.total))

        def subtract(a: Array, b: Array) -> Array:
            pair = (each.reshape(y.shape)[()] for each in (a, b))
            return np.ravel(equations.difference(residual, "residual", *pair))

        return OfFilter(z, D + (np.diag(noise) if noise.ndim == 1 else noise), subtract)

    def across(
        self,
        function: Function,
        model: tuple[object, ...],
        columns: Sequence[Array],
        shared: Sequence[Array],
        out: Array,
    ) -> Across:
        """With engine="plain", only the user's own functions are called for each particle."""
        is_users = any(map(callable, model))
        engines = self._engines if is_users else self._engines or ON_NUMPY
        self._note(across := Across(function, model, columns, shared, out, engines), is_users)
        return across

    def _note(self, across: Across, is_users: bool) -> None:
        """Tell the driver of the slowest way in which a user's function has run."""
        self.is_compiled &= across.engine != "plain"
        if is_users and (run := self._run) is not None:
            reason = across.reason if self._engines else 'engine="plain" was asked for'
            ways = run.looped or ("native", None), (across.engine, reason)
            run.looped = max(ways, key=lambda way: _SLOWEST_LAST.index(way[0]))

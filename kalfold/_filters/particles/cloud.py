"""A state's particles as a step works on them, in place."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._arrays import Array, checks
from ..._arrays.desktop.cache import cached_property
from ..._engine import (
    LANES,
    QUICK_RUN,
    Across,
    UntraceableError,
    allowed,
    relay,
    run_passes,
    tracing,
    uniform,
)
from ..desktop.driven import driving
from ..protocol.expected import Expected, OfFilter
from . import equations
from .draws import KEYS, following
from .equations import Function
from .resampling import report_copies, systematic
from .state import ON_NUMPY, Particles, report_collapse, require_sound, summed, summing
from .sums import blank, effective_size, level, log_total, moments

if TYPE_CHECKING:
    from concurrent.futures import Executor

BY_PARTICLE = "particle_filter compiles one particle's functions, and runs those over the cloud"
MOST_KEPT = 20_000  # particles, whose step takes longer than setting it up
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


Model = Callable[[Parts], tuple[Any, ...]]  # what one pass takes of them


def gaps_of(readings: Array) -> Array:
    """Which of the readings (T, ...) are all gap."""
    return np.asarray(np.isnan(readings).reshape(len(readings), -1).all(1))


class Cloud:
    """Takes any number of steps on a copy of a state, with each pass over it set up once.

    Only one that `moves` may predict, or `load` another state.
    """

    def __init__(self, parts: Parts, state: Particles, moves: bool = False) -> None:
        if tracing.get() is not None:
            raise UntraceableError(BY_PARTICLE)
        self._parts, self._engines = parts, allowed(QUICK_RUN)
        self.x = state._columns.copy() if moves else state._columns  # no state is written to
        self.log_weights = state._log_weights.copy()
        self.seed, self.count = state.seed, len(self.log_weights)
        self._rows = self.x.reshape(-1, self.count)
        self.sums, self._key = state._sums.copy(), np.zeros(())
        self._z: Array | None = None
        self._bound: list[tuple[Across, Model]] = []  # the passes that hold some of the parts
        self._users: list[Across] = []  # and of those, a function of the user's

    def load(self, parts: Parts, state: Particles) -> bool:
        """Start again, with parts and a state like its own, if its passes will serve for them."""
        if not all(across.rebound(model(parts)) for across, model in self._bound):
            return False
        self.x[...], self.log_weights[...] = state._columns, state._log_weights
        self._parts, self.sums[...], self.seed = parts, state._sums, state.seed
        for across in self._users:
            self._report(across)
        return True

    def predicted(self) -> tuple[Particles, Array | None]:
        """Resample if it is time to, and move. It also gives the parents, if they were drawn.

        The moments wait to be wanted, unless a user's function has a say in them.
        """
        parents = self._resample()
        run_passes(self._move())
        if parents is not None:
            report_copies(self._before, self._rows)
        if self._parts.state_residual is not None:
            return self.state(), parents
        state = self._given()
        state._summed = partial(summed, state._columns, state._log_weights, self._engines)
        return state, parents

    def updated(self, z: Array) -> Particles:
        run_passes(self._weighing_for(z))
        return self.state()

    def state(self) -> Particles:
        run_passes(self.summing)
        require_sound(self.sums)
        return self._given()

    def _given(self) -> Particles:
        """A large cloud gives up its arrays, and must then be left alone."""
        arrays = self.x, self.log_weights, self.sums
        x, log_weights, sums = map(np.ndarray.copy, arrays) if self.count <= MOST_KEPT else arrays
        return Particles._of(x, log_weights, sums, self.seed)

    def _resample(self) -> Array | None:
        if not 2 * (ess := effective_size(self.sums)) < self.count:
            return None
        report_collapse(ess, self.count)
        parents = systematic(self.log_weights, self.sums, uniform(self.seed, KEYS - 1))
        self._before[...] = self._rows
        self._before.take(parents, 1, self._rows, "clip")
        self.log_weights.fill(0)
        level(self.sums, self.count)
        return parents

    @cached_property
    def _before(self) -> Array:
        """The rows before the last resampling."""
        return np.empty(self._rows.shape)

    def _move(self) -> list[Across]:
        """The passes that make the next move."""
        self._key[...], self.seed = self.seed, following(self.seed)
        return self.moving

    def through(self, readings: Array, moves_first: bool, pool: Executor) -> Array | None:
        """The `sums` after each of the readings (T, ...). None, with nothing done, if it would
        call a user's function in Python, which must meet each packet once."""
        z, length = np.empty(readings.shape[1:]), len(readings)
        update, rows = self._weighing(z) + self.summing, np.empty((length, len(self.sums)))
        if any(across.engine == "plain" for across in self.moving + update):
            return None
        # Machine code takes the steps from one resampling to the next, or to a gap.
        count = np.full(LANES, float(self.count))
        check = Across(equations.evenly, None, [count], [self.sums], count, self._engines)
        turns = np.arange(length, dtype=np.uint64) - (not moves_first)
        reads = (z, readings), (self._key, following(self.seed, turns).astype(float))
        onwards = relay([check, *self.moving, *update], reads, (self.sums, rows))
        gaps = [length, *np.flatnonzero(gaps_of(readings))[::-1].tolist()]
        t = 0
        while t < length:
            moves = t > 0 or moves_first
            parents = self._resample() if moves else None
            if moves and (reached := onwards(t, gaps[-1])) > t:
                self.seed, t = following(self.seed, reached - t), reached
            else:
                if is_gap := t == gaps[-1]:
                    gaps.pop()
                z[...] = readings[t]
                passes = self.summing if is_gap else update
                run_passes(self._move() + passes if moves else passes, pool)
                rows[t], t = self.sums, t + 1
            if parents is not None:
                report_copies(self._before, self._rows)
        return rows

    @cached_property
    def moving(self) -> list[Across]:
        parts, given = self._parts, (self.x, np.arange(float(self.count)))

        def across(function: Function, model: Model) -> Across:
            return self.across(function, model, given, [self._key], self.x)

        if parts.move is not None:
            return [across(equations.moved, lambda parts: (parts.move,))]
        whole = across(equations.disturbed, lambda parts: (parts.f, parts.noise))
        if whole.engine != "plain" or callable(parts.noise):
            return [whole]
        # The noise need not be drawn in Python because f runs there.
        halves: list[Model] = [lambda parts: (parts.f, None), lambda parts: (None, parts.noise)]
        return [across(equations.disturbed, half) for half in halves]

    def _weighing_for(self, z: Array) -> list[Across]:
        """The passes that weigh the cloud by this reading, which has the shape of its first."""
        if self._z is None:
            self._z = np.empty(z.shape)
            self._passes = self._weighing(self._z)
        self._z[...] = z
        return self._passes

    def _weighing(self, z: Array) -> list[Across]:
        """The passes that weigh the cloud by what z then holds."""
        parts, x, log_weights = self._parts, self.x, self.log_weights
        if parts.log_density is not None:
            given = (x, log_weights), (z, self.sums), log_weights
            return [self.across(equations.weighed, lambda parts: (parts.log_density,), *given)]
        z, v = z.reshape(-1), np.empty((z.size, self.count))
        columns = x, log_weights, v
        return [
            self.across(equations.misfit, lambda parts: (parts.h, parts.residual), [x], [z], v),
            self.across(
                equations.gaussian, lambda parts: (parts.Z,), columns, (z, self.sums), log_weights
            ),
        ]

    @cached_property
    def summing(self) -> list[Across]:
        return self._summing(self.x, self.sums, "state_residual")

    def _summing(self, columns: Array, sums: Array, residual: str) -> list[Across]:
        def model(parts: Parts) -> tuple[Function | None, str]:
            return getattr(parts, residual), residual

        passes = summing(columns, self.log_weights, sums, self._engines, model(self._parts))
        if model(self._parts)[0] is not None:
            self._note(passes[-1], model)
        return passes

    def expected(self) -> Expected:
        """The mean and covariance of the next reading."""
        h, Z, residual = self._parts.h, self._parts.Z, self._parts.residual
        assert h is not None and Z is not None
        first = self.x[..., 0].copy()[()]
        y = np.array(equations.real(h(first.copy()), "the result of h"))
        b, images = len(checks.flat(y, "the result of h")), np.empty((*y.shape, self.count))
        self.across(equations.image, lambda _: (h,), [self.x], [y], images).run()
        run_passes(self._summing(images, sums := blank(b), "residual"))
        z, D = moments(sums)
        noise = equations.noise_at((Z,), first, y)
        if callable(Z):
            each = np.empty((*noise.shape, self.count))
            self.across(equations.noise_at, lambda _: (Z,), [self.x], [y], each).run()
            noise = np.average(each, -1, np.exp(self.log_weights - log_total(self.sums)))

        def subtract(a: Array, b: Array) -> Array:
            pair = (each.reshape(y.shape)[()] for each in (a, b))
            return np.ravel(equations.difference(residual, "residual", *pair))

        return OfFilter(z, D + (np.diag(noise) if noise.ndim == 1 else noise), subtract)

    def across(
        self,
        function: Function,
        model: Model,
        columns: Sequence[Array],
        shared: Sequence[Array],
        out: Array,
    ) -> Across:
        """With engine="plain", only the user's own functions are called for each particle."""
        is_users = any(map(callable, given := model(self._parts)))
        engines = self._engines if is_users else self._engines or ON_NUMPY
        self._note(across := Across(function, given, columns, shared, out, engines), model)
        return across

    def _note(self, across: Across, model: Model) -> None:
        self._bound.append((across, model))
        if any(map(callable, model(self._parts))):
            self._users.append(across)
            self._report(across)

    def _report(self, across: Across) -> None:
        """Tell the driver of the slowest way in which a user's function has run."""
        if (run := driving.get()) is not None:
            reason = across.reason if self._engines else 'engine="plain" was asked for'
            ways = run.looped or ("native", None), (across.engine, reason)
            run.looped = max(ways, key=lambda way: _SLOWEST_LAST.index(way[0]))

"""The bootstrap filter, as the two halves of a step."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import isnan
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from ..._arrays import INF, NAN, Array, checks
from ..._arrays.desktop.cache import Cache
from ..._arrays.desktop.table import Table
from ..._arrays.desktop.tree import Leaf, code_of
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_count, checked_function
from ..._engine import QUICK_RUN, Across, UntraceableError, allowed, thread_pool, tracing
from ...core.noise import Innovation
from ...core.state import State
from ..filter import Filter, Step
from ..large.base import require_room
from ..large.sampling import whole_seed
from ..priors import checked_state
from ..protocol.expected import Expected
from .cloud import BY_PARTICLE, MOST_KEPT, Cloud, Parts, gaps_of
from .draws import KEYS, following
from .equations import covariance, disturbed, real, root_of
from .smoothing import way_back
from .state import ON_NUMPY, Particles, report_collapse, require_sound, without_fields
from .sums import effective_size, log_total, moments

if TYPE_CHECKING:
    from ..._arrays.basics import Spread
    from ..filter import Motion
    from ..nonlinear.halves import Function, Pair

T = TypeVar("T")
_MOST_PARTICLES = 10**8
# Particles times packets: some hundredths of a second, which Ctrl-C may have to wait for.
_STRETCH, _SHORTEST, _LONGEST = 2**22, 128, 4096
# A small cloud takes longer to set up than to step, so it is kept for the next step of any filter
# with the same functions, as `varying` builds.
_idle: Cache[dict[None, Cloud]] = Cache(16)
_OF_THE_CLOUD = {"x", "P", "variance", "weights", "ess", "log_likelihoods", "rejected"}


def particle_filter(
    *,
    f: Function | None = None,
    Xi: Spread | None = None,
    h: Function | None = None,
    Z: Spread | None = None,
    move: Pair | None = None,
    log_density: Pair | None = None,
    particles: int = 1000,
    seed: int | np.random.Generator | np.random.SeedSequence | None = 0,
    residual: Pair | None = None,
    state_residual: Pair | None = None,
) -> Filter[Particles]:
    """The bootstrap particle filter, for a state that no Gaussian describes. Its packet is z (b,).

    f, Xi, h, Z and the residuals are those of `kalman_extended`. For other noises, `move(x,
    random)` replaces f and Xi, and draws the next x (n,) with numpy's `random.normal`, `uniform`,
    `standard_t` or `exponential`; and `log_density(x, z)` replaces h and Z. Write each function
    for one particle.

    A prior `(x, P)` is drawn into so many `particles` from `seed`; a `Particles` brings its own.
    They are resampled when their effective size falls below half. It warns if they collapse.

    >>> square = particle_filter(f=lambda x: x, h=lambda x: x * x, Xi=0.01, Z=0.25, particles=9000)
    >>> state = square((0, 4), 4)  # so x is near 2, or near -2
    >>> print(round(state.weights @ abs(state.particles[:, 0])), round(state.P))
    2 4

    See also: `Particles`, its state; `kalman_ensemble`, for a state with many components.
    """
    functions = {"f": f, "h": h, "move": move, "log_density": log_density}
    functions |= {"residual": residual, "state_residual": state_residual}
    given: dict[str, Any] = {
        k: checked_function(v, k) for k, v in functions.items() if v is not None
    }
    for name, value in ("Xi", Xi), ("Z", Z):
        if value is not None:
            given[name] = value if callable(value) else covariance(value, name)
    for pair, other in (("f", "Xi"), "move"), (("h", "Z"), "log_density"):
        if [name in given for name in pair] != [other not in given] * 2:
            raise KalmanError(f"particle_filter needs either {' and '.join(pair)}, or {other}")
    if residual is not None and h is None:
        raise KalmanError("residual goes with h and Z: log_density takes its own differences")
    step = ParticleFilter()
    step.count, step.seed = (
        checked_count(particles, "particles", 2, _MOST_PARTICLES),
        whole_seed(seed),
    )
    step.Xi = given.get("Xi")
    noise = step.Xi if Xi is None or callable(Xi) else root_of(given["Xi"])
    step.parts = Parts(noise=noise, **{k: v for k, v in given.items() if k != "Xi"})
    step._codes = tuple([code_of(part) if callable(part) else part is None for part in step.parts])
    step._recipe = "particle_filter", given | {"particles": step.count, "seed": step.seed}
    return step


class ParticleFilter(Filter[Particles]):
    _untraceable = BY_PARTICLE
    _carries = {"cloud": "a Gaussian state, but particle_filter carries a cloud"}  # noqa: RUF012
    _has_expect = property(lambda self: self.parts.h is not None)
    _keeps = ("x", "P", "ess", "log_likelihoods")
    parts: Parts
    _codes: tuple[object, ...]  # what filters that can share a cloud have in common
    Xi: Function | Array | None
    count: int
    seed: int

    def _start(self, prior: object) -> Particles:
        if tracing.get() is not None:
            raise UntraceableError(BY_PARTICLE)
        prior = without_fields(prior)
        state = prior if isinstance(prior, Particles) else self._drawn(prior)
        if isinstance(self.Xi, np.ndarray) and self.Xi.shape:
            checks.sized(self.Xi, "Xi", state._vector().size, "x")
        return state

    def _drawn(self, prior: object) -> Particles:
        gaussian = checked_state(prior)
        if not gaussian._determined():
            raise KalmanError("particles are drawn from the prior: give (x, P), not diffuse(n)")
        x, P = real(gaussian.x, "x"), np.atleast_2d(real(gaussian.P, "P"))
        require_room(self.count, "particles", x.size)
        columns, key = np.repeat(x[..., None], self.count, -1), np.array(self.seed % KEYS, float)
        given = (columns, np.arange(float(self.count))), [key]
        Across(disturbed, (None, root_of(P)), *given, columns, ON_NUMPY).run()
        return Particles(np.moveaxis(columns, -1, 0), seed=following(self.seed))

    def _predict(self, state: State, packet: object) -> tuple[State, Motion]:
        after, parents = self._on_cloud(Cloud.predicted, before := self._start(state))
        return after, cast("Motion", partial(way_back, self.parts, before, parents))

    def _on_cloud(self, half: Callable[..., T], state: Particles, *z: Array) -> T:
        if len(state._log_weights) > MOST_KEPT:
            return half(Cloud(self.parts, state, moves=not z), *z)
        shapes = [array.shape for array in (state._columns, *z)]
        idle = _idle.get((half, allowed(QUICK_RUN), self._codes, *shapes), dict)
        cloud = idle.pop(None, None)  # so that no other thread has it
        if cloud is None or not cloud.load(self.parts, state):
            cloud = Cloud(self.parts, state, moves=True)
        result, idle[None] = half(cloud, *z), cloud
        return result

    def _update(self, state: State, packet: object) -> Step:
        after = predicted = self._start(state)
        z, density = _reading(packet), 0.0
        if all(map(isnan, z.flat)):
            after = Particles._of(after._columns, after._log_weights, after._all_sums, after.seed)
        else:
            after = self._on_cloud(Cloud.updated, predicted, z)
            density = float(log_total(after._sums))
        news = self._innovation(predicted, z)
        news.density = lambda: np.array(density)
        return Step(after, predicted, news)

    def _innovation(self, predicted: Particles, z: Array) -> Innovation:
        """It takes another pass over the cloud, so it waits until it is wanted."""
        made: list[Innovation] = []

        def found() -> Innovation:
            made[:] = made or [self._expect(predicted, None)._compared(z[()])]
            return made[0]

        parts = (lambda: found().expected(), lambda: found().D(), lambda: found().weigh())
        news = Innovation(z.reshape(-1), *parts)
        news.v, news.is_known = lambda: found().v(), self.parts.h is not None
        if self.parts.residual is not None:
            news.residual = lambda a, b: (found().residual or np.subtract)(a, b)
        return news

    def _expect(self, state: State, packet: object) -> Expected:
        if self.parts.h is None:
            raise KalmanError(
                "this needs the reading that is expected: give particle_filter h and Z"
            )
        return Cloud(self.parts, self._start(state)).expected()

    def _advance(self, state: State, packet: object) -> Step:
        """`_update` leaves this to a whole step, since a gate may yet refuse the reading."""
        taken = super()._advance(state, packet)
        after = self._start(taken.state)
        report_collapse(after.ess, len(after._log_weights))
        return taken

    def _stretch(
        self, state: State, table: Table, names: tuple[str, ...]
    ) -> tuple[State, dict[str, Array]] | None:
        if not (isinstance(table.spec, Leaf) and _OF_THE_CLOUD.issuperset(names)):
            return None
        cloud = Cloud(self.parts, self._start(state._given()), moves=True)
        length = min(table.length, max(_STRETCH // cloud.count, _SHORTEST), _LONGEST)
        given = np.broadcast_to(table.arrays[0][0, :length], (length, *table.spec.shape))
        readings = np.array(real(given, "z"), order="C")
        _reading(readings[0])
        if np.isinf(readings).any():
            return None
        with thread_pool() as pool:
            if (sums := cloud.through(readings, not state._is_prediction, pool)) is None:
                return None
        require_sound(sums)
        (x, P), ess = moments(sums), effective_size(sums)
        report_collapse(ess.min(), cloud.count)
        densities = np.where(gaps_of(readings), 0, log_total(sums))
        found = {"x": x, "P": P, "variance": P.diagonal(0, 1, 2), "ess": ess}
        return cloud.state(), found | {"log_likelihoods": densities}

    def _ungated(self) -> Filter:
        raise KalmanError(
            "fit cannot tune particle_filter: its likelihood is noisy, and jumps as a parameter "
            "moves, so it has no slope or curvature to search by. Compare log_likelihood on a grid"
        )


def _reading(packet: object) -> Array:
    """z in the shape that it came in, with NaN at its gaps."""
    if isinstance(packet, float) and abs(packet) < INF:
        return np.array(packet)
    if packet is None or checks.has_no_rows(packet):
        return np.array(NAN)
    z = np.array(real(packet, "z"))
    checks.reading(z, 1, None)
    return z

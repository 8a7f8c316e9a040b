"""What the two filters and their states have in common."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ..._arrays import Array, DType, checks, xp
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_number
from ...core.implicit import Implicit
from ...core.noise import Innovation
from ...core.state import State
from ..filter import Filter, S, Step
from ..protocol.expected import Expected, OfFilter
from .covariance import Covariance, Given
from .functions import Function
from .readings import sensor_noise
from .sampling import Sampler

MOST_VECTORS, MOST_ENTRIES = 10**6, 10**9


class LargeState(Implicit):
    """A state whose P is an operator."""

    _holds_arrays = False

    @property
    def P(self) -> Covariance:  # type: ignore[override]
        raise NotImplementedError

    @property
    def variance(self) -> Array:
        """The diagonal of P, (n,)."""
        return self.P.diagonal()

    def _dense(self) -> tuple[Array, Array]:
        return self.x, self.P.toarray()


class LargeFilter(Filter[S]):
    _untraceable = "a filter for large states works on whole arrays, through numpy"
    _keeps = ("x", "variance")
    _carries = property(
        lambda self: {"operator": f"P as a matrix, which {self._recipe[0]} never forms"}
    )
    _draw_tolerance = 1e-3  # of a draw from Xi
    kind: int

    def __init__(self, f: Function, h: Function, Xi: object, Z: object) -> None:
        self.f, self.h, self.Xi, noise = f, h, Given(Xi, "Xi"), Given(Z, "Z")
        self.Z, self.kind = sensor_noise(noise), f.kind | h.kind | self.Xi.kind | noise.kind
        self._samplers: dict[int, Sampler] = {}

    def _compare(self, state: State, packet: object) -> tuple[Innovation, Callable[[], Step]]:
        """The packet's innovation, and a function that does the rest of the update."""
        raise NotImplementedError

    def _update(self, state: State, packet: object) -> Step:
        return self._compare(state, packet)[1]()

    def _expect(self, state: State, packet: object) -> Expected:
        news = self._compare(state, None)[0]
        return OfFilter(
            news.expected(), news.D, news.residual, None, lambda z: self._compare(state, z)[0]
        )

    def _noise(self, n: int) -> Sampler:
        """What draws from Xi."""
        if n not in self._samplers:
            self._samplers[n] = Sampler(self.Xi.at(n), "Xi", self._draw_tolerance)
        return self._samplers[n]

    def _types(self, like: Array, packet: object) -> tuple[DType, DType]:
        """The type that a step works in, which has double precision, and that of its result."""
        return _types(like.dtype, self.kind | xp.kind(packet))


@cache
def _types(state: DType, model: int) -> tuple[DType, DType]:
    result = xp.working_type((np.zeros(1, state),), model)
    return np.promote_types(result, float), result


def fields_of(prior: object) -> tuple[Any, Any]:
    if not isinstance(prior, State):
        x, P = checks.pair(prior)
        return x, P
    if not prior._determined():
        raise KalmanError("a large filter needs a finite P: give it (x, P), not diffuse(n)")
    return prior.x, prior.P


def mean_and_covariance(x: object, P: object) -> tuple[Array, Covariance]:
    """A checked copy of a prior's x, in its own shape and type, and of its P."""
    given, n = Given(P, "P"), len(checks.finite(checks.flat(x, "x"), "x"))
    dtype = xp.working_type((x, P), given.kind)
    return xp.numbers(x, "x").astype(dtype)[()], given.at(n)


def require_room(count: int, name: str, n: int) -> None:
    if count * n > MOST_ENTRIES:
        raise KalmanError(
            f"{name}={count} for {n} components would hold {count * n:,} numbers, but the limit "
            f"is {MOST_ENTRIES:,}. Lower {name}"
        )


def between(value: float, name: str, least: float, limit: float) -> float:
    if not least <= checked_number(value, name) < limit:
        raise KalmanError(f"{name} must be a number in [{least:g}, {limit:g}), but is {value!r}")
    return float(value)

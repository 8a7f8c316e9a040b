"""The ensemble filter, for a large state whose model has no derivatives."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ..._arrays import INF, Array, adjoint, checks, xp
from ..._arrays.errors import KalmanError
from ...core.soundness import require_finite
from ..base import Filter, Step
from ..kalman import Layout
from ..nonlinear.functions import Bound, UserFunction
from . import covariance, operators
from .localization import Taper
from .readings import LazyInnovation, Reading, sensor_noise
from .sampling import Sampler
from .states import LargeFilter, LargeState, between, mean_and_covariance, whole
from .subspace import Subspace


def kalman_ensemble(
    *,
    f: Callable[[Any], Any],
    h: Callable[[Any], Any],
    Xi: Any,
    Z: Any,
    members: int = 40,
    inflation: float = 1.0,
    localization: Any = None,
    residual: Callable[[Any, Any], Any] | None = None,
    state_residual: Callable[[Any, Any], Any] | None = None,
    seed: int = 0,
) -> Filter:
    """The ensemble transform filter for the model of `kalman_extended`. Its packet is z (b,).

    It runs f and h on each member and needs no derivative. A prior `(x, P)` is drawn into
    `members` states from `seed`; an `Ensemble` brings its own members and seed. Xi and P are each
    a number, a diagonal, a matrix or an operator. Z must be positive definite.

    `inflation` multiplies the members' distances from their mean after each update.
    `localization` (n, b), dense or sparse, is the weight from 0 to 1 that each component gives
    each sensor. Both make up for having far fewer members than components.

    >>> step = kalman_ensemble(f=lambda x: x, h=lambda x: x[0], Xi=0, Z=1, members=10)
    >>> x, P = step(([0, 5], 1), 2)
    >>> x.round(9), P.diagonal().round(9)
    (array([1., 5.]), array([0.5, 1. ]))

    See also: `Ensemble`, its state; `kalman_variational`, for a model with an adjoint.
    """
    return EnsembleFilter(
        UserFunction(("f", "Phi", "state_residual"), f, None, state_residual),
        UserFunction(("h", "A", "residual"), h, None, residual),
        Xi,
        Z,
        whole(members, "members", 2),
        between(inflation, "inflation", 1, INF),
        None if localization is None else Taper(localization),
        whole(seed, "seed", 0),
    )


class Ensemble(LargeState):
    """The ensemble filter's state: N `members` (N, n), and the `seed` of the next step's noise.

    `x` is their mean and `P` their sample covariance, an operator with `@`, `diagonal()` and
    `toarray()`. The state unpacks as `x, P`.

    >>> state = Ensemble([[0, 1], [2, 5]])
    >>> state.x, state.variance.round(9)
    (array([1., 3.]), array([2., 8.]))
    """

    def __init__(self, members: Any, seed: int = 0) -> None:
        self.members = checks.finite(xp.numbers(members, "members"), "members")
        self.seed, shape = whole(seed, "seed", 0), self.members.shape
        if not shape or shape[0] < 2 or shape[2:] not in ((), (1,)) or 0 in shape:
            raise KalmanError(f"members has shape {shape}, but must be (N, n) with N at least 2")

    @property
    def x(self) -> Array:
        """The mean of the members, (n,)."""
        return _mean(self.members)

    @property
    def P(self) -> Any:
        """The sample covariance, as an operator."""
        factor = _centred(self.members.reshape(len(self.members), -1))[1]
        return covariance.diagonal(np.zeros(len(factor), factor.real.dtype), factor)

    @property
    def _recipe(self) -> tuple[str, dict[str, Any]]:
        return "Ensemble", {"members": self.members, "seed": self.seed}


def _mean(rows: Array) -> Array:
    """Summed as differences, so that a large mean costs no digits and equal rows have no spread."""
    return rows[0] + (rows - rows[0]).mean(0)


def _centred(rows: Array) -> tuple[Array, Array]:
    """The mean (n,) of rows (N, n), and a factor (n, N) of their sample covariance."""
    mean = _mean(rows)
    return mean, (rows - mean).T / (len(rows) - 1) ** 0.5


def _images(function: Bound, members: Array) -> Array:
    """The function of each member. Angles are unwrapped, so that a plain mean is right."""
    images = np.array([function(member) for member in members], members.dtype)
    if function.user.residual is None:
        return images
    return images[0] + np.array([function.residual(image, images[0]) for image in images])


def _next_seed(random: np.random.Generator) -> int:
    return int.from_bytes(random.bytes(16), "little")


def _state(members: Array, seed: int, layout: Layout, dtype: Any) -> Ensemble:
    members = members.astype(dtype, copy=False)
    require_finite(members, members.var(0))
    return Ensemble(members.reshape(-1, *layout.shape), seed)


class EnsembleFilter(LargeFilter):
    def __init__(
        self,
        f: UserFunction,
        h: UserFunction,
        Xi: Any,
        Z: Any,
        members: int,
        inflation: float,
        taper: Taper | None,
        seed: int,
    ) -> None:
        self.f, self.h, self.taper = f, h, taper
        self.members, self.inflation, self.seed = members, inflation, seed
        self.Xi, self.Z = covariance.checked(Xi, "Xi"), sensor_noise(Z)
        self.kind = operators.kind(Xi, Z)
        self._noise = cache(lambda n: Sampler(covariance.sized(self.Xi, "Xi", n, "x"), "Xi"))
        model = {"f": f.function, "h": h.function, "Xi": covariance.stored(self.Xi), "Z": self.Z}
        model |= {"members": members, "inflation": inflation, "seed": seed}
        model |= {"localization": taper and taper.matrix}
        model |= {"residual": h.residual, "state_residual": f.residual}
        self._recipe = ("kalman_ensemble", model)

    def _start(self, prior: Any) -> Ensemble:
        if isinstance(prior, Ensemble):
            return Ensemble(prior.members, prior.seed)
        x, P = mean_and_covariance(prior)
        x, random = x.astype(xp.working_type((x,), self.kind)), np.random.default_rng(self.seed)
        errors = Sampler(P, "P")(random, self.members, x).T.reshape(-1, *x.shape)
        return Ensemble((x + errors).astype(x.dtype), _next_seed(random))

    def _predict(self, state: Any, packet: Any) -> Any:
        state = self._start(state)
        layout, dtype = self._layout(state, packet)
        members = state.members.reshape(-1, layout.n).astype(layout.dtype, copy=False)
        random = np.random.default_rng(state.seed)
        members = _images(Bound(self.f, layout, layout.n, "x"), members)
        members = members + self._noise(layout.n)(random, len(members), members).T
        return _state(members, _next_seed(random), layout, dtype), lambda: None

    def _update(self, state: Any, packet: Any) -> Step:
        predicted = self._start(state)
        layout, dtype = self._layout(predicted, packet)
        members = predicted.members.reshape(-1, layout.n).astype(layout.dtype)
        h = Bound(self.h, layout, len(self.Z) if self.Z.ndim else None, "Z" if self.Z.ndim else "z")
        expected, Y = _centred(_images(h, members))
        reading = Reading(packet, self.Z, len(expected), "h", layout.dtype)
        v = reading.innovation(expected, h.residual)

        @cache
        def subspace() -> Subspace:
            return Subspace(reading.whiten(Y))

        def nis() -> Array:
            if self.taper is not None:
                raise KalmanError(
                    "a localised ensemble has no joint covariance of its readings, so it offers "
                    'no nis, likelihood or gate: scan it with keep="innovations" instead'
                )
            return xp.squared(subspace().whitened(reading.whiten(v[:, None]))).sum()

        news = LazyInnovation(
            reading, expected, v, lambda: Y @ adjoint(Y), nis, lambda: subspace().log_det()
        )
        news.residual = h.difference()
        if not reading.seen.size:
            return Step(predicted, predicted, news)
        x, factor = _centred(members)
        if self.taper is None:
            correction = factor @ subspace().weights(reading.whiten(v[:, None]))[:, 0]
            updates: Any = [(slice(None), correction, subspace().shrunk(factor))]
        else:
            updates = self.taper.updates(factor, Y, v, reading)
        reach = self.inflation * (len(members) - 1) ** 0.5
        for rows, correction, shrunk in updates:
            members[:, rows] = x[rows] + correction + reach * shrunk.T
        return Step(_state(members, predicted.seed, layout, dtype), predicted, news)

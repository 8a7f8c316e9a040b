"""The variational filter, for a large state whose model has an adjoint."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array, checks, roundoff, xp
from ..._arrays.errors import KalmanError
from ...core.soundness import require_finite
from ..base import Filter, Step
from ..kalman import Layout
from . import covariance, operators
from .compress import compressed
from .covariance import Covariance
from .minimise import Effort, Minimum, inverse_hessian, matrix_of
from .operators import Operator, doubled
from .readings import LazyInnovation, Reading, sensor_noise
from .states import LargeFilter, LargeState, between, mean_and_covariance, whole
from .tangent import Map, moved, whitened


def kalman_variational(
    *,
    Phi: Any,
    Xi: Any,
    A: Any,
    Z: Any,
    f: Callable[[Any], Any] | None = None,
    h: Callable[[Any], Any] | None = None,
    residual: Callable[[Any, Any], Any] | None = None,
    rank: int = 32,
    iterations: int = 1,
    tolerance: float = 1e-8,
    cg_steps: int = 1000,
) -> Filter:
    """The filter of `kalman_linear` or `kalman_extended`, in memory n * rank. Its packet is z (b,).

    Conjugate gradients find the most probable x, and P is held as a diagonal plus `rank`
    directions, which is exact if `rank >= n`. A search that has not cut its residual by
    `tolerance` within `cg_steps` raises a `KalmanError`.

    Phi (n, n) and A (b, n) are matrices, sparse matrices, scipy `LinearOperator`s or pairs of
    functions `(product, adjoint product)`. For a nonlinear `f(x)` or `h(x)`, they are functions
    of x that return its Jacobian in one of those ways. `iterations` above 1 allows that many
    Gauss-Newton rounds, and it is an error if they do not settle. Xi and the prior's P are each a
    number, a diagonal, a matrix or an operator. Z must be positive definite.

    >>> import numpy as np
    >>> shift = (lambda x: np.roll(x, 1), lambda x: np.roll(x, -1))
    >>> step = kalman_variational(Phi=shift, Xi=0, A=np.eye(1, 10_000), Z=1, rank=4)
    >>> x, P = step((np.zeros(10_000), 1), 2)
    >>> x[:2], P.diagonal()[:2]
    (array([1., 0.]), array([0.5, 1. ]))

    See also: `Variational`, its state; `kalman_ensemble`, which needs no adjoint.
    """
    motion, sensor = (
        Map(("f", "Phi", ""), f, Phi, None),
        Map(("h", "A", "residual"), h, A, residual),
    )
    effort = Effort(between(tolerance, "tolerance", 1e-16, 1), whole(cg_steps, "cg_steps", 1))
    rank, iterations = whole(rank, "rank", 1), whole(iterations, "iterations", 1)
    return VariationalFilter(motion, sensor, Xi, Z, rank, iterations, effort)


class Variational(LargeState):
    """The variational filter's state: the mean `x` (n,), and `P = rest + factor factorᴴ`.

    `factor` is (n, r). After a step `rest` is a diagonal (n,); in a prior it is any covariance.
    The state unpacks as `x, P`, where P is an operator with `@`, `diagonal()` and `toarray()`.

    >>> state = Variational([0, 0], rest=1, factor=[[1], [2]])
    >>> state.variance, state.P @ [1, 0]
    (array([2., 5.]), array([2., 2.]))
    """

    def __init__(self, x: Any, rest: Any, factor: Any = None) -> None:
        x, P = mean_and_covariance((x, rest))
        if factor is not None and np.size(factor):
            x = x.astype(xp.working_type((x, factor), 0))
            factor = checks.finite(checks.matrix(factor, "factor", upright=True), "factor")
            checks.shaped(factor, "factor", (x.size, factor.shape[1]), f"x has {x.size}")
            P = Covariance(P.rest, P.variances, np.hstack([P.factor, factor]))
        self._hold(x, P)

    def _hold(self, x: Array, P: Covariance) -> Variational:
        variances = P.variances.astype(x.real.dtype)
        rest = variances if P.has_diagonal_rest else P.rest
        # One memory order, since the last bits of a product depend on it.
        self.x, self._P = x, Covariance(rest, variances, np.ascontiguousarray(P.factor, x.dtype))
        return self

    @property
    def P(self) -> Any:
        """The covariance, as an operator."""
        return self._P

    @property
    def rest(self) -> Any:
        """The part of P that is not in the factor."""
        return self._P.rest

    @property
    def factor(self) -> Array:
        """The directions along which errors are correlated, (n, r)."""
        return self._P.factor

    @property
    def _recipe(self) -> tuple[str, dict[str, Any]]:
        return "Variational", {"x": self.x, "rest": self.rest, "factor": self.factor}


def _state(x: Array, P: Covariance, layout: Layout, dtype: Any) -> Variational:
    state = object.__new__(Variational)._hold(xp.reshape(x.astype(dtype), layout.shape), P)
    require_finite(state.x, state.variance)
    return state


class VariationalFilter(LargeFilter):
    def __init__(
        self, f: Map, h: Map, Xi: Any, Z: Any, rank: int, iterations: int, effort: Effort
    ) -> None:
        self.f, self.h, self.rank, self.iterations, self.effort = f, h, rank, iterations, effort
        self.Xi, self.Z = covariance.checked(Xi, "Xi"), sensor_noise(Z)
        self.kind = operators.kind(f.slope, h.slope, Xi, Z)
        model = {"Phi": f.slope, "Xi": covariance.stored(self.Xi), "A": h.slope, "Z": self.Z}
        model |= {"f": f.function, "h": h.function, "residual": h.residual}
        tuning = {"rank": rank, "iterations": iterations}
        tuning |= {"tolerance": effort.tolerance, "cg_steps": effort.steps}  # type: ignore[dict-item]
        self._recipe = ("kalman_variational", model | tuning)

    def _start(self, prior: Any) -> Variational:
        return object.__new__(Variational)._hold(*mean_and_covariance(prior))

    def _predict(self, state: Any, packet: Any) -> Any:
        state = self._start(state)
        layout, dtype = self._layout(state, packet)
        x, Phi, _ = self.f.tangent(np.ravel(state.x).astype(layout.dtype), layout, layout.n)
        P, limited = self._forecast(state.P, Phi, layout.n)
        predicted = _state(x, limited, layout, dtype)
        predicted._forecast = x, P, limited
        return predicted, lambda: None

    def _update(self, predicted: Any, packet: Any) -> Step:
        if not isinstance(predicted, Variational):
            predicted = self._start(predicted)
        layout, dtype = self._layout(predicted, packet)
        P = Covariance(
            predicted.P.rest, doubled(predicted.P.variances), doubled(predicted.P.factor)
        )
        x, P, limited = vars(predicted).pop("_forecast", None) or (
            np.ravel(predicted.x).astype(layout.dtype),
            P,
            compressed(P, self.rank),
        )
        expected, A, h = self.h.tangent(x, layout, len(self.Z) if self.Z.ndim else None)
        source = "A" if self.h.function is None else "h"
        reading = Reading(packet, self.Z, len(expected), source, layout.dtype)
        v = reading.innovation(expected, h.residual)

        def signal() -> Array:
            return matrix_of(lambda W: A.times(P @ A.back(W)), len(v))

        if not reading.seen.size:
            return Step(
                predicted, predicted, LazyInnovation(reading, expected, v, signal, float, float)
            )
        slope = whitened(A, reading)
        first = Minimum(P, slope, reading.whiten(v[:, None]), self.effort)
        estimate = x + first.correction
        if self.iterations > 1:
            estimate, slope = self._settled(x, estimate, P, reading, layout)
        after = _state(estimate, inverse_hessian(limited, slope, self.effort), layout, dtype)
        news = LazyInnovation(reading, expected, v, signal, lambda: first.nis, first.log_det)
        return Step(after, predicted, news)

    def _forecast(self, P: Covariance, Phi: Operator, n: int) -> tuple[Covariance, Covariance]:
        """The predicted covariance in full, for the estimate, and as it is carried on."""
        Xi = covariance.sized(self.Xi, "Xi", n, "x")
        P = Covariance(P.rest, doubled(P.variances), doubled(P.factor))
        carried = compressed(P, self.rank) if P.variances.any() else P
        forecast = moved(carried, Phi, Xi)
        limited = compressed(forecast, self.rank)
        if self.rank >= n:
            return limited, limited
        return (forecast if carried.factor is P.factor else moved(P, Phi, Xi)), limited

    def _settled(
        self, x: Array, estimate: Array, P: Covariance, reading: Reading, layout: Layout
    ) -> tuple[Array, Operator]:
        """Gauss-Newton rounds. Each starts from the prediction x, so the reading counts once."""
        unit, enough = covariance.inverse_deviations(P.diagonal()), self.effort.tolerance**0.5
        for _ in range(self.iterations - 1):
            expected, A, h = self.h.tangent(estimate, layout, len(reading.z))
            v = reading.innovation(expected, h.residual)[:, None] + A.times((estimate - x)[:, None])
            slope = whitened(A, reading)
            better = x + Minimum(P, slope, reading.whiten(v), self.effort).correction
            change = better - estimate
            change = np.where(abs(change) > abs(better) * roundoff(x), change, 0)[:, None]
            distance, estimate = (
                max(abs(unit * change).max(), abs(slope.times(change)).max()),
                better,
            )
            if distance <= enough:
                return estimate, slope
        raise KalmanError(
            f"the Gauss-Newton search did not converge: the last of iterations={self.iterations} "
            f"moved the estimate by {distance:.1e} standard deviations, above {enough:.1e}. "
            "Raise iterations or tolerance"
        )

"""The variational filter's model as linear maps at an estimate."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._arrays import Array, xp
from ..._arrays.errors import KalmanError
from ..kalman import Layout
from ..nonlinear.functions import Bound, UserFunction
from . import operators
from .covariance import Covariance, Implicit
from .operators import Operator
from .readings import Reading


class Map:
    """f with Phi, or h with A: a linear map, or a function and its Jacobian."""

    def __init__(
        self, names: tuple[str, str, str], function: Any, slope: Any, residual: Any
    ) -> None:
        self.names, self.function, self.residual = names, function, residual
        self.varies = function is not None and callable(slope) and not operators.is_operator(slope)
        if slope is None:
            raise KalmanError(f"{names[1]} is None; without a Jacobian, use kalman_ensemble")
        self.slope = slope if self.varies else operators.held(slope, names[1])
        # A linear map has no function to call, but its residual is checked in the same way.
        self._user = UserFunction(
            names, np.asarray if function is None else function, None, residual
        )

    def tangent(self, x: Array, layout: Layout, size: int | None) -> tuple[Array, Operator, Bound]:
        """The value and the slope at x, and what takes residuals of such values."""
        name, slope = self.names[1], self.slope
        bound = Bound(self._user, layout, size, "x" if name == "Phi" else "Z")
        if self.function is None:
            linear = operators.operator(slope, name, size if name == "Phi" else None, x)
            bound.size, bound.shape = linear.rows, (linear.rows,)
            return linear.times(x[:, None])[:, 0], linear, bound
        value = bound(x)
        if self.varies:
            name = "the result of " + name
            slope = operators.held(slope(xp.reshape(x.copy(), layout.shape)), name)
        return value, operators.operator(slope, name, len(value), x), bound


def moved(P: Covariance, Phi: Operator, Xi: Covariance) -> Covariance:
    """`Phi P Phiᴴ + Xi`. Its `variances` are right only if P's rest is diagonal."""
    factor = np.hstack([Phi.times(P.factor), Xi.factor])
    if not P.variances.any():
        return Covariance(Xi.rest, Xi.variances, factor)
    rest = Implicit(lambda V: Phi.times(P.rest_times(Phi.back(V))) + Xi.rest_times(V), Phi.rows)
    return Covariance(rest, Phi.spread(P.variances) + Xi.variances, factor)


def whitened(A: Operator, reading: Reading) -> Operator:
    return Operator(
        lambda V: reading.whiten(A.times(V)),
        lambda W: A.back(reading.whiten_back(W)),
        len(reading.seen),
    )

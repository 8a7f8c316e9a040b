"""The filter that a fixed model settles into."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._arrays import Array, adjoint, checks, xp
from ..._arrays.desktop.extras import needed
from ..._arrays.errors import KalmanError
from ..._filters.kalman import Layout
from ..._filters.linear.fixed import Linear
from ..._stored.format import stored
from ...core.covariance import Estimate

_NONE = (
    "this model has no steady state with a gain that corrects every error: each state that does "
    "not decay must show in the readings (A) and be disturbed by noise (Xi)"
)


def steady_state(*, Phi: Any, Xi: Any, A: Any, Z: Any, Gamma: Any = None) -> SteadyState:
    """The limit of `kalman_linear` with these arguments, as an accumulator whose state is x (n,).

    It has the constant gain `K` (n, b), `P` and `predicted_P` (n, n), and the innovation's
    covariance `D` (b, b). Its packet is that of `kalman_linear`. A gap corrects nothing, and `P`
    holds only away from gaps and from the start. It needs scipy.

    >>> steady = steady_state(Phi=1, Xi=1, A=1, Z=2)
    >>> steady.K.round(9), steady.P.round(9), steady([0], 4).round(9)
    (array([[0.5]]), array([[1.]]), array([2.]))
    """
    return SteadyState(Linear(Phi, Xi, A, Z, Gamma, 0, "joseph"))


class SteadyState:
    _holds_arrays = True

    def __init__(self, step: Linear) -> None:
        self.Phi, self.A, self.Gamma = step.Phi, step.A, step.Gamma
        self._recipe = ("steady_state", {k: v for k, v in step._recipe[1].items() if k != "form"})
        predicted = Estimate(np.zeros(len(step.Phi)), _riccati(step))
        layout = Layout(predicted, step.kind)
        predicted = layout.inward(predicted)

        def packet(z: Array) -> Any:
            return z if step.Gamma is None else (np.zeros(step.Gamma.shape[1]), z)

        # From x = 0, each unit reading moves x by its column of the gain.
        with np.errstate(all="ignore"):
            updates = [step._update(predicted, packet(z)) for z in np.eye(len(step.A))]
        filtered, innovation = updates[0].state, updates[0].innovation
        self.K = np.stack([taken.state.x for taken in updates], 1)
        self.P, self.predicted_P, self.D = filtered.P, predicted.P, innovation.D()

        again = step._predict(filtered, packet(np.zeros(len(step.A))))[0].P
        sigma = np.sqrt(xp.diagonal(again))
        slack = 1e-6 * np.outer(sigma, sigma) + 1e-14 * np.outer(*[_units(step)[0]] * 2)
        decay = abs(np.linalg.eigvals(self.Phi - self.K @ self.A @ self.Phi)).max()
        if not ((abs(again - predicted.P) <= slack).all() and decay < 1 - 1e-12):
            raise KalmanError(_NONE)

    def __call__(self, x: Any, packet: Any) -> Array:
        u, z = (None, packet) if self.Gamma is None else checks.fields(packet, "(u, z)")
        (b, n), given = self.A.shape, checks.finite(xp.numbers(x, "x"), "x")
        x = self.Phi @ checks.shaped(checks.flat(given, "x"), "x", (n,), f"Phi is {(n, n)}")
        if self.Gamma is not None:
            u = checks.finite(checks.flat(u, "u"), "u")
            because = f"Gamma is {self.Gamma.shape}"
            x = x + self.Gamma @ checks.shaped(u, "u", self.Gamma.shape[1:], because)
        z = checks.shaped(checks.reading(z, b, None), "z", (b,), f"A is {(b, n)}")
        x = checks.finite(x + self.K @ xp.where(xp.isnan(z), 0, z - self.A @ x), "the new x")
        return xp.reshape(xp.cast(x, given.dtype), given.shape)

    def __reduce__(self) -> Any:
        return stored(*self._recipe)

    def __repr__(self) -> str:
        return f"<steady state with K = {self.K.tolist()}>"


def _units(step: Linear) -> tuple[Array, Array]:
    """Sizes for x and z: the noise that n steps gather."""
    spread = Xi = step.Xi.noise.matrix()
    for _ in step.Phi[1:]:
        spread = step.Phi @ spread @ adjoint(step.Phi) + Xi
    variances = spread, step.A @ spread @ adjoint(step.A) + step.Z.noise.matrix()
    x, z = (np.sqrt(abs(xp.diagonal(M)), dtype=float) for M in variances)
    return np.where(x > 0, x, 1), np.where(z > 0, z, 1)


def _riccati(step: Linear) -> Array:
    """The predicted P, solved for in units that make the noises about 1."""
    solve, (x, z) = needed("scipy.linalg", "steady_state").solve_discrete_are, _units(step)
    Phi, A = step.Phi * x / x[:, None], step.A * x / z[:, None]
    Xi, Z = step.Xi.noise.matrix() / np.outer(x, x), step.Z.noise.matrix() / np.outer(z, z)
    try:
        return xp.hermitian(solve(adjoint(Phi), adjoint(A), Xi, Z) * np.outer(x, x))
    except ValueError as error:
        raise KalmanError(_NONE) from error

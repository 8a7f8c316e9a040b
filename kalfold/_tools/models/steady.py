"""The filter that a fixed model settles into."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import Array, adjoint, checks, xp
from ..._arrays.desktop.extras import needed
from ..._arrays.desktop.frames import library
from ..._arrays.desktop.names import by_name
from ..._arrays.desktop.symbolic import Names
from ..._arrays.errors import KalmanError
from ..._filters.built import Built
from ..._filters.linear.fixed import kalman_linear
from ..._stored.format import names_kept
from ...core.covariance import Estimate

if TYPE_CHECKING:
    from ..._arrays.basics import Numbers
    from ..._filters.filter import Filter

_NONE = (
    "this model has no steady state with a gain that corrects every error: each state that does "
    "not decay must show in the readings (A) and be disturbed by noise (Xi)"
)


def steady_state(
    *,
    Phi: Numbers,
    Xi: Numbers,
    A: Numbers,
    Z: Numbers,
    Gamma: Numbers | None = None,
    offset: Numbers = 0,
) -> SteadyState:
    """The limit of `kalman_linear` with these arguments, as an accumulator whose state is x (n,).

    It has the constant gain `K` (n, b), `P` and `predicted_P` (n, n), and the innovation's
    covariance `D` (b, b). Its packet is that of `kalman_linear`. A gap corrects nothing, and `P`
    holds only away from gaps and from the start. It needs scipy.

    >>> steady = steady_state(Phi=1, Xi=1, A=1, Z=2)
    >>> steady.K.round(9), steady.P.round(9), steady([0], 4).round(9)
    (array([[0.5]]), array([[1.]]), array([2.]))
    """
    if callable(Xi) or callable(Z) or isinstance(Z, Built):  # as that of counts does
        raise KalmanError("a noise that depends on x has no steady state: give Xi and Z as numbers")
    return SteadyState(kalman_linear(Phi=Phi, Xi=Xi, A=A, Z=Z, Gamma=Gamma, offset=offset))


class SteadyState(Built):
    sensors: Names = ()
    inputs: Names = ()
    _states: Names = ()

    def __init__(self, step: Filter) -> None:
        given = {name: value for name, value in step._recipe[1].items() if name != "form"}
        model = {name: np.asarray(value) for name, value in given.items() if value is not None}
        self.Phi, self.A, self.Gamma = model["Phi"], model["A"], model.get("Gamma")
        self.offset = model.get("offset")
        Xi, Z = (np.diag(M) if M.ndim == 1 else M for M in (model["Xi"], model["Z"]))
        units = _units(self.Phi, Xi, self.A, Z)
        P = _riccati(self.Phi, Xi, self.A, Z, *units)
        predicted = Estimate(np.zeros(len(P), P.dtype), P)

        # From x = 0, each unit innovation moves x by its column of the gain.
        gap = None if self.Gamma is None else (np.zeros(self.Gamma.shape[1]), None)
        readings = np.eye(len(Z)) + model.get("offset", 0)
        with xp.quietly():
            updates = [step._update(predicted, step._with_reading(gap, z)) for z in readings]
            filtered = updates[0].state
            again = step._predict(filtered, gap)[0].P
        self.K = np.stack([taken.state.x for taken in updates], 1)
        self.P, self.predicted_P, self.D = filtered.P, P, updates[0].innovation.D()

        sigma = np.sqrt(xp.diagonal(again))
        slack = 1e-6 * np.outer(sigma, sigma) + 1e-14 * np.outer(units[0], units[0])
        decay = abs(np.linalg.eigvals(self.Phi - self.K @ self.A @ self.Phi)).max()
        if not ((abs(again - P) <= slack).all() and decay < 1 - 1e-12):
            raise KalmanError(_NONE)
        vars(self).update(*names_kept(step))
        self._recipe = "steady_state", given

    def __call__(self, x: Numbers, packet: object) -> Array:
        u, z = (None, packet) if self.Gamma is None else checks.fields(packet, "(u, z)")
        u, z = by_name(u, self.inputs, "u"), by_name(z, self.sensors, "z")
        x = by_name(x, self._states, "x") if library(x) else x
        (b, n), given = self.A.shape, checks.finite(xp.numbers(x, "x"), "x")
        ahead = self.Phi @ checks.shaped(checks.flat(given, "x"), "x", (n,), f"Phi is {(n, n)}")
        if self.Gamma is not None:
            u = checks.finite(checks.flat(u, "u"), "u")
            because = f"Gamma is {self.Gamma.shape}"
            ahead = ahead + self.Gamma @ checks.shaped(u, "u", self.Gamma.shape[1:], because)
        z = checks.shaped(checks.reading(z, b, None), "z", (b,), f"A is {(b, n)}")
        z = z if self.offset is None else z - self.offset
        new = ahead + self.K @ xp.where(xp.isnan(z), 0, z - self.A @ ahead)
        return xp.reshape(xp.cast(checks.finite(new, "the new x"), given.dtype), given.shape)

    def __repr__(self) -> str:
        return f"<steady state with K = {self.K.tolist()}>"


def _units(Phi: Array, Xi: Array, A: Array, Z: Array) -> tuple[Array, Array]:
    """Sizes for x and z: the noise that n steps gather."""
    spread = Xi
    for _ in Phi[1:]:
        spread = Phi @ spread @ adjoint(Phi) + Xi
    x, z = (
        np.sqrt(abs(xp.diagonal(M)), dtype=float) for M in (spread, A @ spread @ adjoint(A) + Z)
    )
    return np.where(x > 0, x, 1), np.where(z > 0, z, 1)


def _riccati(Phi: Array, Xi: Array, A: Array, Z: Array, x: Array, z: Array) -> Array:
    """The predicted P, solved for in the units x and z, which make the noises about 1."""
    solve = needed("scipy.linalg", "steady_state").solve_discrete_are
    Phi, A = Phi * x / x[:, None], A * x / z[:, None]
    try:
        P = solve(adjoint(Phi), adjoint(A), Xi / np.outer(x, x), Z / np.outer(z, z))
    except ValueError as error:
        raise KalmanError(_NONE) from error
    return xp.hermitian(P * np.outer(x, x))

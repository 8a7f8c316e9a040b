"""The extended, iterated and unscented filters, which differ only in how they linearise."""

from ..._arrays import NAN, Array, checks, xp
from ..._arrays.errors import KalmanError
from ...core import forms
from ...core.forms import State
from ...core.noise import Transition
from ...core.roots import noise_plus
from .. import noises
from ..base import Filter, Kalman, Layout
from .functions import Bound, UserFunction

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from ...core.noise import Innovation

    Function = Callable[[Any], Any]
    Residual = Callable[[Any, Any], Any]


def kalman_extended(
    *,
    f: "Function",
    h: "Function",
    Xi: "Any",
    Z: "Any",
    Phi: "Function | None" = None,
    A: "Function | None" = None,
    iterations: int = 1,
    residual: "Residual | None" = None,
    state_residual: "Residual | None" = None,
    form: str = "joseph",
) -> Filter:
    """The extended filter for `x ← f(x) + noise` and `z = h(x) + noise`. Its packet is z (b,).

    Xi (n, n) and Z (b, b) are the noises' covariances. The Jacobians `Phi(x)` (n, n) and `A(x)`
    (b, n) are optional: they are exact if f and h can be traced, and else come from differences.
    More `iterations` make the update a Gauss-Newton search for the most probable state.
    `residual(z, expected)` replaces subtraction for readings that hold angles, and
    `state_residual` for states that f wraps.

    >>> square = kalman_extended(f=lambda x: x, h=lambda x: x * x, Xi=0, Z=4)
    >>> x, P = square((1, 1), 3)
    >>> print(x, P)
    1.5 0.5

    See also: `wrapped`, `check_jacobian`, `integrated`, `kalman_unscented`.
    """
    iterations = checks.positive_count(iterations, "iterations")
    motion = UserFunction(("f", "Phi", "state_residual"), f, Phi, state_residual)
    sensor = UserFunction(("h", "A", "residual"), h, A, residual)
    step = Nonlinear(motion, sensor, Xi, Z, form, iterations, None)
    step._describe("kalman_extended", {"Phi": Phi, "A": A, "iterations": iterations})
    return step


def kalman_unscented(
    *,
    f: "Function",
    h: "Function",
    Xi: "Any",
    Z: "Any",
    residual: "Residual | None" = None,
    state_residual: "Residual | None" = None,
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float = 0.0,
    form: str = "joseph",
) -> Filter:
    """The unscented filter for the model of `kalman_extended`. Its packet is z (b,).

    It fits a line to f and to h over 2n + 1 sigma points, which lie `alpha * sqrt(n + kappa)`
    standard deviations out; `beta=2` suits a Gaussian. P may be singular.

    >>> square = kalman_unscented(f=lambda x: x * x, h=lambda x: x, Xi=0, Z=1)
    >>> x, P = square((0, 1), None)  # the mean and variance of a squared normal
    >>> print(round(x, 12), round(P, 12))
    1.0 2.0

    See also: `kalman_extended`, `wrapped`, `integrated`.
    """
    alpha = float(checks.real_number(alpha, "alpha"))
    beta = float(checks.real_number(beta, "beta"))
    kappa = float(checks.real_number(kappa, "kappa"))
    if alpha <= 0:
        raise KalmanError("alpha must be positive, but is %r" % alpha)
    motion = UserFunction(("f", "Phi", "state_residual"), f, None, state_residual)
    sensor = UserFunction(("h", "A", "residual"), h, None, residual)
    step = Nonlinear(motion, sensor, Xi, Z, form, 1, (alpha, beta, kappa))
    step._describe("kalman_unscented", {"alpha": alpha, "beta": beta, "kappa": kappa})
    return step


class Nonlinear(Kalman):
    def __init__(
        self,
        f: UserFunction,
        h: UserFunction,
        Xi: "Any",
        Z: "Any",
        form: str,
        iterations: int,
        tuning: "tuple[float, float, float] | None",
    ) -> None:
        self.form, self.kind = noises.known_form(form), xp.kind(Xi, Z)
        self.f, self.h, self.iterations, self.tuning = f, h, iterations, tuning
        self.Xi, self.Z = noises.noise(Xi, "Xi", form), noises.noise(Z, "Z", form)

    def _describe(self, name: str, arguments: "dict[str, Any]") -> None:
        arguments.update(f=self.f.function, h=self.h.function, Xi=self.Xi.cov, Z=self.Z.cov)
        arguments.update(residual=self.h.residual, state_residual=self.f.residual, form=self.form)
        self._recipe = (name, arguments)

    def _carried(self, state: State) -> State:
        problem = "a nonlinear filter needs a point to linearise at: give it (x, P), not diffuse(n)"
        if state._equations == "information":
            from ...core.information import determined

            xp.require(determined(state), KalmanError, problem)
        if state._equations == "diffuse":
            xp.require(xp.all(state.unknown == 0), KalmanError, problem)
        return forms.convert(state, self.form)

    def _linearised(self, function: Bound, x: Array, state: State) -> tuple[Array, Array, Array]:
        if self.tuning is None:
            value, slope = function.tangent(x, lambda: xp.sqrt(state.variance))
            return value, slope, None
        from ...core.linearize import SigmaPoints

        points = SigmaPoints(state, *self.tuning)
        if self.f.residual is not None:
            points.require_unwrapped(Bound(self.f, function.layout, len(x), "x").residual)
        exact = function.user is self.h and self.Z.definite is not True
        return points.regress(function, function.residual, exact)

    def _motion(self, state: State, packet: "Any", layout: Layout) -> Transition:
        f = Bound(self.f, layout, layout.n, "x")
        x, Phi, unexplained = self._linearised(f, state.x, state)
        Xi = noises.fitted(self.Xi, "Xi", layout.n, "x", layout.dtype)
        return Transition(x, Phi, noise_plus(Xi, unexplained), f.residual)

    def _update(self, state: State, packet: "Any", layout: Layout) -> "tuple[State, Innovation]":
        sizes = xp.shape(self.Z.cov)
        if sizes:
            h = Bound(self.h, layout, sizes[0], "Z")
        else:
            sizes = xp.shape(xp.numbers(packet, "z", layout.dtype))
            h = Bound(self.h, layout, sizes[0] if sizes else None, "z")
        result, innovation = self._relinearised(state, state.x, h, packet, layout)
        for _ in range(self.iterations - 1):
            # Each round starts from the same prediction, so the reading counts once.
            result = self._relinearised(state, result.x, h, packet, layout)[0]
        return result, innovation

    def _first_round(self) -> "Nonlinear | None":
        """The same filter without its further iterations, if it has any."""
        if self.iterations == 1:
            return None
        once = Nonlinear(self.f, self.h, self.Xi.cov, self.Z.cov, self.form, 1, None)
        once.kind = self.kind
        return once

    def _relinearised(
        self, state: State, x: Array, h: Bound, packet: "Any", layout: Layout
    ) -> "tuple[State, Innovation]":
        expected, A, unexplained = self._linearised(h, x, state)
        b = len(expected)
        z = checks.reading(packet, b, layout.dtype)
        checks.shaped(z, "z", (b,), "h returns " + checks.entries(b))
        gaps = xp.isnan(z)
        v = xp.where(gaps, NAN, h.residual(xp.where(gaps, expected, z), expected))
        noise = noise_plus(noises.fitted(self.Z, "Z", b, "z", layout.dtype), unexplained)
        result, innovation = forms.update(state, A, v + A @ x, noise, self.form)
        innovation.expected, innovation.v = lambda: expected, lambda: v
        return result, innovation

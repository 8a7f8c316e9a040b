"""The extended, iterated and unscented filters, which differ only in how they linearise."""

from ..._arrays import NAN, Array, checks, xp
from ..._arrays.errors import KalmanError
from ...core.forms import convert
from ...core.noise import Measurement, Transition
from ...core.roots import noise_plus
from ...core.state import State
from .. import noises
from ..base import Filter, Step
from ..kalman import Kalman, Layout
from .functions import Bound, UserFunction

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from ..._arrays.basics import Spread
    from ...core.state import Form

    Function = Callable[[Any], Any]
    Residual = Callable[[Any, Any], Any]


def kalman_extended(
    *,
    f: "Function",
    h: "Function",
    Xi: "Spread",
    Z: "Spread",
    Phi: "Function | None" = None,
    A: "Function | None" = None,
    iterations: int = 1,
    residual: "Residual | None" = None,
    state_residual: "Residual | None" = None,
    form: "Form" = "joseph",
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
    recipe = "kalman_extended", {"Phi": Phi, "A": A, "iterations": iterations}
    return Nonlinear(motion, sensor, Xi, Z, form, iterations, None, recipe)


def kalman_unscented(
    *,
    f: "Function",
    h: "Function",
    Xi: "Spread",
    Z: "Spread",
    residual: "Residual | None" = None,
    state_residual: "Residual | None" = None,
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float = 0.0,
    form: "Form" = "joseph",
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
    recipe = "kalman_unscented", {"alpha": alpha, "beta": beta, "kappa": kappa}
    return Nonlinear(motion, sensor, Xi, Z, form, 1, (alpha, beta, kappa), recipe)


class Nonlinear(Kalman):
    def __init__(
        self,
        f: UserFunction,
        h: UserFunction,
        Xi: object,
        Z: object,
        form: "Form",
        iterations: int,
        tuning: "tuple[float, float, float] | None",
        recipe: "tuple[str, dict[str, Any]]",
    ) -> None:
        self.form, self.kind = noises.known_form(form), xp.kind(Xi, Z)
        self.f, self.h, self.iterations, self.tuning = f, h, iterations, tuning
        self.Xi, self.Z = noises.Source(Xi, "Xi", form), noises.Source(Z, "Z", form)
        recipe[1].update(f=f.function, h=h.function, Xi=self.Xi.given(), Z=self.Z.given())
        recipe[1].update(residual=h.residual, state_residual=f.residual, form=form)
        self._recipe = recipe

    def _carried(self, state: State) -> State:
        problem = "a nonlinear filter needs a point to linearise at: give it (x, P), not diffuse(n)"
        xp.require(state._determined(), KalmanError, problem)
        return convert(state, self.form)

    def _linearised(self, function: Bound, x: Array, state: State) -> tuple[Array, Array, Array]:
        if self.tuning is None:
            value, slope = function.tangent(x, lambda: xp.sqrt(state.variance))
            return value, slope, None
        from ...core.linearize import SigmaPoints

        points = SigmaPoints(state, *self.tuning)
        if self.f.residual is not None:
            points.require_unwrapped(Bound(self.f, function.layout, len(x), "x").residual)
        exact = function.user is self.h and (not self.Z.noise or self.Z.noise.definite is not True)
        return points.regress(function, function.residual, exact)

    def _motion(self, state: State, packet: object, layout: Layout) -> Transition:
        f = Bound(self.f, layout, layout.n, "x")
        x, Phi, unexplained = self._linearised(f, state.x, state)
        Xi = self.Xi.at(lambda: layout.argument(state.x), layout.n, layout.dtype)
        return Transition(x, Phi, noise_plus(Xi, unexplained), f.difference())

    def _correct(self, state: State, packet: object, layout: Layout) -> Step:
        if self.Z.size():
            h = Bound(self.h, layout, self.Z.size(), "Z")
        else:
            sizes = xp.shape(xp.numbers(packet, "z", layout.dtype))
            h = Bound(self.h, layout, sizes[0] if sizes else None, "z")
        taken = first = self._relinearised(state, state.x, h, packet, layout)
        for _ in range(self.iterations - 1):
            # Each round starts from the same prediction, so the reading counts once.
            taken = self._relinearised(state, layout.inward(taken.state).x, h, packet, layout)
        taken.innovation = first.innovation
        return taken

    def _relinearised(
        self, state: State, x: Array, h: Bound, packet: object, layout: Layout
    ) -> Step:
        expected, A, unexplained = self._linearised(h, x, state)
        b = len(expected)
        z = checks.reading(packet, b, layout.dtype)
        checks.shaped(z, "z", (b,), "h returns " + checks.entries(b))
        gaps = xp.isnan(z)
        v = xp.where(gaps, NAN, h.residual(xp.where(gaps, expected, z), expected))
        Z = noise_plus(self.Z.at(lambda: layout.argument(state.x), b, layout.dtype), unexplained)
        taken = self._take(state, Measurement(A, v + A @ x, Z, expected - A @ x), layout)
        news = taken.innovation
        news.expected, news.v, news.residual = lambda: expected, lambda: v, h.difference()
        return taken

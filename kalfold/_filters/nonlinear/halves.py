"""A nonlinear predict and update: stand a straight line in for f or h, then use the linear one."""

from ..._arrays import DESKTOP, INF, NAN, Array, checks, column, const, load, require, roundoff, xp
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_function
from ...core.forms import convert
from ...core.noise import Innovation, Measurement, Noise, Transition, observed
from ...core.state import State
from .. import noises
from ..filter import Step
from ..kalman import Kalman, Layout
from .functions import Checked
from .lines import Sensor, Vector, difference, given_slope, subtract, tangent, undefined

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from ..._arrays import Shape
    from ..._arrays.basics import Numbers, Spread
    from ...core.state import Form
    from .charts import Chart
    from .charts import Pair as Pair

    # x comes as the prior gave it, so it may be a number.
    Function = Callable[[Any], Numbers]
    Line = tuple[Array, Array, Array | None]  # a value, a slope, and a root of what they leave out
if TYPE_CHECKING or DESKTOP:
    from ..desktop import ordinary

_OPTIONAL = "Phi", "A", "residual", "state_residual", "state_add"
_UNDEFINED = "the result of %s must be finite, but holds NaN or infinity"
# Later iterations are made only while they move x, and so are left out of compiled code.
_MOST_UNROLLED = 20


class Nonlinear(Kalman):
    """With a `tuning` the line is a regression over sigma points, and else the tangent."""

    _is_ordinary = False  # whether it has just f and h, and takes their tangents once

    def __init__(
        self,
        f: "Function",
        h: "Function",
        Xi: "Spread",
        Z: "Spread",
        residual: "Pair | None",
        state_residual: "Pair | None",
        state_add: "Pair | None",
        form: "Form",
        Phi: "Function | None" = None,
        A: "Function | None" = None,
        iterations: int = 1,
        tuning: "tuple[float, ...] | None" = None,
    ) -> None:
        given: dict[str, object] = {"f": checked_function(f, "f"), "h": checked_function(h, "h")}
        optional = Phi, A, residual, state_residual, state_add
        for name, value in zip(_OPTIONAL, optional):
            if value is not None:
                given[name] = checked_function(value, name)
        self.f, self.h, self.Phi, self.A = f, h, Phi, A
        self.residual, self.state_residual, self.state_add = residual, state_residual, state_add
        self.form, self.kind = noises.known_form(form), xp.kind(Xi, Z)
        self.iterations, self.tuning = iterations, tuning
        self.Xi, self.Z = noises.NoiseModel(Xi, "Xi", form), noises.NoiseModel(Z, "Z", form)
        if state_add is not None and state_residual is None:
            raise KalmanError("state_add needs state_residual too, which undoes it")
        if state_add is not None and form == "information":
            raise KalmanError('form="information" cannot go with state_add: use form="sqrt"')
        if not DESKTOP and (Phi is None or A is None):
            load("core.nonlinear." + ("linearize" if tuning else "differences"))
        self._is_ordinary = len(given) == 2 and iterations == 1 and not tuning
        given["Xi"], given["Z"], given["form"] = self.Xi.given(), self.Z.given(), form
        if tuning:
            given["alpha"], given["beta"], given["kappa"] = tuning
        else:
            given["iterations"] = iterations
        self._recipe = "kalman_unscented" if tuning else "kalman_extended", given

    if TYPE_CHECKING or DESKTOP:

        def _reading_shape(self, packet: object) -> "Shape | None":
            from .angles import Wrapped

            # A residual of the user's may be shorter than z, and Z is then for that.
            b = (self.residual is None or isinstance(self.residual, Wrapped)) and self.Z.size()
            return None if not b else (b,) if b > 1 else ()

    def _carried(self, state: State) -> State:
        problem = "a nonlinear filter needs a point to linearise at: give it (x, P), not diffuse(n)"
        xp.require(state._determined(), KalmanError, problem)
        return convert(state, self.form)

    def _chart(self, state: State) -> "Chart | None":
        return None if self.state_residual is None else self._chart_for(state, Layout(state, 0))

    def _chart_for(self, state: State, layout: Layout) -> "Chart":
        from .charts import Chart

        assert self.state_residual is not None
        return Chart(self.state_add, self.state_residual, layout.shape, len(state.variance))

    def _line(
        self,
        function: Vector,
        residual: "Vector | None",
        jacobian: "Checked | None",
        x: Array,
        y: Array,
        state: State,
        layout: Layout,
    ) -> "Line":
        """The line for a function whose value at x is y."""
        name = function.call.name
        if jacobian is not None:
            return y, given_slope(jacobian, x, (len(y), len(x)), name), None
        if self.tuning is None:
            sigma = xp.sqrt(state.variance)
            slope = tangent(function, residual or subtract, x, y, sigma, name, function.guards)
            return y, slope, None
        from ...core.nonlinear.linearize import SigmaPoints, spread

        points = SigmaPoints(state.x, spread(state), *self.tuning)
        wraps = difference(self.state_residual, "state_residual", layout.shape)
        if wraps is not None:
            points.require_unwrapped([lambda step: wraps(x + step, x)], abs(x))
        shift, slope, unexplained = points.regress([function], residual, y, self._exact(function))
        return y + shift, slope, unexplained

    def _exact(self, function: Vector) -> bool:
        """Whether what the function returns may be read with no noise."""
        return isinstance(function, Sensor) and not (self.Z.noise and self.Z.noise.definite is True)

    def _motion(self, state: State, packet: object, layout: Layout) -> Transition:
        is_ordinary = layout.is_plain and self._is_ordinary
        if is_ordinary and (quick := ordinary.motion(self.f, self.Xi.noise, state)):
            return quick
        x, call = state.x, Checked(self.f, "f", layout.shape)
        value = call(x)  # a vector of any size, but a lone number is more likely a slip
        f = Vector(call, (xp.shape(value) + (layout.n,))[0], "x")
        residual = difference(self.state_residual, "state_residual", layout.sized(f.size))
        jacobian = None if self.Phi is None else Checked(self.Phi, "Phi", layout.shape)
        y = f.fitted(value, x)
        moved, Phi, unexplained = self._line(f, residual, jacobian, x, y, state, layout)
        require(xp.finite(Phi), KalmanError, undefined("f", jacobian))
        Xi = self.Xi.at(state, layout.shape, len(Phi), layout.dtype)
        return Transition(moved, Phi, _plus(Xi, unexplained), residual)

    def _update(self, state: State, packet: object) -> Step:
        state, layout = self._inward(state, packet)
        if checks.has_no_rows(packet):
            return self._taken(state, None, layout)
        is_ordinary = layout.is_plain and self._is_ordinary
        if is_ordinary and (quick := ordinary.reading(self.h, self.Z.noise, state, packet)):
            taken = self._take(state, quick[0], layout)
            taken.innovation.expected, taken.innovation.v = quick[1:]
            return taken
        taken = first = self._relinearised(state, None, packet, layout)
        for done in range(1, self.iterations):
            # Each round starts from the same prediction, so the reading counts once.
            guess = layout.inward(taken.state).x
            taken = self._relinearised(state, guess, packet, layout)
            if done >= _MOST_UNROLLED:
                moved = abs(layout.inward(taken.state).x - guess)
                still = xp.all(moved <= (abs(guess) + abs(guess - state.x)) * roundoff(guess))
                if xp.usually(still, "the iterated update has not come to rest"):
                    break
        taken.innovation = first.innovation
        return taken

    def _relinearised(
        self, state: State, guess: "Array | None", packet: object, layout: Layout
    ) -> Step:
        """The update with h's line taken at the `guess`, or else at the prediction."""
        x, z = state.x if guess is None else guess, xp.numbers(packet, "z", layout.dtype)
        call, residual = Checked(self.h, "h", layout.shape), None
        jacobian = None if self.A is None else Checked(self.A, "A", layout.shape)
        b, owner = self.Z.size() or (xp.shape(z) + (0,))[0], "Z" if self.Z.size() else "z"
        v: Array | None = None
        try:
            value = call(x)
            residual = difference(self.residual, "residual", xp.shape(value))
            h = Sensor(call, (None if residual else b) or (xp.shape(value) + (1,))[0], owner)
            y = centre = h.fitted(value, x)
            v = None if residual is None else residual(_reading(z, y), y)
            if v is not None and len(v) < len(y):
                from .short import Deviation, whole

                y = whole(y)
                h = Deviation(h, residual, y)  # type: ignore[arg-type]
                centre = h.centre()
            less = residual if centre is y else None
            expected, A, unexplained = self._line(h, less, jacobian, x, centre, state, layout)
        except (ValueError, ArithmeticError) as error:
            if isinstance(error, KalmanError) or xp.decided(xp.all(xp.isnan(z))) is not True:
                raise
            y = expected = centre = xp.full((b or 1,), NAN, x)
            z, v, residual = xp.full((), NAN, z) if self.residual else z, None, None
            A, unexplained = xp.full((len(y), len(state.variance)), NAN, x), None
        z = _reading(z, y)
        if v is not None and centre is not y:  # from here on, all counts from y
            if unexplained is not None:  # no reading stands for the mean, so its shift is noise
                shift = xp.reshape(xp.conj(expected - centre), (1, len(v)))
                unexplained = xp.concatenate([unexplained, shift], 0)
            z, expected = v, centre * 0

        defined = abs(xp.sum(A.T, 0) + expected) < INF
        problem = _UNDEFINED % "h" if self.tuning else undefined("h", jacobian)
        require(xp.all(defined | xp.isnan(z)), KalmanError, problem)
        A, level = xp.where(column(defined), A, 0), xp.where(defined, expected, 0)
        Z = self.Z.at(state, layout.shape, len(z), layout.dtype, z)
        Z = _plus(Z, None if unexplained is None else xp.where(defined, unexplained, 0))

        if v is None or (self.tuning and centre is y):
            v = (residual or subtract)(z, level)
        Ax = A @ self._coordinates(state, guess, layout)
        offset, expected = (level - Ax, expected) if centre is y else (Ax * NAN, y)
        taken = self._taken(state, Measurement(A, v + Ax, Z, offset), layout)
        line, D = taken.innovation, lambda: xp.where(column(defined) & defined, line.D(), NAN)
        news = taken.innovation = Innovation(y, lambda: expected, D, line.weigh)
        news.v, news.residual = lambda: v, residual
        return taken

    def _coordinates(self, state: State, guess: "Array | None", layout: Layout) -> Array:
        """Where the line touches h, as the update counts x."""
        return state.x if guess is None else guess

    def _taken(self, state: State, reading: "Measurement | None", layout: Layout) -> Step:
        return self._take(state, reading, layout)


def _reading(z: Array, y: Array) -> Array:
    """z, beside h's value y. The model need not be defined where there is nothing to compare."""
    z = checks.reading(z, len(y), xp.type_of(y))
    checks.shaped(z, "z", y.shape, "h returns " + checks.entries(len(y)))
    require(xp.all(observed(y) | xp.isnan(z)), KalmanError, _UNDEFINED, "h")
    return z


def _plus(noise: Noise, unexplained: "Array | None") -> Noise:
    if unexplained is None:
        return noise
    from ...core.roots import noise_plus  # which an extended filter on a board does without

    return noise_plus(noise, unexplained)

"""The extended and unscented filters with `state_add`, whose equations run on the error in x."""

from ..._arrays import Array, Shape, checks, const, xp
from ..._arrays.errors import KalmanError
from ...core.noise import Measurement, Transition
from ...core.state import State
from ..filter import Step
from ..kalman import Layout
from ..priors import checked_state
from .charts import Chart, Charted, Local, with_mean
from .functions import Checked
from .halves import Nonlinear
from .lines import Sensor, Vector, given_slope

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ..filter import Motion
    from .halves import Line


class ErrorState(Nonlinear):
    def _start(self, prior: object) -> State:
        """P is checked beside an error of 0, which has its size."""
        if isinstance(prior, State):
            state = self._carried(prior)
            x, zero = state.x, self._zero(state.x, xp.shape(state.variance))
            local = checked_state(with_mean(state, zero))
        else:
            x, P = checks.pair(prior)
            dtype = xp.working_type((x, P), 0)
            x = xp.promote(xp.numbers(x, "x", dtype), dtype)
            local = checked_state((self._zero(x, xp.shape(xp.numbers(P, "P"))), P))
        return with_mean(self._carried(local), x)

    def _zero(self, x: Array, shape_of_P: Shape) -> Array:
        """No error: as many zeros as `state_residual` returns, which P must be for."""
        assert self.state_residual is not None
        flat, shape = checks.finite(checks.flat(x, "x"), "x"), xp.shape(x)
        value = Checked(self.state_residual, "state_residual", shape, shape)(flat, flat)
        m = len(checks.flat(value, "the result of state_residual"))
        if shape_of_P[:1] not in ((), (m,)):
            raise KalmanError(
                "P is for %s, but state_residual returns %d, so P must be a number, (%d,) or "
                "(%d, %d)" % (checks.entries(shape_of_P[0]), m, m, m, m)
            )
        return xp.promote(xp.full(shape and (m,), 0.0, flat), xp.type_of(flat))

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
        chart, name = self._chart_for(state, layout), function.call.name
        local, moves = chart.centred(state), not isinstance(function, Sensor)
        chart.require_undone(x, local)
        onto = self._onto(chart, y, layout) if moves else chart
        seen = Local(chart, x, function, y if moves else None, onto)
        centre, residual = (onto.zero(x), None) if moves else (y, residual)
        if self.tuning is not None:
            from ...core.nonlinear.linearize import SigmaPoints, spread

            points = SigmaPoints(local.x, spread(local), *self.tuning)
            points.require_unwrapped(Local(chart, x, None, x).chain(), xp.max(abs(x)))
            shift, slope, unexplained = points.regress(
                seen.chain(), residual, centre, self._exact(function)
            )
            return onto.add(y, shift) if moves else y + shift, slope, unexplained
        if jacobian is None:
            slope = seen.slope(local, centre, name, residual)
        else:
            slope = given_slope(jacobian, x, (len(centre), len(local.x)), name)
        if x is not state.x:  # an iterated update, which counts errors from the prediction
            slope = slope @ chart.turn(state.x, with_mean(local, chart.residual(x, state.x)), x)
        return y, slope, None

    def _predict(self, state: State, packet: object) -> "tuple[State, Motion]":
        state, layout = self._inward(self._start(state), packet)  # varying cannot check it
        chart, motion = self._chart_for(state, layout), self._motion(state, packet, layout)
        local, onto = chart.centred(state), self._onto(chart, motion.x, layout)
        error = Transition(onto.zero(state.x), motion.Phi, motion.Xi)
        local = local._predict(error) if onto is chart else self._resized(local, error)
        moved = with_mean(local, motion.x)._recast(layout.sized(len(motion.x)), layout.dtype)
        start = None if onto is chart else chart
        return moved, lambda: Charted(motion.x, motion.Phi, motion.Xi, onto, start)

    def _onto(self, chart: Chart, y: Array, layout: Layout) -> Chart:
        """The chart for what f returned."""
        if len(y) == layout.n:
            return chart
        assert self.state_residual is not None
        shape = layout.sized(len(y))
        m = len(self._zero(xp.reshape(y, shape), ()))
        return Chart(self.state_add, self.state_residual, shape, m)

    def _coordinates(self, state: State, guess: "Array | None", layout: Layout) -> Array:
        chart = self._chart_for(state, layout)
        return chart.centred(state).x if guess is None else chart.residual(guess, state.x)

    def _taken(self, state: State, reading: "Measurement | None", layout: Layout) -> Step:
        chart = self._chart_for(state, layout)
        local = chart.centred(state)
        taken = self._take(local, reading, Layout(local, 0))
        taken.state = layout.outward(chart.placed(taken.state, state.x))
        taken.predicted = layout.outward(state)
        return taken

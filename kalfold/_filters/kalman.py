"""The two halves of every filter whose P is a matrix. A subclass says what its model is."""

from .._arrays import DESKTOP, NAN, DType, const, is_single, xp
from ..core.covariance import Estimate
from ..core.forms import convert
from ..core.noise import Innovation, Measurement, Noise, Transition, observed
from ..core.state import State
from .filter import Filter, Step
from .priors import checked_state

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from .._arrays import Flag, Shape
    from ..core.state import Form
    from .filter import Motion
if TYPE_CHECKING or DESKTOP:
    from ..core.desktop import guarded


class Layout:
    """The shape that the user gave x, its size, and the number type that a step works in."""

    is_plain = False  # whether `guarded` takes the state, which then goes in and out as it is

    def __init__(self, state: State, kind: int) -> None:
        vector = state._vector()
        self.shape = xp.shape(vector)
        self.n = self.shape[0] if self.shape else 1
        self.dtype: DType = xp.working_type((vector,), kind)

    def inward(self, state: State) -> State:
        """The state as the equations take it."""
        return state._recast(None, self.dtype)

    def outward(self, state: State) -> State:
        """The state as the user gave it."""
        return state._recast(self.shape, self.dtype)

    def sized(self, m: int) -> "Shape":
        """The shape of an x with m entries."""
        return self.shape if m == self.n else (m,) + self.shape[1:]


if TYPE_CHECKING or DESKTOP:
    _plain_layouts: "dict[Shape, Layout]" = {}

    def _plain_layout(state: State) -> Layout:
        layout = _plain_layouts[state.x.shape] = Layout(state, 0)
        layout.is_plain = True
        return layout


class Kalman(Filter):
    form: "Form"
    kind: int
    Z: "Any" = None  # a NoiseModel, unless each packet brings its own
    is_excited: "Flag" = False  # see `exact.is_excited`
    _is_numeric = True
    _states: "tuple[str, ...]" = ()  # their names, if the model has any

    _resolve = Filter._select  # it selects nothing but itself

    def _motion(self, state: State, packet: object, layout: Layout) -> "Transition | None":
        """How the state moves before this packet's reading; None if it stands still."""
        return None

    def _measurement(self, state: State, packet: object, layout: Layout) -> "Measurement | None":
        """This packet's reading of the predicted state; None if it has no rows."""
        raise NotImplementedError

    def _packet_Z(self, packet: object) -> "Noise | None":
        """Enough of the packet's own Z for a prediction to tell whether a sensor is exact."""
        return None

    def _start(self, prior: object) -> State:
        return self._carried(checked_state(prior, self._states))

    def _carried(self, state: State) -> State:
        return convert(state, self.form)

    def _inward(self, state: State, packet: object) -> tuple[State, Layout]:
        kind = self.kind | (xp.kind(*packet) if type(packet) is tuple else xp.kind(packet))
        if DESKTOP and guarded.takes(state, self.form, kind):
            return state, _plain_layouts.get(state.x.shape) or _plain_layout(state)
        layout = Layout(state, kind)
        return self._carried(layout.inward(state)), layout

    def _predict(self, state: State, packet: object) -> "tuple[State, Motion]":
        state, layout = self._inward(state, packet)
        motion = self._motion(state, packet, layout)
        if motion is not None and motion.Phi.shape[0] != layout.n:
            state = self._resized(state, motion)
            return state._recast(layout.sized(len(motion.x)), layout.dtype), lambda: motion
        moved: State | None = guarded.predicted(state, motion) if layout.is_plain else None
        if moved is None:
            moved = layout.outward(state._copy() if motion is None else state._predict(motion))
        Z = self.Z.noise if self.Z else motion and self._packet_Z(packet)
        if motion and Z and Z.definite is not True and type(moved) is Estimate:
            from ..core.exact import keeps_noise

            A = getattr(self, "A", None)
            if not keeps_noise(moved._recast().P, motion.Xi, Z, A, self.is_excited):
                moved = layout.outward(Estimate(*state)._as_root(True)._predict(motion))
        return moved, lambda: motion

    def _resized(self, state: State, motion: Transition) -> State:
        from ..core.conversions import resized  # a board loads it only if it is wanted

        return self._carried(resized(state, motion))

    def _update(self, state: State, packet: object) -> Step:
        state, layout = self._inward(state, packet)
        return self._take(state, self._measurement(state, packet, layout), layout)

    def _take(self, state: State, reading: "Measurement | None", layout: Layout) -> Step:
        if reading is None:  # as one gap, so that no equation meets an empty array
            x = state._vector()
            A, gap = xp.full((1, layout.n), 0.0, x), xp.full((1,), NAN, x)
            taken = self._take(
                state, Measurement(A, gap, Noise(xp.full((1,), 1.0, x), True), gap), layout
            )
            none, weigh = xp.full((0,), 0.0, x), taken.innovation.weigh
            taken.innovation = Innovation(none, lambda: none, lambda: xp.diag(none), weigh)
            return taken
        A, z, Z = reading.A, reading.z, reading.noise
        quick = guarded.updated(state, A, z, Z, self.form) if layout.is_plain else None
        if quick:
            result, innovation = quick
        elif state._collapses and Z.collapses(A):
            from ..core.sensors import collapsed_update

            result, innovation = collapsed_update(state, A, z, Z, self.form)
        else:
            result, innovation = state._correct(A, z, observed(z), Z, self.form)
        offset, line = reading.offset, innovation
        if offset is not None:
            innovation = Innovation(z, lambda: line.expected() + offset, line.D, line.weigh)
            innovation.v = line.v
        if not quick:
            if is_single(A):
                from ..core.single import require_corrected

                require_corrected(state, result, reading)
            result, state = layout.outward(result), layout.outward(state)
        return Step(result, state, innovation, reading)

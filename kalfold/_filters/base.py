"""What every built-in filter offers the drivers, and the predict-then-update that most share."""

from .._arrays import Array, checks, xp
from ..core import covariance, forms  # noqa: F401 - loaded before a board's heap is in scraps
from ..core.forms import State
from ..core.noise import Noise, Transition
from . import DESKTOP, noises, run
from .priors import checked_state

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from ..core.noise import Innovation


class Step:
    """All that one packet brought: the new state, the prediction before it, and the innovation.

    `rejected` is None unless a gate decided whether to use the reading.
    """

    def __init__(
        self, state: State, predicted: State, innovation: "Innovation", rejected: Array = None
    ) -> None:
        self.state, self.predicted = state, predicted
        self.innovation, self.rejected = innovation, rejected


class Filter:
    """An accumulator that the drivers can look into. Its methods are internal.

    Attributes without a leading underscore are the model: the compiler takes their arrays as
    parameters and all else as structure. `_recipe` is the public call that rebuilds the filter.
    """

    _holds_arrays = True
    _recipe: "tuple[str, dict[str, Any]]"
    # Why the compiler should leave this kind of filter alone, if it should.
    _untraceable: "str | None" = None
    # What `scan` records unless it is told otherwise; None is all that is cheap.
    _keeps: "tuple[str, ...] | None" = None

    def __call__(self, state: "Any", packet: "Any") -> "Any":
        return self._call(state, packet)

    def _call(self, state: "Any", packet: "Any") -> "Any":
        """A desktop shadows this, on first use, with the same step compiled."""
        return run(self, state, packet)

    def _step(self, state: "Any", packet: "Any") -> State:
        """One whole step from any prior, except that a Diffuse state is not yet settled."""
        return self._advance(self._start(state), packet).state

    def _blank(self, packet: "Any") -> "Any":
        """The packet with a gap in place of its reading."""
        return None

    def _resolve(self, packet: "Any") -> "tuple[Filter, Any]":
        """The filter that this packet selects, and the packet as that filter takes it."""
        return self, packet

    def __repr__(self) -> str:
        from .recipes import shown

        return shown(self)

    if DESKTOP:  # a board neither pickles nor smooths, and has no heap for what only describes

        def __reduce__(self) -> "Any":
            from .._stored.format import reduce_filter

            return reduce_filter(self)

        def _start(self, prior: "Any") -> State:
            """The prior, checked, and in the form that this filter carries."""
            raise NotImplementedError

        def _advance(self, state: State, packet: "Any") -> Step:
            """Predict and update, from a state that has been checked."""
            raise NotImplementedError

        def _rewind(self, state: State, packet: "Any", later: State) -> State:
            """Smooth a filtered state, given the next packet and the next state smoothed."""
            raise NotImplementedError


def unwrapped(step: "Any") -> "Any":
    """The accumulator inside `compiled(step)`; any other as it is."""
    return step.step if hasattr(step, "_wraps_step") else step


class Layout:
    """The shape that the user gave x, its size, and the number type that a step works in."""

    def __init__(self, state: State, kind: int) -> None:
        vector = forms.vector(state)
        self.shape = xp.shape(vector)
        self.n = self.shape[0] if self.shape else 1
        self.dtype = xp.working_type((vector,), kind)

    def inward(self, state: State) -> State:
        """The state as the equations take it."""
        return forms.recast(state, None, self.dtype)

    def outward(self, state: State) -> State:
        """The state as the user gave it."""
        return forms.recast(state, self.shape, self.dtype)


class Kalman(Filter):
    """A filter made of the core's predict and update. A subclass says how to read its packet."""

    form: str
    kind: int  # whether the model asks for double precision or complex numbers

    def _motion(self, state: State, packet: "Any", layout: Layout) -> "Transition | None":
        """How the state moves before this packet's reading; None if it stands still."""
        return None

    def _predict(self, state: State, packet: "Any", layout: Layout) -> State:
        motion = self._motion(state, packet, layout)
        return state if motion is None else forms.predict(state, motion)

    def _start(self, prior: "Any") -> State:
        return self._carried(checked_state(prior))

    def _carried(self, state: State) -> State:
        return forms.convert(state, self.form)

    def _advance(self, state: State, packet: "Any") -> Step:
        layout = Layout(state, self.kind | xp.kind(packet))
        state = self._carried(layout.inward(state))
        predicted = self._predict(state, packet, layout)
        state, innovation = self._update(predicted, packet, layout)
        return Step(layout.outward(state), layout.outward(predicted), innovation)

    if DESKTOP:

        def _update(
            self, state: State, packet: "Any", layout: Layout
        ) -> "tuple[State, Innovation]":
            raise NotImplementedError

        def _rewind(self, state: State, packet: "Any", later: State) -> State:
            from ..core.conversions import rewind

            layout = Layout(later, self.kind | xp.kind(packet))
            state = layout.inward(state)
            motion = self._motion(state, packet, layout)
            if motion is None:
                return later
            return layout.outward(rewind(state, motion, layout.inward(later)))


def linear_motion(
    state: State, Phi: Array, Xi: Noise, Gamma: Array, u: "Any", at: Layout
) -> Transition:
    because = "x has " + checks.entries(at.n)
    x = checks.shaped(Phi, "Phi", (at.n, at.n), because) @ state.x
    if Gamma is not None:
        u = checks.finite(checks.flat(u, "u", at.dtype), "u")
        because = "u has %s and x has %d" % (checks.entries(len(u)), at.n)
        x = x + checks.shaped(Gamma, "Gamma", (at.n, len(u)), because) @ u
    return Transition(x, Phi, noises.fitted(Xi, "Xi", at.n, "x", at.dtype))


def linear_reading(A: Array, z: "Any", at: Layout) -> Array:
    z = checks.reading(z, len(A), at.dtype)
    because = "z has %s and x has %d" % (checks.entries(len(z)), at.n)
    checks.shaped(A, "A", (len(z), at.n), because)
    return z

"""Every Kalman filter is a predict and an update, and a step is their composition."""

from .._arrays import DESKTOP, Array, const, xp
from .._arrays.errors import KalmanError
from ..core.forms import finalize
from ..core.state import State
from ..core.state import Step as Step
from .built import Built, slot

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any, Generic, TypeAlias

    from typing_extensions import TypeVar

    from .._engine import Accumulator
    from ..core.noise import Innovation, Measurement, Transition
    from .nonlinear.charts import Chart
    from .protocol.expected import Expected

    S = TypeVar("S", covariant=True, default=State)
    Prior: TypeAlias = Sequence[object] | Array  # (x, P), or a state
    Compared: TypeAlias = tuple[Innovation, Measurement | None]
    Motion: TypeAlias = Callable[[], Transition | None]
else:
    S, Generic = None, {None: type("Generic", (), {})}  # a board has no generics

if TYPE_CHECKING or DESKTOP:
    from .._arrays.desktop.matching import prior_names, require_one_order
    from .._engine import QUICK_START, ceiling, tracing
    from ..core.desktop.convergence import converged
    from .desktop.driven import Driven
    from .desktop.packets import heeds_names
else:
    from .built import by_program

    Driven, ceiling = Generic[S], lambda: None


def whole_step(step: "Accumulator[object]", _: None, state: object, packet: object) -> object:
    """Any accumulator's next state, except that a provisional one is not yet finalized."""
    return step._next_state(state, packet) if isinstance(step, Filter) else step(state, packet)


def _predicted(step: object, _: None, state: object, packet: object) -> State:
    step, packet = require_filter(step, "predict")._select(packet)
    return step._prediction(step._state_from(state), packet)[1]


def _updated(step: object, _: None, state: object, packet: object) -> State:
    step, packet = require_filter(step, "update")._select(packet)
    return step._update(step._state_from(state, predicts=False), packet).state


class Halves(Built, Generic[S]):
    """The ways to call a filter. A desktop compiles each on first use, and shadows it with that.

    Under a `ceiling`, that code is passed over.
    """

    __class_getitem__ = classmethod(lambda cls, _: cls)
    _engines = QUICK_START if DESKTOP else ()
    _call = slot("_call", whole_step)
    _call_predict = slot("_call_predict", _predicted)
    _call_update = slot("_call_update", _updated)

    def __call__(self, state: "Prior", packet: object) -> "S":
        """Predict, then update."""
        if ceiling() is None:
            return self._call(state, packet)  # type: ignore[no-any-return]
        return type(self)._call(self, state, packet)  # type: ignore[no-any-return]

    def predict(self, state: "Prior", packet: object = None) -> "S":
        """The state moved one step on, with x (n,) and P (n, n).

        The packet is needed only if it carries the model or u, and its z is ignored.

        >>> import kalfold as kf
        >>> print(*kf.kalman_linear(Phi=2, Xi=1, A=1, Z=5).predict((1, 1)))
        2.0 5.0
        """
        if ceiling() is None:
            return self._call_predict(state, packet)  # type: ignore[no-any-return]
        return type(self)._call_predict(self, state, packet)  # type: ignore[no-any-return]

    def update(self, state: "Prior", packet: object) -> "S":
        """The state with the packet's reading z (b,) taken in, and no motion.

        `step(state, packet)` is `step.update(step.predict(state, packet), packet)`.

        >>> import kalfold as kf
        >>> print(*kf.kalman_linear(Phi=2, Xi=1, A=1, Z=5).update((2, 5), 4))
        3.0 2.5
        """
        if ceiling() is None:
            return self._call_update(state, packet)  # type: ignore[no-any-return]
        return type(self)._call_update(self, state, packet)  # type: ignore[no-any-return]

    def expect(self, state: "Prior", packet: object = None) -> "Expected":
        """What a predicted state expects to read: `.z` (b,), `.D` (b, b) and `.nis(readings)`.

        The packet is needed only if it carries the model, and its z is ignored.

        >>> import kalfold as kf
        >>> expected = kf.kalman_linear(Phi=2, Xi=1, A=1, Z=5).expect((2, 5))
        >>> expected.z, expected.D, expected.nis([[2], [12]])
        (array([2.]), array([[10.]]), array([ 0., 10.]))
        """
        from .protocol.expected import expect

        return expect(self, require_filter(self, "expect"), state, packet)

    def reading(self, packet: object) -> Array:
        """The packet's z, as an array (b,) with NaN at its gaps.

        >>> import kalfold as kf
        >>> kf.kalman_static(1).reading(([[1, 0], [0, 1]], [3, None]))
        array([ 3., nan])
        """
        z = xp.numbers(require_filter(self, "reading")._reading(packet), "z")
        return xp.copy(z if xp.shape(z)[1:] > (1,) else xp.reshape(z, (-1,)))

    def with_reading(self, packet: object, z: object) -> object:
        """The packet with another z (b,) in the place of its own; None is a gap.

        >>> import kalfold as kf
        >>> kf.kalman_static(1).with_reading(([1, 0], 3), None)
        ([1, 0], None)
        """
        return require_filter(self, "with_reading")._with_reading(packet, z)

    def mix(self, states: "Sequence[Prior]", weights: object, packet: object = None) -> "S":
        """The one state with the mean and covariance of K `states`, weighed by `weights` (K,).

        Angles and attitudes are averaged by the filter's own rules, for which `varying` needs the
        packet.

        >>> import kalfold as kf
        >>> x, P = kf.kalman_static(1).mix([(0, 1), (4, 1)], [3, 1])
        >>> print(round(x, 9), round(P, 9))
        1.0 4.0
        """
        from .protocol.mixing import mix

        return mix(require_filter(self, "mix"), states, weights, packet)  # type: ignore[return-value]

    def _subject(self) -> object:
        """The accumulator that does the work."""
        return self


if TYPE_CHECKING:

    class _Halves(Halves[S]): ...
else:
    _Halves = {None: Halves}


class Filter(_Halves[S], Driven):
    """The type of every Kalman accumulator, for annotations: `Filter[S]` returns states of type S.

    It is called as `step(state, packet)`, and has the halves `predict`, `update` and `expect`.

    >>> import kalfold as kf
    >>> def level(q: float) -> kf.Filter[kf.Estimate]:
    ...     return kf.kalman_linear(Phi=1, Xi=q, A=1, Z=1)
    >>> isinstance(kf.gated(level(2)), kf.Filter)
    True
    """

    # A subclass gives `_start`, `_predict` and `_update`. Those two take a checked state, and are
    # called only on a filter that `_select` returned.

    _carries: "dict[str, str]" = {}  # noqa: RUF012 - see `carried.py`
    _has_expect = True  # whether it says what it expects to read
    _open = False  # whether a packet may select a step of the user's own, with any state

    def _start(self, prior: object) -> State:
        """The prior, checked, and in the form that this filter carries."""
        raise NotImplementedError

    def _predict(self, state: State, packet: object) -> "tuple[State, Motion]":
        """The prediction, and a function that gives the motion to it; None if x stands still."""
        raise NotImplementedError

    def _update(self, state: State, packet: object) -> Step:
        raise NotImplementedError

    def _select(self: "Filter[Any]", packet: object) -> "tuple[Filter, object]":
        """The filter that this packet selects, and the packet as that filter takes it."""
        return self, packet

    def _resolve(self, packet: object) -> "tuple[Accumulator[object], object]":
        """The same, except that an `_open` filter may give a step of the user's own."""
        return self._select(packet)

    def _within(self: "Filter[Any]", wrap: "Callable[[Filter], Filter]") -> "Filter":
        """`wrap(self)`. A filter of many states takes the wrapper inside instead."""
        return wrap(self)

    def _innermost(self: "Filter[Any]") -> "Filter":
        """The filter inside any wrappers."""
        return self

    def _compared(self, state: State, packet: object, line: bool = False) -> "Compared":
        """The innovation and measurement of `_update`, with no call to a user's update. A
        user's expect has no measurement, and is passed over if the `line` is wanted."""
        taken = self._update(state, packet)
        return taken.innovation, taken.measurement

    def _chart(self, state: State) -> "Chart | None":
        """How states near this one subtract and add, unless they do so as vectors."""
        return None

    def _expect(self, state: State, packet: object) -> "Expected | None":
        """The result of `expect`, unless the innovation of a gap tells it."""
        return None

    def _reading(self, packet: object) -> object:
        """The packet's z."""
        return packet

    def _with_reading(self, packet: object, z: object = None) -> object:
        """The packet with another z, by default a gap."""
        return z

    def _advance(self, state: State, packet: object) -> Step:
        """One whole step, except that a provisional state is not yet finalized."""
        step, packet = self._select(packet)
        before, predicted, motion = step._prediction(state, packet)
        taken = step._update(predicted, packet)
        if DESKTOP and tracing.get() is not None and taken.is_textbook:  # for a compiled loop
            taken.state = converged(before, predicted, taken.state, motion)
        taken.before, taken.motion, taken.by = before, motion, step
        return taken

    def _state_from(self, prior: object, predicts: bool = True) -> State:
        """`_start`, except that `at_first_reading(prior)` stays as it is for one who `predicts`."""
        if isinstance(prior, State) and (prior._is_prediction or not predicts):
            return prior if predicts else self._start(prior._given())
        return self._start(prior)

    def _prediction(self, state: State, packet: object) -> "tuple[State, State, Motion]":
        """The state, its prediction and the motion between them."""
        if not isinstance(state, State):
            state = self._start(state)
        elif state._is_prediction:
            state = self._state_from(state, predicts=False)
            return state, state._copy(), lambda: None
        predicted, motion = self._predict(state, packet)
        return state, predicted, motion

    def _next_state(self, prior: object, packet: object) -> object:
        """`_advance` from any prior, for the state alone."""
        step, packet = self._resolve(packet)
        if not isinstance(step, Filter):
            return step(prior, packet)
        if DESKTOP and prior_names(prior) and not heeds_names(step):
            require_one_order(prior, packet)
        state = step._advance(step._state_from(prior), packet).state
        return state if DESKTOP else finalize(state)

    if not TYPE_CHECKING and not DESKTOP:  # each call on the way down costs a board's C stack

        def __call__(self, state, packet):
            return by_program(self, whole_step, state, packet) or self._next_state(state, packet)


def unwrapped(step: object) -> object:
    """The accumulator inside `compiled(step)`; any other as it is."""
    return step._subject() if isinstance(step, Halves) else step


def require_step(step: object) -> "Accumulator[object]":
    inner = unwrapped(step)
    if not callable(inner):
        raise KalmanError("step must be an accumulator, but is %r" % (step,))
    return inner


def may_keep_packets(step: object) -> bool:
    """Whether a step may be the user's own, which can leave a packet's arrays in its state."""
    step = require_step(step)
    return not isinstance(step, Filter) or step._open


def require_filter(step: object, user: str) -> Filter:
    step = unwrapped(step)
    if not isinstance(step, Filter):
        raise KalmanError(
            "%s needs one of kalfold's filters, whose prediction and innovation it can reach, but "
            "got %r. Make one of your own halves with accumulator" % (user, step)
        )
    return step

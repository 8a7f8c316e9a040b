"""What `accumulator` makes of a user's halves, and of another filter's for the rest."""

from ..._arrays import DESKTOP, Array, checks, const, xp
from ..._arrays.errors import KalmanError
from ..._arrays.snapshot import snapshot
from ...core.innovation import is_impossible
from ...core.state import State
from ..built import unless
from ..filter import Filter, Step
from ..priors import checked_state
from .expected import Expected, selected, unknown_innovation, untaken
from .extras import WithExtras, WithFields, extras_of
from .wrapper import Wrapper

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from ...core.noise import Transition
    from ..filter import Compared, Motion

    Half = Callable[[Any, Any], object]  # of a state and a packet, of whatever types it takes

_LOSSY = (
    "a plain (x, P) would lose the models, particles or members of the filter that this one is "
    "like. Return a state of its kind; or for interacting, put your filter inside it"
)


class Custom(Wrapper):
    """A user's half gets copies, and what it returns is checked as a prior is."""

    def __init__(
        self,
        step: Filter,
        predict: "Half | None",
        update: "Half | None",
        expect: "Half | None",
        fields: "dict[str, object]",
    ) -> None:
        self.step, self.fields = step, fields
        self.predicts, self.updates, self.expects = predict, update, expect

    _has_expect = property(lambda self: self.expects is not None or self.step._has_expect)
    _is_numeric = property(lambda self: self._is_blind and self.step._is_numeric)
    _is_padded = property(lambda self: getattr(type(self.updates), "is_padded", False))
    _is_blind = property(
        lambda self: is_blind(self.predicts, self.updates, self.expects, self.fields)
    )

    @property
    def _carries(self) -> "dict[str, str]":  # type: ignore[override]
        carries = dict(self.step._carries)
        if self.predicts is not None and ("mixture" in carries or "cloud" in carries):
            carries["own motion"] = "one x and P to find the slope of your own predict"
        if self.fields:
            carries["fields"] = "just x and P, but the state has " + ", ".join(self.fields)
        return carries

    def _around(self, step: Filter) -> Filter:
        return Custom(step, self.predicts, self.updates, self.expects, self.fields)

    def _select(self, packet: object) -> "tuple[Filter, object]":
        """A half takes the packet whole, so it cannot go inside `varying`."""
        return Wrapper._select(self, packet) if self._is_blind else (self, packet)

    def _ungated(self) -> Filter:
        like = self.step._ungated()
        return self if like is self.step else self._around(like)

    if TYPE_CHECKING or DESKTOP:  # what `like` would keep does not tell what the halves did
        _link, _relinked = Filter._link, Filter._relinked

    def _start(self, prior: object) -> State:
        if isinstance(prior, WithFields):
            return WithFields(self.step._start(prior.state), **prior.fields)
        given = prior._given() if isinstance(prior, State) else prior
        extras = extras_of(given)
        return self.step._start(given) if extras is None else self._holding(extras, extras)

    def _holding(self, extras: "Any", state: "Any") -> State:
        """The x and P of the state, beside the other fields of `extras`."""
        pair = (state.x, state.P) if state is extras else state
        return WithExtras.of(extras, checked_state(pair))

    def _filled(self, state: State, packet: object) -> State:
        """The state with the first value of each field that it lacks."""
        held = state.fields if isinstance(state, WithFields) else {}
        firsts = {
            name: first(*self._arguments(state, packet)) if callable(first) else first
            for name, first in self.fields.items()
            if name not in held
        }
        return WithFields(state, **firsts) if firsts else state

    def _laid_out(self, state: State, packet: object) -> State:
        state = self._filled(state, packet)
        step, own, inner = self._inherited(state, packet)
        return self._kept(state, own, step._laid_out(own, inner))

    def _predict(self, state: State, packet: object) -> "tuple[State, Motion]":
        state = self._filled(state, packet)
        if self.predicts is None:
            step, own, inner = self._inherited(state, packet)
            predicted, motion = step._predict(own, inner)
            return self._kept(state, own, predicted), motion
        predicted = self._by(self.predicts, "predict", state, packet)
        return predicted, lambda: self._motion(state, packet, predicted)

    def _update(self, state: State, packet: object) -> Step:
        state, update = self._filled(state, packet), self.updates
        if update is None:
            step, own, inner = self._inherited(state, packet)
            taken = step._update(own, inner)
            after, rejected = self._kept(state, own, taken.state), taken.rejected
            if self.predicts is self.expects is None:
                taken.state, taken.predicted = after, self._kept(state, own, taken.predicted)
                return taken
            if self.expects is None:
                found = taken.innovation, taken.measurement
                return _Lazy(after, state, rejected, lambda _: found)
        else:
            is_gap = xp.all(xp.isnan(self._numbers(packet, state)))
            after = unless(is_gap, state._copy(), lambda: self._by(update, "update", state, packet))
            rejected = None
        return _Lazy(after, state, rejected, lambda line: self._compared(state, packet, line))

    def _compared(self, state: State, packet: object, line: bool = False) -> "Compared":
        state = self._filled(state, packet)
        if self.expects is not None and not line:
            expected = self._expected(self.expects, state, packet)
            return expected._compared(self._reading(packet)), None
        step, own, inner = self._inherited(state, packet)
        inner = inner if self.expects is None else step._with_reading(inner)
        try:
            return step._compared(own, inner, line)
        except KalmanError as error:
            if not is_impossible(error):
                raise
        taken = untaken(step, own, inner, True)
        return taken.innovation, taken.measurement

    def _expected(self, expect: "Half", state: State, packet: object) -> Expected:
        found: Any = expect(*self._arguments(state, packet))
        if isinstance(found, Expected):
            return found
        return Expected(*checks.fields(found, "Expected(z, D)", "the result of expect"))

    def _expect(self, state: State, packet: object) -> "Expected | None":
        if not DESKTOP or self.step._untraceable is None:
            return None
        if self.expects is not None:
            return self._expected(self.expects, state, packet)
        step, own, inner = self._inherited(state, packet)
        return step._expect(own, inner)

    def _inherited(self, state: State, packet: object) -> "tuple[Filter, State, object]":
        """The filter that this one is like, and the state and packet as it takes them."""
        step, inner = self.step._select(packet)
        if isinstance(state, WithFields) and "fields" not in step._carries:
            state = state.state
        if step is not self.step or isinstance(state, WithExtras):
            return selected(step, state, inner)
        return step, state, inner

    def _kept(self, state: State, own: State, result: State) -> State:
        """An inherited half's result, with the fields that the half never saw."""
        if isinstance(state, WithFields):
            held = result.fields if isinstance(result, WithFields) else {}
            return WithFields(result, **dict(state.fields, **held))
        is_lost = isinstance(state, WithExtras) and not isinstance(own, WithExtras)
        return self._holding(state._given(), result) if is_lost else result

    def _by(self, half: "Half", name: str, state: State, packet: object) -> State:
        result = half(*self._arguments(state, packet))
        try:
            if not isinstance(result, (tuple, list, State)):
                raise KalmanError("it must be (x, P), but is %r" % (result,))
            if not isinstance(result, State) and set(self.step._carries) - {"fields", "tracks"}:
                raise KalmanError(_LOSSY)
            checked = self._as_state(result, packet)._copy()
            return self._kept(state, state, checked)
        except KalmanError as error:
            raise type(error)("the state that %s returned: %s" % (name, error)) from None

    def _as_state(self, given: object, packet: object) -> State:
        state = self._start(given)
        # `varying` leaves a prior to the filter that its packet selects.
        return state if isinstance(state, State) else self.step._select(packet)[0]._start(state)

    def _arguments(self, state: State, packet: object) -> "tuple[object, object]":
        """Copies, with z as numbers: in any engine, a gap is NaN and a list is an array."""
        state = state if isinstance(state, State) else self._as_state(state, packet)
        try:
            own: Any = self._with_reading(snapshot(packet), self._numbers(packet, state))
        except KalmanError:
            if packet is not None:
                raise
            own = None  # `predict` and `expect` may be called with no packet
        is_named = hasattr(packet, "_fields") and type(own) is tuple
        return state._copy()._given(), type(packet)(*own) if is_named else own

    def _numbers(self, packet: object, state: State) -> Array:
        z = self._reading(packet)
        dtype = xp.working_type((state._vector(),), xp.kind(z))
        z = xp.numbers(z, "z", dtype)
        return xp.copy(xp.reshape(z, xp.shape(z)))

    def _motion(self, state: State, packet: object, predicted: State) -> "Transition":
        """Only a desktop's smoother asks for it."""
        from ..desktop.implied import implied_motion

        return implied_motion(self, state, packet, predicted)


def is_blind(
    predict: "Half | None",
    update: "Half | None",
    expect: "Half | None",
    fields: "dict[str, object]",
) -> bool:
    """Whether none of a user's functions sees the packet."""
    return predict is update is expect is None and not any(map(callable, fields.values()))


class _Lazy(Step):
    """A step whose innovation is worked out only if it is read."""

    is_textbook = False

    def __init__(
        self,
        state: State,
        predicted: State,
        rejected: "Array | None",
        compare: "Callable[[bool], Compared]",
    ) -> None:
        self.state, self.predicted, self.rejected = state, predicted, rejected
        self._compare = compare

    def __getattr__(self, name: str) -> object:
        if name == "innovation":
            self.innovation = self._compare(False)[0]
        elif name == "measurement":
            self.measurement = self._compare(True)[1]
        else:
            raise AttributeError(name)
        return getattr(self, name)


class Still(Filter):
    """What a filter is like if it is like no other: x stands still, and nothing is expected."""

    _has_expect = False

    def _start(self, prior: object) -> State:
        is_cloud = isinstance(prior, State) and hasattr(prior, "particles")
        return prior if is_cloud else checked_state(prior)  # type: ignore[return-value]

    def _predict(self, state: State, packet: object) -> "tuple[State, Motion]":
        return state._copy(), lambda: None

    def _update(self, state: State, packet: object) -> Step:
        return Step(state, state, unknown_innovation())

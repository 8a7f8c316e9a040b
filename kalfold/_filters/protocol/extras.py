"""States that carry more than x and P."""

from collections import namedtuple

from ..._arrays import DESKTOP, Array, DType, Shape, const, xp
from ..._arrays.errors import KalmanError
from ..._arrays.snapshot import snapshot
from ...core.covariance import Estimate
from ...core.forms import finalize
from ...core.implicit import Implicit
from ...core.state import State
from ..priors import checked_state

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any, NamedTuple

    class _Both(NamedTuple):
        estimate: State
        fields: Any
else:
    _Both = namedtuple("WithExtras", ("estimate", "fields"))


def extras_of(state: object) -> "Any":
    """The state, if it is a named tuple of the user's with x, P and more."""
    is_users = isinstance(state, tuple) and not isinstance(state, State) and len(state) > 2
    return state if is_users and hasattr(state, "x") and hasattr(state, "P") else None


def without_extras(state: State) -> State:
    """What a smoother takes of the state between two steps."""
    if isinstance(state, WithFields):
        return state.state
    return state if extras_of(state) is None else Estimate(state.x, state.P)


def with_moments(state: "Any", x: Array, P: "Array | None") -> object:
    """The state with another x (n,), and with another P (n, n) unless that is None."""
    if isinstance(state, WithFields):
        return WithFields(with_moments(state.state, x, P), **state.fields)
    x = xp.reshape(x, xp.shape(state.x))
    if P is None and hasattr(state, "root"):
        return type(state)(x, state.root)
    pair = Estimate(x, state.P if P is None else xp.reshape(P, xp.shape(state.P)))
    return pair if extras_of(state) is None else WithExtras.of(state, pair).fields


class WithFields(Implicit):
    """A `state` with more fields, each a number or an array. It still unpacks as `x, P`.

    It is the state of `adaptive`, and of any `accumulator` that is given `fields`.

    >>> x, P = state = WithFields((1, 2), Z=3)
    >>> print(x, P, state.Z)
    1.0 2.0 3.0
    """

    def __init__(self, state: object, **fields: object) -> None:
        given = {name: xp.numbers(value, name) for name, value in fields.items()}
        for name in given:
            if name[0] == "_" or hasattr(WithFields, name) or name == "fields":
                raise KalmanError("a field cannot be called %r, which a state has already" % name)
        self.fields: dict[str, Array] = dict(state.fields) if isinstance(state, WithFields) else {}
        self.fields.update({name: xp.copy(xp.reshape(a, xp.shape(a))) for name, a in given.items()})
        state = state.state if isinstance(state, WithFields) else state
        self.state: State = state if isinstance(state, State) else checked_state(state)

    x = property(lambda self: self.state.x)
    P = property(lambda self: self.state.P)
    variance = property(lambda self: self.state.variance)
    _shown = property(lambda self: self.state._shown)
    _provisional = property(lambda self: self.state._provisional)

    def __getattr__(self, name: str) -> "Any":
        if name[0] == "_" or name in ("fields", "state"):
            raise AttributeError(name)
        return self.fields[name] if name in self.fields else getattr(self.state, name)

    def _finalized(self) -> State:
        return WithFields(finalize(self.state), **self.fields)

    def _dense(self) -> State:
        return self.state

    def _vector(self) -> Array:
        return self.state._vector()

    def _determined(self) -> "Array | bool":
        return self.state._determined()

    def _copy(self) -> State:
        return WithFields(self.state._copy(), **self.fields)

    def _recast(self, shape: "Shape | None" = None, dtype: "DType | None" = None) -> State:  # type: ignore[override]
        return self.state._recast(shape, dtype)

    def _arguments(self) -> "dict[str, object]":
        return dict(sorted(self.fields.items()), state=self.state)

    def __repr__(self) -> str:
        fields = ["%s=%r" % item for item in self.fields.items()]
        return "WithFields(%s)" % ", ".join([repr(self.state)] + fields)


class WithExtras(_Both, State):  # type: ignore[misc]
    """A user's named tuple during a step. Between steps it is the tuple again."""

    __slots__ = ()
    _provisional = True

    @staticmethod
    def of(fields: "Any", estimate: State) -> "WithExtras":
        """The fields with the x and P of the estimate."""
        if DESKTOP:
            return WithExtras(estimate, fields._replace(x=estimate.x, P=estimate.P))
        values, places = list(fields), type(fields)(*range(len(fields)))  # a board has no _replace
        values[places.x], values[places.P] = estimate.x, estimate.P
        return WithExtras(estimate, type(fields)(*values))

    x = property(lambda self: self.estimate.x)
    P = property(lambda self: self.estimate.P)
    variance = property(lambda self: self.estimate.variance)

    def _given(self) -> object:
        return self.fields

    _finalized = _given

    def _vector(self) -> Array:
        return self.estimate._vector()

    def _copy(self) -> State:
        values = [snapshot(value) for value in self.fields]
        fields = self.fields._make(values) if DESKTOP else type(self.fields)(*values)
        return WithExtras(self.estimate._copy(), fields)

    def _recast(self, shape: "Shape | None" = None, dtype: "DType | None" = None) -> State:  # type: ignore[override]
        """The equations take x and P alone."""
        return self.estimate._recast(shape, dtype)

"""A user's named tuple with x, P and more, as a state. Between steps it is the tuple again."""

from collections import namedtuple

from .._arrays import DESKTOP, Array, DType, Shape, const
from .._arrays.snapshot import snapshot
from ..core.covariance import Estimate
from ..core.state import State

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
    return state if extras_of(state) is None else Estimate(state.x, state.P)


class WithExtras(_Both, State):  # type: ignore[misc]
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

    def _vector(self) -> Array:
        return self.estimate._vector()

    def _copy(self) -> State:
        values = [snapshot(value) for value in self.fields]
        fields = self.fields._make(values) if DESKTOP else type(self.fields)(*values)
        return WithExtras(self.estimate._copy(), fields)

    def _recast(self, shape: "Shape | None" = None, dtype: "DType | None" = None) -> State:  # type: ignore[override]
        """The equations take x and P alone."""
        return self.estimate._recast(shape, dtype)

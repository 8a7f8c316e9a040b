"""What is known of x. Each form is a kind of state, with its own predict and update."""

from .._arrays import Array, const, xp
from .noise import Noise

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any, Literal, TypeAlias

    from typing_extensions import Self

    from .._arrays.basics import DType, Shape
    from .noise import Innovation, Measurement, Transition

    Form: TypeAlias = Literal["joseph", "canonical", "simple", "sqrt", "information"]
    _Unpacks: TypeAlias = Sequence[Array]
else:
    _Unpacks = object

COVARIANCE_FORMS: "tuple[Form, ...]" = ("joseph", "canonical", "simple")
FORMS = COVARIANCE_FORMS + ("sqrt", "information")


class State(_Unpacks):
    """The type of every filter's state: a mean `x` (n,) and a covariance `P` (n, n), in any form.

    It unpacks as `x, P`, and has the `variance` (n,).

    >>> import kalfold as kf
    >>> isinstance(kf.diffuse(1), State), isinstance(kf.kalman_static(1)((0, 1), (1, 2)), State)
    (True, True)
    """

    __slots__ = ()
    _forms: "tuple[Form, ...]" = ()  # those that carry this kind of state
    # Its constructor's arguments, each with a role that `priors` knows how to check.
    _parts: "tuple[tuple[str, str], ...]" = ()
    _shown: "tuple[str, ...]" = ()  # attributes that a Track records as they are
    _is_prediction = False  # whether it is a prior for the first reading's own time
    _collapses = True  # whether it gains by taking many independent sensors as a few
    _provisional = False  # whether `forms.finalize` may turn it into another kind

    if TYPE_CHECKING:

        @property
        def x(self) -> Array: ...
        @property
        def P(self) -> Array: ...
        @property
        def variance(self) -> Array: ...
        def __len__(self) -> int: ...
        def __getitem__(self, index: int) -> Array: ...  # type: ignore[override]

        def _predict(self, motion: Transition) -> "State":
            """Move the estimate one step on."""

        def _correct(
            self, A: Array, z: Array, seen: Array, Z: Noise, form: Form
        ) -> "tuple[State, Innovation]":
            """Take in the entries of the reading z of `A x` that are `seen`."""

        def _spread(self, A: Array) -> Array:
            """`A P Aᴴ`, infinite only for a row that is not determined."""

        def _widen(self, ratio: Array) -> "State":
            """The same mean, with the covariance multiplied by `ratio`."""

        def _recast(self, shape: Shape | None = None, dtype: DType | None = None) -> Self:
            """The state with x in the given shape (None is flat) and type (None keeps it)."""

    def _expected(self, A: Array) -> Array:
        """`A x`, NaN for a row that is not determined."""
        return A @ self.x

    def _origin(self) -> Array:
        """A point near the truth, to take differences from."""
        return self.x

    def _vector(self) -> Array:
        """An array of the state with the shape and type of x, that costs nothing to read."""
        return self.x

    def _determined(self) -> "Array | bool":
        """Whether every variance is finite."""
        return True

    def _given(self) -> object:
        """The prior that it stands for, which is itself unless it `_is_prediction`."""
        return self

    def _dense(self) -> "Sequence[Array]":
        """x and P as arrays, for a kind of state that has no `_parts`."""
        return self.x, self.P

    def _items(self) -> "list[tuple[Array, str, str]]":
        """Each of its `_parts`, with its name and role."""
        return [(getattr(self, name), name, role) for name, role in self._parts]

    def __eq__(self, other: object) -> bool:
        from .equality import same_state

        return same_state(self, other) if isinstance(other, (tuple, State)) else NotImplemented

    def _copy(self) -> "State":
        if not self._parts:  # a large state is never written to
            return self
        return type(self)(*[a if role == "form" else xp.copy(a) for a, _, role in self._items()])


class Step:
    """All that one packet brought: the new `state`, the prediction before it, and the innovation.

    `measurement` is the reading as a straight line, if the filter forms one. `rejected` is None
    unless a gate decided whether to use the reading. A whole step also has the state `before` the
    prediction, `motion()`, which took it from there, and the filter that it was taken `by`.
    """

    before: State
    motion: "Callable[[], Transition | None]"
    by: "Any" = None
    is_textbook = True  # unless a user's half made it, so that its lines do not give its state
    revision: "Callable[[], Array] | None" = None  # of the earlier packets' log-likelihood

    def __init__(
        self,
        state: State,
        predicted: State,
        innovation: "Innovation",
        measurement: "Measurement | None" = None,
        rejected: "Array | None" = None,
    ) -> None:
        self.state, self.predicted, self.innovation = state, predicted, innovation
        self.measurement, self.rejected = measurement, rejected

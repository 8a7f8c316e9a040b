"""A prior for the time of the first reading, not for the moment before it."""

from ..._arrays import Array, checks, const
from ...core.state import State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterator

    from ..seam import Prior


class AtFirstReading(State):
    """A prior that the first step does not move."""

    _is_prediction = _holds_arrays = True

    def __init__(self, prior: "Prior") -> None:
        self.prior = prior

    x = property(lambda self: self.prior[0])
    P = property(lambda self: self.prior[1])

    def _given(self) -> object:
        return self.prior

    def __iter__(self) -> "Iterator[Array]":
        return iter((self.x, self.P))

    def __repr__(self) -> str:
        return "at_first_reading(%r)" % (self.prior,)

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        from ..._stored.format import stored

        return stored("at_first_reading", {"prior": self.prior})


def at_first_reading(prior: "Prior") -> State:
    """The prior `(x, P)` for the time of the first reading, as in statsmodels and pykalman.

    The first step then makes no prediction. A plain prior is for the moment before that.

    >>> import kalfold as kf
    >>> print(*kf.kalman_linear(Phi=2, Xi=7, A=1, Z=1)(at_first_reading((1, 1)), 3))
    2.0 0.5
    """
    if isinstance(prior, AtFirstReading):
        return prior
    if not isinstance(prior, State):
        checks.fields(prior, "(x, P)", "the prior")
    return AtFirstReading(prior)

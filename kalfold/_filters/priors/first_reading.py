"""A prior for the time of the first reading, not for the moment before it."""

from ..._arrays import checks, const
from ...core.implicit import Implicit
from ...core.state import State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ..filter import Prior


class AtFirstReading(Implicit):
    """A prior that the first step does not move."""

    _is_prediction = True

    def __init__(self, prior: "Prior") -> None:
        self.prior = prior

    x = property(lambda self: self._pair()[0])
    P = property(lambda self: self._pair()[1])

    def _pair(self) -> "Prior":
        return self.prior if isinstance(self.prior, State) else checks.pair(self.prior)

    def _given(self) -> object:
        return self.prior

    def _arguments(self) -> "dict[str, object]":
        return {"prior": self.prior}

    def __repr__(self) -> str:
        return "at_first_reading(%r)" % (self.prior,)

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        from ..._stored.format import stored

        return stored("at_first_reading", self._arguments())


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
        checks.pair(prior)
    return AtFirstReading(prior)

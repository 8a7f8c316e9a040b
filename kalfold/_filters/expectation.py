"""What a predicted state expects to read, for gating and data association."""

from .._arrays import DESKTOP, NAN, Array, checks, xp
from .._arrays.errors import KalmanError
from ..core.innovation import distances
from ..core.noise import observed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from ..core.noise import Residual
    from ..core.state import State
    from .base import Filter, Halves

    Expected = tuple[Array, Array | Callable[[], Array], Residual | None]


class Expectation:
    """The expected reading `z` (b,), and the covariance `D` (b, b) of its innovation."""

    def __init__(
        self, expected: "Expected", exactly: "Callable[[Array], Array] | None" = None
    ) -> None:
        (self.z, self._D, self._residual), self._exactly = expected, exactly
        self._is_large = callable(self._D)

    @property
    def D(self) -> Array:
        if callable(self._D):
            self._D = self._D()
        return self._D

    def nis(self, readings: object) -> Array:
        """The normalised innovation squared (M,) that each of `readings` (M, b) would have."""
        b, rows = len(self.z), xp.numbers(readings, "readings", xp.type_of(self.z))
        shape = xp.shape(rows)
        if shape[1:] != (b,) and shape != (0,) and not (b == 1 and len(shape) == 1):
            raise KalmanError("readings has shape %r, but must be (M, %d)" % (shape, b))
        if not shape[0]:
            return xp.full((0,), 0.0, self.z)
        rows = xp.reshape(checks.reading(xp.reshape(rows, (-1,)), 1, None), (shape[0], b))
        if self._exactly is not None and (self._is_large or not xp.finite(self.D)):  # or diffuse
            return xp.stack([self._exactly(row) for row in rows])
        V = rows - self.z if self._residual is None else xp.stack([self._v(row) for row in rows])
        if xp.all(observed(V)):
            return distances(self.D, V, observed(self.z))
        return xp.stack([distances(self.D, xp.reshape(v, (1, b)), observed(v))[0] for v in V])

    def _v(self, z: Array) -> Array:
        """The innovation, with NaN at gaps, which a residual never meets."""
        v = z - self.z
        if self._residual is None:
            return v
        seen, expected = observed(v), xp.where(observed(self.z), self.z, 0)
        return xp.where(seen, self._residual(xp.where(seen, z, expected), expected), NAN)

    def __repr__(self) -> str:
        return "Expectation(z=%r)" % (self.z,)


def _selected(step: "Filter", state: object, packet: object) -> "tuple[Filter, State, object]":
    step, packet = step._select(packet)
    return step, step._started(state), packet


def _expected(step: "Filter", _: None, state: object, packet: object) -> "Expected | Expectation":
    step, state, packet = _selected(step, state, packet)
    own = step._expect(state, packet)
    if own is not None:
        return own
    news = step._update(state, step._with_reading(packet)).innovation
    return news.expected(), news.D(), news.residual


def expect(owner: "Halves[object]", inner: "Filter", prior: object, given: object) -> Expectation:
    """`owner.expect`, where `inner` is the filter that does the owner's work."""

    def exactly(z: Array) -> Array:
        step, state, packet = _selected(inner, prior, given)
        return step._update(state, step._with_reading(packet, z)).innovation.distance()[0]

    call = vars(owner).get("_call_expect") if DESKTOP else None
    found = call(prior, given) if call else owner._first("_call_expect", _expected, prior, given)
    return found if isinstance(found, Expectation) else Expectation(found, exactly)

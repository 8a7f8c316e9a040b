"""What a predicted state expects to read, for gating and data association."""

from .._arrays import DESKTOP, INF, NAN, Array, checks, column, const, xp
from .._arrays.errors import KalmanError
from .._arrays.linalg import eliminate, forward
from ..core.innovation import count, distance, distances, is_impossible
from ..core.noise import observed
from ..core.soundness import width
from .built import slot

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable

    from ..core.noise import Residual
    from ..core.state import State
    from .seam import Filter, Halves, Step

    Expected = tuple[Array, Array | Callable[[], Array], Residual | None]
if TYPE_CHECKING or DESKTOP:
    from .._arrays.desktop.matching import by_sensor

_MOST_WHITENED = 32  # readings; beyond this, `expect` would spend its time on what `nis` may need


class Expectation:
    """The expected reading `z` (b,), and the covariance `D` (b, b) of its innovation."""

    def __init__(
        self,
        expected: "Expected",
        exactly: "Callable[[Array], Array] | None" = None,
        whitening: "Array | None" = None,
        step: object = None,
    ) -> None:
        (self.z, self._D, self._residual), self._exactly = expected, exactly
        self._is_large, self._whitening, self._step = callable(self._D), whitening, step

    @property
    def D(self) -> Array:
        if callable(self._D):
            self._D = self._D()
        return self._D

    def nis(self, readings: object) -> Array:
        """The normalised innovation squared (M,) that each of `readings` (M, b) would have."""
        readings = by_sensor(self._step, readings) if DESKTOP else readings
        b, rows = len(self.z), xp.numbers(readings, "readings", xp.type_of(self.z))
        shape = xp.shape(rows)
        if shape[1:] != (b,) and shape != (0,) and not (b == 1 and len(shape) == 1):
            raise KalmanError("readings has shape %r, but must be (M, %d)" % (shape, b))
        if not shape[0]:
            return xp.full((0,), 0.0, self.z)
        rows = xp.reshape(rows, (shape[0], b))
        if self._whitening is not None:
            with xp.quietly():
                scores = xp.sum(xp.squared(self._whitening @ (rows - self.z).T), 0)
            if xp.finite(scores):  # so there was no gap, and nothing is diffuse
                return scores
        checks.reading(xp.reshape(rows, (-1,)), 1, None)
        if self._exactly is not None and (self._is_large or not xp.finite(whitening(self.D))):
            return xp.stack([self._exactly(row) for row in rows])
        V = rows - self.z if self._residual is None else xp.stack([self._v(row) for row in rows])
        if xp.all(observed(V)):
            return distances(self.D, self.z, V, observed(self.z))
        return xp.stack([distance(self.D, self.z, v) for v in V])

    def _v(self, z: Array) -> Array:
        """The innovation, with NaN at gaps, which a residual never meets."""
        v = z - self.z
        if self._residual is None:
            return v
        seen, expected = observed(v), xp.where(observed(self.z), self.z, 0)
        return xp.where(seen, self._residual(xp.where(seen, z, expected), expected), NAN)

    def __repr__(self) -> str:
        return "Expectation(z=%r)" % (self.z,)


def selected(step: "Filter", state: object, packet: object) -> "tuple[Filter, State, object]":
    step, packet = step._select(packet)
    return step, step._started(state), packet


def untaken(step: "Filter", state: "State", packet: object, ruled_out: bool) -> "Step":
    """The update by a gap, with the innovation that the packet's reading would have had."""
    gap = step._update(state, step._with_reading(packet))
    news = gap.innovation
    expected = Expectation((news.expected(), news.D(), news.residual))
    z = checks.shaped(
        checks.reading(step._reading(packet), news.size, None), "z", (news.size,), "h or A says so"
    )
    v = xp.cast(expected._v(z), xp.type_of(expected.z))
    nis = xp.full((), INF, v) if ruled_out else distance(expected.D, expected.z, v)
    weights = nis, count(observed(z), nis), news.weigh()[2]
    news.v, news.weigh, news.distance = lambda: v, lambda: weights, lambda: weights[:2]  # type: ignore[method-assign]
    return gap


def whitening(D: Array) -> Array:
    """W with `|W v|² = vᴴ D⁻¹ v`. It holds NaN if D is not finite, or near singular."""
    U, d = eliminate(D, xp.diagonal(D) / width(D))
    W = forward(U, xp.eye(len(D), D)) / column(xp.sqrt(d))
    return xp.where(xp.all(d < INF), W, NAN)


def _expected(
    step: "Filter", _: None, state: object, packet: object
) -> "tuple[Expected, Array | None] | Expectation":
    step, state, packet = selected(step, state, packet)
    own = step._expect(state, packet)
    if own is not None:
        return own
    news = step._update(state, step._with_reading(packet)).innovation
    D, is_quick = news.D(), news.residual is None and 0 < news.size <= _MOST_WHITENED
    return (news.expected(), D, news.residual), whitening(D) if is_quick else None


_first_call = slot("_call_expect", _expected)


def expect(owner: "Halves[object]", inner: "Filter", prior: object, given: object) -> Expectation:
    """`owner.expect`, where `inner` is the filter that does the owner's work."""

    def exactly(z: Array) -> Array:
        step, state, packet = selected(inner, prior, given)
        try:
            with xp.quietly():
                return step._update(state, step._with_reading(packet, z)).innovation.distance()[0]
        except KalmanError as error:
            if not is_impossible(error):
                raise
            return xp.full((), INF, z)

    call = vars(owner).get("_call_expect") if DESKTOP else None
    found = call(prior, given) if call else _first_call(owner, prior, given)
    return (
        found if isinstance(found, Expectation) else Expectation(found[0], exactly, found[1], inner)
    )

"""What a predicted state expects to read, and how well a reading fits that."""

from ..._arrays import DESKTOP, INF, NAN, Array, checks, column, const, roundoff, xp
from ..._arrays.errors import KalmanError
from ..._arrays.linalg import eliminate, forward
from ...core.innovation import (
    count,
    distance,
    distances,
    is_impossible,
    log_density,
    log_product,
    score,
)
from ...core.noise import Innovation, observed
from ...core.soundness import max_ratio
from ..built import slot, unless

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import NoReturn, TypeVar

    from ..._arrays.basics import Numbers
    from ...core.noise import Residual
    from ...core.state import State, Step
    from ..desktop.calling import Owner
    from ..desktop.driven import Driven

    F = TypeVar("F", bound=Driven)
    Found = tuple[Array, Array, Residual | None, Array | None, bool]  # see `_expected`
if TYPE_CHECKING or DESKTOP:
    from ..._arrays.desktop.matching import by_sensor
    from ..._engine import calls_python, ceiling, tracing
    from ..desktop.calling import from_user
    from ..desktop.runners import run_view

_MOST_WHITENED = 32  # readings; beyond this, `expect` would spend its time on what `nis` may need
# Compiled code scores a few readings by an update each, which holds whatever their gaps. It takes
# some hundredths of a second to compile each, so it refuses more than the most.
_FEW_ROWS, _MOST_ROWS = 2, 16
_NO_Z = "only a linear, extended or unscented filter says what its Z is"


class Expected:
    """What `expect` returns: the reading `z` (b,), and the covariance `D` (b, b) of its innovation.

    D may be given as a number or a diagonal. It unpacks as `z, D`. `residual(a, b)` takes the place
    of `a - b`, as for angles. `log_density(z)` gives the likelihood of one reading (b,), which may
    hold NaN at gaps, if that is not the Gaussian one. If the readings are counts, `trials` is the
    most that each can be, or infinity; a forecast's band then keeps between 0 and that.

    >>> expected = Expected([0, 0], 2)
    >>> print(expected.nis([1, 3]).round(9), expected.nis([[1, 3], [2, None]]).round(9))
    5.0 [5. 2.]
    """

    _residual: "Residual | None" = None
    _whitening: "Array | None" = None
    _step: object = None  # which may know the sensors' names
    # A filter's own innovation, which holds where D is infinite, singular or too large to form.
    _exactly: "Callable[[Array], Innovation | None] | None" = None
    _density_by: "Callable[[Array], Array] | None" = None  # the same one's density, compiled
    _is_large = _is_gaussian = False

    _density_of: "Callable[[Array], object] | None" = None
    _outcome: "tuple[object, Array] | None" = None
    _trials: "Array | None" = None
    _noise: "Callable[[], Array] | None" = None

    def __init__(
        self,
        z: "Numbers",
        D: "Numbers",
        *,
        residual: "Residual | None" = None,
        log_density: "Callable[[Array], object] | None" = None,
        trials: "Numbers | None" = None,
    ) -> None:
        dtype = xp.working_type((z, D), 0)
        z, D = checks.flat(z, "the expected z", dtype), xp.numbers(D, "D", dtype)
        if len(xp.shape(D)) < 2:
            D = xp.diag(checks.sized(D, "D", len(z), "z"))
        D = checks.shaped(D, "D", (len(z), len(z)), "z has " + checks.entries(len(z)))
        known = xp.diagonal(D) != INF  # as it is from a diffuse start
        checks.finite(xp.where(known, z, 0), "the expected z")
        checks.covariance(xp.where(column(known) & known, D, 0), "D")
        self.z, self._residual, self._density_of = xp.where(known, z, NAN), residual, log_density
        self._D: Array | Callable[[], Array] = xp.hermitian(D)
        if trials is not None:
            self._trials = checks.sized(xp.numbers(trials, "trials", dtype), "trials", len(z), "z")

    @property
    def D(self) -> Array:
        if callable(self._D):
            self._D = self._D()
        return self._D

    @property
    def Z(self) -> Array:
        """The part (b, b) of D that is the sensors' noise, if a built-in filter gave it."""
        if self._noise is None:
            raise KalmanError(_NO_Z)
        return self._noise()

    def innovation(self, reading: object) -> Array:
        """One reading (b,) less z, by the filter's residual; NaN at gaps."""
        return self._against(_fitted(reading, self.z), False).v()

    def with_log_density(self, log_density: "Callable[[Array], object]") -> "Expected":
        """The same, with another likelihood."""
        other = OfFilter(self.z, self._D, self._residual, self._whitening, self._exactly)
        other._density_of, other._noise, other._step = log_density, self._noise, self._step
        return other

    def with_outcome(self, reading: object, log_likelihood: "Numbers") -> "Expected":
        """The same, for a packet whose z is not one reading, such as a table of candidates.

        The step's innovation is then that of `reading` (b,), and its log-likelihood the one given.
        """
        other = OfFilter(self.z, self._D, self._residual, self._whitening, self._exactly)
        other._outcome = reading, checks.flat(log_likelihood, "log_likelihood")[0]
        return other

    def nis(self, readings: object) -> Array:
        """The normalised innovation squared (M,) of `readings` (M, b); a number, for one (b,).

        If b is 1, a flat vector is M readings. Gaps are left out.
        """
        return self._scored(readings, self._distances)

    def log_density(self, readings: object) -> Array:
        """The log-density (M,) of `readings` (M, b), as `log_likelihood` would count each."""
        return self._scored(readings, self._densities)

    def _scored(self, readings: object, scores: "Callable[[Array], Array]") -> Array:
        readings = by_sensor(self._step, readings) if DESKTOP else readings
        b, rows = len(self.z), xp.numbers(readings, "readings", xp.type_of(self.z))
        shape = xp.shape(rows)
        if shape == ((b,) if b > 1 else ()):
            return scores(xp.reshape(rows, (1, b)))[0]  # type: ignore[no-any-return]
        if shape[1:] != (b,) and shape != (0,) and not (b == 1 and len(shape) == 1):
            raise KalmanError("readings has shape %r, but must be (M, %d) or (%d,)" % (shape, b, b))
        return scores(xp.reshape(rows, (shape[0], b))) if shape[0] else xp.full((0,), 0.0, self.z)

    def _whitened(self, rows: Array) -> "Array | None":
        """Each row's NIS by one product, unless D, or a row with some gaps, forbids."""
        unrolls = DESKTOP and len(rows) <= _FEW_ROWS and tracing.get() and not calls_python()
        if self._whitening is None or unrolls:
            return None
        with xp.quietly():
            scores = xp.sum(xp.squared(self._whitening @ self._differences(rows).T), 0)
        if xp.decided(xp.finite(scores)) is True:
            return scores
        scores = xp.where(xp.sum(xp.where(observed(rows), 1, 0), 1) == 0, 0, scores)
        return scores if xp.usually(xp.finite(scores), "no reading is partly a gap") else None

    def _differences(self, rows: Array) -> Array:
        residual = self._residual
        if residual is None:
            return rows - self.z
        found = xp.looped([lambda z: residual(z, self.z)], rows) if DESKTOP else None
        return xp.stack([residual(z, self.z) for z in rows]) if found is None else found

    def _each(self, measure: "Callable[[Array], Array]", rows: Array) -> Array:
        if DESKTOP and len(rows) > _MOST_ROWS and (graph := tracing.get()):
            graph.refuse("it scores over %d readings, each by an update of its own" % _MOST_ROWS)
        return xp.stack([measure(z) for z in rows])

    def _distances(self, rows: Array) -> Array:
        scores, is_gapless = self._whitened(rows), xp.decided(xp.finite(rows - self.z))
        if scores is not None:
            return scores
        is_hard = not isinstance(is_gapless, bool) or bool(
            self._exactly and (self._is_large or not xp.finite(whitening(self.D)))
        )
        if is_hard or not is_gapless or self._residual:
            return self._each(lambda z: self._innovation(z, is_hard).distance()[0], rows)
        return distances(self.D, self.z, rows - self.z, observed(self.z))

    def _densities(self, rows: Array) -> Array:
        scores = self._whitened(rows) if self._is_gaussian else None
        if scores is None or self._whitening is None:
            return self._each(self._density, rows)
        log_det = xp.sum(xp.log(xp.real(xp.diagonal(self._whitening)))) * -2
        found = log_density(scores, len(self.z), log_det, xp.is_complex(self.z))
        return xp.where(observed(rows[:, 0]), found, 0)

    def _density(self, z: Array) -> Array:
        if self._density_by is not None:
            return self._density_by(z)
        return score(self._innovation(z), xp.is_complex(self.z))

    def _compared(self, z: object) -> Innovation:
        """The innovation of a packet's z."""
        outcome = self._outcome
        news = self._news(z if outcome is None else outcome[0])
        if outcome is not None:
            news.density = lambda: outcome[1]
        return news

    def _news(self, z: object) -> Innovation:
        return self._innovation(_fitted(z, self.z))

    def _innovation(self, z: Array, exactly: bool = True) -> Innovation:
        """That of one reading (b,)."""
        z = checks.reading(z, len(z), None) if len(z) else z
        news = self._exactly(z) if exactly and self._exactly else self._against(z, False)
        news, own = news or self._against(z, True), self._density_of
        if own is not None:
            news.density = lambda: _log_density(own, z)
        if self._trials is not None:
            news.trials = self._trials
        return news

    def _against(self, z: Array, is_ruled_out: bool) -> Innovation:
        """The same from z and D alone. A residual never meets a gap."""
        v = z - self.z
        if self._residual is not None:
            seen, expected = observed(v), xp.where(observed(self.z), self.z, 0)
            v = self._residual(xp.where(seen, z, expected), expected)
            v = xp.where(seen, v, NAN) if len(v) == len(z) else self._residual(z, self.z)

        def weigh() -> tuple[Array, Array, Array]:
            seen = observed(v)
            if is_ruled_out:
                return xp.full((), INF, v), count(seen, v), xp.full((), 0.0, v)
            D = xp.where(column(seen) & seen, self.D, 0)
            d = eliminate(D, xp.diagonal(D) * roundoff(D))[1]
            return distance(self.D, self.z, v), count(d < INF, d), log_product(d)

        news = Innovation(z, lambda: self.z, lambda: self.D, weigh)
        news.v, news.residual = lambda: v, self._residual
        return news

    def __iter__(self) -> "Iterator[Array]":
        return iter((self.z, self.D))

    def __repr__(self) -> str:
        return "Expected(z=%r)" % (self.z,)


def _log_density(function: "Callable[[Array], object]", z: Array) -> Array:
    def found() -> Array:
        value = xp.numbers(function(xp.copy(z)), "the log-density", xp.type_of(abs(z)))
        value = checks.shaped(xp.reshape(value, (-1,)), "the log-density", (1,), "z is one reading")
        xp.require(xp.all(value < INF), KalmanError, "the log-density is NaN or +infinity")
        return value

    return unless(xp.all(xp.isnan(z)), xp.full((1,), 0.0, z), found)[0]  # type: ignore[no-any-return]


class OfFilter(Expected):
    """The same from a filter, unchecked: z is NaN where it is unknown, and D may wait."""

    def __init__(
        self,
        z: Array,
        D: "Array | Callable[[], Array]",
        residual: "Residual | None",
        whitening: "Array | None" = None,
        exactly: "Callable[[Array], Innovation | None] | None" = None,
    ) -> None:
        self.z, self._D, self._residual, self._is_large = z, D, residual, callable(D)
        self._whitening, self._exactly = whitening, exactly


def selected(step: "F", state: object, packet: object) -> "tuple[F, State, object]":
    step, packet = step._select(packet)
    return step, step._state_from(state, predicts=False), packet


def _fitted(z: object, expected: Array) -> Array:
    b, dtype = len(expected), xp.working_type((expected,), xp.kind(z))
    z = xp.full((b,), NAN, expected) if checks.has_no_rows(z) else checks.reading(z, b, dtype)
    return checks.shaped(z, "z", (b,), "the filter expects " + checks.entries(b))


def untaken(step: "Driven", state: "State", packet: object, is_ruled_out: bool) -> "Step":
    """The update by a gap, with the innovation that the packet's reading would have had."""
    gap = step._update(state, step._with_reading(packet))
    expected = OfFilter(gap.innovation.expected(), gap.innovation.D(), gap.innovation.residual)
    gap.innovation = expected._against(_fitted(step._reading(packet), expected.z), is_ruled_out)
    return gap


def unknown_innovation() -> Innovation:
    """That of a step which does not say what it expects."""

    def unknown() -> "NoReturn":
        raise KalmanError("this needs what the step expects: give accumulator an expect, or a like")

    news = Innovation(xp.numbers([], "z"), unknown, unknown, unknown)
    news.v, news.is_known = unknown, False
    return news


def whitening(D: Array) -> Array:
    """W with `|W v|² = vᴴ D⁻¹ v`. It holds NaN if D is not finite, or near singular."""
    U, d = eliminate(D, xp.diagonal(D) / max_ratio(D))
    W = forward(U, xp.eye(len(D), D)) / column(xp.sqrt(d))
    return xp.where(xp.all(d < INF), W, NAN)


def _expected(step: "Driven", _: None, state: object, packet: object) -> "Found | Expected":
    """z, D, the residual, the whitening, and whether the density is Gaussian."""
    step, state, packet = selected(step, state, packet)
    own: Expected | None = step._expect(state, packet)
    if own is not None:
        return own
    news = step._update(state, step._with_reading(packet)).innovation
    D = news.D()
    is_quick = 0 < len(D) == news.size <= _MOST_WHITENED
    return news.expected(), D, news.residual, whitening(D) if is_quick else None, not news.density


def _scored(step: "Driven", _: None, state: object, packet: object) -> Array:
    step, state, packet = selected(step, state, packet)
    return score(step._compared(state, packet)[0], xp.is_complex(state._vector()))


_first_call = slot("_call_expect", _expected)


def expect(owner: "Owner", inner: "Driven", prior: object, given: object) -> Expected:
    """`owner.expect`, where `inner` is the filter that does the owner's work."""

    if DESKTOP and tracing.get():
        prior, given = from_user(inner, prior, given)

    def exactly(z: Array) -> "Innovation | None":
        step, state, packet = selected(inner, prior, given)
        try:
            with xp.quietly():
                return step._compared(state, step._with_reading(packet, z))[0]
        except KalmanError as error:
            if not is_impossible(error):
                raise
            return None

    def density(z: Array) -> Array:
        try:
            packet = inner._with_reading(given, checks.reading(z, len(z), None))
            with xp.quietly():
                return run_view(_scored, inner, prior, packet)
        except KalmanError as error:
            if not is_impossible(error):
                raise
            return xp.full((), -INF, abs(z))

    def noise() -> Array:
        step, state, packet = selected(inner, prior, given)
        with xp.quietly():
            line = step._compared(state, packet)[1]
        if line is None:
            raise KalmanError(_NO_Z)
        return xp.diag(line.noise.cov) if line.noise.cov.ndim == 1 else xp.copy(line.noise.cov)

    call = vars(owner).get("_call_expect") if DESKTOP and ceiling() is None else None
    found = call(prior, given) if call else _first_call(owner, prior, given)
    if isinstance(found, Expected):
        return found
    expected = OfFilter(found[0], found[1], found[2], found[3], exactly)
    expected._step, expected._noise, expected._is_gaussian = inner, noise, found[4]
    if DESKTOP and not tracing.get() and len(expected.z):
        expected._density_by = density
    return expected

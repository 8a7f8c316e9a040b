"""Readings that are counts. Each becomes the Gaussian reading that has the same effect.

The signal `A x + offset` is a log mean or log odds. Its exact posterior's mean and variance are
found by quadrature, one sensor after another, and the ordinary update is made to give those.
"""

from ..._arrays import INF, NAN, Array, checks, column, const, outer, xp
from ..._arrays.errors import KalmanError
from ...core.counting import Binomial, Poisson, matched
from ...core.innovation import log_density
from ...core.noise import observed
from ..built import Built
from ..protocol.accumulator import accumulator
from ..protocol.building import Partial, by_sensors, labels, wrapped
from ..protocol.expected import Expected
from ..protocol.noise import with_noise

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ..._arrays.basics import Numbers
    from ...core.state import State
    from ..filter import Filter

_FAINT = 1e-6  # a Z that takes few of the signal's digits when it is subtracted from D
_SIZE = "A or h says so"
_NOT_COUNTS = "z must hold counts: whole numbers from 0 up, and for binomial at most trials"


def poisson() -> "Counts":
    """As a filter's Z: each entry of z (b,) is a count, whose mean is `exp(A x + offset)`.

    For an exposure, give its logarithm as `offset`. In an extended filter, h is the log mean.

    >>> import kalfold as kf
    >>> rate = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=poisson())
    >>> kf.forecast(rate, 1, kf.fold(rate, [7, 9, 0, 8], kf.diffuse(1))).expected.round()
    array([[6.]])

    See also: `binomial`.
    """
    return Counts(None)


def binomial(trials: "Numbers" = 1) -> "Counts":
    """As a filter's Z: z (b,) counts successes in `trials`, with the log odds `A x + offset`.

    `trials` is a number or (b,). If it changes from packet to packet, use `varying`.

    >>> import kalfold as kf
    >>> coin = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=binomial(100))
    >>> kf.forecast(coin, 1, kf.fold(coin, [70, 80], kf.diffuse(1))).expected.round()
    array([[75.]])

    See also: `poisson`.
    """
    given = list(trials.values()) if isinstance(trials, dict) else trials
    most = checks.finite(checks.flat(given, "trials"), "trials")
    xp.require(_are_counts(most, most), KalmanError, "trials must be whole numbers from 0 up")
    return Counts(xp.copy(most), labels(trials))


class Counts(Built):
    def __init__(self, trials: "Array | None", sensors: "tuple[str, ...]" = ()) -> None:
        self.trials, self.sensors = trials, sensors
        given: object = trials if trials is None or not sensors else dict(zip(sensors, trials))
        self._recipe = ("poisson", {}) if trials is None else ("binomial", {"trials": given})

    def _with(self, step: "Filter") -> "Filter":
        """The filter `step`, with these counts in the place of its readings."""
        own = self
        if self.sensors:
            own = binomial(by_sensors(step, self._recipe[1]["trials"], "trials"))
        return wrapped("with_noise", Partial(_counting, own.trials), step, Z=own)


def _counting(trials: "Array | None", step: "Filter") -> "Filter":
    faint = with_noise(step, _FAINT)
    update, expect = [Partial(half, faint, trials) for half in (_update, _expect)]
    return accumulator(update=update, expect=expect, like=step)


def _are_counts(z: Array, most: Array) -> Array:
    return not xp.is_complex(z) and xp.all((z >= 0) & (z <= most) & (z // 1 == z))  # type: ignore[return-value]


class _Signal:
    """Its mean (b,) and covariance (b, b), with zeros for a sensor that sees something unknown."""

    def __init__(
        self, step: "Filter", trials: "Array | None", state: "State", packet: object
    ) -> None:
        z, D = step.expect(state, packet)
        self.known = known = observed(z)
        self.mean, S = xp.where(known, z, 0), D - xp.eye(len(z), D) * _FAINT
        self.S = xp.where(column(known) & known, S, 0)
        self.law = Poisson if trials is None else Binomial
        if trials is not None and len(trials) > 1:
            checks.shaped(trials, "trials", z.shape, "z has " + checks.entries(len(z)))
        self.trials = xp.full(z.shape, 0.0, z) + (
            INF if trials is None else xp.cast(trials, xp.type_of(z))
        )

    def readings(self, z: Array) -> "tuple[Array, Array, Array, Array]":
        """The Gaussian readings (b,) and their variances (b,) that stand for the counts z.

        Also the counts' log-density, and by how much that exceeds those readings' own.
        """
        z = checks.shaped(xp.cast(z, xp.type_of(self.mean)), "z", self.mean.shape, _SIZE)
        seen, z = observed(z) & (self.trials > 0), xp.where(observed(z), z, 0)
        xp.require(_are_counts(z, self.trials), KalmanError, _NOT_COUNTS)
        mean, S, found = self.mean, self.S, []
        for i in range(len(z)):
            law = self.law(xp.where(seen[i], self.trials[i], 1))
            y, R, density = matched(law, z[i], mean[i], S[i][i], self.known[i])
            v, D = y - mean[i], S[i][i] + R
            own = xp.where(self.known[i], log_density(v * v / D, 1, xp.log(D), False), 0)
            found.append(xp.stack([y, R, density, density - own]))
            gain = xp.where(seen[i], S[i] / D, 0)
            mean, S = mean + gain * v, S - outer(gain, S[i])
        y, R, density, excess = xp.stack(found).T
        sums = [xp.sum(xp.where(seen, terms, 0)) for terms in (density, excess)]
        return xp.where(seen, y, NAN), R, sums[0], sums[1]


def _update(step: "Filter", trials: "Array | None", state: "State", packet: object) -> "State":
    y, R, _, _ = _Signal(step, trials, state, packet).readings(step.reading(packet))
    return with_noise(step, R).update(state, step.with_reading(packet, y))


def _expect(step: "Filter", trials: "Array | None", state: "State", packet: object) -> Expected:
    signal = _Signal(step, trials, state, packet)

    def density(z: Array) -> Array:
        y, R, total, excess = signal.readings(z)
        if xp.usually(xp.all(signal.known | xp.isnan(y)), "a count is spent on a diffuse start"):
            return total
        return excess + with_noise(step, R).expect(state, packet).log_density([y])[0]  # type: ignore[no-any-return]

    z, D = signal.law(signal.trials).moments(signal.mean, signal.S)
    known = signal.known & (xp.diagonal(D) < INF)
    D = xp.where(column(known) & known, D, INF)
    return Expected(z, D, log_density=density, trials=signal.trials)

"""Readings whose noise is Student's t: Gaussian, with a Z that a random factor w multiplies.

w has an inverse gamma law. Its posterior after one reading is found on a grid over log w.
"""

from ..._arrays import Array, column, const, xp
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_number
from ...core.gamma import log_gamma
from ...core.innovation import count, log_density
from ...core.noise import observed
from ..protocol.accumulator import accumulator
from ..protocol.building import Partial, wrapped
from ..protocol.noise import with_noise

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ...core.state import State
    from ..filter import Filter, Halves, S
    from ..protocol.expected import Expected

_DROP = 12  # in log-density from its peak to the end of a grid, which leaves out about 10⁻⁶


def robust(step: "Halves[S]", *, dof: float = 4) -> "Filter[S]":
    """The filter `step`, for readings whose noise is Student's t, with Z (b, b) as its scale.

    A far reading counts for less, but unlike a gate's it still counts. The fewer degrees of freedom
    `dof`, from 1 up, the heavier the tails. The likelihood is that of the t noise.

    >>> import kalfold as kf
    >>> level = robust(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1))
    >>> kf.scan(level, [1, 1000], (0, 1)).x[:, 0].round(2)
    array([0.47, 0.47])

    See also: `gated`, `adaptive`.
    """
    freedom = checked_number(dof, "dof")
    xp.require(freedom >= 1, KalmanError, "dof must be at least 1")
    # Enough nodes to put one in each standard deviation of log w.
    nodes = 11 if xp.decided(freedom >= 3) is True else 22
    return wrapped("robust", Partial(_robust, freedom, nodes), step, dof=dof)


def _robust(dof: Array, nodes: int, step: "Filter") -> "Filter":
    with_noise(step, 1)  # which says so now, if it cannot be
    update, expect = Partial(_update, step, dof, nodes), Partial(_expect, step, dof, nodes)
    return accumulator(update=update, expect=expect, like=step)


def _update(step: "Filter", dof: Array, nodes: int, state: "State", packet: object) -> "State":
    expected = step.expect(state, packet)
    Z = expected.Z
    w = _weighed(expected, Z, step.reading(packet), dof, nodes)[0]
    return with_noise(step, Z * w).update(state, packet)


def _expect(step: "Filter", dof: Array, nodes: int, state: "State", packet: object) -> "Expected":
    """D has the variance of the t noise; or with under 3 degrees of freedom, that at 3."""
    expected = step.expect(state, packet)
    Z = expected.Z

    def density(z: Array) -> Array:
        is_known = xp.all(observed(expected.z) | xp.isnan(z))
        if not xp.usually(is_known, "a reading is spent on a diffuse start"):
            return expected.log_density([z])[0]  # type: ignore[no-any-return]
        return _weighed(expected, Z, z, dof, nodes)[1]

    ratio = 1 + 2 / (xp.where(dof > 3, dof, 3) - 2)
    return with_noise(step, Z * ratio).expect(state, packet).with_log_density(density)


def _weighed(
    expected: "Expected", Z: Array, z: Array, dof: Array, nodes: int
) -> "tuple[Array, Array]":
    """The w that gives one sensor's exact posterior mean, and the log-density of the reading."""
    v = expected.innovation(z)
    is_sound = not xp.is_complex(v) and xp.all(xp.diagonal(Z) > 0)
    xp.require(is_sound, KalmanError, "robust needs real readings, each with some noise")
    seen, dof = observed(v), xp.cast(dof, xp.type_of(v))
    both, b, v = column(seen) & seen, count(seen, v), xp.where(seen, v, 0)
    signal, Z = xp.where(both, expected.D - Z, xp.eye(len(v), v)), xp.where(both, Z, 0)

    # One grid holds the prior of log w. Another goes on from it, or holds an outlier's own peak.
    reach, size = 2 * _DROP / (dof + b), int(nodes * (len(v) + 3) ** 0.5)
    left = xp.log(1 + reach + xp.sqrt(2 * reach)) + xp.log(1 + b / dof)
    span = left + 2 * _DROP / dof + xp.sqrt(4 * _DROP / dof)
    peak = xp.log(_outlying(xp.diagonal(signal), xp.where(seen, xp.diagonal(Z), 1), v, dof, b))
    grid = xp.countdown(size, v) * (span / size) - left
    log_w = xp.concatenate([grid, grid + xp.where(peak > span, peak, span)], 0)

    w, half = xp.exp(log_w), dof / 2
    nis, log_det = _distances(signal, Z, v, w)
    prior = half * (xp.log(half) - log_w - 1 / w) - log_gamma(half) + xp.log(span / size)
    terms = prior + log_density(nis, b, log_det, False)
    chances = xp.exp(terms - xp.max(terms))
    gains = chances * xp.exp((xp.max(-log_det) + log_det) / -xp.where(b > 0, b, 1))
    return xp.sum(gains * w) / xp.sum(gains), xp.max(terms) + xp.log(xp.sum(chances))


def _outlying(signal: Array, Z: Array, v: Array, dof: Array, b: Array) -> Array:
    """Near the largest w at which the posterior peaks, by fixed-point iteration from above."""
    w: Array = (dof + xp.sum(v * v / Z)) / (dof + b)
    for _ in range(3):
        residual = v * (Z * w) / (signal + Z * w)
        w = (dof + xp.sum(residual * residual / Z)) / (dof + b)
    return w


def _distances(signal: Array, Z: Array, v: Array, w: Array) -> "tuple[Array, Array]":
    """`vᵀ D⁻¹ v` and `log det D` for `D = signal + w Z`, by one elimination for all w (K,)."""
    rows = [column(signal[i]) + column(Z[i]) * w for i in range(len(v))]
    news, nis, log_det = [entry + w * 0 for entry in v], w * 0, w * 0
    for k, row in enumerate(rows):
        nis, log_det = nis + news[k] * news[k] / row[k], log_det + xp.log(row[k])
        for i in range(k + 1, len(v)):
            share = row[i] / row[k]
            rows[i], news[i] = rows[i] - row * share, news[i] - news[k] * share
    return nis, log_det

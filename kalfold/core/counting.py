"""One count of a Gaussian signal t, and the Gaussian reading of t that has the same effect."""

from .._arrays import INF, Array, column, outer, xp
from .gamma import log_gamma
from .innovation import log_density

_COARSE = "the prior is too wide beside a count"
_LARGEST = 80.0  # exponent, so that single precision holds the power
_FAR = 36.0  # a log mean or log odds beyond which a chance is lost in round-off
_NODES, _SIGMAS = 40, 7  # a grid, and its reach to each side, which leaves out 10⁻¹¹
_UNROLLED = 3  # grids that compiled code makes itself: enough for a sigma to shrink 1,000 times


def _exp(t: Array) -> Array:
    return xp.exp(xp.where(t < _LARGEST, t, _LARGEST))


def _softplus(t: Array) -> Array:
    return xp.where(t > 0, t, 0) + xp.log(1 + xp.exp(-abs(t)))


def _between(value: Array, a: "Array | float", b: "Array | float") -> Array:
    low, high = xp.where(a < b, a, b), xp.where(a < b, b, a)
    return xp.where(value < low, low, xp.where(value > high, high, value))


class Poisson:
    """The log-density of a count z is `z t - cumulant(t) + base(z)`, and its mean is `mean(t)`."""

    def __init__(self, trials: Array) -> None:
        self.trials = trials

    def cumulant(self, t: Array) -> Array:
        return _exp(t)

    mean = cumulant

    def base(self, z: Array) -> Array:
        return -log_gamma(z + 1)

    def link(self, z: Array) -> Array:
        """The t whose mean is z."""
        return xp.where(z > 0, xp.log(xp.where(z > 0, z, 1)), -_FAR)

    def moments(self, t: Array, S: Array) -> "tuple[Array, Array]":
        """The mean (b,) and covariance (b, b) of counts whose signal has those of t and S."""
        exponent = t + xp.diagonal(S) / 2
        z = _exp(exponent)
        D = xp.diag(z) + outer(z, z) * (_exp(S) - 1)
        is_held = (exponent * 2 + xp.diagonal(S) < _LARGEST) & (xp.diagonal(S) < _LARGEST)
        return z, xp.where(column(is_held) & is_held, D, INF)


class Binomial(Poisson):
    def cumulant(self, t: Array) -> Array:
        return self.trials * _softplus(t)

    def mean(self, t: Array) -> Array:
        return self.trials * xp.exp(-_softplus(-t))

    def base(self, z: Array) -> Array:
        return log_gamma(self.trials + 1) - log_gamma(z + 1) - log_gamma(self.trials - z + 1)  # type: ignore[no-any-return]

    def link(self, z: Array) -> Array:
        log_odds: Array = Poisson.link(self, z) - Poisson.link(self, self.trials - z)
        return log_odds

    def moments(self, t: Array, S: Array) -> "tuple[Array, Array]":
        """Between two sensors, the covariance is that of each one's regression on its signal."""
        nodes = (xp.countdown(_NODES, t) - (_NODES + 1) / 2) * (2 * _SIGMAS / _NODES)
        weights = xp.exp(nodes * nodes * -0.5)
        weights, n = weights / xp.sum(weights), self.trials
        sigma = xp.sqrt(abs(xp.diagonal(S))) + xp.epsilon(t) ** 0.5
        chances = xp.exp(-_softplus(-(column(t) + outer(sigma, nodes))))
        p = chances @ weights
        away = chances - column(p)
        slopes = n * (away @ (weights * nodes)) / sigma
        variances = n * p * (1 - p) + n * (n - 1) * ((away * away) @ weights)
        return n * p, xp.where(xp.eye(len(t), t) > 0, variances, outer(slopes, slopes) * S)


def matched(
    law: Poisson, z: Array, mean: Array, variance: Array, is_known: Array
) -> "tuple[Array, Array, Array]":
    """The Gaussian reading, its variance, and the log-density of z, for a signal with this prior.

    Unless the signal `is_known`, its prior is flat. A count at the edge of its range then has no
    posterior, so it is moved in by a half, as Jeffreys's prior would.
    """
    tiny = xp.epsilon(mean)
    z = xp.where(is_known, z, _between(z, 0.5, law.trials - 0.5))
    mean = xp.where(is_known, mean, law.link(z))
    variance = xp.where(is_known, xp.where(variance > tiny**0.75, variance, tiny**0.75), 36)
    precision, reach = xp.where(is_known, 1 / variance, 0), xp.sqrt(variance) * _SIGMAS

    # The posterior is log-concave: narrower than the prior, with its mode short of both of these.
    far = _between(variance * (z - law.mean(mean)), 0, law.link(z) - mean)
    low, high = xp.where(far < 0, far, 0) - reach, xp.where(far > 0, far, 0) + reach
    for grids in range(1, 200):
        spacing = (high - low) / (_NODES + 1)
        away = low + xp.countdown(_NODES, mean) * spacing
        terms = z * away - law.cumulant(mean + away) - precision * away * away / 2
        chances = xp.exp(terms - xp.max(terms))
        counts = chances > 1e-11
        first = -xp.max(xp.where(counts, -away, -high)) - spacing
        last = xp.max(xp.where(counts, away, low)) + spacing
        is_fine = last - first > spacing * (_NODES / 2 + 0.5)  # which is no tie
        low, high = xp.where(is_fine, low, first), xp.where(is_fine, high, last)
        if xp.decided(is_fine) is True or (grids >= _UNROLLED and xp.usually(is_fine, _COARSE)):
            break

    total = xp.sum(chances)
    chances, slopes = chances / total, z - law.mean(mean + away)
    shift, slope = chances @ away, chances @ slopes
    narrowed = chances @ xp.squared(away - shift)
    # Where the count tells little, the precisions' difference cancels, but Stein's lemma gives it.
    is_telling = narrowed * precision < 0.99
    stein = chances @ ((away - shift) * (slope - slopes)) / narrowed
    gained = xp.where(is_telling, 1 / narrowed - precision, stein) + tiny**2
    y = mean + shift + xp.where(is_telling, shift * precision, slope) / gained
    prior = xp.where(is_known, log_density(mean * 0, 1, xp.log(variance), False), 0)
    return y, 1 / gained, z * mean + xp.max(terms) + xp.log(total * spacing) + law.base(z) + prior

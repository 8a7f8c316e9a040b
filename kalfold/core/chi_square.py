"""Quantiles of the chi-square distribution, from `exp` and `log` alone, which every board has."""

from math import exp, log

_LOG_ROOT_PI = 0.5723649429247001
_MOST_ROUNDS = 100


def quantile(probability: float, freedom: int) -> float:
    """The value that a chi-square variable stays below with this probability.

    Newton's method on the logarithm of a tail, which is concave in log x, so it cannot cycle.
    """
    a = x = freedom / 2
    log_gamma, upper = _log_gamma(freedom), probability > 0.5
    target = log(1 - probability if upper else probability)
    for _ in range(_MOST_ROUNDS):
        log_density = a * log(x) - x - log_gamma  # of log x
        ratio = _tail_ratio(a, x, log_density, upper)
        step = (log_density + log(ratio) - target) * (ratio if upper else -ratio)
        x *= exp(min(step, 1))
        if 1 + step * step == 1 or x == 0:  # the next step would be about this one squared
            break
    return 2 * x


def _log_gamma(freedom: int) -> float:
    """`log Γ(freedom / 2)`."""
    return sum(log(k / 2) for k in range(freedom - 2, 0, -2)) + freedom % 2 * _LOG_ROOT_PI


def _tail_ratio(a: float, x: float, log_density: float, upper: bool) -> float:
    """A tail of the gamma distribution over the density of log x. The smaller one is summed."""
    beyond = x > a + 1
    ratio = _upper_fraction(a, x) if beyond else _lower_series(a, x)
    return ratio if beyond == upper else exp(-log_density) - ratio


def _lower_series(a: float, x: float) -> float:
    total, term = 0.0, 1 / a
    while total + term > total:
        a += 1
        total, term = total + term, term * x / a
    return total


def _upper_fraction(a: float, x: float) -> float:
    """Legendre's continued fraction, summed as the differences between its convergents."""
    denominator, k = x + 1 - a, 0
    total, term = 0.0, 1 / denominator
    ratio = term
    while total + term != total:
        k, denominator, total = k + 1, denominator + 2, total + term
        pull = k * (a - k) * ratio
        ratio = 1 / (denominator + pull)
        term *= -pull * ratio
    return total

"""Running and windowed moments. Only deviations are squared, so a large mean cancels nothing.

`n` is how many readings there are with z counted, and `seen` is false where z is a gap.
"""

from .._arrays import Array, outer, xp
from .noise import observed


def _divisor(n: Array) -> Array:
    return xp.where(n > 1, n, 1)


def next_mean(n: Array, mean: Array, z: Array, seen: Array) -> tuple[Array, Array]:
    """The mean with z taken in, and z's deviation from the old one: zero if it is the first."""
    old = xp.where(seen & (n == 1), z, mean)
    deviation = xp.where(seen, z - old, 0)
    return old + deviation / _divisor(n), deviation


def _next_spread(n: Array, spread: Array, square: Array, seen: Array) -> Array:
    """Welford's recurrence, for the sample variance itself."""
    return xp.where(seen, spread + (square / _divisor(n) - spread / _divisor(n - 1)), spread)


def next_variance(n: Array, variance: Array, deviation: Array, seen: Array) -> Array:
    """The sample variance of each entry, from the deviation that `next_mean` gave."""
    return _next_spread(n, variance, xp.squared(deviation), seen)


def next_covariance(n: Array, covariance: Array, deviation: Array, seen: Array) -> Array:
    """The sample covariance, from the deviation that `next_mean` gave."""
    return xp.hermitian(_next_spread(n, covariance, outer(deviation, xp.conj(deviation)), seen))


def window_moments(window: Array) -> tuple[Array, Array, Array]:
    """The count, mean and sample variance down each column, gaps aside.

    They are worked out afresh: subtracting a reading that leaves would keep its round-off.
    """
    seen = observed(window)
    count = xp.sum(seen * 1, 0)
    n = xp.numbers(count, "count", xp.type_of(window))
    rough = xp.sum(xp.where(seen, window, 0), 0) / _divisor(n)
    deviations = xp.where(seen, window - rough, 0)
    correction = xp.sum(deviations, 0) / _divisor(n)
    squares = xp.squared(xp.where(seen, deviations - correction, 0))
    return count, rough + correction, xp.sum(squares, 0) / _divisor(n - 1)

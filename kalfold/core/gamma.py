"""The logarithm of the gamma function, from operations that compile and that a board has."""

from .._arrays import Array, xp

_LOG_ROOT_2PI = 0.9189385332046727


def log_gamma(a: Array) -> Array:
    """For a above 0, to about 10⁻¹²: Stirling's series at `a + 10`, and the recurrence back."""
    y, back = a + 10, 1 + a * 0
    for k in range(10):
        back = back * ((a + k) / y)
    t = 1 / (y * y)
    series = (1 / 12 - t * (1 / 360 - t * (1 / 1260 - t / 1680))) / y
    found: Array = (a - 0.5) * xp.log(y) - y + _LOG_ROOT_2PI + series - xp.log(back)
    return found

"""Longer steps, for a function whose round-off blurs its differences in single precision.

A range of 10 km has a last digit of 1 mm, so over a small part of σ = 2 cm it is a staircase.
"""

from ..._arrays import INF, Array, const, xp
from .parabolas import Parabolas

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .rough import Fitted

_GROWTH, _ROUNDS = 16, 4  # from σ/24 to 2700 σ
_SHARP = 2.0**-12  # half of the digits, which is all that a curve leaves to differences
_USABLE = 1 / 30


def sharpened(parabolas: "Fitted", first: Parabolas) -> tuple[Array, Array]:
    """Which of the function's results (b,) have better slopes (n, b) from a longer step.

    Round-off errs less over a longer step and a curve errs more, so steps grow while the error
    falls. Bends count as error, since a function may round inside by far more than its value does.
    """

    def total(slopes: Array) -> Array:
        return xp.sum(abs(slopes) * first.up, 0)

    def doubt(fitted: Parabolas) -> Array:
        return total(fitted.noise / 16 + fitted.bend / 2)  # `noise` allows 16 digits

    slope, steps, size = first.slope, first.steps, total(first.slope)
    error = xp.where(size > 0, doubt(first), INF)  # what is flat may be one tread
    blurred, improved = error > size * _SHARP, size < 0
    for _ in range(_ROUNDS):
        if xp.known(xp.logical_not(blurred)):
            break
        steps = steps * _GROWTH
        try:
            longer = parabolas(first.axes, steps)
        except LookupError:  # off the end of a table
            break
        change = total(longer.slope - slope)
        left = doubt(longer) + change / _GROWTH
        better = blurred & (left < error) & (change <= error * 8)
        slope, error = xp.where(better, longer.slope, slope), xp.where(better, left, error)
        size, improved = total(slope), improved | better
        blurred = better & (error > size * _SHARP)
    # Else a kink or a jump is near. An error under the value's own round-off harms nothing.
    return improved & ((error <= size * _USABLE) | (error * 256 <= total(first.noise))), slope

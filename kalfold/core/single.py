"""What single precision needs besides.

A number's `digit` is epsilon times its size: one or two units in its last place.
"""

from .._arrays import Array, const, roundoff, xp
from .._arrays.errors import BreakdownError
from .noise import Measurement, Transition, observed

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .state import State

_COARSE = (
    "float32 is too coarse for this model: a component of x moves by less than its last digit. "
    "Use float64, or measure x from a nearby origin"
)
_STALLED = (
    "float32 is too coarse for so long an average: a reading moves it by less than its last digit. "
    "Use float64, start a new count, or measure z from a nearby origin"
)
_DROWNED = (
    "float32 is too coarse for this sensor: its noise is under the last digit of what it reads. "
    "Use float64, or a Z that covers the round-off"
)


def require_resolved(motion: Transition, before: Array, after: Array) -> None:
    """Refuse a component that sums up moves which are rounded away.

    `before` and `after` are the variances on either side of the motion.
    """
    rounding = xp.squared(motion.x * xp.epsilon(before))
    fine = after > rounding * 1024  # so it adds under a thousandth to the variance
    if not xp.known(fine):
        own = xp.diagonal(motion.Phi)
        moves = motion.Xi.variances() + xp.squared(motion.Phi - xp.diag(own)) @ before
        # Roundings do not pile up if a move of 2 sigmas rounds up, or the past fades in 100 steps.
        fine = fine | (moves * 16 >= rounding) | (moves == 0) | (xp.squared(own) < 0.99)
        xp.require(xp.all(fine), BreakdownError, _COARSE)


def require_corrected(before: "State", after: "State", reading: Measurement) -> None:
    """Refuse an update in which most of what a sensor told is lost under x's last digit."""
    A, z, variance = reading.A, reading.z, after.variance
    if reading.offset is not None:  # a far beacon's range is rounded, however small x is
        noise, digit = reading.noise.variances(), reading.offset * xp.epsilon(z)
        drowned = (noise > 0) & (noise * 16 < xp.squared(digit)) & observed(z)
        xp.require(xp.logical_not(xp.any(drowned)), BreakdownError, _DROWNED)
    told = before.variance - variance
    # An average of under 16 readings errs by a few digits at most. What is told within the
    # variance's round-off is no average at all, but a gap or a sensor that is switched off.
    is_long = (told * 16 < variance) & (told > variance * roundoff(variance))
    frozen = is_long & (told * 16 < xp.squared(after.x * xp.epsilon(variance)))
    if not xp.known(xp.logical_not(frozen)):
        lost = xp.squared(A) @ xp.where(frozen, told, -abs(told))  # NaN, in a diffuse start
        xp.require(xp.all(xp.logical_not(lost > 0) | xp.isnan(z)), BreakdownError, _COARSE)


def require_averaged(n: Array, mean: Array, variance: Array) -> None:
    """Refuse the mean of n readings if their corrections are under a quarter of its last digit.

    The variance's own corrections are 1/n of it, and cost it a standard error from 2**22 on.
    """
    epsilon = xp.epsilon(variance)
    frozen = (n > 16) & (xp.sqrt(variance) * 4 < abs(mean) * epsilon * n) | (n * epsilon > 0.5)
    xp.require(xp.logical_not(xp.any(frozen & (variance > 0))), BreakdownError, _STALLED)


def require_sampled(n: Array, mean: Array, deviation: Array) -> None:
    """The same with no variance, for which the deviations of a few readings stand.

    Any long run has some deviations that are small by chance. So only the readings at 1, 2, 4, ...
    are asked, and then one in 2**16, over which a stalled mean drifts by 0.2% at most.
    """
    size = abs(deviation)
    lost = (size > abs(mean) * roundoff(size)) & (size * 4 < abs(mean) * xp.epsilon(size) * n)
    is_asked = (2**16 / n // 1 * n == 2**16) | (n / 2**16 // 1 * 2**16 == n)
    xp.require(xp.logical_not(xp.any(lost & is_asked)), BreakdownError, _STALLED)


def require_spread(centre: Array, rises: Array, reach: float) -> None:
    """Refuse sigma points so close that the round-off of `centre` is 3% of how far they rise.

    From half a sigma out, the slope's error over a sigma is within two digits of the value.
    """
    if reach < 0.25:
        xp.require(
            xp.all(abs(centre) * (32 * xp.epsilon(rises)) <= xp.sum(abs(rises), 0)),
            BreakdownError,
            "float32 is too coarse for sigma points that lie so close: use alpha=1",
        )

"""Differences between vectors that hold angles."""

from ..._arrays import Array, checks, const, xp
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_number, is_whole

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable

    from ..._arrays.basics import Numbers
    from ..._stored.format import Reduced


def wrapped(
    *components: int, period: float = 6.283185307179586
) -> "Callable[[Numbers, Numbers], Array]":
    """A `residual` or `state_residual`: `a - b`, the short way round in the listed components.

    a and b are numbers or vectors (b,). With no components listed, all are angles. `period` is a
    full turn: 2π, or 360 for degrees.

    >>> wrapped(1, period=360)([500, -179], [100, 179])
    array([400.,   2.])

    See also: `kalman_extended`, `kalman_unscented`.
    """
    for component in components:
        if not is_whole(component):
            raise KalmanError(
                "each component must be an index, as in wrapped(0, 2), but one is %r" % (component,)
            )
    turn = checked_number(period, "period")
    xp.require(turn > 0, KalmanError, "period must be positive")
    return Wrapped(tuple(map(int, components)), turn)


class Wrapped:
    _holds_arrays = True

    def __init__(self, components: tuple[int, ...], period: Array) -> None:
        self.components, self.period = components, period

    def __call__(self, a: object, b: object) -> Array:
        dtype, shape = xp.working_type((a, b), 0), xp.shape(xp.numbers(a, "a"))
        a, b = checks.flat(a, "a", dtype), checks.flat(b, "b", dtype)
        difference = a - checks.shaped(b, "b", a.shape, "a has " + checks.entries(len(a)))
        if xp.is_complex(difference):
            raise KalmanError("wrapped takes real angles, but these are complex")
        period = xp.cast(self.period, dtype)
        turns = (difference / period + 0.5) // 1
        return xp.reshape(difference - xp.where(self._angles(len(a)), turns * period, 0), shape)

    def _angles(self, size: int) -> list[bool]:
        mask = [not self.components] * size
        for component in self.components:
            if not -size <= component < size:
                raise KalmanError(
                    "wrapped was given component %d, but the vector has %s"
                    % (component, checks.entries(size))
                )
            mask[component] = True
        return mask

    def __reduce__(self) -> "Reduced":
        from functools import partial

        return partial(wrapped, period=float(self.period)), self.components

    def __repr__(self) -> str:
        return "wrapped(%speriod=%s)" % (
            "%d, " * len(self.components) % self.components,
            self.period,
        )

"""A reading whose residual has fewer entries than it has, as a quaternion's does."""

from ..._arrays import NAN, Array, const, xp
from ..._arrays.errors import KalmanError
from ...core.noise import observed
from .lines import Sensor, Vector

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ...core.nonlinear.linearize import Chain

_NOT_ZERO = "the result of residual has shape (%d,), and for equal readings it must be 0"


class Deviation(Sensor):
    """How far h lies from its value y, by the residual. It takes the place of h."""

    guards = True

    def __init__(self, h: Sensor, residual: Vector, y: Array) -> None:
        self.call, self.h, self.residual, self.y = h.call, h, residual, y

    def __call__(self, *flat: Array) -> Array:
        return self.residual(whole(self.h(*flat)), self.y)

    def chain(self) -> "Chain":
        return [self.h, lambda value: self.residual(whole(value), self.y)]

    def centre(self) -> Array:
        """Its value where h is y. An arccos of nearly 1 keeps half of the digits, at best."""
        none = self.residual(self.y, self.y)
        wrong = abs(none) > (xp.max(abs(self.y)) + 1) * xp.epsilon(none) ** 0.25
        xp.require(xp.logical_not(xp.any(wrong)), KalmanError, _NOT_ZERO % len(none))
        return none


def whole(y: Array) -> Array:
    """All NaN, if any entry is."""
    return xp.where(xp.all(observed(y)), y, NAN)

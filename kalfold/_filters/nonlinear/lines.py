"""A user's functions as the equations take them: on flat vectors, checked, and with slopes."""

from ..._arrays import DESKTOP, INF, NAN, Array, Shape, checks, const, require, xp
from ..._arrays.errors import KalmanError
from ...core.noise import observed
from .functions import Checked

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable

    from ...core.nonlinear.linearize import Chain, Residual

if DESKTOP:
    from ..._engine import Differences, bare_line, derivative
    from ...core.nonlinear.rough import near_switches

_PARTIAL = "residual returns fewer entries than z has, so z must be whole, or else all gap"
_NOT_HOLOMORPHIC = (
    "%s has no complex derivative, as abs and conj have none: use kalman_unscented, or hold the "
    "real and imaginary parts as separate states"
)


class Vector:
    """A function that must return `size` finite entries, because `owner` has as many."""

    _holds_arrays = True
    guards = False  # whether x is likely to lie on a guard against 0 / 0

    def __init__(self, call: Checked, size: int, owner: str) -> None:
        self.call, self.size, self.owner = call, size, owner

    def __call__(self, *flat: Array) -> Array:
        return self.fitted(self.call(*flat), flat[0])

    def chain(self) -> "Chain":
        return [self]

    def fitted(self, value: Array, like: Array) -> Array:
        """What the function returned, as a flat vector of the type of `like`."""
        name = "the result of " + self.call.name
        y = _of_type(checks.flat(value, name), name, like)
        if len(y) != self.size:
            checks.shaped(y, name, (self.size,), self.owner + " has " + checks.entries(self.size))
        return self._defined(y, name)

    def _defined(self, y: Array, name: str) -> Array:
        return checks.finite(y, name)


class Sensor(Vector):
    """h, which need not be defined for a reading that is a gap. Such an entry is NaN."""

    def _defined(self, y: Array, name: str) -> Array:
        return xp.where(abs(y) < INF, y, NAN)


class Difference(Vector):
    """What a user gave in place of `a - b`. It keeps a NaN, but hides it from the user."""

    def __call__(self, *flat: Array) -> Array:
        a, b = flat
        known, b = observed(a - b), xp.where(observed(b), b, 0)
        value = self.call(xp.where(known, a, b), b)
        size = (xp.shape(value) + (1,))[0]
        if size >= self.size or self.call.name != "residual":
            return xp.where(known, self.fitted(value, b), NAN)
        xp.require(xp.all(known) | xp.logical_not(xp.any(known)), KalmanError, _PARTIAL)
        return xp.where(xp.all(known), Vector(self.call, size, "").fitted(value, b), NAN)


class Chained:
    """A function that is made of several."""

    _holds_arrays = True

    def chain(self) -> "Chain":
        raise NotImplementedError

    def __call__(self, x: Array) -> Array:
        for link in self.chain():
            x = link(x)
        return x


def subtract(a: Array, b: Array) -> Array:
    return a - b


def difference(
    function: "Callable[..., object] | None", name: str, shape: Shape
) -> "Vector | None":
    """A user's residual, if there is one, for vectors of this shape."""
    if function is None:
        return None
    return Difference(Checked(function, name, shape, shape), (shape + (1,))[0], "each argument")


def _of_type(value: Array, name: str, like: Array) -> Array:
    if xp.is_complex(value) and not xp.is_complex(like):
        raise KalmanError(name + " is complex, but the state is real: give a complex x")
    return xp.promote(value, xp.type_of(like))


def given_slope(jacobian: Checked, x: Array, shape: Shape, of: str) -> Array:
    """The user's own Jacobian at x, of the function called `of`."""
    name = "the result of " + jacobian.name
    slope = _of_type(checks.matrix(jacobian(x), name, None, shape[1] == 1), name, x)
    if slope.shape != shape:
        because = "%s returns %s and P is for %d" % (of, checks.entries(shape[0]), shape[1])
        checks.shaped(slope, name, shape, because)
    return slope


def tangent(
    function: "Vector | Chained",
    residual: "Residual",
    x: Array,
    y: Array,
    sigma: Array,
    name: str,
    guards: bool = False,
) -> Array:
    """The Jacobian at x, where the value is y: from the trace, or else from differences.

    A row that is undefined is not finite. `guards` says that x is likely to lie on one.
    """
    slope = None
    if DESKTOP:
        if isinstance(function, Vector) and function.call.shapes == (x.shape,) and xp.is_plain(x):
            line = bare_line(function.call.function, x, sigma, y, near_switches)
            slope = line[1] if line else None
        if slope is None:
            slope = derivative(function, x, sigma, Differences(near_switches, guards))
    if slope is None:
        from ...core.nonlinear.differences import differenced

        slope = differenced(function.chain(), residual, x, y, sigma, guards)
    if xp.is_complex(x) and not isinstance(function, _Turned):
        # A complex slope means something only if it is the same along the imaginary axis.
        across = tangent(_Turned(function), residual, x * complex(0, -1), y, sigma, name)
        slack = (xp.max(abs(slope)) + abs(slope)) * xp.epsilon(x) ** 0.25
        turns = abs(across - slope * complex(0, 1)) > slack
        require(xp.logical_not(xp.any(turns)), KalmanError, _NOT_HOLOMORPHIC, name)
    return xp.cast(slope, xp.type_of(x))


class _Turned(Chained):
    """The function of i x."""

    def __init__(self, function: "Vector | Chained") -> None:
        self.function = function

    def chain(self) -> "Chain":
        return [lambda x: x * complex(0, 1)] + list(self.function.chain())


def undefined(name: str, jacobian: "Checked | None" = None) -> str:
    """The error for a slope that is not finite. `jacobian` is the user's own."""
    if jacobian:
        return "the result of %s must be finite, but holds NaN or infinity" % jacobian.name
    return "the Jacobian of %s cannot be found, because %s fails right beside x" % (name, name)

"""A user's f or h, called with the shape it expects and checked for what it returns."""

from ..._arrays import DESKTOP, Array, Shape, checks, xp
from ..._arrays.errors import KalmanError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from ..kalman import Layout

if DESKTOP:
    from ..._engine.slopes import differentiate
    from ..._engine.tracer.record import evaluated
else:

    def evaluated(method, owner, settings, *arrays):  # type: ignore[no-untyped-def,misc]
        return method(owner, settings, *arrays)


class Checked:
    """A user's function of flat vectors, which it is given as copies, in these shapes."""

    _holds_arrays = True

    def __init__(self, function: "Callable[..., object]", name: str, *shapes: Shape) -> None:
        self.function, self.name, self.shapes = function, name, shapes

    def __call__(self, *flat: Array) -> Array:
        """Its result, in its own shape and the precision of the first argument."""
        result: Array = evaluated(_called, self.function, (self.name, self.shapes), *flat)[0]
        return result


def _called(
    function: "Callable[..., object]", settings: tuple[str, tuple[Shape, ...]], *flat: Array
) -> tuple[Array]:
    name = "the result of " + settings[0]
    value = function(*[xp.copy(xp.reshape(x, shape)) for x, shape in zip(flat, settings[1])])
    if value is None:
        raise KalmanError(name + " is None, but must be a number or a vector")
    return (xp.numbers(value, name, xp.type_of(flat[0])),)


def exact_slope(
    function: "Callable[[Array], Array]", x: Array, sigma: "Callable[[], Array]"
) -> "Array | None":
    """The Jacobian (b, n) at x, whose uncertainty is `sigma()`; None if no trace can give it."""
    return differentiate(function, x, sigma()) if DESKTOP else None


class UserFunction:
    """A function of the state, its optional Jacobian and residual, and the names of all three."""

    _holds_arrays = True

    def __init__(
        self, names: tuple[str, str, str], function: "Any", jacobian: "Any", residual: "Any"
    ) -> None:
        self.names, self.function = names, checks.function(function, names[0])
        self.jacobian = None if jacobian is None else checks.function(jacobian, names[1])
        self.residual = None if residual is None else checks.function(residual, names[2])


class Difference:
    """A user's residual on flat vectors, which it is given in `shape`. It outlives its step."""

    _holds_arrays = True

    def __init__(
        self, function: "Callable[[Any, Any], Any]", name: str, shape: tuple[int, ...]
    ) -> None:
        self.function, self.name, self.shape = function, name, shape

    def __call__(self, a: Array, b: Array) -> Array:
        name = "the result of " + self.name
        value = Checked(self.function, self.name, self.shape, self.shape)(a, b)
        if value is None:
            raise KalmanError(name + " is None, but must be a number or a vector")
        v = checks.finite(checks.flat(value, name, xp.type_of(b)), name)
        return checks.shaped(v, name, b.shape, "its arguments have " + checks.entries(len(b)))


class Bound:
    """A `UserFunction` on flat vectors. It must return `size` entries, because `owner` has them."""

    def __init__(
        self, user: UserFunction, layout: "Layout", size: "int | None", owner: str
    ) -> None:
        self.user, self.layout, self.size, self.owner = user, layout, size, owner
        self.shape: tuple[int, ...] = layout.shape if owner == "x" else ()

    def _checked(self, value: Array, name: str) -> Array:
        if xp.is_complex(value) and not xp.is_complex_type(self.layout.dtype):
            raise KalmanError(name + " is complex, but the state is real: give a complex x")
        return checks.finite(value, name)

    def _result(self, value: "Any", name: str) -> Array:
        name = "the result of " + name
        if value is None:
            raise KalmanError(name + " is None, but must be a number or a vector")
        y = checks.flat(value, name, self.layout.dtype)
        if self.size is None:
            self.size, self.owner = len(y), "its first result"
        checks.shaped(y, name, (self.size,), "%s has %s" % (self.owner, checks.entries(self.size)))
        return xp.promote(self._checked(y, name), self.layout.dtype)

    def __call__(self, x: Array) -> Array:
        value = Checked(self.user.function, self.user.names[0], self.layout.shape)(x)
        y = self._result(value, self.user.names[0])
        if self.owner != "x" and self.user.residual is not None:
            self.shape = xp.shape(xp.numbers(value, self.user.names[0]))
        return y

    def difference(self) -> "Difference | None":
        """What the user gave in place of `a - b`, if anything."""
        user = self.user
        return (
            None if user.residual is None else Difference(user.residual, user.names[2], self.shape)
        )

    def residual(self, a: Array, b: Array) -> Array:
        """`a - b`, or what the user gave in its place."""
        difference = self.difference()
        return a - b if difference is None else self._result(difference(a, b), self.user.names[2])

    def tangent(self, x: Array, sigma: "Callable[[], Array]") -> tuple[Array, Array]:
        """The value (b,) and Jacobian (b, n) at x. Differences take their scale from `sigma()`."""
        y = self(x)
        return y, self.derived(x, y, sigma)[0] if self.user.jacobian is None else self.given(x, y)

    def given(self, x: Array, y: Array) -> Array:
        """The user's own Jacobian at x, where the function's value is y."""
        name = "the result of " + self.user.names[1]
        value = Checked(self.user.jacobian, self.user.names[1], self.layout.shape)(x)
        slope = checks.matrix(value, name, self.layout.dtype, len(x) == 1)
        because = "%s returns %s and x has %d" % (
            self.user.names[0],
            checks.entries(len(y)),
            len(x),
        )
        return self._checked(checks.shaped(slope, name, (len(y), len(x)), because), name)

    def derived(self, x: Array, y: Array, sigma: "Callable[[], Array]") -> tuple[Array, Array]:
        """The Jacobian at x, from the trace or else from differences, and its likely error."""
        slope, doubt = self._slope(x, y, sigma)
        if xp.is_complex(x):
            # A complex slope means something only if it is the same along the imaginary axis.
            user = UserFunction(self.user.names, _Turned(self.user.function), None, None)
            turned = Bound(user, self.layout, self.size, self.owner)
            across, more = turned._slope(x * -1j, y, sigma)
            slack = (doubt + more) * 10 + xp.max(abs(slope)) * xp.epsilon(x) ** 0.5
            problem = (
                "%s has no complex derivative, as abs and conj have none: use kalman_unscented, "
                "or hold the real and imaginary parts as separate states" % self.user.names[0]
            )
            xp.require(xp.all(abs(across - slope * 1j) <= slack), KalmanError, problem)
        return slope, doubt

    def _slope(self, x: Array, y: Array, sigma: "Callable[[], Array]") -> tuple[Array, Array]:
        name = "the Jacobian of " + self.user.names[0]
        slope, doubt = (
            exact_slope(
                Checked(self.user.function, self.user.names[0], self.layout.shape), x, sigma
            ),
            0,
        )
        if slope is None:
            from ...core.differences import jacobian

            try:
                slope, doubt = jacobian(self, self.residual, x, y, sigma())
            except (ValueError, ArithmeticError) as error:
                raise KalmanError(
                    "%s cannot be found, because the function fails right beside x: %s"
                    % (name, error)
                ) from None
        return checks.finite(xp.cast(slope, self.layout.dtype), name), doubt


class _Turned:
    """The function of `1j * x`."""

    _holds_arrays = True

    def __init__(self, function: "Any") -> None:
        self.function = function

    def __call__(self, x: Array) -> "Any":
        return self.function(x * 1j)

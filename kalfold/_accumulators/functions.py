"""A user's f or h, called with the shape it expects and checked for what it returns."""

from ..core.arrays import Array, xp
from ..core.errors import KalmanError
from . import checks

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from .filter import Layout


class UserFunction:
    """A function of the state with its optional Jacobian and residual, and the names of all three."""

    _holds_arrays = True

    def __init__(
        self, names: tuple[str, str, str], function: "Any", jacobian: "Any", residual: "Any"
    ) -> None:
        for name, given in zip(names, (function, jacobian, residual)):
            if not callable(given) and (given is not None or name == names[0]):
                raise KalmanError("%s must be a function, but is %r" % (name, given))
        self.names, self.function = names, function
        self.jacobian, self.residual = jacobian, residual


class Bound:
    """A `UserFunction` on flat vectors. It must return `size` entries, because `owner` has them."""

    def __init__(
        self, user: UserFunction, layout: "Layout", size: "int | None", owner: str
    ) -> None:
        self.user, self.layout, self.size, self.owner = user, layout, size, owner
        self.shape: tuple[int, ...] = layout.shape if owner == "x" else ()

    def _argument(self, x: Array) -> Array:
        return xp.copy(xp.reshape(x, self.layout.shape))

    def _result(self, value: "Any", name: str) -> Array:
        name = "the result of " + name
        y = checks.flat(value, name, self.layout.dtype)
        if self.size is not None:
            because = "%s has %s" % (self.owner, checks.entries(self.size))
            checks.shaped(y, name, (self.size,), because)
        self.size = len(y)
        if xp.is_complex(y) and not xp.is_complex_type(self.layout.dtype):
            raise KalmanError(name + " is complex, but the state is real: give a complex x")
        return checks.finite(y, name)

    def __call__(self, x: Array) -> Array:
        value = self.user.function(self._argument(x))
        y = self._result(value, self.user.names[0])
        if self.owner != "x":
            self.shape = xp.shape(xp.numbers(value, self.user.names[0]))
        return y

    def residual(self, a: Array, b: Array) -> Array:
        """`a - b`, or what the user gave in its place."""
        if self.user.residual is None:
            return a - b
        a, b = xp.copy(xp.reshape(a, self.shape)), xp.copy(xp.reshape(b, self.shape))
        return self._result(self.user.residual(a, b), self.user.names[2])

    def tangent(self, x: Array, sigma: "Callable[[], Array]") -> tuple[Array, Array]:
        """The value (b,) and Jacobian (b, n) at x. Differences take their scale from `sigma()`."""
        name = "the result of " + self.user.names[1]
        y = self(x)
        if self.user.jacobian is not None:
            given = self.user.jacobian(self._argument(x))
            slope = checks.matrix(given, name, self.layout.dtype)
            because = "%s returns %s and x has %d"
            because %= (self.user.names[0], checks.entries(len(y)), len(x))
            checks.shaped(slope, name, (len(y), len(x)), because)
        else:
            name = "the Jacobian of " + self.user.names[0]
            slope = xp.differentiate(self.user.function, self._argument(x))
            if slope is None:
                from ..core.differences import jacobian

                slope = jacobian(self, self.residual, x, sigma())
        return y, checks.finite(xp.cast(slope, self.layout.dtype), name)

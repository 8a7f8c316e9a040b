"""A user's f or h, called with the shape it expects and checked for what it returns."""

from ..._arrays import DESKTOP, Array, Shape, const, xp
from ..._arrays.errors import KalmanError
from ..built import evaluated

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable


class Checked:
    """A user's function of flat vectors, which it is given as copies, in these shapes."""

    _holds_arrays = True

    def __init__(self, function: "Callable[..., object]", name: str, *shapes: Shape) -> None:
        self.function, self.name, self.shapes = function, name, shapes

    def __call__(self, *flat: Array) -> Array:
        """Its result, in its own shape and the precision of the first argument."""
        if not DESKTOP:  # straight there, to spare the C stack
            function = xp.watched(self.function)  # type: ignore[attr-defined]
            return _numbers(function(*_shaped(flat, self.shapes)), self.name, flat[0])
        result: Array = evaluated(_called, self.function, (self.name, self.shapes), *flat)[0]
        return result


def _called(
    function: "Callable[..., object]", settings: tuple[str, tuple[Shape, ...]], *flat: Array
) -> tuple[Array]:
    return (_numbers(function(*_shaped(flat, settings[1])), settings[0], flat[0]),)


def _shaped(flat: tuple[Array, ...], shapes: tuple[Shape, ...]) -> list[Array]:
    return [xp.copy(xp.reshape(x, shape)) for x, shape in zip(flat, shapes)]


def _numbers(value: object, name: str, like: Array) -> Array:
    if value is None:
        raise KalmanError("the result of %s is None, but must be a number or a vector" % name)
    return xp.numbers(value, "the result of " + name, xp.type_of(like))

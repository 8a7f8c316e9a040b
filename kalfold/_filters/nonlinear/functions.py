"""A user's f or h, called with the shape it expects and checked for what it returns."""

from ..._arrays import Array, Shape, xp
from ..._arrays.errors import KalmanError
from ..built import evaluated

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable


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

"""Check an argument that is one count, number or function. A linear filter has none."""

from . import INF, Array, DType, xp
from .basics import const
from .checks import finite
from .errors import KalmanError

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import TypeGuard, TypeVar

    F = TypeVar("F")


def is_whole(value: object) -> "TypeGuard[int]":
    """Whether the value is one of Python's or numpy's integers, and not a flag."""
    return type(value) is int or (
        type(value) is not bool
        and hasattr(value, "__index__")
        and hasattr(type(value), "denominator")
    )


def checked_count(value: object, name: str, least: int = 1, most: float = INF) -> int:
    if not is_whole(value) or not least <= value <= most:
        span = "%d up" % least + ("" if most == INF else f", and at most {most:,}")
        raise KalmanError("%s must be a whole number from %s, but is %r" % (name, span, value))
    return int(value)


def checked_number(value: object, name: str, dtype: "DType | None" = None) -> Array:
    number = xp.numbers(value, name, dtype)
    if xp.shape(number) or xp.is_complex(number):
        raise KalmanError("%s must be one real number, but is %r" % (name, value))
    return finite(xp.reshape(number, ()), name)


def checked_function(value: "F", name: str) -> "F":
    if not callable(value):
        raise KalmanError("%s must be a function, but is %r" % (name, value))
    return value

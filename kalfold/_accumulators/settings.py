"""Checks on the arguments that are settings, not data: counts, single numbers and functions."""

from ..core.arrays import Array, xp
from ..core.errors import KalmanError
from . import checks

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def is_whole(value: object) -> bool:
    """Whether the value is one of Python's or numpy's integers, and not a flag."""
    return type(value) is int or (
        type(value) is not bool
        and hasattr(value, "__index__")
        and hasattr(type(value), "denominator")
    )


def positive_count(value: "Any", name: str) -> int:
    if not is_whole(value) or value < 1:
        raise KalmanError("%s must be a whole number from 1 up, but is %r" % (name, value))
    return int(value)


def real_number(value: object, name: str, dtype: object = None) -> Array:
    number = xp.numbers(value, name, dtype)
    if xp.shape(number) or xp.is_complex(number):
        raise KalmanError("%s must be one real number, but is %r" % (name, value))
    return checks.finite(xp.reshape(number, ()), name)


def function(value: "Any", name: str) -> "Any":
    if not callable(value):
        raise KalmanError("%s must be a function, but is %r" % (name, value))
    return value

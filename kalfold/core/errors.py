"""What kalfold raises."""

from . import arrays

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class KalmanError(ValueError):
    """Input that kalfold refuses, or a calculation that it cannot vouch for.

    From a driver, `index` is the position of the packet at fault and `state` is the last good
    state, from which the run can go on. Otherwise both are None.

    >>> import kalfold as kf
    >>> try:
    ...     kf.fold(kf.kalman_static(1), [(1, 2), (1, "four")], (0, 1))
    ... except kf.KalmanError as error:
    ...     print(error.index, error.state.x)
    1 1.0
    """

    index: "int | None" = None
    state: object = None


class BreakdownError(KalmanError):
    """Overflow or round-off has destroyed the estimate. A factored form usually cures it.

    >>> import kalfold as kf
    >>> kf.kalman_static(1, form="canonical")((0, 1e20), (1, 2))  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    kalfold.core.errors.BreakdownError: numerical breakdown: ...
    """


def worded(problem: str, *details: object) -> str:
    """The message for a problem that `messages` lists."""
    from .messages import MESSAGES

    return MESSAGES[problem] % details


def require(condition: arrays.Array, error: "type[Exception]", *problem: "Any") -> None:
    """`xp.require`, but the problem is worded only if the condition can fail."""
    if arrays.xp.decided(condition) is not True:
        arrays.xp.require(condition, error, worded(*problem))

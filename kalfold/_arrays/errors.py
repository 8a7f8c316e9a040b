"""What kalfold raises."""

import sys

from .basics import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from .. import Track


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

    __module__ = "kalfold"
    index: "int | None" = None
    state: "Any" = None  # of whatever type the step returns
    # Set only by the drivers that have them.
    track: "Track"
    held: "list[Any]"
    late: "tuple[Any, Any]"
    series: object
    finished: "dict[Any, Any]"
    partition: int

    if sys.implementation.name == "cpython":  # a board has no pickles

        def __reduce__(self) -> "tuple[object, ...]":
            """An internal kind of error is stored as the public one that it is."""
            public = next(
                kind for kind in type(self).__mro__ if not kind.__module__.startswith("kalfold.")
            )
            return public, self.args, vars(self)


class BreakdownError(KalmanError):
    """Overflow or round-off has destroyed the estimate. A factored form usually cures it.

    >>> import kalfold as kf
    >>> kf.kalman_static(1, form="canonical")((0, 1e20), (1, 2))  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    kalfold.BreakdownError: numerical breakdown: ...
    """

    __module__ = "kalfold"

"""Hold a Jacobian that was written by hand against the function itself."""

from ..._arrays import checks, column, roundoff, xp
from ..._arrays.errors import KalmanError
from ..kalman import Layout
from ..priors import checked_state
from .functions import Bound, UserFunction

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_MOST_SHOWN = 6


def check_jacobian(
    function: "Callable[[Any], Any]",
    jacobian: "Callable[[Any], Any]",
    x: "Any",
    *,
    residual: "Callable[[Any, Any], Any] | None" = None,
    tolerance: float = 1e-6,
) -> None:
    """Raise a `KalmanError` that lists the wrong entries, unless `jacobian(x)` (b, n) is right.

    `function` takes x (n,) to (b,). Each entry may be off by `tolerance` times its own size. The
    slope it is held against is exact if the function can be traced; if not, it comes from
    differences, taken through `residual`, and their error is allowed for. Choose an x with no
    zeros or ones, which hide mistakes.

    >>> area = lambda x: x[0] * x[1]
    >>> check_jacobian(area, lambda x: [x[1], x[0]], [2, 3])
    >>> check_jacobian(area, lambda x: [x[1], -x[0]], [2, 3])  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    kalfold.KalmanError: jacobian is wrong in 1 entry: [0, 1] is -2.0 but should be 2.0

    See also: `kalman_extended`, which needs no Jacobians.
    """
    names = ("function", "jacobian", "residual")
    user = UserFunction(names, function, checks.function(jacobian, "jacobian"), residual)
    tolerance = checks.real_number(tolerance, "tolerance")
    xp.require(tolerance >= 0, KalmanError, "tolerance must not be negative")
    point = checked_state((x, 1))
    layout = Layout(point, 0)
    x, bound = layout.inward(point).x, Bound(user, layout, None, "its result")

    y = bound(x)
    given = bound.given(x, y)
    slope, doubt = bound.derived(x, y, lambda: xp.full(x.shape, 1.0, x))
    # What cancelling terms leave in a row, and what would not show in y over the length of x.
    length = xp.where(abs(x) > 1, abs(x), 1)
    cancelled = (column(xp.sum(abs(slope).T, 0)) + column(abs(y)) / length) * roundoff(x)
    off = abs(given - slope) > abs(slope) * tolerance + cancelled + doubt * 4
    wrong = [(i, j) for i in range(len(y)) for j in range(len(x)) if off[i, j]]
    if wrong:
        shown = [
            "[%d, %d] is %s but should be %s" % (i, j, given[i, j], slope[i, j])
            for i, j in wrong[:_MOST_SHOWN]
        ]
        raise KalmanError(
            "jacobian is wrong in %s: %s" % (checks.entries(len(wrong)), "; ".join(shown))
        )

"""Hold a Jacobian that was written by hand against the function itself."""

from ..._arrays import Array, checks, column, const, roundoff, xp
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_function, checked_number
from .functions import Checked
from .lines import Vector, difference, given_slope, subtract, tangent, undefined

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ..._arrays.basics import Numbers
    from .halves import Function, Pair

_MOST_SHOWN = 6


def check_jacobian(
    function: "Function",
    jacobian: "Function",
    x: "Numbers",
    *,
    residual: "Pair | None" = None,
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
    tolerance = float(checked_number(tolerance, "tolerance"))
    xp.require(tolerance >= 0, KalmanError, "tolerance must not be negative")
    shape, x = xp.shape(xp.numbers(x, "x")), checks.finite(checks.flat(x, "x"), "x")
    call = Checked(checked_function(function, "function"), "function", shape)
    own = Checked(checked_function(jacobian, "jacobian"), "jacobian", shape)

    value = call(x)
    curve = Vector(call, (xp.shape(value) + (1,))[0], "its first result")
    y, wraps = curve.fitted(value, x), residual and checked_function(residual, "residual")
    less = difference(wraps, "residual", xp.shape(value)) or subtract
    given = checks.finite(
        given_slope(own, x, (len(y), len(x)), "function"), "the result of jacobian"
    )

    length = xp.where(abs(x) > 1, abs(x), 1)

    def slope_within(share: float) -> Array:
        return tangent(curve, less, x, y, length * share, "function")

    slope = slope_within(0.1)
    doubt = abs(slope - slope_within(0.37)) + abs(slope - slope_within(0.043))
    xp.require(xp.finite(doubt), KalmanError, undefined("function"))
    # What cancelling terms leave in a row, and what would not show in y over the length of x.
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

"""The extended, iterated and unscented filters, which differ only in how they linearise."""

from ..._arrays import const
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_count, checked_number
from ..filter import Filter
from ..noises import read_through
from .halves import Nonlinear

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ..._arrays.basics import Spread
    from ...core.state import Form
    from .halves import Function, Pair

_MOST_ITERATIONS = 10_000


def kalman_extended(
    *,
    f: "Function",
    h: "Function",
    Xi: "Spread",
    Z: "Spread",
    Phi: "Function | None" = None,
    A: "Function | None" = None,
    iterations: int = 1,
    residual: "Pair | None" = None,
    state_residual: "Pair | None" = None,
    state_add: "Pair | None" = None,
    form: "Form" = "joseph",
) -> Filter:
    """The extended filter for `x ← f(x) + noise` and `z = h(x) + noise`. Its packet is z (b,).

    Xi (n, n) and Z (b, b) are the noises' covariances, or functions of x that return them. The
    Jacobians `Phi(x)` (n, n) and `A(x)` (b, n) are optional: they are exact if f and h can be
    traced, and else come from differences.
    More `iterations` make the update a Gauss-Newton search for the most probable state.
    `residual(z, expected)` replaces subtraction for readings that hold angles, and
    `state_residual` for states that f wraps. With `state_add(x, dx)` too, P and Xi are (m, m), for
    an error dx (m,) such as `state_residual` returns, and the Jacobians are by that error.
    Z is for the residual, which may be shorter than z, as a quaternion's is. Xi is for what f
    returns, which may have more or fewer entries than x.

    >>> square = kalman_extended(f=lambda x: x, h=lambda x: x * x, Xi=0, Z=4)
    >>> x, P = square((1, 1), 3)
    >>> print(x, P)
    1.5 0.5

    See also: `wrapped`, `check_jacobian`, `integrated`, `kalman_unscented`.
    """
    iterations = checked_count(iterations, "iterations")
    if iterations > _MOST_ITERATIONS:
        raise KalmanError(
            "iterations is %d, over the limit of %d: a search that has not ended by then needs a "
            "better prior, or kalman_unscented" % (iterations, _MOST_ITERATIONS)
        )
    return read_through(
        Z,
        lambda Z: _kind(state_add)(
            f, h, Xi, Z, residual, state_residual, state_add, form, Phi, A, iterations
        ),
    )


def kalman_unscented(
    *,
    f: "Function",
    h: "Function",
    Xi: "Spread",
    Z: "Spread",
    residual: "Pair | None" = None,
    state_residual: "Pair | None" = None,
    state_add: "Pair | None" = None,
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float = 0.0,
    form: "Form" = "joseph",
) -> Filter:
    """The unscented filter for the model of `kalman_extended`. Its packet is z (b,).

    It fits a line to f and to h over 2n + 1 sigma points, which lie `alpha * sqrt(n + kappa)`
    standard deviations out; `beta=2` suits a Gaussian. P may be singular.

    >>> square = kalman_unscented(f=lambda x: x * x, h=lambda x: x, Xi=0, Z=1)
    >>> x, P = square((0, 1), None)  # the mean and variance of a squared normal
    >>> print(round(x, 12), round(P, 12))
    1.0 2.0

    See also: `kalman_extended`, `wrapped`, `integrated`.
    """
    given = (alpha, "alpha"), (beta, "beta"), (kappa, "kappa")
    tuning = tuple([float(checked_number(*each)) for each in given])
    if tuning[0] <= 0:
        raise KalmanError("alpha must be positive, but is %r" % (alpha,))
    return read_through(
        Z,
        lambda Z: _kind(state_add)(
            f, h, Xi, Z, residual, state_residual, state_add, form, tuning=tuning
        ),
    )


def _kind(state_add: object) -> "type[Nonlinear]":
    if state_add is None:
        return Nonlinear
    from .error_state import ErrorState  # a board loads it only if it is wanted

    return ErrorState

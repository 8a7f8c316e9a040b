"""Ways to stand a straight line in for a nonlinear function near an estimate.

Each returns the function's expected value, its slope, and a root of the covariance that the line
leaves unexplained (or None). The linear predict, update and smoother do the rest.
"""

from .arrays import Array, adjoint, column, xp
from .errors import KalmanError
from .forms import State, as_root
from .linalg import cholesky, solve_triangle

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    Function = Callable[[Array], Array]
    Residual = Callable[[Array, Array], Array]


def spread(state: State) -> Array:
    """An upper triangular root of P."""
    return cholesky(state.P) if state._equations == "covariance" else as_root(state).root


def unscented(
    function: "Function",
    residual: "Residual",
    state: State,
    alpha: float,
    beta: float,
    kappa: float,
) -> tuple[Array, Array, Array]:
    """The regression of the function on the 2n + 1 scaled sigma points of the state.

    All sums run over differences from the centre, so a large mean costs no digits and angles are
    averaged through `residual`.
    """
    x, n = state.x, len(state.x)
    reach = alpha**2 * (n + kappa)
    if reach <= 0 or reach + (beta - alpha**2) * n < 0:
        raise KalmanError(
            "alpha=%r, beta=%r and kappa=%r can give a negative covariance for %d states: "
            "n + kappa must be positive, and alpha**2 * kappa + beta * n not negative"
            % (alpha, beta, kappa, n)
        )
    steps = _representable(x, xp.conj(spread(state)) * reach**0.5)
    centre = function(x)
    ahead = xp.stack([residual(function(x + steps[j]), centre) for j in range(n)])
    behind = xp.stack([residual(function(x - steps[j]), centre) for j in range(n)])

    slope = solve_triangle(steps, (ahead - behind) * 0.5).T
    bends = (ahead + behind) * 0.5
    total = xp.sum(bends, 0)
    centring = ((1 + (beta - alpha**2) * n / reach) ** 0.5 - 1) / n
    unexplained = adjoint(bends + total * centring).T / reach**0.5
    return centre + total / reach, slope, unexplained


def _representable(x: Array, steps: Array) -> Array:
    """The steps as floating point can take them from x, none of them rounded away."""
    least = abs(x) * (4 * xp.epsilon(x))
    pivots = xp.diagonal(steps)
    steps = steps + xp.diag(xp.where((pivots > 0) & (pivots < least), least, 0))
    taken = (steps + x) - x
    return xp.where(column(pivots) > 0, xp.where(abs(steps) > 0, taken, 0), 0)

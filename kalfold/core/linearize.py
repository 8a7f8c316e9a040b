"""Ways to stand a straight line in for a nonlinear function near an estimate.

Each returns the function's expected value, its slope, and a root of the covariance that the line
leaves unexplained (or None). The linear predict, update and smoother do the rest.
"""

from .arrays import Array, column, xp
from .conversions import as_root
from .errors import KalmanError
from .forms import State
from .roots import cholesky, solve_triangle, triangular

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    Function = Callable[[Array], Array]
    Residual = Callable[[Array, Array], Array]


def spread(state: State) -> Array:
    """An upper triangular root of P, with an empty row where a pivot is only round-off."""
    if state._equations == "covariance":
        return cholesky(state.P)
    root = as_root(state).root
    return triangular(root, xp.epsilon(root) ** 0.75)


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
    averaged through `residual`. A complex state is circular, and counts as 2n real ones.
    """
    x = state.x
    parts = 2 if xp.is_complex(x) else 1
    n = len(x) * parts
    reach = alpha**2 * (n + kappa)
    if reach <= 0 or alpha**2 * kappa + beta * n < 0:
        raise KalmanError(
            "alpha=%r, beta=%r and kappa=%r can give a negative covariance for %d states: "
            "n + kappa must be positive, and alpha**2 * kappa + beta * n not negative"
            % (alpha, beta, kappa, n)
        )
    steps = _representable(x, xp.conj(spread(state)) * (reach / parts) ** 0.5)
    centre = function(x)

    def odd_and_even(moves: Array) -> tuple[Array, Array]:
        ahead = xp.stack([residual(function(x + move), centre) for move in moves])
        behind = xp.stack([residual(function(x - move), centre) for move in moves])
        return (ahead - behind) * 0.5, (ahead + behind) * 0.5

    rises, bends = odd_and_even(steps)
    noise, conjugate = abs(centre) + abs(rises), []
    if parts == 2:
        across, more = odd_and_even(steps * 1j)
        conjugate = [(rises + across * 1j) * 0.5**0.5]  # what no complex slope can follow
        rises, bends = (rises - across * 1j) * 0.5, xp.concatenate([bends, more], 0)
        noise = xp.concatenate([noise, noise], 0)

    # A bend within round-off is none. A small alpha would magnify it into a shift of the mean.
    bends = xp.where(abs(bends) > noise * (2 * xp.epsilon(x)), bends, 0)
    total = xp.sum(bends, 0)
    centring = (((alpha**2 * kappa + beta * n) / reach) ** 0.5 - 1) / n
    unexplained = xp.conj(xp.concatenate([bends + total * centring] + conjugate, 0)) / reach**0.5
    return centre + total / reach, solve_triangle(steps, rises).T, unexplained


def _representable(x: Array, steps: Array) -> Array:
    """The steps as floating point can take them from x, none of them rounded away."""
    least = abs(x) * (4 * xp.epsilon(x))
    pivots = xp.diagonal(steps)
    steps = steps + xp.diag(xp.where((pivots > 0) & (pivots < least), least, 0))
    taken = (steps + x) - x
    return xp.where(column(pivots) > 0, xp.where(abs(steps) > 0, taken, 0), 0)

"""The unscented transform, as a straight line that stands in for a function near an estimate.

It gives the function's expected value, its slope, and a root of the covariance that the line
leaves unexplained. The linear predict, update and smoother do the rest.
"""

from ..._arrays import DESKTOP, Array, column, const, is_single, roundoff, xp
from ..._arrays.errors import KalmanError
from ..covariance import Estimate
from ..roots import cholesky, column_squares, inverse_root, solve_triangle, triangular
from ..state import State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any

    Function = Callable[[Array], Array]
    Residual = Callable[[Array, Array], Array]
    # A function as the links that make it up. Each takes all the points before the next takes any,
    # so that compiled code stops only once for a link that runs in Python.
    Chain = Sequence[Function]


def spread(state: State) -> Array:
    """An upper triangular root of P, with an empty row where a pivot is only round-off."""
    if isinstance(state, Estimate):
        return cholesky(state.P)
    from ..conversions import as_root

    root = inverse_root(state.R) if hasattr(state, "rss") else as_root(state).root  # type: ignore[attr-defined]
    return triangular(root, xp.epsilon(root) ** 0.75)


class SigmaPoints:
    """The 2n + 1 scaled sigma points for a `spread`: x, and x plus and minus each row of `steps`.

    A complex state is circular and counts as 2n real ones, so it takes i times the steps too.
    """

    def __init__(self, x: Array, root: Array, alpha: float, beta: float, kappa: float) -> None:
        self.x, self.parts = x, 2 if xp.is_complex(x) else 1
        n = len(self.x) * self.parts
        self.reach, surplus = alpha**2 * (n + kappa), alpha**2 * kappa + beta * n
        if self.reach <= 0 or surplus < 0:
            raise KalmanError(
                "alpha=%r, beta=%r and kappa=%r can give a negative covariance for %d states: "
                "n + kappa must be positive, and alpha**2 * kappa + beta * n not negative"
                % (alpha, beta, kappa, n)
            )
        self.centring = ((surplus / self.reach) ** 0.5 - 1) / n
        self.root = xp.conj(root) * (self.reach / self.parts) ** 0.5
        self.steps = _representable(self.x, self.root)

    def require_unwrapped(self, there_and_back: "Chain", size: Array) -> None:
        """A point more than half a turn out would pass for one on the other side of x.

        The way there and back passes through numbers of this `size`.
        """
        seen = _images(there_and_back, self.steps)
        slack = (
            abs(self.steps) * 0.5
            + (size + xp.sqrt(column_squares(self.steps))) * xp.epsilon(self.x) ** 0.5
        )
        xp.require(
            xp.all(abs(seen - self.steps) <= slack),
            KalmanError,
            "a sigma point lies more than half a turn from x, where state_residual wraps it: "
            "lower alpha, or that angle's variance",
        )

    def regress(
        self, function: "Chain", residual: "Residual | None", centre: Array, exact: bool
    ) -> tuple[Array, Array, Array]:
        """How far the function's mean lies from `centre`, its slope, and a root of what is left.

        `centre` is its value at x, and `exact` says that no noise follows. All sums run over
        differences from the centre, so a large mean costs no digits.
        """
        x, real = self.x, column(xp.diagonal(self.steps)) > 0
        steps = xp.where(real, self.steps, self._probes()) if exact else self.steps

        ahead, behind = _rises(function, residual, x, centre, steps)
        rises, bends, conjugate = (ahead - behind) * 0.5, [(ahead + behind) * 0.5], []
        if self.parts == 2:
            i = complex(0, 1)  # a board without complex numbers cannot load a literal one
            ahead, behind = _rises(function, residual, x, centre, steps * i)
            across = (ahead - behind) * (i / 2)
            bends.append((ahead + behind) * 0.5)
            # What no complex slope can follow.
            conjugate = [xp.where(real, rises + across, 0) * 0.5**0.5]
            rises = (rises - across) * 0.5

        if is_single(x):
            from ..single import require_spread

            require_spread(centre, rises, self.reach)
        slope = solve_triangle(steps, rises)
        noise = (abs(centre) + abs(rises)) * (2 * xp.epsilon(x))
        if exact:  # what is left where terms cancel would be taken for an exact reading's news
            root = xp.where(real, self.root, steps)
            rises, terms = root @ slope, abs(root) @ abs(slope)
            noise = noise + (terms + abs(x) @ abs(slope)) * (4 * xp.epsilon(x))
            rises = xp.where(abs(rises) <= xp.minimum(noise, terms * 0.001), 0, rises)
            slope = solve_triangle(root, rises)

        # A bend within round-off is none. A small alpha would magnify it into a shift of the mean.
        even = xp.concatenate([xp.where(real & (abs(bend) > noise), bend, 0) for bend in bends], 0)
        total = xp.sum(even, 0)
        unexplained = xp.conj(xp.concatenate([even + total * self.centring] + conjugate, 0))
        return total / self.reach, slope.T, unexplained / self.reach**0.5

    def _probes(self) -> Array:
        """Short steps along the axes, for directions in which a singular P has no spread.

        The slope there moves nothing, but it tells the update how large the terms that cancel are.
        """
        lengths = xp.sqrt(column_squares(self.steps))
        return _representable(self.x, xp.diag(lengths * xp.epsilon(self.x) ** 0.125))


def _images(
    chain: "Chain", rows: Array, residual: "Residual | None" = None, centre: "Any" = None
) -> Array:
    """Each row through the chain; and then its residual from the centre, if there is one."""
    less = [] if residual is None else [lambda y: residual(y, centre)]
    if DESKTOP and (images := xp.looped(list(chain) + less, rows)) is not None:
        return images
    points = list(rows)
    for link in chain:
        for i, point in enumerate(points):  # a comprehension would cost a board's stack
            points[i] = link(point)
    if residual is not None:
        for i, point in enumerate(points):
            points[i] = residual(point, centre)
    return xp.stack(points)


def _rises(
    function: "Chain", residual: "Residual | None", x: Array, centre: Array, steps: Array
) -> tuple[Array, Array]:
    """How far the function rises over each step from x, and over each step back.

    A residual takes the short way round, so it mistakes an angle that has moved over half a turn.
    That shows as a gap of a turn or more from the tangent, and such an angle is followed out.
    """
    rises = _images(function, xp.concatenate([steps + x, -steps + x], 0), residual, centre)
    if residual is None:
        rises = rises - centre
        return rises[: len(steps)], rises[len(steps) :]
    share = xp.epsilon(x) ** 0.25
    line = _images(function, steps * share + x, residual, centre) / share
    gap = xp.sqrt(column_squares(rises - xp.concatenate([line, -line], 0)))
    wraps = abs(residual(centre + gap, centre) - gap) > gap * 0.5 + abs(centre) * roundoff(x)
    if not xp.usually(xp.logical_not(xp.any(wraps)), "a sigma point turns an angle too far"):
        moves, far = xp.concatenate([steps, -steps], 0), rises * 0
        for halvings in range(24, -1, -1):  # each doubling takes the turn nearest a straight line
            values, far = _images(function, moves * 0.5**halvings + x), far * 2
            far = far + xp.stack([residual(y, centre + on) for y, on in zip(values, far)])
        rises = xp.where(wraps & (abs(far - rises) > abs(rises) + gap * share), far, rises)
    return rises[: len(steps)], rises[len(steps) :]


def _representable(x: Array, steps: Array) -> Array:
    """The steps as floating point can take them from x, none of them rounded away."""
    least = abs(x) * (4 * xp.epsilon(x))
    pivots = xp.diagonal(steps)
    steps = steps + xp.diag(xp.where((pivots > 0) & (pivots < least), least, 0))
    taken = (steps + x) - x
    return xp.where(column(pivots) > 0, xp.where(abs(steps) > 0, taken, 0), 0)

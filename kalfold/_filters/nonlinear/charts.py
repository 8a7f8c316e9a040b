"""States that do not add and subtract as vectors do, such as a heading or a unit quaternion.

With `state_add`, P is the covariance of the error dx in `state_add(x, dx)`. The equations then run
on local states, whose mean is such an error about some origin. A change of origin turns P too.
"""

from ..._arrays import Array, Shape, const, require, roundoff, xp
from ..._arrays.errors import KalmanError
from ...core.noise import Noise, Transition
from ...core.state import State
from .functions import Checked
from .lines import Chained, Vector, subtract, tangent, undefined

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from ..._arrays.basics import Numbers
    from ...core.nonlinear.linearize import Chain, Function

    Pair = Callable[[Any, Any], Numbers]

# A pair that agrees only to first order, as a rotation vector and twice a quaternion's vector part
# do, is within this over an error of 1/16 in each entry.
_UNDONE = 0.01
_NOT_UNDONE = (
    "state_residual(state_add(x, dx), x) must give back a small dx, but here it does not: "
    "state_add may not clip x or scale dx, and a guard in it must be far narrower than x's "
    "uncertainty"
)


def with_mean(state: State, x: Array) -> State:
    """The same covariance about another x."""
    kind: Callable[..., State] = type(state)
    return kind(x, *[part for part, _, _ in state._items()[1:]])


class Chart:
    """The user's `state_add` and `state_residual` on flat vectors: x (n,) and errors (m,)."""

    _holds_arrays = True

    def __init__(self, add: "Pair | None", residual: "Pair", x: Shape, m: int) -> None:
        self.adds = add and Vector(
            Checked(add, "state_add", x, x and (m,) + x[1:]), (x + (1,))[0], "x"
        )
        self.residual = Vector(Checked(residual, "state_residual", x, x), m, "P")

    def add(self, x: Array, error: Array) -> Array:
        return x + error if self.adds is None else self.adds(x, error)

    def zero(self, like: Array) -> Array:
        return xp.full((self.residual.size,), 0.0, like)

    def centred(self, state: State) -> State:
        """The state as an error about its own mean."""
        return with_mean(state, self.zero(state.x))

    def local(self, state: State, origin: Array) -> State:
        """The state as an error about `origin`."""
        error = self.residual(state.x, origin)
        return _turned(self.centred(state), self.turn(state.x, self.centred(state), origin), error)

    def placed(self, local: State, origin: Array) -> State:
        """The inverse of `local`."""
        x = self.add(origin, local.x)
        G = self.turn(origin, local, x)
        lost = (xp.sum(abs(G), 0) <= 0) & (local.variance > 0)  # as past a clip
        require(xp.logical_not(xp.any(lost)), KalmanError, _NOT_UNDONE)
        return with_mean(_turned(local, G, local.x), x)

    def require_undone(self, x: Array, local: State) -> None:
        """`state_residual` must give back a small error that `state_add` has added to x."""
        if self.adds is None:
            return
        there_and_back, m = Local(self, x, None, x), self.residual.size

        def undoes(error: Array) -> Array:
            # From both sides, so that what is of second order cancels.
            off = (there_and_back(error) - there_and_back(-error)) * 0.5 - error
            slack = error * _UNDONE + xp.max(abs(x)) * roundoff(x)
            return xp.all((abs(off) <= slack) | (error <= 0))

        # Unequal shares, or a swap of two entries would pass.
        shares = xp.numbers(
            [m / (4.0 * (m + j)) for j in range(m)], "shares", xp.type_of(local.variance)
        )
        error = xp.minimum(_sigma(local, x), xp.full((), 0.25, shares)) * shares
        error = xp.where(local.variance > 0, error, 0)
        if not xp.usually(undoes(error), _NOT_UNDONE):  # a bound may be near, and not yet reached
            xp.require(undoes(error * xp.epsilon(x) ** 0.2), KalmanError, _NOT_UNDONE)

    def turn(self, origin: Array, local: State, target: Array) -> Array:
        """How an error about `target` follows one about `origin`, near the mean of `local`."""
        slope = Local(self, origin, None, target).slope(local, None, "state_add")
        require(xp.finite(slope), KalmanError, undefined("state_add or state_residual"))
        return slope


def _sigma(local: State, origin: Array) -> Array:
    """The error's uncertainty, or the least whose steps are not lost in the origin's round-off."""
    sigma, least = xp.sqrt(local.variance), xp.max(abs(origin)) * xp.epsilon(origin) ** 0.4
    return xp.where(sigma > least, sigma, least)


def _turned(local: State, G: Array, x: Array) -> State:
    return local._predict(Transition(x, G, Noise(xp.full(x.shape, 0.0, x))))


class Local(Chained):
    """A function of x as one of the error about `origin`; its result about `target`, if given.

    `onto` is the target's chart, if that has another size.
    """

    def __init__(
        self,
        chart: Chart,
        origin: Array,
        function: "Function | None",
        target: "Array | None",
        onto: "Chart | None" = None,
    ) -> None:
        self.chart, self.origin, self.function, self.target = chart, origin, function, target
        self.residual = (onto or chart).residual

    def chain(self) -> "Chain":
        chart, origin, function, target = self.chart, self.origin, self.function, self.target
        links: list[Function] = [lambda error: chart.add(origin, error)]
        links += [] if function is None else [function]
        return links if target is None else links + [lambda y: self.residual(y, target)]

    def slope(
        self, local: State, y: "Array | None", name: str, residual: "Vector | None" = None
    ) -> Array:
        """The Jacobian at the mean of `local`, where the value is y."""
        y, sigma = self(local.x) if y is None else y, _sigma(local, self.origin)
        # The usual formulas for a rotation guard against 0 / 0 at an error of 0.
        return tangent(self, residual or subtract, local.x, y, sigma, name, guards=True)


class Charted(Transition):
    """The motion of an error state: x is (n,), and Phi and Xi are for errors (m,).

    `chart` is that of x, and `start` that of the state before it, if that has another size.
    """

    def __init__(
        self, x: Array, Phi: Array, Xi: Noise, chart: Chart, start: "Chart | None" = None
    ) -> None:
        self.x, self.Phi, self.Xi, self.residual, self.chart = x, Phi, Xi, None, chart
        self.start = start

    def rewound(
        self, before: State, later: State, rewind: "Callable[[State, Transition, State], State]"
    ) -> State:
        """The smoother's step, made by `rewind` on local states."""
        start, local = self.start or self.chart, self.chart.local(later, self.x)
        motion = Transition(self.chart.zero(self.x), self.Phi, self.Xi)
        return start.placed(rewind(start.centred(before), motion, local), before.x)

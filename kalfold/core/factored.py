"""The square-root form, which carries a triangular root of P and so keeps twice the digits.

Each row of a root is one independent source of error. Adding noise stacks rows, and an update
regresses the state's columns on the reading's.
"""

from .._arrays import INF, Array, adjoint, outer, roundoff, xp
from .._arrays.linalg import backward
from .backwards import news
from .exact import require_agreement, surviving
from .innovation import weigh
from .noise import Innovation, Noise, Transition
from .roots import column_squares, gram, noise_root, regress, triangular
from .soundness import magnitude, require_finite, require_pivots, require_resolved, unchanged
from .state import Implicit, State

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from .state import Form


class Factored(Implicit):
    """The state of the sqrt form: the mean `x` (n,) and an upper triangular `root` (n, n).

    `P = rootᴴ root` is formed on request, and the state unpacks as `x, P`.

    >>> import kalfold as kf
    >>> state = kf.kalman_static(12, form="sqrt")(([0], 6), (1, 3))
    >>> state.x, state.root.round(12), state.P.round(12)
    (array([1.]), array([[2.]]), array([[4.]]))
    """

    _forms = ("sqrt",)
    _steadies = True
    _parts = (("x", "vector"), ("root", "triangle"))

    def __init__(self, x: Array, root: Array) -> None:
        self.x, self.root = x, root

    def _matrix(self) -> Array:
        return gram(self.root)

    def _predict(self, motion: Transition) -> "Factored":
        """Move the estimate one step on."""
        root = moved(self.root, motion.Phi, noise_root(motion.Xi))
        require_resolved(motion, column_squares(self.root), column_squares(root))
        return Factored(motion.x, root)

    def _spread(self, A: Array) -> Array:
        return gram(self.root @ adjoint(A))

    def _steadied(self, before: State, predicted: State, Xi: Noise) -> State:
        assert isinstance(before, Factored) and isinstance(predicted, Factored)
        old, new, pivots = before.root, self.root, xp.diagonal(before.root)
        sigma = xp.sqrt(column_squares(old))
        turnover = xp.diagonal(predicted.root) - xp.diagonal(new)
        turnover = turnover + Xi.variances() * pivots / xp.where(sigma > 0, sigma * sigma, 1)
        same = unchanged(old, new, sigma, turnover)
        return self if xp.decided(same) is False else Factored(self.x, xp.where(same, old, new))

    def _correct(
        self, A: Array, z: Array, seen: Array, noise: Noise, form: "Form"
    ) -> tuple["Factored", Innovation]:
        """Take in the reading z of `A x`. A gap is a column that is not regressed on."""
        fit = Regression(self.root, A, noise, seen)
        x, root, v = fit.posterior(self.x, A, z, seen, seen)
        return Factored(x, root), Innovation(
            z, lambda: A @ self.x, lambda: gram(fit.reading), lambda: weigh(fit.U, fit.d, v)
        )

    def _rewind(self, motion: Transition, later: "Factored") -> "Factored":
        """One Rauch-Tung-Striebel step: an update whose reading is the smoothed next state."""
        fit = Regression(self.root, motion.Phi, motion.Xi, ahead=later.root)
        return Factored(*rewound(fit, self.x, motion, later))

    def _widen(self, ratio: Array) -> "Factored":
        """The same mean, with the covariance multiplied by `ratio`."""
        return Factored(self.x, self.root * xp.sqrt(ratio))


def moved(root: Array, Phi: Array, noise: Array) -> Array:
    """The root of `Phi P Phiᴴ + gram(noise)`."""
    sources = xp.concatenate([root @ adjoint(Phi), noise], 0)
    require_finite(column_squares(sources))  # an infinite pivot would pass for a dropped one
    return triangular(sources)


def _floor(size: Array, noise: Noise) -> Array:
    """The sum of squares up to which what is left of a sensor's column is round-off."""
    floor = size * roundoff(size) ** 2
    if noise.definite is True:
        return floor
    # An exact sensor that is read again meets the round-off of all the steps since it last was.
    wide, variances = size * xp.epsilon(size) ** 1.5, noise.variances()
    return xp.where((variances > 0) & (variances <= wide * 16), floor, wide)


class Regression:
    """The state regressed on a reading of it: the `slopes`, and `rest`, a root of what is left.

    An update gives `seen`. The smoother gives `ahead`, a root of the reading's own smoothed
    covariance, which is carried through the gain and joins `rest`.
    """

    def __init__(
        self, root: Array, A: Array, noise: Noise, seen: Array = None, ahead: Array = None
    ) -> None:
        b, sensors = len(A), noise_root(noise)
        self.before, self.noise = column_squares(root), noise
        self.size = magnitude(A, self.before) + noise.variances()
        require_finite(self.size)
        self.floor = self.size * roundoff(root) ** 2 if seen is None else _floor(self.size, noise)
        self.reading = xp.concatenate([root @ adjoint(A), sensors], 0)
        rows = self.reading if ahead is None else xp.concatenate([self.reading, ahead], 0)
        error = xp.concatenate([root, xp.full((len(rows) - len(root), len(root)), 0.0, root)], 0)
        U, self.d, rest = self.sweep(
            xp.concatenate([rows, error], 1),
            self.floor if seen is None else xp.where(seen, self.floor, INF),
        )
        self.U, self.slopes, self.rest = U[:, :b], U[:, b:], rest[:, b:]

    def regress(self, k: Array, rest: Array, later: Array, least: Array) -> "Any":
        """The slopes on column k, its pivot, and whether `ahead` leaves its variance as it was."""
        sources = len(self.reading)
        if len(rest) == sources:
            return regress(k, rest, later, least) + (least < 0,)
        squares, epsilon = xp.squared(rest.T[k]), xp.epsilon(rest)
        d, size = xp.sum(squares[:sources]), least / roundoff(rest) ** 2
        idle = xp.sqrt(d) - xp.sqrt(xp.sum(squares[sources:])) <= xp.sqrt(size) * epsilon**0.85
        # Nothing is to be gained from so small a pivot, and it would magnify round-off.
        least = xp.where(idle, size * epsilon, least)
        return regress(k, rest[:sources], later, least) + (idle,)

    def sweep(self, joint: Array, floor: Array) -> tuple[Array, Array, Array]:
        """Regress the later columns of `joint` on each sensor's in turn."""

        def pivot(k: Array, rest: Array, later: Array, least: Array) -> "Any":
            u, d, idle = self.regress(k, rest, later, least)
            return (rest - outer(rest.T[k], u),), (u, d, idle)

        later = xp.above(len(floor), joint.shape[1])
        (rest,), (U, d, self.idle) = xp.sweep(pivot, (joint,), (later, floor))
        return U, d, rest

    def posterior(
        self, x: Array, A: Array, z: Array, seen: Array, used: Array
    ) -> tuple[Array, Array, Array]:
        """The new mean and root, and the innovation. `used` marks the pivots that must stand."""
        v = xp.where(seen, z - A @ x, 0)
        K = adjoint(backward(self.U, self.slopes))
        mean, rest, n = x + K @ v, self.rest, len(K)

        require_pivots(self.d, self.floor, used, self.noise)
        if self.noise.definite is not True:
            require_agreement(A, z, seen, x, mean, self.d, self.floor, self.U)
        share = roundoff(x) ** 2
        after, carried, blur = column_squares(rest), column_squares(rest[:n]) * 16, 0 * self.before
        if self.noise.definite is not True:  # correlated noises can cancel
            blur = magnitude(K, self.noise.variances()) * share
        least = xp.minimum(self.before * share, carried + blur)
        most = self.before * xp.epsilon(x) ** 1.5
        if self.noise.definite is not True:  # a component that is read directly does not cancel
            most = xp.minimum(most, magnitude(xp.eye(n, x) - K @ A, most))
        kept = surviving(
            after, self.before, least, most, self.noise, lambda: column_squares(rest[n:]) - blur
        )
        require_finite(mean, after)
        return mean, triangular(rest if self.noise.definite is True else xp.where(kept, rest, 0)), v


def rewound(fit: Regression, x: Array, motion: Transition, later: Array) -> tuple[Array, Array]:
    """The smoothed mean and root, from the state's regression on the next one."""
    surprise = news(fit.U, motion, later.x, xp.sqrt(fit.size), fit.idle)
    mean = motion.shifted(x, adjoint(fit.slopes) @ surprise)
    require_finite(mean, column_squares(fit.rest))
    return mean, triangular(fit.rest)

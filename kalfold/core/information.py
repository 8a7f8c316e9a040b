"""The information form: all that is known is the triangular regression `R x = d + unit noise`.

An update stacks the reading under it and rotates it back to a triangle, so normal equations are
never formed. An empty row of R is a direction that nothing is known of.
"""

from .._arrays import INF, Array, adjoint, column, const, roundoff, xp
from .._arrays.errors import KalmanError
from .._arrays.linalg import backward, eliminate, forward
from .diffuse.augmented import Diffuse
from .diffuse.unknown import limit, predictable, project, rank_tolerance
from .factored import Factored
from .givens import absorb, with_column
from .implicit import Implicit
from .innovation import count, log_product
from .noise import Innovation, Noise, Transition
from .roots import (
    cholesky,
    column_squares,
    gram,
    inverse_root,
    noise_root,
    solve_triangle,
    triangular,
    unit_triangle,
)
from .soundness import require_finite
from .state import State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .state import Form

_EXACT = '%s is singular, and form="information" cannot hold what is known exactly: use form="sqrt"'
_HUGE = ". If a huge prior made it so, use diffuse(n)"
_TOO_EXACT = 'a sigma is below x\'s last digit, too exact for form="information": use form="sqrt"'


class ExactError(KalmanError):
    """Something is known exactly, which would take infinite information."""


class Information(Implicit):
    """The state of the information form: upper triangular `R` (n, n) and `d` (n,), with `R x = d`.

    `x` and `P = (Rᴴ R)⁻¹` are formed on request, and the state unpacks as `x, P`. `rss` is the
    weighted residual sum of squares so far: when Z is known only up to a factor, `rss` over the
    degrees of freedom estimates that factor.

    >>> import kalfold as kf
    >>> mean = kf.kalman_static(1, form="information")
    >>> state = kf.fold(mean, [(1, 55), (1, 89), (1, 144)], kf.diffuse(1))
    >>> print(state.x.round(9), round(state.rss / 2, 9))
    [96.] 2017.0
    """

    _forms, _collapses = ("information",), False
    _parts = (("R", "triangle"), ("d", "vector"), ("rss", "number"))

    def __init__(self, R: Array, d: Array, rss: "Array | float" = 0.0) -> None:
        self.R, self.d, self.rss = R, d, rss

    @property
    def x(self) -> Array:  # type: ignore[override]
        """The mean, (n,)."""
        return xp.reshape(solve_triangle(self.R, xp.reshape(self.d, (-1,))), xp.shape(self.d))

    def _vector(self) -> Array:
        return self.d

    def _matrix(self) -> Array:
        return limit(inverse_root(self.R), _unknown(self.R))

    def _predict(self, motion: Transition) -> "Information | Diffuse":
        """Move on by way of a root of P, so that Phi and Xi may be singular."""
        if not xp.usually(self._determined(), "the state is not yet determined"):
            return _as_diffuse(self)._predict(motion)
        known = Factored(motion.x, inverse_root(self.R))
        return from_root(known._predict(motion), self.rss)

    def _correct(
        self, A: Array, z: Array, seen: Array, noise: Noise, form: "Form"
    ) -> tuple["Information", Innovation]:
        """Take in the reading z of `A x`: the update in state space, as one stacked regression."""
        n = len(self.R)
        rows, pivots = _whitened(with_column(A, z), noise, seen)
        table, misfit = absorb(with_column(self.R, self.d), rows, roundoff(rows))
        R, nis = table[:, :n], xp.sum(xp.squared(misfit))
        require_finite(table, nis)

        def weights() -> tuple[Array, Array, Array]:
            spent = count(xp.diagonal(R) > 0, nis) - count(xp.diagonal(self.R) > 0, nis)
            growth = _log_volume(R) - _log_volume(self.R)
            return nis, count(seen, nis) - spent, log_product(pivots) + growth * 2

        def D() -> Array:
            reading = xp.concatenate([inverse_root(self.R) @ adjoint(A), noise_root(noise)], 0)
            return limit(reading, project(_unknown(self.R), A))

        return Information(R, table.T[n], self.rss + nis), Innovation(
            z, lambda: predictable(A @ self.x, project(_unknown(self.R), A)), D, weights
        )

    def _expected(self, A: Array) -> Array:
        return predictable(A @ self.x, project(_unknown(self.R), A))

    def _spread(self, A: Array) -> Array:
        return limit(inverse_root(self.R) @ adjoint(A), project(_unknown(self.R), A))

    def _widen(self, ratio: Array) -> "Information":
        """The same mean, with the covariance multiplied by `ratio`.

        A direction whose information has faded into round-off, or near underflow, becomes unknown.
        """
        factor, n = xp.sqrt(ratio), len(self.R)
        R, d, rss = self.R / factor, self.d / factor, self.rss / ratio
        margin, pivots = xp.epsilon(R) ** 2, xp.diagonal(R)
        least = column_squares(R) * (rank_tolerance(R) ** 2 * margin)
        faded = (pivots > 0) & (xp.squared(pivots) * margin <= least)
        if xp.usually(xp.logical_not(xp.any(faded)), "a direction has been forgotten"):
            return Information(R, d, rss)
        rows = with_column(xp.where(faded & (xp.squared(R) * margin <= least), 0, R), d)
        table, misfit = absorb(rows * 0, rows, rank_tolerance(R))
        return Information(table[:, :n], table.T[n], rss + xp.sum(xp.squared(misfit)))

    def _determined(self) -> Array:
        return xp.all(xp.diagonal(self.R) > 0)


def _unknown(R: Array) -> Array:
    """Rows that span the directions which R says nothing of."""
    U, d = unit_triangle(R)
    null = adjoint(backward(U, xp.where(d == INF, xp.eye(len(R), R), 0)))
    lengths = xp.sqrt(column_squares(R))
    pull = abs(null) * lengths  # each entry's part in a sum that cancels, in one unit
    noise = (pull <= column(xp.sum(pull.T, 0)) * rank_tolerance(R)) & (d < INF)
    return xp.where(noise, 0, null)


def _overlap(unknown: Array) -> Array:
    """The triangle whose inverse root makes the rows of `unknown` orthonormal."""
    return triangular(adjoint(unknown))


def _log_volume(R: Array) -> Array:
    """The logarithm of the product of R's singular values that are not zero."""
    return log_product(unit_triangle(R)[1]) + log_product(unit_triangle(_overlap(_unknown(R)))[1])


def _as_diffuse(state: Information) -> Diffuse:
    root, unknown = triangular(inverse_root(state.R)), _unknown(state.R)
    return Diffuse(state.x, root, unknown, "information", inverse_root(_overlap(unknown)))


def as_root(state: Information) -> "Factored | Diffuse":
    """The same knowledge as a root of P."""
    if xp.usually(state._determined(), "the state is not yet determined"):
        return Factored(state.x, triangular(inverse_root(state.R)))
    return _as_diffuse(state)


def from_root(state: Factored, rss: "Array | float | None" = None) -> Information:
    """The same knowledge as information."""
    root, pivots = state.root, xp.diagonal(state.root)
    regular = xp.squared(pivots) > column_squares(root) * roundoff(root) ** 2
    xp.require(xp.all(regular), ExactError, _EXACT % "P" + _HUGE)
    R = triangular(inverse_root(root))
    # A variance so small that its inverse overflows would leave an empty row, as if unknown.
    xp.require(xp.all(xp.diagonal(R) > 0) & xp.finite(column_squares(R)), ExactError, _EXACT % "P")
    x = xp.reshape(state.x, (-1,))
    # d holds x in units of sigma, where one component known to its last digit drowns the others.
    drowning = xp.where(xp.above(len(R), len(R)), abs(R), 0) @ abs(x)
    xp.require(xp.all(drowning * roundoff(R) < 1), ExactError, _TOO_EXACT)
    d = xp.reshape(R @ x, xp.shape(state.x))
    return Information(R, d, xp.full((), 0.0, R) if rss is None else rss)


def from_ignorance(state: State) -> State:
    """`diffuse(n)` as no information at all. A state that knows something stays as it is."""
    if not isinstance(state, Diffuse) or state.held is not None:
        return state
    identity = xp.eye(len(state.root), state.root)
    untouched = xp.all(state.unknown == identity) & xp.all(state.metric == identity)
    if xp.usually(xp.logical_not(untouched), "the state knows nothing yet"):
        return state
    return Information(state.root * 0, state.x * 0, xp.full((), 0.0, state.root))


def _whitened(rows: Array, noise: Noise, seen: Array) -> tuple[Array, Array]:
    """The rows of a regression rescaled to unit noise, zero at gaps, and the pivots of Z."""
    variances, rows = noise.variances(), xp.where(column(seen), rows, 0)
    if noise.cov.ndim == 1 and noise.extra is None:
        d = xp.where(seen & (variances > 0), variances, INF)
    else:
        U, d = eliminate(noise.matrix(), xp.where(seen, variances * roundoff(rows), INF))
        rows = forward(U, rows)
    xp.require(xp.all((d < INF) | xp.logical_not(seen)), ExactError, _EXACT % "Z")
    return rows / column(xp.sqrt(d)), d


def merge(first: Information, second: Information, prior: Information) -> Information:
    """What two static folds from one prior know together, with that prior counted once."""
    n = len(first.R)
    table, misfit = absorb(
        with_column(first.R, first.d), with_column(second.R, second.d), rank_tolerance(first.R)
    )
    R, d = table[:, :n], table.T[n]
    # In the coordinates R x the prior holds at most half of the information, so taking it away
    # once is as well conditioned as can be.
    U, pivots = unit_triangle(R)
    W = adjoint(forward(U, adjoint(prior.R)) / column(pivots))
    ceiling = xp.eye(n, R) * (0.5 + roundoff(R) ** 0.25)
    xp.require(
        xp.all(eliminate(ceiling - gram(W))[1] > 0),
        KalmanError,
        "prior knows more than the states do, so they were not both folded from it",
    )
    C = cholesky(xp.eye(n, R) - gram(W))
    miss = prior.d - W @ d
    U, pivots = unit_triangle(C)
    shift = forward(U, adjoint(W) @ miss) / pivots
    rss = first.rss + second.rss - prior.rss + xp.sum(xp.squared(misfit))
    rss = rss - xp.sum(xp.squared(miss)) - xp.sum(xp.squared(shift))
    return Information(C @ R, C @ d - shift, xp.where(rss > 0, rss, 0))

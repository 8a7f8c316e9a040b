"""The exact diffuse start: the limit of `P = gram(root) + κ gram(metric @ unknown)` as κ grows.

Every form runs this way until the data have determined the state. A reading that sees an unknown
direction spends itself on that direction, and eliminates one row of `unknown`. Rows are never
rotated into each other, so whether an entry has cancelled does not depend on any unit.
"""

from .._arrays import INF, NAN, Array, adjoint, column, outer, xp
from .factored import Regression, moved, rewound
from .innovation import log_product, weigh
from .noise import Innovation, Noise, Transition
from .roots import first_largest, gram, is_fragile, noise_root, root_of
from .soundness import require_finite
from .state import COVARIANCE_FORMS, Implicit

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from .state import Form


class Diffuse(Implicit):
    """A state that the data have not yet determined. `kalfold.diffuse(n)` makes the first one.

    The rows of `unknown` (n, n) span the directions of which nothing is known, and `root` (n, n)
    is a root of the finite part of P. A component with a share in `unknown` has infinite
    variance, and its entry in `x` (n,) means nothing. `metric` (n, n) weighs the rows of
    `unknown`, which matters only to the likelihood. `form` is what the state turns into once it
    is determined and, for a covariance form, once P is conditioned well enough to be carried.

    >>> import kalfold as kf
    >>> state = kf.kalman_static(1)(kf.diffuse(2), ([1, 0], 3))
    >>> state.x, state.variance
    (array([3., 0.]), array([ 1., inf]))
    """

    _provisional = True
    _parts = (
        ("x", "vector"),
        ("root", "triangle"),
        ("unknown", "square"),
        ("form", "form"),
        ("metric", "square"),
    )

    def __init__(
        self, x: Array, root: Array, unknown: Array, form: str = "joseph", metric: Array = None
    ) -> None:
        self.x, self.root, self.unknown, self.form = x, root, unknown, form
        self.metric = xp.eye(len(root), root) + root * 0 if metric is None else metric

    def _matrix(self) -> Array:
        return limit(self.root, self.unknown)

    def _predict(self, motion: Transition) -> "Diffuse":
        """Move the estimate one step on."""
        root = moved(self.root, motion.Phi, noise_root(motion.Xi))
        unknown = _in_range(project(self.unknown, motion.Phi))
        return Diffuse(motion.x, root, unknown, self.form, self.metric)

    def _expected(self, A: Array) -> Array:
        return predictable(A @ self.x, project(self.unknown, A))

    def _spread(self, A: Array) -> Array:
        return limit(self.root @ adjoint(A), project(self.unknown, A))

    def _correct(
        self, A: Array, z: Array, seen: Array, noise: Noise, form: "Form"
    ) -> tuple["Diffuse", Innovation]:
        """Take in the reading z of `A x`."""
        fit = _Regression(self, A, noise, seen)
        x, root, v = fit.posterior(self.x, A, z, seen, seen & xp.logical_not(fit.spent))
        require_finite(fit.unknown)

        def spent_log_det() -> Array:
            return log_product(fit.sizes) * 2

        def weights() -> tuple[Array, Array, Array]:
            nis, rank, log_det = weigh(fit.U, xp.where(fit.spent, INF, fit.d), v)
            return nis, rank, log_det + spent_log_det()

        innovation = Innovation(
            z,
            lambda: predictable(A @ self.x, fit.visible),
            lambda: limit(fit.reading, fit.visible),
            weights,
        )
        innovation.spent_log_det = spent_log_det
        return Diffuse(x, root, fit.unknown, form, fit.metric), innovation

    def _rewind(self, motion: Transition, later: "Diffuse") -> "Diffuse":
        """A smoothing step. What stays unknown later, or is never passed on, is unknown."""
        fit = _Regression(self, motion.Phi, motion.Xi, ahead=later.root)
        x, root = rewound(fit, self.x, motion, later)
        unknown = _basis(xp.concatenate([fit.origins(later.unknown), fit.unknown], 0))
        return Diffuse(x, root, unknown, self.form)

    def _widen(self, ratio: Array) -> "Diffuse":
        """The same mean, with the covariance multiplied by `ratio`."""
        return Diffuse(self.x, self.root * xp.sqrt(ratio), self.unknown, self.form, self.metric)

    def _waits(self) -> bool:
        """Whether it cannot yet be carried in the form that it is waiting for."""
        waits = xp.any(abs(self.unknown) > 0)
        if self.form in COVARIANCE_FORMS:
            waits = waits | is_fragile(self.root, 0.4)
        return xp.usually(waits, "the state is now determined")

    def _determined(self) -> Array:
        return xp.all(self.unknown == 0)


def _cleaned(M: Array, terms: Array) -> Array:
    """M, with an exact zero wherever `terms` of that size cancelled."""
    return xp.where(abs(M) < terms * xp.epsilon(M) ** 0.75, 0, M)


def project(unknown: Array, A: Array) -> Array:
    """The unknown directions as `A` sees them."""
    return _cleaned(unknown @ adjoint(A), abs(unknown) @ abs(A).T)


def _scaled(M: Array) -> tuple[Array, Array]:
    """M over its columns' sizes, and those sizes, so that squares cannot underflow."""
    size = xp.sum(abs(M), 0)
    return M / xp.where(size > 0, size, 1), size


def limit(root: Array, unknown: Array) -> Array:
    """The covariance, infinite wherever the unknown directions reach."""
    unit = _scaled(unknown)[0]
    reach = _cleaned(gram(unit), abs(unit).T @ abs(unit))
    finite = xp.where(abs(reach) > 0, INF, gram(root))
    return xp.where(xp.real(reach) < 0, -INF, finite)


def predictable(expected: Array, unknown: Array) -> Array:
    """The expected reading, NaN for a sensor that sees an unknown direction."""
    return xp.where(xp.sum(abs(unknown), 0) > 0, NAN, expected)


def _less(M: Array, shares: Array, row: Array) -> Array:
    """M, with its share of `row` taken from each of its rows."""
    return _cleaned(M - outer(shares, row), abs(M))


def _pivot_row(M: Array, shares: Array) -> Array:
    """The row of M with the largest share, divided by that share; zero if none has any."""
    chosen = first_largest(abs(shares))
    lead = chosen @ shares
    return xp.where(abs(lead) > 0, (chosen @ M) / xp.where(abs(lead) > 0, lead, 1), 0)


def _basis(M: Array) -> Array:
    """A square matrix whose rows span what M's do."""

    def pivot(k: Array, rest: Array, _: Array) -> "Any":
        row = _pivot_row(rest, rest.T[k])
        return (_less(rest, rest.T[k], row),), (row,)

    return xp.sweep(pivot, (M,), (M.T,))[1][0]


def _unit(v: Array) -> tuple[Array, Array]:
    """The direction and length of v. A zero vector counts as infinitely long."""
    v, size = _scaled(v)
    length = xp.where(size > 0, xp.sqrt(xp.sum(xp.squared(v))), 1)
    return v / length, xp.where(size > 0, size * length, INF)


class _Regression(Regression):
    """A regression in which the infinite part decides the slopes wherever there is one."""

    def __init__(
        self, state: Diffuse, A: Array, noise: Noise, seen: Array = None, ahead: Array = None
    ) -> None:
        self.visible = project(state.unknown, A)
        self.unknown, self.metric = state.unknown, state.metric
        Regression.__init__(self, state.root, A, noise, seen, ahead)

    def sweep(self, joint: Array, floor: Array) -> tuple[Array, Array, Array]:
        def pivot(
            k: Array, rest: Array, unknown: Array, metric: Array, later: Array, least: Array
        ) -> "Any":
            u, d, idle = self.regress(k, rest, later, least)
            shares = xp.where(least < INF, unknown.T[k], 0)
            slopes, spent = _pivot_row(unknown, shares), xp.any(abs(shares) > 0)
            u = xp.where(spent, xp.where(later, slopes, 0), u)
            direction, size = _unit(metric @ shares)
            metric = metric - outer(direction, xp.conj(direction) @ metric)
            carried = rest - outer(rest.T[k], u), _less(unknown, shares, slopes), metric
            # A spent reading keeps a finite pivot, so that it is not taken for a redundant one.
            return carried, (u, xp.where(spent, 1, d), idle, slopes, spent, size)

        b = len(floor)
        carried = joint, xp.concatenate([self.visible, self.unknown], 1), self.metric
        (rest, unknown, self.metric), emitted = xp.sweep(
            pivot, carried, (xp.above(b, joint.shape[1]), floor)
        )
        U, d, self.idle, self.pivot_rows, self.spent, self.sizes = emitted
        self.unknown = unknown[:, b:]
        return U, d, rest

    def origins(self, directions: Array) -> Array:
        """The unknown directions of the state that the reading sees as the given ones."""

        def pivot(k: Array, rest: Array, slopes: Array) -> "Any":
            return (_less(rest, rest.T[k], slopes),), ()

        joint = xp.concatenate([directions, self.unknown * 0], 1)
        return xp.sweep(pivot, (joint,), (self.pivot_rows,))[0][0][:, len(self.U) :]


def _in_range(unknown: Array) -> Array:
    """The same directions, rescaled without round-off if Phi is driving them to 0 or infinity."""
    size, step = column(xp.sum(abs(unknown).T, 0)), xp.epsilon(unknown)
    unknown = xp.where(size > step**-4, unknown * step, unknown)
    return xp.where(size < step**4, unknown / step, unknown)


def waiting(x: Array, P: Array) -> Diffuse:
    """A determined state, by its root."""
    root = root_of(P)
    return Diffuse(x, root, root * 0)

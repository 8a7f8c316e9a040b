"""The exact diffuse start: the limit of `P = gram(root) + κ gram(unknown)` as κ grows.

Every form runs this way until the data have determined the state. A reading that sees an unknown
direction spends itself on that direction, and deletes one row of `unknown`.
"""

from .arrays import INF, NAN, Array, adjoint, gram, outer, xp
from .factored import Regression, State, moved, rewound
from .innovation import Innovation, log_product, observed, weigh
from .linalg import first_largest, regress, triangular
from .noise import Noise, Transition
from .soundness import require_finite

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Diffuse(State):
    """A state that the data have not yet determined. `kalfold.diffuse(n)` makes the first one.

    The rows of `unknown` (n, n) span the directions of which nothing is known, and `root` (n, n)
    is a root of the finite part of P. A component with a share in `unknown` has infinite
    variance, and its entry in `x` (n,) means nothing. `form` is what the state will turn into.

    >>> import kalfold as kf
    >>> state = kf.kalman_static(1)(kf.diffuse(2), ([1, 0], 3))
    >>> state.x, state.variance
    (array([3., 0.]), array([ 1., inf]))
    """

    _equations = "diffuse"

    def __init__(self, x: Array, root: Array, unknown: Array, form: str = "joseph") -> None:
        self.x, self.root, self.unknown, self.form = x, root, unknown, form

    def _matrix(self) -> Array:
        return limit(self.root, self.unknown)


def _cleaned(M: Array, terms: Array) -> Array:
    """M, with an exact zero wherever `terms` of that size cancelled."""
    return xp.where(abs(M) <= terms * xp.epsilon(M) ** 0.75, 0, M)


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


class _Regression(Regression):
    """A regression in which the infinite part decides the slopes wherever there is one."""

    def __init__(self, state: Diffuse, A: Array, noise: Noise, seen: Array = None) -> None:
        self.visible = project(state.unknown, A)
        self.unknown = state.unknown
        Regression.__init__(self, state.root, A, noise, seen)

    def sweep(self, joint: Array, floor: Array) -> tuple[Array, Array, Array]:
        def pivot(k: Array, rest: Array, unknown: Array, later: Array, least: Array) -> "Any":
            u, d = regress(k, rest, later, least)
            direction, size = _scaled(xp.where(least < INF, unknown.T[k], 0))
            spent = size > 0
            length = xp.where(spent, xp.sqrt(xp.sum(xp.squared(direction))), 1)
            direction, size = direction / length, xp.where(spent, size * length, INF)
            slopes = xp.where(later, xp.conj(direction) @ unknown, 0) / size
            u = xp.where(spent, slopes, u)
            unknown = xp.where(spent, _without(direction, unknown), unknown)
            # A spent reading keeps a finite pivot, so that it is not taken for a redundant one.
            return (rest - outer(rest.T[k], u), unknown), (u, xp.where(spent, 1, d), size)

        b = len(floor)
        carried = (joint, xp.concatenate([self.visible, self.unknown], 1))
        (rest, unknown), (U, d, self.sizes) = xp.sweep(
            pivot, carried, (xp.above(b, joint.shape[1]), floor)
        )
        self.unknown = unknown[:, b:]
        return U, d, rest


def _without(direction: Array, M: Array) -> Array:
    """Reflect M's rows so that one of them lies along the unit `direction`, and delete that one."""
    chosen = first_largest(abs(direction))
    lead = chosen @ direction
    normal = direction + chosen * (lead / xp.where(abs(lead) > 0, abs(lead), 1))
    step = normal / (abs(lead) + 1)
    reflected = M - outer(step, xp.conj(normal) @ M)
    reflected = _cleaned(reflected, abs(M) + outer(abs(step), abs(normal) @ abs(M)))
    return xp.where(xp.reshape(chosen, (len(M), 1)) > 0, 0, reflected)


def predict(state: Diffuse, motion: Transition) -> Diffuse:
    """Move the estimate one step on."""
    root = moved(state.root, motion.Phi, motion.Xi.factor())
    return Diffuse(motion.x, root, project(state.unknown, motion.Phi), state.form)


def update(
    state: Diffuse, A: Array, z: Array, noise: Noise, form: str
) -> tuple[Diffuse, Innovation]:
    """Take in the reading z of `A x`."""
    fit = _Regression(state, A, noise, observed(z))
    spent = fit.sizes < INF
    x, root, v = fit.posterior(state.x, A, z, observed(z) & xp.logical_not(spent))
    require_finite(fit.unknown)

    def weights() -> tuple[Array, Array, Array]:
        nis, rank, log_det = weigh(fit.U, xp.where(spent, INF, fit.d), v)
        return nis, rank, log_det + log_product(fit.sizes) * 2

    return Diffuse(x, root, fit.unknown, form), Innovation(
        z,
        lambda: predictable(A @ state.x, fit.visible),
        lambda: limit(fit.reading, fit.visible),
        weights,
    )


def rewind(state: Diffuse, motion: Transition, later: Diffuse) -> Diffuse:
    """One Rauch-Tung-Striebel step. What stays unknown later, or is never passed on, is unknown."""
    fit = _Regression(state, motion.Phi, motion.Xi)
    x, root = rewound(fit, state.x, motion, later)
    # An unknown direction of the next state came from one of this state, through the gain.
    inherited = project(later.unknown, fit.K)
    unknown = triangular(xp.concatenate([inherited, fit.unknown], 0), xp.epsilon(x) ** 0.75)
    scale = xp.sum(abs(unknown), 0)
    return Diffuse(x, root, _cleaned(unknown, scale), state.form)


def widen(state: Diffuse, ratio: Array) -> Diffuse:
    """The same mean, with the covariance multiplied by `ratio`."""
    return Diffuse(state.x, state.root * xp.sqrt(ratio), state.unknown, state.form)


def recast(state: Diffuse, shape: "tuple[int, ...] | None", dtype: object) -> Diffuse:
    """The state with x in the given shape (None is flat), and in the given type (None keeps it)."""
    x = xp.reshape(xp.promote(state.x, dtype), (-1,) if shape is None else shape)
    return Diffuse(x, xp.promote(state.root, dtype), xp.promote(state.unknown, dtype), state.form)

"""The Kalman filter that carries P itself: the joseph, canonical and simple forms."""

from collections import namedtuple

from .arrays import INF, Array, adjoint, roundoff, xp
from .innovation import Innovation, observed, weigh
from .linalg import eliminate, solve
from .noise import Noise, Transition
from .soundness import (
    magnitude,
    nonnegative,
    only,
    require_agreement,
    require_finite,
    require_pivots,
    surviving,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import NamedTuple

    class _Pair(NamedTuple):
        x: Array
        P: Array
else:
    _Pair = namedtuple("Estimate", ("x", "P"))


class Estimate(_Pair):
    """The state of the covariance forms: a 2-tuple of the mean `x` (n,) and covariance `P` (n, n).

    >>> import kalfold as kf
    >>> x, P = state = kf.kalman_static(1)(([0, 0], 1), ([1, 0], 1))
    >>> x, state.variance
    (array([0.5, 0. ]), array([0.5, 1. ]))
    """

    __slots__ = ()
    _equations = "covariance"

    @property
    def variance(self) -> Array:
        """The diagonal of P, (n,)."""
        return xp.copy(xp.diagonal(recast(self, None, None).P))


def predict(state: Estimate, motion: Transition) -> Estimate:
    """Move the estimate one step on."""
    P, Phi = state.P, motion.Phi
    moved = xp.hermitian(motion.Xi.matrix() + Phi @ P @ adjoint(Phi))
    return Estimate(motion.x, nonnegative(moved, lambda: magnitude(Phi, xp.diagonal(P))))


def update(
    state: Estimate, A: Array, z: Array, noise: Noise, form: str
) -> tuple[Estimate, Innovation]:
    """Take in the reading z of `A x`. A gap counts as a reading with infinite noise."""
    x, P, Z, seen = state.x, state.P, noise.matrix(), observed(z)
    floor = (magnitude(A, xp.diagonal(P)) + noise.variances()) * roundoff(P)
    gaps = xp.diag(xp.where(seen, xp.full(z.shape, 0.0, P), INF))

    v = xp.where(seen, z - A @ x, 0)
    AP = A @ P
    APA = AP @ adjoint(A)
    U, d = eliminate(Z + gaps + APA, None if noise.definite is True else floor)
    K = adjoint(solve((U, d), AP))
    L = xp.eye(len(x), P) - K @ A
    if form == "joseph":
        after = joseph(P, L, K, Z)
    elif form == "canonical":
        after = xp.hermitian(P - K @ (Z + APA) @ adjoint(K))
    else:
        after = xp.hermitian(L @ P)
    mean = x + K @ v

    require_pivots(d, floor, seen, noise)
    if noise.definite is not True:
        require_agreement(A, z, x, mean, d, floor)
    after = _vetted(after, P, L if form == "joseph" else None, K, noise)
    require_finite(mean, xp.diagonal(after))
    return Estimate(mean, after), Innovation(
        z, lambda: A @ x, lambda: xp.hermitian(Z + APA), lambda: weigh(U, d, v)
    )


def joseph(P: Array, L: Array, K: Array, Z: Array) -> Array:
    """The covariance after any gain K, so that an error in K enters only squared."""
    return xp.hermitian(L @ P @ adjoint(L) + K @ Z @ adjoint(K))


def rewind(state: Estimate, motion: Transition, later: Estimate) -> Estimate:
    """One Rauch-Tung-Striebel step: an update whose reading is the smoothed next state."""
    x, P, Phi = state.x, state.P, motion.Phi
    floor = (magnitude(Phi, xp.diagonal(P)) + motion.Xi.variances()) * roundoff(P)
    G = adjoint(solve(eliminate(predict(state, motion).P, floor), Phi @ P))
    L = xp.eye(len(x), P) - G @ Phi
    mean = x + G @ motion.surprise(later.x)
    after = joseph(P, L, G, motion.Xi.matrix() + later.P)
    require_finite(mean, xp.diagonal(after))
    return Estimate(mean, nonnegative(after, lambda: xp.diagonal(P) / roundoff(P) ** 0.5))


def _vetted(after: Array, P: Array, L: Array, K: Array, noise: Noise) -> Array:
    before, tiny = xp.diagonal(P), roundoff(P)
    doubt = before * tiny
    if L is not None:  # Joseph's round-off is that of L P Lᴴ, and of L itself where it is near 0
        terms = magnitude(L, before)
        doubt = terms * tiny + xp.minimum(terms * 16, doubt * tiny)
    kept = surviving(
        xp.diagonal(after),
        before,
        tiny,
        doubt,
        noise,
        lambda: xp.diagonal(K @ noise.matrix() @ adjoint(K)),
    )
    return nonnegative(after, lambda: doubt + INF) if kept is None else only(after, kept)


def widen(state: Estimate, ratio: Array) -> Estimate:
    """The same mean, with the covariance multiplied by `ratio`."""
    return Estimate(state.x, state.P * ratio)


def recast(state: Estimate, shape: "tuple[int, ...] | None", dtype: object) -> Estimate:
    """The state with x in the given shape (None is flat), and in the given type (None keeps it)."""
    x = xp.reshape(xp.promote(state.x, dtype), (-1,) if shape is None else shape)
    square = () if shape == () else (len(x), len(x))
    return Estimate(x, xp.reshape(xp.promote(state.P, dtype), square))

"""The Kalman filter that carries P itself: the joseph, canonical and simple forms."""

from collections import namedtuple

from .._arrays import Array, adjoint, xp
from .._arrays.linalg import solve
from .noise import Innovation, Noise, Transition, observed
from .soundness import factorize, magnitude, nonnegative, pivot_floor, require_finite, vetted
from .state import COVARIANCE_FORMS, State

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import NamedTuple

    from .._arrays.basics import DType, Shape
    from .state import Form

    class _Pair(NamedTuple):
        x: Array
        P: Array
else:
    _Pair = namedtuple("Estimate", ("x", "P"))


class Estimate(_Pair, State):
    """The state of the covariance forms: a 2-tuple of the mean `x` (n,) and covariance `P` (n, n).

    >>> import kalfold as kf
    >>> x, P = state = kf.kalman_static(1)(([0, 0], 1), ([1, 0], 1))
    >>> x, state.variance
    (array([0.5, 0. ]), array([0.5, 1. ]))
    """

    __slots__ = ()
    _forms = COVARIANCE_FORMS
    _parts = (("x", "vector"), ("P", "square"))

    @property
    def variance(self) -> Array:
        """The diagonal of P, (n,)."""
        return xp.copy(xp.diagonal(self._recast().P))

    def _predict(self, motion: Transition) -> "Estimate":
        """Move the estimate one step on."""
        P, Phi = self.P, motion.Phi
        moved = xp.hermitian(motion.Xi.matrix() + Phi @ P @ adjoint(Phi))
        return Estimate(motion.x, nonnegative(moved, lambda: magnitude(Phi, xp.diagonal(P))))

    def _update(
        self, A: Array, z: Array, noise: Noise, form: "Form"
    ) -> tuple["Estimate", Innovation]:
        """Take in the reading z of `A x`."""
        x, P, Z = self.x, self.P, noise.matrix()
        floor = pivot_floor(A, P, noise)

        APA = A @ P @ adjoint(A)
        U, d = factorize(APA, noise, observed(z), floor)
        K = adjoint(solve((U, d), A @ P))
        L = xp.eye(len(x), P) - K @ A
        if form == "joseph":
            after = joseph(P, L, K, Z)
        elif form == "canonical":
            after = xp.hermitian(P - K @ (Z + APA) @ adjoint(K))
        else:
            after = xp.hermitian(L @ P)
        v = xp.where(observed(z), z - A @ x, 0)
        mean = x + K @ v

        if noise.definite is not True:
            from .exact import require_agreement

            require_agreement(A, z, x, mean, d, floor, U)
        after = vetted(after, P, L if form == "joseph" else None, K, noise, floor)
        require_finite(mean, xp.diagonal(after))

        def weighed() -> tuple[Array, Array, Array]:
            from .innovation import weigh

            return weigh(U, d, v)

        innovation = Innovation(z, lambda: A @ x, lambda: xp.hermitian(Z + APA), weighed)
        return Estimate(mean, after), innovation

    def _widen(self, ratio: Array) -> "Estimate":
        """The same mean, with the covariance multiplied by `ratio`."""
        return Estimate(self.x, self.P * ratio)

    def _recast(self, shape: "Shape | None" = None, dtype: "DType | None" = None) -> "Estimate":
        x = xp.reshape(xp.promote(self.x, dtype), (-1,) if shape is None else shape)
        square = () if shape == () else (len(x), len(x))
        P = xp.reshape(xp.promote(self.P, dtype), square)
        return self if x is self.x and P is self.P else Estimate(x, P)


def joseph(P: Array, L: Array, K: Array, Z: Array) -> Array:
    """The covariance after any gain K, so that an error in K enters only squared."""
    return xp.hermitian(L @ P @ adjoint(L) + K @ Z @ adjoint(K))

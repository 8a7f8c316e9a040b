"""The Kalman filter that carries P itself: the joseph, canonical and simple forms."""

from collections import namedtuple

from .._arrays import Array, DType, Shape, adjoint, const, outer, xp
from .._arrays.linalg import solve
from .noise import Innovation, Noise, Transition, weigher
from .soundness import Audit, magnitude, nonnegative, require_resolved, swamps, unchanged
from .state import COVARIANCE_FORMS, State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import NamedTuple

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
    _steadies = True
    _parts = (("x", "vector"), ("P", "square"))
    __eq__ = State.__eq__

    def _predict(self, motion: Transition) -> State:
        Phi, Xi = motion.Phi, motion.Xi

        P = xp.hermitian(Xi.matrix() + Phi @ self.P @ adjoint(Phi))

        before, after = xp.diagonal(self.P), xp.diagonal(P)
        if swamps(motion, before, after):
            return self._rooted()._predict(motion)
        require_resolved(motion, before, after)
        return Estimate(motion.x, nonnegative(P, lambda: magnitude(Phi, before)))

    def _correct(
        self, A: Array, z: Array, seen: Array, Z: Noise, form: "Form"
    ) -> tuple[State, Innovation]:
        x, P = self.x, self.P
        audit = _auditor(Z)(x, P, A, z, seen, Z)
        form = form if Z.definite is True else "joseph"  # the others cannot cancel a variance

        AP = A @ P
        D = Z.matrix() + AP @ adjoint(A)
        factors = audit.factorize(D)
        if factors is None:
            return self._rooted()._correct(A, z, seen, Z, form)
        K = adjoint(solve(factors, AP))
        v = xp.where(seen, z - A @ x, 0)
        x = x + K @ v
        M = P - (K @ D @ adjoint(K) if form == "canonical" else K @ AP)
        P = joseph(M, K, A, Z) if form == "joseph" else xp.hermitian(M)

        P = audit.passed(x, P, K, M if form == "joseph" else None)
        if audit.buries(P, form != "joseph"):
            return self._rooted()._correct(A, z, seen, Z, form)
        weights = weigher(factors, v)
        return Estimate(x, P), Innovation(z, lambda: A @ self.x, lambda: xp.hermitian(D), weights)

    def _spread(self, A: Array) -> Array:
        return xp.hermitian(A @ self.P @ adjoint(A))

    def _widen(self, ratio: Array) -> "Estimate":
        return Estimate(self.x, self.P * ratio)

    def _steadied(self, before: State, predicted: State, Xi: Noise) -> State:
        old, middle, new = before._recast().P, predicted._recast().P, self._recast().P
        sigma = xp.sqrt(xp.diagonal(old))
        turnover = xp.diagonal(middle) - xp.diagonal(new) + Xi.variances()
        same = unchanged(old, new, outer(sigma, sigma), turnover)
        if xp.decided(same) is False:
            return self
        return Estimate(self.x, xp.hermitian(xp.where(same, old, new)))._recast(xp.shape(self.x))

    def _rooted(self) -> State:
        """The same knowledge as a root of P, until P can hold it again."""
        from .factored import Wide
        from .roots import root_of

        return Wide(self.x, root_of(self.P))

    @property
    def variance(self) -> Array:
        """The diagonal of P, (n,)."""
        return xp.copy(xp.diagonal(self._recast().P))

    def _recast(self, shape: "Shape | None" = None, dtype: "DType | None" = None) -> "Estimate":
        x = xp.reshape(xp.promote(self.x, dtype), (-1,) if shape is None else shape)
        P = xp.promote(self.P, dtype)
        P = xp.reshape(P, () if shape == () else xp.shape(P) or (1, 1))
        return self if x is self.x and P is self.P else Estimate(x, P)


def joseph(M: Array, K: Array, A: Array, Z: Noise) -> Array:
    """`L P Lᴴ + K Z Kᴴ`, from `M = L P` and with no `L = I - K A`. K's error enters squared."""
    P = M - (M @ adjoint(A) - Z.after(K)) @ adjoint(K)
    # Only the mean of both triangles keeps M's round-off out of what the sensors see.
    return xp.hermitian((P + adjoint(P)) * 0.5)


def _auditor(Z: Noise) -> "type[Audit]":
    if Z.definite is True:
        return Audit
    from .exact import ExactAudit

    return ExactAudit

"""The Kalman filter that carries P itself: the joseph, canonical and simple forms.

`dot(A, B)` is `A @ B`. It and `solve` are arguments, as numpy's small arrays have quicker ones.
"""

from collections import namedtuple

from .._arrays import Array, DType, Shape, adjoint, const, xp
from .noise import Innovation, Noise, Transition
from .soundness import NeedsRootError, UpdateCheck, checked_prediction
from .state import COVARIANCE_FORMS, State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import NamedTuple

    from .._arrays.basics import Binary
    from .state import Form

    class _Pair(NamedTuple):
        x: Array
        P: Array
else:
    _Pair = namedtuple("Estimate", ("x", "P"))


def predict(P: Array, Phi: Array, Xi: Array, dot: "Binary") -> Array:
    """The covariance of `Phi x + noise`."""
    return xp.hermitian(Xi + dot(dot(Phi, P), adjoint(Phi)))


def update(
    x: Array,
    P: Array,
    A: Array,
    z: Array,
    Z: Noise,
    form: "Form",
    solve: "Binary",
    dot: "Binary",
    seen: "Array | None" = None,
) -> tuple[Array, ...]:
    """x and P after a reading `z = A x + noise`; then the gain, `L P`, the innovation and its D."""
    AP = dot(A, P)
    D = Z.matrix() + dot(AP, adjoint(A))
    K = adjoint(solve(D, AP))
    v = z - dot(A, x)
    v = v if seen is None else xp.where(seen, v, 0)
    M = P - (dot(dot(K, D), adjoint(K)) if form == "canonical" else dot(K, AP))
    P = joseph(M, K, A, Z, dot) if form == "joseph" else xp.hermitian(M)
    return x + dot(K, v), P, K, M, v, D


def joseph(M: Array, K: Array, A: Array, Z: Noise, dot: "Binary") -> Array:
    """`L P Lᴴ + K Z Kᴴ`, from `M = L P` and with no `L = I - K A`. K's error enters squared."""
    # Only the mean of both triangles keeps M's round-off out of what the sensors see.
    return xp.hermitian(M - dot(dot(M, adjoint(A)) - Z.after(K, dot), adjoint(K)), True)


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
    __eq__ = State.__eq__

    def _predict(self, motion: Transition) -> State:
        P = predict(self.P, motion.Phi, motion.Xi.matrix(), xp.matmul)
        try:
            return Estimate(motion.x, checked_prediction(self.P, P, motion))
        except NeedsRootError:
            return self._as_root()._predict(motion)

    def _correct(
        self, A: Array, z: Array, seen: Array, Z: Noise, form: "Form"
    ) -> tuple[State, Innovation]:
        x, P = self.x, self.P
        check = (UpdateCheck if Z.definite is True else _exact_check())(x, P, A, z, seen, Z)
        form = form if Z.definite is True else "joseph"  # the others cannot cancel a variance
        try:
            x, P, K, M, v, D = update(x, P, A, z, Z, form, check.solve, xp.matmul, seen)
            P = check.result(x, P, K, M if form == "joseph" else None)
        except NeedsRootError:
            return self._as_root()._correct(A, z, seen, Z, form)
        return Estimate(x, P), Innovation(
            z, lambda: A @ self.x, lambda: xp.hermitian(D), lambda: check.weigh(v)
        )

    def _spread(self, A: Array) -> Array:
        return xp.hermitian(A @ self.P @ adjoint(A))

    def _widen(self, ratio: Array) -> "Estimate":
        return Estimate(self.x, self.P * ratio)

    def _as_root(self, is_read_exactly: bool = False) -> State:
        """The same knowledge as a root of P, until P can hold it again."""
        from .factored import IllConditioned, Singular
        from .roots import root_of

        return (Singular if is_read_exactly else IllConditioned)(self.x, root_of(self.P))

    @property
    def variance(self) -> Array:
        """The diagonal of P, (n,)."""
        return xp.copy(xp.diagonal(self._recast().P))

    def _recast(self, shape: "Shape | None" = None, dtype: "DType | None" = None) -> "Estimate":
        x = xp.reshape(xp.promote(self.x, dtype), (-1,) if shape is None else shape)
        P = xp.promote(self.P, dtype)
        P = xp.reshape(P, () if shape == () else xp.shape(P) or (1, 1))
        return self if x is self.x and P is self.P else Estimate(x, P)


def _exact_check() -> "type[UpdateCheck]":
    from .exact import ExactUpdateCheck

    return ExactUpdateCheck

"""The square-root form, which carries a triangular root of P and so keeps twice the digits.

Each row of a root is one independent source of error. Adding noise stacks rows, and an update
regresses the state's columns on the reading's.
"""

from .._arrays import INF, Array, adjoint, const, is_single, roundoff, xp
from .._arrays.errors import BreakdownError
from .._arrays.linalg import backward
from .implicit import Implicit
from .innovation import weigh
from .noise import Innovation, Noise, Transition
from .ranks import reorthogonalized, reveal_rank, without_roundoff
from .roots import column_squares, gram, noise_root, orthogonalize, triangular
from .soundness import LOST, NEEDS_ROOT, magnitude, require_finite, require_pivots
from .state import COVARIANCE_FORMS, State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import SupportsIndex

    from .state import Form

_BEYOND_ROOT = (
    "numerical breakdown: P is too wide beside Z even for its root. Use diffuse(n) in place of a "
    'huge prior, Z = 0 for an exact sensor, or form="information"'
)


class Factored(Implicit):
    """The state of the sqrt form: the mean `x` (n,) and an upper triangular `root` (n, n).

    `P = rootᴴ root` is formed on request, and the state unpacks as `x, P`.

    >>> import kalfold as kf
    >>> state = kf.kalman_static(12, form="sqrt")(([0], 6), (1, 3))
    >>> state.x, state.root.round(12), state.P.round(12)
    (array([1.]), array([[2.]]), array([[4.]]))
    """

    _forms: "tuple[Form, ...]" = ("sqrt",)
    _parts = (("x", "vector"), ("root", "triangle"))

    def __init__(self, x: Array, root: Array) -> None:
        self.x, self.root = x, root

    def _matrix(self) -> Array:
        return gram(self.root)

    def _predict(self, motion: Transition) -> "Factored":
        """Move the estimate one step on."""
        root = moved(self.root, motion.Phi, noise_root(motion.Xi))
        if is_single(root):
            from .single import require_resolved

            require_resolved(motion, column_squares(self.root), column_squares(root))
        return type(self)(motion.x, root)

    def _spread(self, A: Array) -> Array:
        return gram(self.root @ adjoint(A))

    def _correct(
        self, A: Array, z: Array, seen: Array, Z: Noise, form: "Form"
    ) -> tuple[State, Innovation]:
        fit = Conditioning(self.root, A, Z, seen)
        v = xp.where(seen, z - A @ self.x, 0)
        x, root = self.x + fit.K @ v, triangular(fit.left(A, seen))

        if Z.definite is not True:
            from .exact import require_agreement  # a board loads it only for exact sensors

            require_agreement(A, z, seen, self.x, x, fit.d, fit.floor, fit.U)
        require_finite(x)
        return type(self)(x, root), Innovation(
            z, lambda: A @ self.x, lambda: gram(fit.reading), lambda: weigh(fit.U, fit.d, v)
        )

    def _widen(self, ratio: Array) -> "Factored":
        """The same mean, with the covariance multiplied by `ratio`."""
        return type(self)(self.x, self.root * xp.sqrt(ratio))


class IllConditioned(Factored):
    """The state of a covariance form while P would lose its digits. It pickles as `Factored`."""

    _forms, _provisional = COVARIANCE_FORMS, True

    _may_be_singular = True  # whether P would do, if only its rank is short

    def _correct(
        self, A: Array, z: Array, seen: Array, Z: Noise, form: "Form"
    ) -> tuple[State, Innovation]:
        state, innovation = Factored(self.x, self.root)._correct(A, z, seen, Z, form)
        assert isinstance(state, Factored)
        kind = type(self)
        if Z.definite is not True:
            kind = Singular
            if Z._excitation[1]:  # compiled code leaves a change of kind to plain code
                from .exact import covers

                is_covered = covers(Z, A, magnitude(A, state.variance), seen)
                stays = xp.usually(is_covered == self._may_be_singular, NEEDS_ROOT)
                kind = IllConditioned if stays == self._may_be_singular else Singular
        return kind(state.x, state.root), innovation

    def __reduce_ex__(self, protocol: "SupportsIndex") -> "str | tuple[object, ...]":
        return Factored(self.x, self.root).__reduce_ex__(protocol)


class Singular(IllConditioned):
    """The same beside exact sensors, which would take the round-off of a singular P for news."""

    _may_be_singular = False


class Rooted(Factored):
    """The state of a covariance form in an exported file, which has one layout for good."""

    _forms = COVARIANCE_FORMS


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
    # An exact sensor that is read again meets the round-off of all the steps since it last was,
    # for which the root sets a quarter of its digits aside.
    wide, variances = size * xp.epsilon(size) ** 1.5, noise.variances()
    return xp.where((variances > 0) & (variances <= wide * 16), floor, wide)


def joint_root(root: Array, A: Array, noise: Noise) -> Array:
    """A root of the covariance of a reading and the state together."""
    sensors = noise_root(noise)
    none = xp.full((len(sensors), root.shape[1]), 0.0, root)
    reading, error = (
        xp.concatenate([root @ adjoint(A), sensors], 0),
        xp.concatenate([root, none], 0),
    )
    return xp.concatenate([reading, error], 1)


class Conditioning:
    """The state regressed on a reading of it. `U, d` factor D, and K is the gain.

    A gap is a column that is not regressed on.
    """

    def __init__(self, root: Array, A: Array, Z: Noise, seen: Array) -> None:
        if Z.definite is not True:
            root = without_roundoff(root)
        b, joint = len(A), joint_root(root, A, Z)
        self.before, self.Z, self.reading = column_squares(root), Z, joint[:, :b]
        size = magnitude(A, self.before) + Z.variances()
        require_finite(size)
        self.floor = _floor(size, Z)
        floor = xp.where(seen, self.floor, INF)
        if Z.definite is True:
            U, self.d, rest = orthogonalize(joint, floor)
        else:
            U, self.d, rest = reveal_rank(joint, joint_root(abs(root), abs(A), Z), floor)
        self.U, self.rest = U[:, :b], rest[:, b:]
        self.K = adjoint(backward(self.U, U[:, b:]))

    def left(self, A: Array, seen: Array) -> Array:
        """A root of the updated P, unless it is lost."""
        rest, before, Z, n = self.rest, self.before, self.Z, len(self.K)
        after, share = column_squares(rest), roundoff(rest) ** 2
        require_pivots(self.d, self.floor, seen, Z)
        require_finite(after)
        # What a sensor has told must not be left as a difference below the root's last digit,
        # which must be worth under a quarter of the sensor's sigma.
        kept = magnitude(A, after) * xp.epsilon(rest) ** 2 <= Z.variances() * 0.05
        xp.require(xp.all(kept | xp.logical_not(seen & Z.definite)), BreakdownError, _BEYOND_ROOT)
        if Z.definite is True:
            carried = column_squares(rest[:n]) * 16
            sound = (after > xp.minimum(before * share, carried)) | (before == 0)
            xp.require(xp.all(sound), BreakdownError, LOST)
            return rest
        return reorthogonalized(rest, A, self.K, Z.matrix(), seen)

"""A noise covariance, the motion and reading that it disturbs, and the innovation it leaves."""

from .._arrays import Array, xp

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    Residual = Callable[[Array, Array], Array]


class Noise:
    """A covariance `cov`, which is a matrix or just its diagonal.

    `definite` says that no direction is free of noise, so that no reading is exact. `root` is a
    root of `cov`, if one has been worked out already.
    """

    _holds_arrays = True
    extra: Array = None  # the root of a second noise, which `roots.noise_plus` adds

    def __init__(self, cov: Array, definite: Array = False, root: Array = None) -> None:
        self.cov, self.definite, self.root = cov, definite, root

    def matrix(self) -> Array:
        """The covariance in full."""
        return xp.diag(self.cov) if self.cov.ndim == 1 else self.cov

    def variances(self) -> Array:
        """The diagonal of the covariance."""
        return self.cov if self.cov.ndim == 1 else xp.diagonal(self.cov)


class Transition:
    """One step of motion: the mean moves to `x`, and errors move by `Phi` and gain `Xi`.

    `residual(a, b)` takes the place of `a - b` for states that hold angles.
    """

    _holds_arrays = True

    def __init__(self, x: Array, Phi: Array, Xi: Noise, residual: "Residual | None" = None) -> None:
        self.x, self.Phi, self.Xi, self.residual = x, Phi, Xi, residual


class Measurement:
    """One reading as a straight line: `z = A x + noise`. The sensors show that plus `offset`."""

    _holds_arrays = True

    def __init__(self, A: Array, z: Array, noise: Noise, offset: "Array | None" = None) -> None:
        self.A, self.z, self.noise, self.offset = A, z, noise, offset


class Innovation:
    """The by-products of an update, each a function so that it costs nothing until it is wanted.

    `expected()` is the predicted reading, `v()` the innovation (NaN at gaps), `D()` its
    covariance, and `weigh()` gives `vᴴ D⁻¹ v`, the number of readings in it and `log det D`.
    While the state is diffuse, `spent_log_det()` is the part of that logarithm which comes from
    the readings spent on it.
    """

    residual: "Residual | None" = None  # what took the place of `z - expected`
    spent_log_det: "Callable[[], Array] | None" = None

    def __init__(
        self,
        z: Array,
        expected: "Callable[[], Array]",
        D: "Callable[[], Array]",
        weigh: "Callable[[], tuple[Array, Array, Array]]",
    ) -> None:
        self.size = len(z)
        self.v = lambda: z - expected()
        self.expected, self.D, self.weigh = expected, D, weigh

    def distance(self) -> tuple[Array, Array]:
        """The first two of `weigh()`, which some filters have far more cheaply than the third."""
        return self.weigh()[:2]


def observed(z: Array) -> Array:
    """Which entries of z are not gaps."""
    return xp.logical_not(xp.isnan(z))

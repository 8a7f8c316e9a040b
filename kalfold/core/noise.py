"""A noise covariance, the motion and reading that it disturbs, and the innovation it leaves."""

from .._arrays import Array, Flag, const, xp

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from .._arrays.basics import Binary

    Residual = Callable[[Array, Array], Array]


class Noise:
    """A covariance `cov`, which is a matrix or just its diagonal.

    `definite` says that no direction is free of noise, so that no reading is exact. `root` is a
    root of `cov`, if one has been worked out already.
    """

    _holds_arrays = True
    extra: "Array | None" = None  # the root of a second noise, which `roots.noise_plus` adds
    _excitation: "tuple[Noise | None, bool]" = (None, False)  # see `exact.excited`
    _plain: "Any" = None  # what `guarded` has worked out

    def __init__(self, cov: Array, definite: Flag = False, root: "Array | None" = None) -> None:
        self.cov, self.definite, self.root = cov, definite, root

    def matrix(self) -> Array:
        """The covariance in full."""
        return xp.diag(self.cov) if self.cov.ndim == 1 else self.cov

    def after(self, K: Array, dot: "Binary" = xp.matmul) -> Array:
        """K times the covariance."""
        if self.extra is not None:
            return dot(K, self.matrix())
        return K * self.cov if self.cov.ndim == 1 else dot(K, self.cov)

    def collapses(self, A: Array) -> bool:
        """Whether the sensors are independent, and so many that `sensors` saves arithmetic."""
        return len(A) >= 2 * A.shape[1] + 8 and self.cov.ndim == 1 and self.extra is None

    def variances(self) -> Array:
        """The diagonal of the covariance."""
        return self.cov if self.cov.ndim == 1 else xp.diagonal(self.cov)


class Transition:
    """One step of motion: the mean moves to `x`, and errors move by `Phi` and gain `Xi`.

    `residual(a, b)` takes the place of `a - b`, for a state that holds angles.
    """

    _holds_arrays = True
    push: "Array | None" = None  # what a linear motion adds to `Phi x`, if it is known apart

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
    """

    density: "Callable[[], Array] | None" = None  # its logarithm, unless that is the Gaussian one
    trials: "Array | None" = None  # the most that each reading can be, if they are counts
    is_known = True  # unless the filter does not say what it expects
    residual: "Residual | None" = None  # what took the place of `z - expected`

    def __init__(
        self,
        z: Array,
        expected: "Callable[[], Array]",
        D: "Callable[[], Array]",
        weigh: "Callable[[], tuple[Array, Array, Array]]",
    ) -> None:
        self.size = len(z)
        self.v: Callable[[], Array] = lambda: z - expected()
        self.expected, self.D, self.weigh = expected, D, weigh

    def distance(self) -> tuple[Array, Array]:
        """The first two of `weigh()`, which some filters have far more cheaply than the third."""
        return self.weigh()[:2]


def observed(z: Array) -> Array:
    """Which entries of z are not gaps."""
    return xp.logical_not(xp.isnan(z))

"""How a reading compared with its prediction."""

from .arrays import INF, Array, xp
from .linalg import forward

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_LOG_2PI = 1.8378770664093453
_LOG_PI = 1.1447298858494002


class Innovation:
    """The by-products of an update, each a function so that it costs nothing until it is wanted.

    `expected()` is the predicted reading, `v()` the innovation (NaN at gaps), `D()` its
    covariance, and `weigh()` gives `vᴴ D⁻¹ v`, the number of readings in it and `log det D`.
    While the state is diffuse, `spent_log_det()` is the part of that logarithm which comes from
    the readings spent on it.
    """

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


def count(mask: Array, like: Array) -> Array:
    """How many entries of the mask are true."""
    return xp.sum(xp.where(mask, xp.full(mask.shape, 1.0, like), 0))


def log_product(d: Array) -> Array:
    """The logarithm of the product of the pivots that were not dropped."""
    return xp.sum(xp.log(xp.where(d < INF, d, 1)))


def weigh(U: Array, d: Array, v: Array) -> tuple[Array, Array, Array]:
    """`vᴴ D⁻¹ v`, the rank of D and `log det D`, from `U, d = eliminate(D)`."""
    return xp.sum(xp.squared(forward(U, v)) / d), count(d < INF, d), log_product(d)


def log_density(nis: Array, rank: Array, log_det: Array, is_complex: bool) -> Array:
    """The Gaussian log-density of an innovation; circularly symmetric if it is complex."""
    if is_complex:
        return -(rank * _LOG_PI + log_det + nis)
    return (rank * _LOG_2PI + log_det + nis) * -0.5

"""How likely an innovation was. A board loads this only for a gate or a factored form."""

from .._arrays import INF, Array, column, roundoff, xp
from .._arrays.linalg import eliminate, forward

_LOG_2PI = 1.8378770664093453
_LOG_PI = 1.1447298858494002


def count(mask: Array, like: Array) -> Array:
    """How many entries of the mask are true."""
    return xp.sum(xp.where(mask, xp.full(mask.shape, 1.0, like), 0))


def log_product(d: Array) -> Array:
    """The logarithm of the product of the pivots that were not dropped."""
    return xp.sum(xp.log(xp.where(d < INF, d, 1)))


def weigh(U: Array, d: Array, v: Array) -> tuple[Array, Array, Array]:
    """`vᴴ D⁻¹ v`, the rank of D and `log det D`, from `U, d = eliminate(D)`."""
    return xp.sum(xp.squared(forward(U, v)) / d), count(d < INF, d), log_product(d)


def distances(D: Array, V: Array, seen: Array) -> Array:
    """`vᴴ D⁻¹ v` for each row v of V, over the sensors that are `seen`."""
    D = xp.where(column(seen) & seen, D, 0)
    U, d = eliminate(D, xp.diagonal(D) * roundoff(D))
    return xp.sum(xp.squared(forward(U, xp.where(seen, V, 0).T)) / column(d), 0)


def log_density(nis: Array, rank: Array, log_det: Array, is_complex: bool) -> Array:
    """The Gaussian log-density of an innovation; circularly symmetric if it is complex."""
    if is_complex:
        return -(rank * _LOG_PI + log_det + nis)
    return (rank * _LOG_2PI + log_det + nis) * -0.5

"""How likely an innovation was. A board loads this only for a gate or a factored form."""

from .._arrays import INF, Array, column, roundoff, xp
from .._arrays.linalg import eliminate, forward
from .noise import Innovation

_LOG_2PI = 1.8378770664093453
_LOG_PI = 1.1447298858494002
IMPOSSIBLE = (
    "z contradicts what is known exactly: Z gives this reading no noise and P no uncertainty, yet "
    "it differs from the estimate. Give Z or Xi some variance"
)


def is_impossible(error: Exception) -> bool:
    """Whether an update failed because its reading differs from what is known exactly."""
    return str(error).endswith(IMPOSSIBLE)


def count(mask: Array, like: Array) -> Array:
    """How many entries of the mask are true."""
    return xp.sum(xp.where(mask, xp.full(mask.shape, 1.0, like), 0))


def log_product(d: Array) -> Array:
    """The logarithm of the product of the pivots that were not dropped."""
    return xp.sum(xp.log(xp.where(d < INF, d, 1)))


def weigh(U: Array, d: Array, v: Array) -> tuple[Array, Array, Array]:
    """`vᴴ D⁻¹ v`, the rank of D and `log det D`, from `U, d = eliminate(D)`."""
    return xp.sum(xp.squared(forward(U, v)) / d), count(d < INF, d), log_product(d)


def contradicts(misfit: Array, terms: Array, floor: Array, U: Array) -> Array:
    """Where exact readings miss by more than half the digits of their `terms`, and by ten sigmas of
    the variance `floor` that counts as none. `U` factors D."""
    slack = xp.squared(forward(-abs(U), terms)) * (16 * roundoff(misfit)) + floor * 100
    found: Array = xp.squared(misfit) > slack
    return found


def distances(D: Array, expected: Array, V: Array, seen: Array) -> Array:
    """`vᴴ D⁻¹ v` for each row v of V, over the sensors `seen`; infinite if D rules v out."""
    D, V = xp.where(column(seen) & seen, D, 0), xp.where(seen, V, 0)
    floor = xp.diagonal(D) * roundoff(D)
    U, d = eliminate(D, floor)
    innovations, terms = forward(U, V.T), abs(V) + abs(xp.where(seen, expected, 0)) * 2
    impossible = column(d == INF) & contradicts(innovations, terms.T, column(floor), U)
    return xp.sum(xp.where(impossible, INF, xp.squared(innovations) / column(d)), 0)


def distance(D: Array, expected: Array, v: Array) -> Array:
    """The same for one innovation, which is NaN at its gaps."""
    expected = expected if len(expected) == len(v) else v * 0  # a short residual counts from it
    return distances(D, expected, xp.reshape(v, (1, len(v))), xp.logical_not(xp.isnan(v)))[0]  # type: ignore[no-any-return]


def score(innovation: Innovation, is_complex: bool) -> Array:
    """A reading's share of the log-likelihood."""
    if innovation.density is not None:
        return innovation.density()
    return log_density(*innovation.weigh(), is_complex=is_complex)


def log_density(nis: Array, rank: "Array | int", log_det: Array, is_complex: bool) -> Array:
    """The Gaussian log-density of an innovation; circularly symmetric if it is complex."""
    if is_complex:
        return -(rank * _LOG_PI + log_det + nis)
    return (rank * _LOG_2PI + log_det + nis) * -0.5

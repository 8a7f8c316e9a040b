"""What happens to one particle. The engine runs each of these `Across` the cloud."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..._arrays import INF, NAN, Array, checks, column, roundoff, xp
from ..._arrays.errors import KalmanError
from ..._arrays.linalg import eliminate
from ...core.innovation import count, log_density, weigh
from ...core.noise import observed
from .draws import Random
from .sums import effective_size, log_total

Function: TypeAlias = Callable[..., Any]
DOUBLE = np.dtype(float)
_EXACT = (
    "Z must be positive definite, since no particle can match an exact reading: give each "
    "reading a small variance"
)
_UNDEFINED = (
    "the result of log_density must be a number below infinity, but is NaN or infinity. A z that "
    "is partly a gap holds NaN; return -inf for a particle that z rules out"
)


def real(value: object, name: str) -> Array:
    if value is None:
        raise KalmanError(f"{name} is None, but must be a number or a vector")
    array = xp.numbers(value, name, DOUBLE)
    if xp.is_complex(array):
        raise KalmanError(f"particle_filter takes real numbers, but {name} is complex")
    return array


def like(value: object, name: str, x: Array, owner: str = "x") -> Array:
    """A function's result, in the shape of x."""
    array, name = real(value, "the result of " + name), "the result of " + name
    if xp.shape(array) == xp.shape(x):
        return array
    has = f"{owner} has {checks.entries(x.size)}"
    return xp.reshape(checks.shaped(checks.flat(array, name), name, (x.size,), has), xp.shape(x))


def covariance(value: object, name: str) -> Array:
    return checks.covariance(real(value, name), name)


def root_of(cov: Array) -> Array:
    """Standard deviations; or, of a matrix that may be singular, L with `L Lᵀ = cov`."""
    if cov.ndim < 2:
        return xp.sqrt(cov)
    U, d = eliminate(cov, xp.diagonal(cov) * roundoff(cov))
    root: Array = (xp.eye(len(d), U) + U).T * xp.sqrt(xp.where(d < INF, d, 0))
    return root


def moved(model: tuple[Function], x: Array, particle: float, key: float) -> Array:
    return checks.finite(like(model[0](x, Random(key, particle)), "move", x), "the result of move")


def disturbed(
    model: tuple[Function | None, Function | Array | None], x: Array, particle: float, key: float
) -> Array:
    """`f(x) + noise`, or either alone. The noise is a root of Xi, or the function that gives Xi."""
    f, root = model
    if callable(root):
        root = root_of(checks.sized(covariance(root(xp.copy(x)), "Xi"), "Xi", x.size, "x"))
    if f is not None:
        x = checks.finite(like(f(xp.copy(x)), "f", x), "the result of f")
    if root is None:
        return x
    white = Random(key, particle).standard_normal(x.size)
    return x + xp.reshape(root @ white if root.ndim == 2 else root * white, xp.shape(x))


def weighed(model: tuple[Function], x: Array, log_weight: Array, z: Array, sums: Array) -> Array:
    """The next log weight, by a density of the user's."""
    density = like(model[0](xp.copy(x), xp.copy(z)), "log_density", log_weight, "a density")
    xp.require(density < INF, KalmanError, _UNDEFINED)
    return _added(log_weight, sums, density)


def _added(log_weight: Array, sums: Array, density: Array) -> Array:
    """Less their last total the weights sum to 1, so the next total is the density of z."""
    added: Array = log_weight - log_total(sums) + density
    return added


def image(model: tuple[Function], x: Array, shaped: Array) -> Array:
    """h, in the shape of `shaped`. It is NaN where h is not defined."""
    y = like(model[0](xp.copy(x)), "h", shaped, "the first particle's")
    return xp.where(abs(y) < INF, y, NAN)


def misfit(model: tuple[Function, Function | None], x: Array, z: Array) -> Array:
    """`z - h(x)` (b,), which is NaN at gaps. h need not be defined there."""
    h, residual = model
    y, seen = real(h(xp.copy(x)), "the result of h"), observed(z)
    flat = checks.flat(y, "the result of h")
    checks.shaped(z, "z", flat.shape, "h gives " + checks.entries(len(flat)))
    checks.finite(xp.where(seen, flat, 0), "the result of h")
    v = difference(residual, "residual", xp.reshape(z, xp.shape(y)), y)
    return xp.reshape(v, (-1,))


def difference(residual: Function | None, name: str, a: Array, b: Array) -> Array:
    """`a - b`, or what the user gave in its place, which never meets a NaN."""
    if residual is None:
        return a - b
    known = observed(a - b)
    a, b = (xp.reshape(xp.where(known, each, 0), xp.shape(each)) for each in (a, b))
    v = checks.finite(like(residual(a, b), name, a, "each argument"), "the result of " + name)
    return xp.where(known, v, NAN)


def subtracted(model: tuple[Function], a: Array, b: Array) -> Array:
    return difference(model[0], "state_residual", a, b)


def noise_at(model: tuple[Function | Array], x: Array, shaped: Array) -> Array:
    """Z for this particle and a reading like `shaped`, as a diagonal or a matrix."""
    Z = covariance(model[0](xp.copy(x)), "Z") if callable(model[0]) else model[0]
    return checks.sized(Z, "Z", shaped.size, "z")


def gaussian(
    model: tuple[Function | Array], x: Array, log_weight: Array, v: Array, z: Array, sums: Array
) -> Array:
    """As `weighed`, by the normal density of the `misfit` v."""
    Z, seen = noise_at(model, x, z), observed(z)
    v = xp.where(seen, v, 0)
    if Z.ndim == 1:
        d = xp.where(seen, Z, 1)
        nis, log_det = xp.sum(v * v * (1 / d)), xp.sum(xp.log(d))
    else:
        Z = xp.where(column(seen) & seen, Z, xp.eye(len(Z), Z))
        U, d = eliminate(Z, xp.diagonal(Z) * roundoff(Z))
        nis, _, log_det = weigh(U, d, v)
    xp.require(xp.all((d > 0) & (d < INF)), KalmanError, _EXACT)
    return _added(log_weight, sums, log_density(nis, count(seen, v), log_det, False))


def evenly(_: None, count: Array, sums: Array) -> Array:
    """A check that a cloud of so many particles can move on without resampling."""
    xp.require(2 * effective_size(sums) >= count, KalmanError, "it is time to resample")
    return count


def ranked(_: None, x: Array, log_weight: Array) -> Array:
    return np.concatenate([xp.reshape(log_weight, (1,)), xp.reshape(x, (-1,))])


def terms(
    model: tuple[Function | None, str], x: Array, log_weight: Array, centre: Array, top: Array
) -> tuple[Array, Array]:
    """Two vectors whose outer product holds w, w², w d and w d dᵀ, for d from the `centre`."""
    w, d = xp.reshape(np.exp(log_weight - top), (1,)), difference(*model, x, centre)
    lifted = np.concatenate([np.ones(1), xp.reshape(d, (-1,))])
    return w * lifted, np.concatenate([lifted, w])

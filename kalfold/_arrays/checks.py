"""Turn what users pass into arrays of the right shape, or say what is wrong with it.

A check on values goes through `require`, so compiled code makes it too.
"""

from . import DESKTOP, INF, NAN, Array, DType, Shape, adjoint, outer, require, xp
from .basics import const
from .errors import KalmanError
from .linalg import eliminate

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

_NOT_FINITE = "%s must be finite, but holds NaN or infinity"
_INFINITE_P = (
    "%s must be finite, but holds NaN or infinity; for a prior that knows nothing, use diffuse(n)"
)
_INFINITE_Z = "z holds infinity; a gap is NaN or None"
_ASYMMETRIC = "%s must be symmetric (Hermitian, if complex), but is not"
_NEGATIVE = "%s must be positive semi-definite, but holds a negative variance"
_INDEFINITE = "%s must be positive semi-definite, but has a negative eigenvalue"


def entries(count: int) -> str:
    return "%d %s" % (count, "entry" if count == 1 else "entries")


def fields(packet: "Any", layout: str, name: str = "the packet") -> "tuple[Any, ...]":
    """The packet's fields, if it has as many as `layout`, such as "(A, z)", shows."""
    if not (isinstance(packet, (tuple, list)) or getattr(packet, "ndim", 0) > 0):
        raise KalmanError("%s must be %s, but is %r" % (name, layout, packet))
    if len(packet) != layout.count(",") + 1:
        raise KalmanError("%s must be %s, but has %d fields" % (name, layout, len(packet)))
    return tuple(packet)


def pair(prior: "Any") -> "tuple[Any, ...]":
    """A prior's x and P. A named tuple has them by name, and may have more."""
    if isinstance(prior, tuple) and hasattr(prior, "x") and hasattr(prior, "P"):
        return prior.x, prior.P
    return fields(prior, "(x, P)", "the prior")


def finite(value: Array, name: str) -> Array:
    if (sound := xp.finite(value)) is not xp.TRUE:
        require(sound, KalmanError, _NOT_FINITE, name)
    return value


def flat(value: object, name: str, dtype: "DType | None" = None) -> Array:
    """A number, a flat vector or a column, as a flat vector."""
    return _flattened(xp.numbers(value, name, dtype), name)


def _flattened(array: Array, name: str) -> Array:
    shape = xp.shape(array)
    if shape[1:] not in ((), (1,)) or 0 in shape:
        raise KalmanError(
            "%s has shape %r, but must be a number, a vector or a column" % (name, shape)
        )
    return xp.reshape(array, (-1,))


def matrix(value: object, name: str, dtype: "DType | None" = None, upright: bool = False) -> Array:
    """A matrix. A number is 1 by 1, and a flat vector is one row, or one column if `upright`."""
    array = xp.numbers(value, name, dtype)
    shape = getattr(array, "shape", ())
    if len(shape) > 2 or 0 in shape:
        raise KalmanError("%s has shape %r, but must be a matrix" % (name, shape))
    if len(shape) == 2:
        return array
    size = shape[0] if shape else 1
    return xp.reshape(array, (size, 1) if upright else (1, size))


def shaped(M: Array, name: str, shape: Shape, because: str) -> Array:
    if M.shape != shape:
        raise KalmanError(
            "%s has shape %r, but %s, so %s must be %r" % (name, M.shape, because, name, shape)
        )
    return M


def has_no_rows(value: object) -> bool:
    """Whether it is an empty list or array, as z and A are when there was nothing to read."""
    if isinstance(value, (list, tuple)):
        return not value
    return bool(getattr(value, "shape", ())[:1] == (0,))


def reading(z: object, size: int, dtype: "DType | None") -> Array:
    """z as a flat vector with NaN at its gaps. One lone gap stands for a whole missing row."""
    if DESKTOP and xp.is_reading(z, size, dtype):
        return z.copy()
    array = xp.numbers(z, "z", dtype)
    if size > 1 and not xp.shape(array) and xp.decided(xp.isnan(array)) is True:
        return xp.full((size,), NAN, array)
    array = _flattened(array, "z")
    infinite = xp.any(abs(array) == INF)
    require(xp.logical_not(infinite), KalmanError, _INFINITE_Z)
    return array


def covariance(cov: Array, name: str) -> Array:
    """A number, diagonal or matrix that is a covariance; a matrix is made exactly Hermitian."""
    shape = xp.shape(cov)
    if len(shape) > 2 or 0 in shape or (len(shape) == 2 and shape[0] != shape[1]):
        raise KalmanError(
            "%s has shape %r, but must be a number, a vector of variances or a square matrix"
            % (name, shape)
        )
    require(xp.finite(cov), KalmanError, _INFINITE_P if name == "P" else _NOT_FINITE, name)
    variances = xp.diagonal(cov) if len(shape) == 2 else xp.real(cov)
    require(xp.all(variances >= 0), KalmanError, _NEGATIVE, name)
    # A share of the diagonal that counts as round-off: half of the digits, or six typed by hand.
    slack = max(float(xp.epsilon(cov) ** 0.5), 1e-6)
    if len(shape) < 2:
        if xp.is_complex(cov):
            is_real = xp.all(abs(cov - variances) <= variances * slack)
            require(is_real, KalmanError, _ASYMMETRIC, name)
        return variances
    sigma = xp.sqrt(variances)
    bound = outer(sigma, sigma)
    require(xp.all(abs(cov - adjoint(cov)) <= bound * slack), KalmanError, _ASYMMETRIC, name)
    cov = xp.hermitian(cov)
    zeros_agree = xp.all((bound > 0) | (cov == 0))
    require(zeros_agree & pivots_stand(cov, slack), KalmanError, _INDEFINITE, name)
    return cov


def pivots_stand(cov: Array, share: float) -> Array:
    """Whether cov is positive definite, zero variances aside, with `share` more on its diagonal."""
    variances = xp.diagonal(cov)
    lifted = cov + xp.diag(xp.where(variances > 0, variances * share, 1))
    return xp.all(eliminate(lifted, variances * 0)[1] < INF)


def sized(cov: Array, name: str, size: int, owner: str) -> Array:
    shape = xp.shape(cov)
    if not shape:
        cov = xp.full((size,), 1.0, cov) * cov
    elif shape[0] != size:
        raise KalmanError(
            "%s is for %s, but %s has %d, so %s must be a number, (%d,) or (%d, %d)"
            % (name, entries(shape[0]), owner, size, name, size, size, size)
        )
    return cov

"""Turn what users pass into arrays of the right shape, or say what is wrong with it.

A check on values goes through `xp.require`, so compiled code makes it too.
"""

from ..core.arrays import NAN, Array, adjoint, outer, xp
from ..core.errors import KalmanError
from ..core.forms import FORMS, State, equations, recast
from ..core.linalg import eliminate
from ..core.noise import Noise

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def entries(count: int) -> str:
    return "%d %s" % (count, "entry" if count == 1 else "entries")


def known_form(form: object) -> str:
    if not isinstance(form, str) or form not in FORMS:
        known = '"joseph", "canonical", "simple", "sqrt" and "information"'
        raise KalmanError("form is %r, but the known forms are %s" % (form, known))
    return form


def fields(packet: "Any", layout: str, name: str = "the packet") -> "Any":
    """The packet's fields, if it has as many as `layout`, such as "(A, z)", shows."""
    sized = isinstance(packet, (tuple, list)) or getattr(packet, "ndim", 0) > 0
    if not sized or len(packet) != layout.count(",") + 1:
        came = "has %d fields" % len(packet) if sized else "is %r" % (packet,)
        raise KalmanError("%s must be %s, but %s" % (name, layout, came))
    return tuple(packet)


def finite(value: Array, name: str) -> Array:
    xp.require(xp.finite(value), KalmanError, name + " must be finite, but holds NaN or infinity")
    return value


def flat(value: object, name: str, dtype: object = None) -> Array:
    """A number, a flat vector or a column, as a flat vector."""
    array = xp.numbers(value, name, dtype)
    shape = xp.shape(array)
    if shape[1:] not in ((), (1,)) or 0 in shape:
        raise KalmanError(
            "%s has shape %r, but must be a number, a vector or a column" % (name, shape)
        )
    return xp.reshape(array, (-1,))


def matrix(value: object, name: str, dtype: object = None, upright: bool = False) -> Array:
    """A matrix. A number is 1 by 1, and a flat vector is one row, or one column if `upright`."""
    array = xp.numbers(value, name, dtype)
    shape = xp.shape(array)
    if len(shape) > 2 or 0 in shape:
        raise KalmanError("%s has shape %r, but must be a matrix" % (name, shape))
    if len(shape) == 2:
        return array
    size = shape[0] if shape else 1
    return xp.reshape(array, (size, 1) if upright else (1, size))


def shaped(M: Array, name: str, shape: tuple[int, ...], because: str) -> Array:
    if M.shape != shape:
        raise KalmanError(
            "%s has shape %r, but %s, so %s must be %r" % (name, M.shape, because, name, shape)
        )
    return M


def reading(z: object, size: int, dtype: object) -> Array:
    """z as a flat vector with NaN at its gaps. One lone gap stands for a whole missing row."""
    array = xp.numbers(z, "z", dtype)
    if size > 1 and not xp.shape(array) and xp.decided(xp.isnan(array)) is True:
        return xp.full((size,), NAN, array)
    array = flat(array, "z", dtype)
    infinite = xp.any(abs(array) == float("inf"))
    xp.require(xp.logical_not(infinite), KalmanError, "z holds infinity; a gap is NaN or None")
    return array


def _slack(like: Array) -> float:
    """How far a covariance may stray, as a share of its diagonal, and count as round-off."""
    return max(float(xp.epsilon(like) ** 0.5), 1e-6)


def covariance(cov: Array, name: str) -> Array:
    """A number, diagonal or matrix that is a covariance; a matrix is made exactly Hermitian."""
    shape = xp.shape(cov)
    if len(shape) > 2 or 0 in shape or (len(shape) == 2 and shape[0] != shape[1]):
        raise KalmanError(
            "%s has shape %r, but must be a number, a vector of variances or a square matrix"
            % (name, shape)
        )
    hint = "; for a prior that knows nothing, use diffuse(n)" if name == "P" else ""
    problem = name + " must be finite, but holds NaN or infinity" + hint
    xp.require(xp.finite(cov), KalmanError, problem)
    variances = xp.diagonal(cov) if len(shape) == 2 else xp.real(cov)
    indefinite = name + " must be positive semi-definite, but "
    xp.require(xp.all(variances >= 0), KalmanError, indefinite + "holds a negative variance")
    asymmetric = name + " must be symmetric (Hermitian, if complex), but is not"
    if len(shape) < 2:
        xp.require(xp.all(abs(cov - variances) <= variances * _slack(cov)), KalmanError, asymmetric)
        return variances
    sigma = xp.sqrt(variances)
    bound = outer(sigma, sigma)
    xp.require(xp.all(abs(cov - adjoint(cov)) <= bound * _slack(cov)), KalmanError, asymmetric)
    cov = xp.hermitian(cov)
    sound = xp.all((bound > 0) | (cov == 0)) & _pivots_stand(cov, _slack(cov))
    xp.require(sound, KalmanError, indefinite + "has a negative eigenvalue")
    return cov


def _pivots_stand(cov: Array, share: float) -> Array:
    """Whether cov is positive definite, zero variances aside, with `share` more on its diagonal."""
    variances = xp.diagonal(cov)
    lifted = cov + xp.diag(xp.where(variances > 0, variances * share, 1))
    return xp.all(eliminate(lifted, variances * 0)[1] < float("inf"))


def noise(value: object, name: str, form: str = "joseph", dtype: object = None) -> Noise:
    """A checked noise covariance, with its root if `form` will need one at every step."""
    cov = covariance(xp.numbers(value, name, dtype), name)
    if len(xp.shape(cov)) == 2:
        variances = xp.diagonal(cov)
        if xp.decided(xp.all(cov == xp.diag(variances))) is not True:
            definite = xp.all(variances > 0) & _pivots_stand(cov, -(xp.epsilon(cov) ** 0.75))
            root = None if FORMS[form] == "covariance" else Noise(cov).factor()
            return Noise(cov, xp.decided(definite) if name == "Z" else False, root)
        cov = xp.copy(variances)
    return Noise(cov, xp.decided(xp.all(cov > 0)) if name == "Z" else False)


def sized(cov: Array, name: str, size: int, owner: str) -> Array:
    shape = xp.shape(cov)
    if not shape:
        return xp.full((size,), 1.0, cov) * cov
    if shape[0] != size:
        raise KalmanError(
            "%s is for %s, but %s has %d, so %s must be a number, (%d,) or (%d, %d)"
            % (name, entries(shape[0]), owner, size, name, size, size, size)
        )
    return cov


def fitted(given: Noise, name: str, size: int, owner: str, dtype: object) -> Noise:
    """The noise at the size of its `owner`, x or z, and in the working precision."""
    root = None if given.root is None else xp.cast(given.root, dtype)
    return Noise(sized(xp.cast(given.cov, dtype), name, size, owner), given.definite, root)


def state(prior: "Any") -> State:
    """A prior as a state. What a filter returned gets the cheap checks, all else the full ones."""
    kind = getattr(prior, "_equations", None)
    if kind == "covariance" and _looks_sound(prior):
        return prior
    if kind == "large":
        prior = prior.x, prior.P.toarray()
    elif kind not in (None, "covariance"):
        from .state_checks import factored_state

        return factored_state(prior)
    x, P = fields(prior, "(x, P)", "the prior")
    dtype = xp.working_type((x, P), 0)
    mean = finite(flat(x, "x", dtype), "x")
    cov = sized(covariance(xp.numbers(P, "P", dtype), "P"), "P", len(mean), "x")
    checked = equations("covariance").Estimate(mean, xp.diag(cov) if cov.ndim == 1 else cov)
    return recast(checked, xp.shape(xp.numbers(x, "x", dtype)), dtype)


def _looks_sound(estimate: "Any") -> bool:
    x, P = estimate
    if not xp.alike(x, P):
        return False
    shape = xp.shape(x)
    if shape[1:] not in ((), (1,)) or xp.shape(P) != shape[:1] * 2:
        return False
    P = recast(estimate).P
    sound = xp.finite(x) & xp.finite(P) & xp.all(xp.hermitian(P) == P) & xp.all(xp.diagonal(P) >= 0)
    return bool(xp.usually(sound, "the state must be finite, with a symmetric P"))

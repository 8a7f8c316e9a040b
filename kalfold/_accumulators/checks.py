"""Turn what users pass into arrays of the right shape, or say what is wrong with it.

A check on values goes through `require`, so compiled code makes it too.
"""

from ..core.arrays import NAN, Array, adjoint, outer, xp
from ..core.errors import KalmanError, require, worded
from ..core.forms import FORMS, State, recast
from ..core.linalg import eliminate
from ..core.noise import Noise

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def entries(count: int) -> str:
    return "%d %s" % (count, "entry" if count == 1 else "entries")


def known_form(form: object) -> str:
    if not isinstance(form, str) or form not in FORMS:
        raise KalmanError(worded("bad form", form))
    return form


def fields(packet: "Any", layout: str, name: str = "the packet") -> "Any":
    """The packet's fields, if it has as many as `layout`, such as "(A, z)", shows."""
    if not (isinstance(packet, (tuple, list)) or getattr(packet, "ndim", 0) > 0):
        raise KalmanError(worded("no fields", name, layout, packet))
    if len(packet) != layout.count(",") + 1:
        raise KalmanError(worded("miscounted", name, layout, len(packet)))
    return tuple(packet)


def finite(value: Array, name: str) -> Array:
    require(xp.finite(value), KalmanError, "not finite", name)
    return value


def flat(value: object, name: str, dtype: object = None) -> Array:
    """A number, a flat vector or a column, as a flat vector."""
    array = xp.numbers(value, name, dtype)
    shape = xp.shape(array)
    if shape[1:] not in ((), (1,)) or 0 in shape:
        raise KalmanError(worded("not flat", name, shape))
    return xp.reshape(array, (-1,))


def matrix(value: object, name: str, dtype: object = None, upright: bool = False) -> Array:
    """A matrix. A number is 1 by 1, and a flat vector is one row, or one column if `upright`."""
    array = xp.numbers(value, name, dtype)
    shape = xp.shape(array)
    if len(shape) > 2 or 0 in shape:
        raise KalmanError(worded("not matrix", name, shape))
    if len(shape) == 2:
        return array
    size = shape[0] if shape else 1
    return xp.reshape(array, (size, 1) if upright else (1, size))


def shaped(M: Array, name: str, shape: tuple[int, ...], because: str) -> Array:
    if M.shape != shape:
        raise KalmanError(worded("misshapen", name, M.shape, because, name, shape))
    return M


def reading(z: object, size: int, dtype: object) -> Array:
    """z as a flat vector with NaN at its gaps. One lone gap stands for a whole missing row."""
    array = xp.numbers(z, "z", dtype)
    if size > 1 and not xp.shape(array) and xp.decided(xp.isnan(array)) is True:
        return xp.full((size,), NAN, array)
    array = flat(array, "z", dtype)
    infinite = xp.any(abs(array) == float("inf"))
    require(xp.logical_not(infinite), KalmanError, "infinite z")
    return array


def covariance(cov: Array, name: str) -> Array:
    """A number, diagonal or matrix that is a covariance; a matrix is made exactly Hermitian."""
    shape = xp.shape(cov)
    if len(shape) > 2 or 0 in shape or (len(shape) == 2 and shape[0] != shape[1]):
        raise KalmanError(worded("not square", name, shape))
    require(xp.finite(cov), KalmanError, "infinite P" if name == "P" else "not finite", name)
    variances = xp.diagonal(cov) if len(shape) == 2 else xp.real(cov)
    require(xp.all(variances >= 0), KalmanError, "negative", name)
    # How far it may stray, as a share of its diagonal, and count as round-off.
    slack = max(float(xp.epsilon(cov) ** 0.5), 1e-6)
    if len(shape) < 2:
        require(xp.all(abs(cov - variances) <= variances * slack), KalmanError, "asymmetric", name)
        return variances
    cov, zeros_agree = _symmetrized(cov, xp.sqrt(variances), slack, name)
    require(zeros_agree & _pivots_stand(cov, slack), KalmanError, "indefinite", name)
    return cov


def _symmetrized(cov: Array, sigma: Array, slack: float, name: str) -> tuple[Array, Array]:
    """cov made exactly Hermitian, and whether it is zero wherever a variance is."""
    bound = outer(sigma, sigma)
    require(xp.all(abs(cov - adjoint(cov)) <= bound * slack), KalmanError, "asymmetric", name)
    cov = xp.hermitian(cov)
    return cov, xp.all((bound > 0) | (cov == 0))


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
            definite = name == "Z" and xp.decided(
                xp.all(variances > 0) & _pivots_stand(cov, -(xp.epsilon(cov) ** 0.75))
            )
            if FORMS[form] == "covariance":
                return Noise(cov, definite)
            from ..core.roots import square_root

            return Noise(cov, definite, square_root(cov))
        cov = xp.copy(variances)
    return Noise(cov, xp.decided(xp.all(cov > 0)) if name == "Z" else False)


def sized(cov: Array, name: str, size: int, owner: str) -> Array:
    shape = xp.shape(cov)
    if not shape:
        return xp.full((size,), 1.0, cov) * cov
    if shape[0] != size:
        raise KalmanError(
            worded("missized", name, entries(shape[0]), owner, size, name, size, size, size)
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
    from ..core.covariance import Estimate

    x, P = fields(prior, "(x, P)", "the prior")
    dtype = xp.working_type((x, P), 0)
    mean = finite(flat(x, "x", dtype), "x")
    cov = sized(covariance(xp.numbers(P, "P", dtype), "P"), "P", len(mean), "x")
    checked = Estimate(mean, xp.diag(cov) if cov.ndim == 1 else cov)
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

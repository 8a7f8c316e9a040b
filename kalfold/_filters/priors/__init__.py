"""A prior as a state, checked: a user may have built or changed it by hand."""

from ..._arrays import DESKTOP, checks, xp
from ..._arrays.errors import KalmanError
from ...core.covariance import Estimate
from ...core.state import State
from ..noises import noise

if DESKTOP:
    from ..._arrays.desktop.matching import matched_prior
    from ...core.desktop import guarded


def require_dense(n: int) -> None:
    """Refuse to make an (n, n) matrix of gigabytes out of a few numbers."""
    if n > 30000:
        raise KalmanError(
            "P would have %d rows, and the most is 30000: use kalman_variational or "
            "kalman_ensemble" % n
        )


def checked_state(prior: object, states: "tuple[str, ...]" = ()) -> State:
    """A prior as a state. What a filter returned gets the cheap checks, all else the full ones."""
    if DESKTOP and (quick := guarded.checked(prior)):
        return quick
    if isinstance(prior, State):
        prior = prior._given()
    if isinstance(prior, Estimate):
        if _looks_sound(prior):
            return prior
    elif isinstance(prior, State):
        if prior._parts:
            from .factored import checked_parts

            return checked_parts(prior)
        return checked_state(prior._dense(), states)
    x, P = checks.pair(prior)
    if DESKTOP:
        x, P = matched_prior(x, P, states)
    dtype = xp.working_type((x, P), 0)
    mean = checks.finite(checks.flat(x, "x", dtype), "x")
    require_dense(len(mean))
    cov = checks.sized(noise(P, "P", dtype=dtype).cov, "P", len(mean), "x")  # checked once
    checked = Estimate(mean, xp.diag(cov) if cov.ndim == 1 else xp.copy(cov))
    return checked._recast(xp.shape(xp.numbers(x, "x", dtype)), dtype)


def _looks_sound(estimate: Estimate) -> bool:
    x, P = estimate
    if not xp.alike(x, P):
        return False
    shape = xp.shape(x)
    if shape[1:] not in ((), (1,)) or xp.shape(P) != shape[:1] * 2:
        return False
    P = estimate._recast().P
    sound = xp.finite(x) & xp.finite(P) & xp.all(xp.hermitian(P) == P) & xp.all(xp.diagonal(P) >= 0)
    return bool(xp.usually(sound, "the state must be finite, with a symmetric P"))

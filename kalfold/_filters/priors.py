"""A prior as a state, checked: a user may have built or changed it by hand."""

from .._arrays import Array, checks, xp
from .._arrays.errors import KalmanError
from ..core.covariance import Estimate
from ..core.forms import State, recast
from .noises import known_form

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def checked_state(prior: "Any") -> State:
    """A prior as a state. What a filter returned gets the cheap checks, all else the full ones."""
    kind = getattr(prior, "_equations", None)
    if kind == "covariance" and _looks_sound(prior):
        return prior
    if kind == "large":
        prior = prior.x, prior.P.toarray()
    elif kind not in (None, "covariance"):
        return factored_state(prior)
    x, P = checks.fields(prior, "(x, P)", "the prior")
    dtype = xp.working_type((x, P), 0)
    mean = checks.finite(checks.flat(x, "x", dtype), "x")
    cov = checks.sized(checks.covariance(xp.numbers(P, "P", dtype), "P"), "P", len(mean), "x")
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


def _square(value: object, name: str, n: int, dtype: object) -> Array:
    M = checks.shaped(checks.matrix(value, name, dtype), name, (n, n), "x has " + checks.entries(n))
    return xp.promote(checks.finite(M, name), dtype)


def _triangle(value: object, name: str, n: int, dtype: object) -> Array:
    M = _square(value, name, n, dtype)
    upper = xp.where(xp.above(n, n), M, 0) + xp.diag(xp.diagonal(M))
    xp.require(
        xp.all(upper == M) & xp.all(xp.diagonal(M) >= 0),
        KalmanError,
        name + " must be upper triangular, with no negative number on its diagonal",
    )
    return upper


def factored_state(state: State) -> State:
    """A checked copy of a Factored, Diffuse or Information state."""
    is_information = state._equations == "information"
    name, vector = ("d", state.d) if is_information else ("x", state.x)
    dtype = xp.working_type((vector, state.R if is_information else state.root), 0)
    n = len(checks.finite(checks.flat(vector, name), name))
    vector = xp.promote(xp.numbers(vector, name, dtype), dtype)
    if is_information:
        rss = checks.finite(xp.numbers(state.rss, "rss", dtype), "rss")
        return type(state)(_triangle(state.R, "R", n, dtype), vector, rss)
    root = _triangle(state.root, "root", n, dtype)
    if state._equations == "factored":
        return type(state)(vector, root)
    unknown = _square(state.unknown, "unknown", n, dtype)
    metric = _square(state.metric, "metric", n, dtype)
    return type(state)(vector, root, unknown, known_form(state.form), metric)

"""A prior as a state, checked: a user may have built or changed it by hand."""

from .._arrays import Array, checks, xp
from .._arrays.errors import KalmanError
from ..core.covariance import Estimate
from ..core.state import State
from .noises import known_form

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .._arrays.basics import DType


def checked_state(prior: object) -> State:
    """A prior as a state. What a filter returned gets the cheap checks, all else the full ones."""
    if isinstance(prior, Estimate):
        if _looks_sound(prior):
            return prior
    elif isinstance(prior, State):
        if prior._parts:
            return _checked_parts(prior)
        prior = prior._dense()
    x, P = checks.fields(prior, "(x, P)", "the prior")
    dtype = xp.working_type((x, P), 0)
    mean = checks.finite(checks.flat(x, "x", dtype), "x")
    cov = checks.sized(checks.covariance(xp.numbers(P, "P", dtype), "P"), "P", len(mean), "x")
    checked = Estimate(mean, xp.diag(cov) if cov.ndim == 1 else cov)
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


def _checked_parts(state: State) -> State:
    """A checked copy of a state that carries a factor of P."""
    given = [(getattr(state, name), name, role) for name, role in state._parts]
    dtype = xp.working_type([part for part, _, role in given if role in ("vector", "triangle")], 0)
    n = len(checks.flat(state._vector(), "x"))
    return type(state)(*[_checked_part(part, name, role, n, dtype) for part, name, role in given])


def _checked_part(part: Array, name: str, role: str, n: int, dtype: "DType") -> object:
    if role == "form":
        return known_form(part)  # type: ignore[arg-type]
    if role in ("number", "vector"):
        part = checks.finite(xp.numbers(part, name, dtype), name)
        return part if role == "number" else xp.promote(part, dtype)
    M = checks.shaped(checks.matrix(part, name, dtype), name, (n, n), "x has " + checks.entries(n))
    M = xp.promote(checks.finite(M, name), dtype)
    if role == "square":
        return M
    upper = xp.where(xp.above(n, n), M, 0) + xp.diag(xp.diagonal(M))
    xp.require(
        xp.all(upper == M) & xp.all(xp.diagonal(M) >= 0),
        KalmanError,
        name + " must be upper triangular, with no negative number on its diagonal",
    )
    return upper

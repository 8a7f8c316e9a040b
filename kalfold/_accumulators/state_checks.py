"""The checks on a factored state, which a user may have built or changed by hand."""

from ..core.arrays import Array, xp
from ..core.errors import KalmanError
from ..core.forms import State
from . import checks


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
    return type(state)(vector, root, unknown, checks.known_form(state.form), metric)

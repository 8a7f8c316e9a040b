"""The checks on a prior that carries a factor of P."""

from ..._arrays import Array, DType, checks, xp
from ..._arrays.errors import KalmanError
from ...core.state import State
from ..noises import known_form


def checked_parts(state: State) -> State:
    """A checked copy of a state that carries a factor of P."""
    given = state._items()
    dtype = xp.working_type([part for part, _, role in given if role in ("vector", "triangle")], 0)
    n = len(checks.flat(state._vector(), "x"))
    return type(state)(*[_checked_part(part, name, role, n, dtype) for part, name, role in given])


def _checked_part(part: Array, name: str, role: str, n: int, dtype: "DType") -> object:
    if role == "form":
        return known_form(part)  # type: ignore[arg-type]
    if role not in ("square", "triangle"):
        part = checks.finite(xp.numbers(part, name, dtype), name)
        shape = {"flat": (n,), "table": (n, n + 1)}.get(role, xp.shape(part))
        if xp.shape(part) != shape:  # a board's number has no shape of its own
            checks.shaped(checks.flat(part, name), name, shape, "x has " + checks.entries(n))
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

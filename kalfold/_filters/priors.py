"""A prior as a state, checked: a user may have built or changed it by hand."""

from .._arrays import Array, checks, const, xp
from .._arrays.errors import KalmanError
from ..core.covariance import Estimate
from ..core.state import State
from .noises import known_form, noise

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterator

    from .._arrays.basics import DType
    from .base import Prior


class AtFirstReading(State):
    """A prior that the first step does not move."""

    _is_prediction = _holds_arrays = True

    def __init__(self, prior: "Prior") -> None:
        self.prior = prior

    x = property(lambda self: self.prior[0])
    P = property(lambda self: self.prior[1])

    def __iter__(self) -> "Iterator[Array]":
        return iter((self.x, self.P))

    def __repr__(self) -> str:
        return "at_first_reading(%r)" % (self.prior,)

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        from .._stored.format import stored

        return stored("at_first_reading", {"prior": self.prior})


def at_first_reading(prior: "Prior") -> State:
    """The prior `(x, P)` for the time of the first reading, as in statsmodels and pykalman.

    The first step then makes no prediction. A plain prior is for the moment before that.

    >>> import kalfold as kf
    >>> print(*kf.kalman_linear(Phi=2, Xi=7, A=1, Z=1)(at_first_reading((1, 1)), 3))
    2.0 0.5
    """
    if isinstance(prior, AtFirstReading):
        return prior
    if not isinstance(prior, State):
        checks.fields(prior, "(x, P)", "the prior")
    return AtFirstReading(prior)


def require_dense(n: int) -> None:
    """Refuse to make an (n, n) matrix of gigabytes out of a few numbers."""
    if n > 30000:
        raise KalmanError(
            "P would have %d rows, and the most is 30000: use kalman_variational or "
            "kalman_ensemble" % n
        )


def checked_state(prior: object) -> State:
    """A prior as a state. What a filter returned gets the cheap checks, all else the full ones."""
    if isinstance(prior, AtFirstReading):
        prior = prior.prior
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


def _checked_parts(state: State) -> State:
    """A checked copy of a state that carries a factor of P."""
    given = [(getattr(state, name), name, role) for name, role in state._parts]
    dtype = xp.working_type([part for part, _, role in given if role in ("vector", "triangle")], 0)
    n = len(checks.flat(state._vector(), "x"))
    return type(state)(*[_checked_part(part, name, role, n, dtype) for part, name, role in given])


def _checked_part(part: Array, name: str, role: str, n: int, dtype: "DType") -> object:
    if role == "form":
        return known_form(part)  # type: ignore[arg-type]
    if role not in ("square", "triangle"):
        part = checks.finite(xp.numbers(part, name, dtype), name)
        shape = {"flat": (n,), "table": (n, n + 1), "tally": (3,)}.get(role, xp.shape(part))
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

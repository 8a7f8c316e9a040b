"""A state that obeys bounds and equalities: after each half, the most probable point that does."""

from ..._arrays import INF, Array, checks, column, const, roundoff, xp
from ..._arrays.errors import KalmanError
from ..._arrays.linalg import eliminate, solve
from ...core.soundness import magnitude
from ..protocol.accumulator import accumulator
from ..protocol.building import Partial, by_states, wrapped
from ..protocol.extras import with_moments

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable

    from ..._arrays.basics import Numbers
    from ...core.state import State
    from ..filter import Filter, Halves, S

    Limits = tuple[Array, Array] | None

_UNROLLED = 4  # rounds of the search for the active bounds that compiled code makes itself
_SLOW = "the search for the active bounds needs more rounds"
_STUCK = "no x obeys the constraints, within what P allows: loosen them, or give Xi some variance"


def constrained(
    step: "Halves[S]",
    *,
    low: "Numbers | None" = None,
    high: "Numbers | None" = None,
    equal: "tuple[Numbers, Numbers] | None" = None,
) -> "Filter[S]":
    """The filter `step`, whose x (n,) is after each half the most probable point that obeys.

    `low` and `high` are numbers or (n,), with infinity where there is no bound. `equal=(C, d)` is
    `C x = d`, with C (k, n) and d (k,). An equality also projects P. A bound leaves P as it is, so
    that x can leave the bound again.

    >>> import kalfold as kf
    >>> charge = constrained(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), low=0, high=1)
    >>> print(*charge((0.5, 1), 3))
    1.0 0.5
    """
    bounds = line = None
    low, high = by_states(step, low, "low"), by_states(step, high, "high")
    if low is not None or high is not None:
        least = checks.flat(-INF if low is None else low, "low")
        most = checks.flat(INF if high is None else high, "high")
        if len(least) != len(most) and len(least) > 1 < len(most):
            raise KalmanError("low has %d entries, but high has %d" % (len(least), len(most)))
        is_ordered = xp.all((least <= most) & (least < INF) & (most > -INF))
        xp.require(is_ordered, KalmanError, "low must be at most high, and neither may be NaN")
        bounds = xp.copy(least), xp.copy(most)
    if equal is not None:
        C, d = checks.fields(equal, "(C, d)", "equal")
        C = checks.finite(checks.matrix(by_states(step, C, "C"), "C"), "C")
        d = checks.finite(checks.flat(d, "d"), "d")
        checks.shaped(d, "d", (len(C),), "C has %d rows" % len(C))
        line = xp.copy(C), xp.copy(d)
    wrap = Partial(_constrained, bounds, line)
    return wrapped("constrained", wrap, step, low=low, high=high, equal=line)


def _constrained(bounds: "Limits", line: "Limits", step: "Filter") -> "Filter":
    predict, update = [Partial(_obeyed, step, name, bounds, line) for name in ("predict", "update")]
    return accumulator(predict=predict, update=update, like=step)


def _obeyed(
    step: "Filter", half: str, bounds: "Limits", line: "Limits", state: "State", packet: object
) -> object:
    run: Callable[[State, object], State] = getattr(step, half)
    state = run(state, packet)
    x, P = xp.reshape(state.x, (-1,)), checks.matrix(state.P, "P")
    is_plain = len(P) == len(x) and not xp.is_complex(x) and xp.finite(P)
    problem = (
        "constrained needs a real x with a finite P of its size: not diffuse(n), nor state_add"
    )
    xp.require(is_plain, KalmanError, problem)
    if line is not None:
        x, P = _on_line(x, P, *[xp.cast(part, xp.type_of(x)) for part in line])
    if bounds is not None:
        x = _within(x, P, *[_fitted(*pair, x) for pair in zip(bounds, ("low", "high"))])
    return with_moments(state, x, None if line is None else P)


def _fitted(bound: Array, name: str, x: Array) -> Array:
    if len(bound) > 1:
        checks.shaped(bound, name, x.shape, "x has " + checks.entries(len(x)))
    return xp.cast(bound, xp.type_of(x)) + xp.full(x.shape, 0.0, x)


def _on_line(x: Array, P: Array, C: Array, d: Array) -> "tuple[Array, Array]":
    """The update by an exact reading d of `C x`, in Joseph's form."""
    checks.shaped(C, "C", (len(C), len(x)), "x has " + checks.entries(len(x)))
    before, tiny = xp.diagonal(P), xp.epsilon(x) ** 0.75
    size = magnitude(C, before)
    K = solve(eliminate(C @ P @ C.T, size * tiny), C @ P).T
    x, L = x + K @ (d - C @ x), xp.eye(len(x), x) - K @ C
    slack = (abs(C) @ abs(x) + abs(d) + xp.sqrt(size)) * tiny**0.5
    xp.require(xp.all(abs(C @ x - d) <= slack), KalmanError, _STUCK)
    P = xp.hermitian(L @ P @ L.T)
    free = xp.diagonal(P) > before * tiny
    return x, xp.where(column(free) & free, P, 0)


def _within(mean: Array, P: Array, low: Array, high: Array) -> Array:
    """`mean + P pull`, where each bound that is met pulls inwards, and no other pulls at all.

    Each round frees the bounds that pull outwards and adds those that are broken. If that has not
    ended soon, a round changes only the first of them, which cannot cycle (Murty, 1974).
    """
    n, variances = len(mean), xp.diagonal(P)
    # A little more variance keeps the bounds independent, where P or an equality ties them.
    lifted = P + xp.diag(variances * xp.epsilon(P) ** 0.7)
    x, pull, side = mean, mean * 0, mean * 0  # side is 1 at a low bound, and -1 at a high one
    for turn in range(_UNROLLED + 50 * n * n):
        wanted = xp.where(side == 0, xp.where(x < low, 1, xp.where(x > high, -1, side)), side)
        wanted = xp.where(pull * side < 0, 0, wanted)
        is_done = xp.all(wanted == side)
        if xp.decided(is_done) is True or (
            turn >= min(n, _UNROLLED) and xp.usually(is_done, _SLOW)
        ):
            break
        if turn >= _UNROLLED:
            places = xp.where(wanted == side, 0, xp.countdown(n, x))
            wanted = xp.where(places == xp.max(places), wanted, side)
        side, held = wanted, wanted != 0
        way = xp.where(side > 0, low, xp.where(held, high, mean)) - mean
        pull = solve(eliminate(xp.where(column(held) & held, lifted, 0), way * 0), column(way))[
            :, 0
        ]
        x = mean + P @ pull
    inside = xp.where(side > 0, low, xp.where(side < 0, high, x))
    slack = (abs(inside - mean) + xp.sqrt(variances)) * roundoff(x) ** 0.3 + abs(x) * roundoff(x)
    xp.require(is_done & xp.all(abs(inside - x) <= slack), KalmanError, _STUCK)
    return inside

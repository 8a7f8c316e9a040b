"""A chi-square gate, which turns a reading too far from its prediction into a gap."""

from ..._arrays import INF, Array, const, xp
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_count, checked_number
from ...core.chi_square import quantile
from ..filter import require_filter
from ..protocol.accumulator import accumulator
from ..protocol.building import Partial, named

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ..filter import Filter, Halves, S
    from ..protocol.extras import WithFields
    from ..protocol.rejecting import News

_MOST_LIMITS = 256
_limits: "dict[tuple[float, int], float]" = {}


def gated(
    step: "Halves[S]", *, probability: float = 0.999, patience: "int | None" = None
) -> "Filter[S]":
    """The filter `step`, except that it takes an outlier for a gap. Its packet is that of `step`.

    A reading z (b,) is rejected whole if its normalised innovation squared is beyond the
    chi-square quantile for the entries present. Under a right model, a good reading passes with
    the given `probability`. `Track.rejected` and `updates` show the verdicts.

    After `patience` rejections in a row, the gate stays open until a reading passes it. The state
    is then a `WithFields`, whose `misses` counts them.

    >>> import kalfold as kf
    >>> level = gated(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1))
    >>> track = kf.scan(level, [2, 99, 4], (0, 1))
    >>> track.x[:, 0], track.rejected
    (array([1., 1., 2.]), array([False,  True, False]))
    """
    probability = float(checked_number(probability, "probability"))
    if not 0 < probability < 1:
        raise KalmanError("probability must be above 0 and below 1, but is %r" % probability)
    inner = require_filter(step, "gated")
    if patience is None:
        gate = accumulator(reject=Partial(_is_far, probability), like=inner)
        return named(gate, "gated", step=inner, probability=probability)
    reject = Partial(_patiently, probability, checked_count(patience, "patience"))
    gate = accumulator(reject=reject, fields={"misses": 0}, like=inner)
    return named(gate, "gated", step=inner, probability=probability, patience=patience)


def _is_far(probability: float, _: object, news: "News") -> Array:
    v = news.innovation
    parts = 2 if xp.is_complex(v) else 1  # each with half of the variance
    if isinstance(xp.decided(news.dof > 0), bool):
        limit: Array | float = _limit(probability, int(news.dof) * parts)
    else:  # compiled code learns how many entries are gaps only as it runs
        dofs = list(range(len(v) + 1))
        limits = xp.numbers([_limit(probability, k * parts) for k in dofs], "limits")
        limit = xp.sum(xp.where(news.dof == xp.numbers(dofs, "dofs"), limits, 0))
    return xp.logical_not(news.nis * parts <= limit)  # so that an overflow to NaN is refused too


def _patiently(
    probability: float, patience: int, state: "WithFields", news: "News"
) -> "tuple[Array, dict[str, Array]]":
    """After too many misses in a row the track is the outlier, unless a reading is impossible."""
    is_far = _is_far(probability, state, news)
    is_shut = (state.misses < patience) | xp.logical_not(news.nis < INF)
    misses = xp.where(is_far, state.misses + 1, xp.where(news.dof > 0, 0, state.misses))
    return is_far & is_shut, {"misses": misses}


def _limit(probability: float, freedom: int) -> float:
    limit = _limits.get((probability, freedom))
    if limit is None:
        if len(_limits) >= _MOST_LIMITS:
            _limits.clear()
        limit = _limits[probability, freedom] = quantile(probability, freedom) if freedom else INF
    return limit

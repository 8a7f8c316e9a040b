"""A chi-square gate, which turns a reading too far from its prediction into a gap."""

from ..._arrays import INF, Array, checks, xp
from ..._arrays.errors import KalmanError
from ...core.chi_square import quantile
from ...core.forms import State
from ..base import Filter, Step, unwrapped

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from ...core.noise import Innovation

_MOST_LIMITS = 256
_limits: "dict[tuple[float, int], float]" = {}


def gated(step: "Any", *, probability: float = 0.999) -> Filter:
    """The filter `step`, except that it takes an outlier for a gap. Its packet is that of `step`.

    A reading z (b,) is rejected whole if its normalised innovation squared is beyond the
    chi-square quantile for the entries present. Under a right model, a good reading passes with
    the given `probability`. `Track.rejected` and `updates` show the verdicts.

    >>> import kalfold as kf
    >>> level = gated(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1))
    >>> track = kf.scan(level, [2, 99, 4], (0, 1))
    >>> track.x[:, 0], track.rejected
    (array([1., 1., 2.]), array([False,  True, False]))
    """
    probability = float(checks.real_number(probability, "probability"))
    if not 0 < probability < 1:
        raise KalmanError("probability must be above 0 and below 1, but is %r" % probability)
    return Gated(unwrapped(step), probability)


class Gated(Filter):
    def __init__(self, step: "Any", probability: float) -> None:
        if not isinstance(step, Filter):
            raise KalmanError(
                "gated needs one of kalfold's filters, whose innovation it can reach, but got %r"
                % (step,)
            )
        self.step, self.probability = step, probability
        self._recipe = ("gated", {"step": step, "probability": probability})

    # Properties, because the compiler rebuilds a filter without its private attributes.
    @property
    def _untraceable(self) -> "str | None":  # type: ignore[override]
        return self.step._untraceable

    @property
    def _keeps(self) -> "tuple[str, ...] | None":  # type: ignore[override]
        keeps = self.step._keeps
        return keeps if keeps is None or "rejected" in keeps else keeps + ("rejected",)

    def _start(self, prior: "Any") -> State:
        return self.step._start(prior)

    def _rewind(self, state: State, packet: "Any", later: State) -> State:
        return self.step._rewind(state, packet, later)

    def _blank(self, packet: "Any") -> "Any":
        return self.step._blank(packet)

    def _resolve(self, packet: "Any") -> "tuple[Filter, Any]":
        step, inner = self.step._resolve(packet)
        return self if step is self.step else Gated(step, self.probability), inner

    def _step(self, state: "Any", packet: "Any") -> State:
        gate, inner = self._resolve(packet)
        return gate._advance(gate._start(state), inner).state

    def _advance(self, state: State, packet: "Any") -> Step:
        try:
            taken = self.step._advance(state, packet)
        except (ValueError, ArithmeticError) as error:
            skipped = self._despite(error, state, packet)
            if skipped is None:
                raise
            return skipped
        rejected = self._refuses(taken.innovation, taken.state.x)
        if taken.rejected is not None:
            rejected = rejected | taken.rejected
        chosen = _either(rejected, taken.predicted, taken.state)
        return Step(chosen, taken.predicted, taken.innovation, rejected)

    def _despite(self, error: Exception, state: State, packet: "Any") -> "Step | None":
        """The step with a gap, if it was an outlier that made the update fail."""
        step, inner = self.step._resolve(packet)
        once = step._first_round() if hasattr(step, "_first_round") else None
        if once is not None:  # an outlier can drag the later rounds out of h's domain
            first = Gated(once, self.probability)._advance(state, inner)
            return first if first.rejected else None
        if "the estimate overflowed" not in str(error) or state._equations == "large":
            return None
        # From a finite prediction, only a reading such as 3.4e38 can overflow the mean.
        gap = self.step._advance(state, self._blank(packet))
        nis, rank, log_det = gap.innovation.weigh()
        gap.innovation.weigh = lambda: (nis + INF, rank, log_det)
        gap.rejected = xp.logical_not(False)
        return gap if xp.finite(gap.innovation.D()) else None

    def _refuses(self, innovation: "Innovation", like: Array) -> Array:
        nis, rank = innovation.distance()
        parts = 2 if xp.is_complex(like) else 1  # each with half of the variance
        if isinstance(xp.decided(rank > 0), bool):
            limit = _limit(self.probability, int(rank) * parts)
        else:  # compiled code learns how many entries are gaps only as it runs
            ranks = list(range(innovation.size + 1))
            limits = xp.numbers([_limit(self.probability, k * parts) for k in ranks], "limits")
            limit = xp.sum(xp.where(rank == xp.numbers(ranks, "ranks"), limits, 0))
        return xp.logical_not(nis * parts <= limit)  # so that an overflow to NaN is refused too


def _limit(probability: float, freedom: int) -> float:
    limit = _limits.get((probability, freedom))
    if limit is None:
        if len(_limits) >= _MOST_LIMITS:
            _limits.clear()
        limit = _limits[probability, freedom] = quantile(probability, freedom) if freedom else INF
    return limit


def _either(condition: Array, chosen: State, other: State) -> State:
    """One of two states of a kind. Selecting also copies `chosen`, which may be the input."""
    if xp.decided(condition) is False:
        return other
    if chosen._equations == "large":  # never traced, and its prediction is always new
        return chosen

    def select(a: Array, b: Array) -> Array:
        return a if isinstance(a, str) else xp.reshape(xp.where(condition, a, b), xp.shape(a))

    if isinstance(chosen, tuple):
        return type(chosen)(*map(select, chosen, other))
    return type(chosen)(
        **{name: select(a, getattr(other, name)) for name, a in chosen.__dict__.items()}
    )

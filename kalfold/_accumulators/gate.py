"""A chi-square gate, which turns a reading too far from its prediction into a gap."""

from ..core.arrays import INF, Array, xp
from ..core.chi_square import quantile
from ..core.errors import KalmanError
from ..core.forms import State
from . import settings
from .filter import Filter, Step, unwrapped

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from ..core.innovation import Innovation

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
    probability = float(settings.real_number(probability, "probability"))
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
        return self.step._keeps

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
            # An outlier can drag an iterated update out of h's domain, after the first round.
            innovation = getattr(error, "_innovation", None)
            if innovation is None or not self._refuses(innovation, state):
                raise
            return self._skipped(state, packet, innovation)
        rejected = self._refuses(taken.innovation, taken.state)
        if taken.rejected is not None:
            rejected = rejected | taken.rejected
        if hasattr(taken.state, "_equations"):
            chosen = _either(rejected, taken.predicted, taken.state)
            return Step(chosen, taken.predicted, taken.innovation, rejected)
        if rejected:  # a large filter's gap need not leave just the prediction
            return self._skipped(state, packet, taken.innovation)
        return Step(taken.state, taken.predicted, taken.innovation, rejected)

    def _skipped(self, state: State, packet: "Any", innovation: "Innovation") -> Step:
        gap = self.step._advance(state, self._blank(packet))
        return Step(gap.state, gap.predicted, innovation, xp.logical_not(False))

    def _refuses(self, innovation: "Innovation", state: State) -> Array:
        nis, rank, _ = innovation.weigh()
        parts = 2 if xp.is_complex(state.x) else 1  # each with half of the variance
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
    """One of two states of a kind, by a select where the condition is not yet known."""
    if isinstance(xp.decided(condition), bool):
        return chosen if condition else other

    def select(a: Array, b: Array) -> Array:
        return a if isinstance(a, str) else xp.reshape(xp.where(condition, a, b), xp.shape(a))

    if isinstance(chosen, tuple):
        return type(chosen)(*map(select, chosen, other))
    return type(chosen)(
        **{name: select(a, getattr(other, name)) for name, a in vars(chosen).items()}
    )

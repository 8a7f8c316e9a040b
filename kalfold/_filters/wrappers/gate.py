"""A chi-square gate, which turns a reading too far from its prediction into a gap."""

from ..._arrays import INF, NAN, Array, const, xp
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_count, checked_number
from ...core.chi_square import quantile
from ...core.innovation import is_impossible
from ...core.noise import Measurement
from ...core.state import State
from ..built import unless
from ..expected import untaken
from ..extras import WithFields
from ..filter import Filter, Step, require_filter
from .wrapper import Wrapper

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ...core.noise import Innovation
    from ..filter import Compared, Halves, Motion, S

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
    if patience is not None:
        return inner._within(Patient(inner, probability, checked_count(patience, "patience")))  # type: ignore[return-value]
    return inner._within(Gated(inner, probability))  # type: ignore[return-value]


class Gated(Wrapper):
    def __init__(self, step: Filter, probability: float) -> None:
        self.step, self.probability = step, probability
        self._recipe = ("gated", {"step": step, "probability": probability})

    @property
    def _keeps(self) -> "tuple[str, ...] | None":  # type: ignore[override]
        keeps = self.step._keeps
        return keeps if keeps is None or "rejected" in keeps else keeps + ("rejected",)

    _reading_shape = property(lambda self: self.step._reading_shape)

    def _around(self, step: Filter) -> Filter:
        return Gated(step, self.probability)

    def _ungated(self) -> Filter:
        inner: Filter = self.step._ungated()
        return inner

    def _update(self, state: State, packet: object) -> Step:
        return self._judged(state, packet, True)

    def _judged(self, state: State, packet: object, is_shut: "Array | bool") -> Step:
        try:
            taken = self.step._update(state, packet)
        except (ValueError, ArithmeticError) as error:
            # An outlier may overflow the mean, or drag an iterated update out of h's domain.
            skipped = self._skipped(state, packet, is_impossible(error))  # open or shut
            if skipped is None:
                raise
            return skipped
        rejected = self._refuses(taken.innovation, taken.state._vector()) & is_shut
        taken.rejected = rejected if taken.rejected is None else rejected | taken.rejected
        taken.state, line = _either(taken.rejected, taken.predicted, taken.state), taken.measurement
        if line is not None:
            z = xp.where(taken.rejected, NAN, line.z)
            taken.measurement = Measurement(line.A, z, line.noise, line.offset)
        return taken

    def _skipped(self, state: State, packet: object, ruled_out: bool) -> "Step | None":
        """The step with a gap, if the prediction alone shows the reading to be an outlier."""
        try:
            gap = untaken(self.step, state, packet, ruled_out)
        except (ValueError, ArithmeticError):
            return None
        if not (ruled_out or xp.finite(gap.innovation.D())):
            return None
        gap.rejected = self._refuses(gap.innovation, gap.innovation.v())
        return gap if gap.rejected else None

    def _refuses(self, innovation: "Innovation", like: Array) -> Array:
        nis, rank = innovation.distance()
        parts = 2 if xp.is_complex(like) else 1  # each with half of the variance
        if isinstance(xp.decided(rank > 0), bool):
            limit: Array | float = _limit(self.probability, int(rank) * parts)
        else:  # compiled code learns how many entries are gaps only as it runs
            ranks = list(range(innovation.size + 1))
            limits = xp.numbers([_limit(self.probability, k * parts) for k in ranks], "limits")
            limit = xp.sum(xp.where(rank == xp.numbers(ranks, "ranks"), limits, 0))
        return xp.logical_not(nis * parts <= limit)  # so that an overflow to NaN is refused too


class Patient(Gated):
    """A gate that opens after too many `misses` in a row, since the track is then the outlier."""

    _has_fields = True

    def __init__(self, step: Filter, probability: float, patience: int) -> None:
        self.patience = patience
        Gated.__init__(self, step, probability)
        self._recipe[1]["patience"] = patience

    def _around(self, step: Filter) -> Filter:
        return Patient(step, self.probability, self.patience)

    def _start(self, prior: object) -> State:
        is_counted = isinstance(prior, WithFields) and "misses" in prior.fields
        state = self.step._start(self._inner(prior))
        if not isinstance(state, State):  # `varying` leaves it to the first packet's filter
            return state
        return WithFields(state, misses=prior.misses if is_counted else 0)  # type: ignore[attr-defined]

    def _inner(self, state: object) -> State:
        is_bare = isinstance(state, WithFields) and not self.step._has_fields
        return state.state if is_bare else state  # type: ignore[attr-defined,return-value]

    def _predict(self, state: State, packet: object) -> "tuple[State, Motion]":
        predicted, motion = self.step._predict(self._inner(state), packet)
        return WithFields(predicted, misses=getattr(state, "misses", 0)), motion

    def _compared(self, state: State, packet: object) -> "Compared":
        return self.step._compared(self._inner(state), packet)

    def _update(self, state: State, packet: object) -> Step:
        misses = getattr(state, "misses", 0)
        taken = self._judged(self._inner(state), packet, misses < self.patience)
        is_far = self._refuses(taken.innovation, state._vector())
        is_gap = taken.innovation.distance()[1] == 0
        misses = xp.where(is_gap, misses, xp.where(is_far, misses + 1, 0))
        taken.state = WithFields(taken.state, misses=misses)
        return taken


def _limit(probability: float, freedom: int) -> float:
    limit = _limits.get((probability, freedom))
    if limit is None:
        if len(_limits) >= _MOST_LIMITS:
            _limits.clear()
        limit = _limits[probability, freedom] = quantile(probability, freedom) if freedom else INF
    return limit


def _either(condition: Array, chosen: State, other: State) -> State:
    """`chosen`, which may be the input, is copied."""
    known = xp.decided(condition)
    if known is False:
        return other
    if known is True:
        return chosen._copy()
    if type(chosen) is not type(other) or not chosen._parts:
        return unless(condition, chosen, lambda: other)

    parts = [
        a if role == "form" else xp.reshape(xp.where(condition, a, b), xp.shape(a))
        for (a, _, role), (b, _, _) in zip(chosen._items(), other._items())
    ]
    return type(chosen)(*parts)

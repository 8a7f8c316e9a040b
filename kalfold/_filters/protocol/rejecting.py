"""What `accumulator` makes of a `reject`: a filter that takes some readings for gaps."""

from ..._arrays import NAN, Array, const, xp
from ..._arrays.errors import KalmanError
from ...core.innovation import is_impossible
from ...core.noise import Measurement
from ...core.state import State
from ..built import unless
from ..carried import require_carried
from ..filter import Filter, Step
from .custom import Custom
from .expected import untaken
from .extras import WithFields
from .wrapper import Wrapper

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from ...core.noise import Innovation

    Reject = Callable[[Any, "News"], object]


class News:
    """What `reject` is told of a reading. It is the update's own work, so it costs no second one.

    `nis` has `dof` degrees of freedom: one for each entry, but for gaps and what is spent on a
    diffuse start. The `innovation` (b,) is NaN at those, and has the covariance `D` (b, b).
    """

    def __init__(self, innovation: "Innovation") -> None:
        self.nis, self.dof = innovation.distance()
        self._whole = innovation

    innovation = property(lambda self: self._whole.v())
    D = property(lambda self: xp.copy(self._whole.D()))


class Rejecting(Wrapper):
    def __init__(self, step: Filter, reject: "Reject") -> None:
        require_carried(step, "a gate", "fields", "mixture", "cloud", "operator", "own motion")
        if not step._has_expect:
            raise KalmanError(
                "a gate needs the reading that is expected: give accumulator an expect, or "
                "particle_filter h and Z"
            )
        self.step, self.reject = step, reject

    @property
    def _keeps(self) -> "tuple[str, ...] | None":  # type: ignore[override]
        keeps = self.step._keeps
        return keeps if keeps is None or "rejected" in keeps else keeps + ("rejected",)

    def _around(self, step: Filter) -> Filter:
        return Rejecting(step, self.reject)

    def _ungated(self) -> Filter:
        """Fields that no half uses are the gate's own, and go with it."""
        step = self.step
        inner: Filter = (step.step if type(step) is Custom and step._is_blind else step)._ungated()
        return inner

    def _update(self, state: State, packet: object) -> Step:
        try:
            taken = self.step._update(state, packet)
        except (ValueError, ArithmeticError) as error:
            # An outlier may overflow the mean, or drag an iterated update out of h's domain.
            gap = self._as_gap(state, packet, is_impossible(error))
            if gap is None or not self._judged(gap).rejected:
                raise
            return gap
        return self._judged(taken)

    def _as_gap(self, state: State, packet: object, is_ruled_out: bool) -> "Step | None":
        """The step with a gap, if the prediction alone can judge the reading."""
        try:
            gap = untaken(self.step, state, packet, is_ruled_out)
        except (ValueError, ArithmeticError):
            return None
        return gap if is_ruled_out or xp.finite(gap.innovation.D()) else None

    def _judged(self, taken: Step) -> Step:
        news = News(taken.innovation)
        is_read = (news.dof > 0) | (news.nis != 0)
        found: Any = self.reject(taken.predicted._copy()._given(), news)
        verdict, fields = found if isinstance(found, tuple) else (found, None)
        if verdict is None or xp.shape(verdict):
            raise KalmanError("reject must return True or False, but returned %r" % (verdict,))
        rejected = xp.logical_not(xp.logical_not(verdict)) & is_read
        taken.rejected = rejected if taken.rejected is None else rejected | taken.rejected
        state, line = _either(taken.rejected, taken.predicted, taken.state), taken.measurement
        taken.state = WithFields(state, **fields) if fields else state
        if line is not None:
            z = xp.where(taken.rejected, NAN, line.z)
            taken.measurement = Measurement(line.A, z, line.noise, line.offset)
        return taken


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

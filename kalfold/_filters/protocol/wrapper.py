"""What a filter round another passes through to it."""

from ..._arrays import const
from ...core.state import State
from ..filter import Filter, Step
from .selecting import Selecting

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ...core.noise import Measurement, Transition
    from ..desktop.driven import Link, Returned
    from ..filter import Compared, Motion
    from ..nonlinear.charts import Chart
    from .expected import Expected


class Wrapper(Selecting):
    """A filter round another, `step`. It overrides the half that it changes."""

    step: Filter

    def _around(self, step: Filter) -> Filter:
        """The same wrapper round another filter."""
        raise NotImplementedError

    # Properties, because the engine rebuilds a filter without its private attributes.
    _untraceable = property(lambda self: self.step._untraceable)
    _is_numeric = property(lambda self: self.step._is_numeric)
    _keeps = property(lambda self: self.step._keeps)
    _carries = property(lambda self: self.step._carries)
    _has_expect = property(lambda self: self.step._has_expect)

    def _start(self, prior: object) -> State:
        return self.step._start(prior)

    def _predict(self, state: State, packet: object) -> "tuple[State, Motion]":
        return self.step._predict(state, packet)

    def _update(self, state: State, packet: object) -> Step:
        return self.step._update(state, packet)

    def _select(self, packet: object) -> "tuple[Filter, object]":
        step, packet = self.step._select(packet)
        return self if step is self.step else step._within(self._around), packet

    def _innermost(self) -> Filter:
        return self.step._innermost()

    def _compared(self, state: State, packet: object, line: bool = False) -> "Compared":
        return self.step._compared(state, packet, line)

    def _chart(self, state: State) -> "Chart | None":
        return self.step._chart(state)

    def _expect(self, state: State, packet: object) -> "Expected | None":
        return self.step._expect(state, packet)

    def _reading(self, packet: object) -> object:
        return self.step._reading(packet)

    def _with_reading(self, packet: object, z: object = None) -> object:
        return self.step._with_reading(packet, z)

    def _laid_out(self, state: State, packet: object) -> State:
        return self.step._laid_out(state, packet)

    def _link(self, taken: Step) -> "Link":
        return self.step._link(taken)

    def _relinked(self, link: "Link") -> "tuple[State, Transition | None, Measurement | Returned]":
        return self.step._relinked(link)

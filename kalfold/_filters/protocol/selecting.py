"""A filter that lets each packet select another, which may compile though the choice does not."""

from ..._arrays import DESKTOP, const
from ...core.state import State
from ..filter import Filter, require_filter

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ..._engine import Accumulator


if TYPE_CHECKING or DESKTOP:
    from ..._engine import untraceable


class Selecting(Filter):
    def _resolved(self, packet: object) -> "tuple[Filter, object]":
        """This filter with each `build` called already, and its packet. A link needs none."""
        is_link = isinstance(packet, tuple) and packet and isinstance(packet[0], State)
        step, inner = (self, packet) if is_link else self._resolve(packet)
        return (self, packet) if step is self else (Selected(step), inner)


class Selected(Filter):
    """What one packet selected, in the place of the filter that selected it."""

    def __init__(self, step: "Accumulator[object]") -> None:
        self.step = step

    _untraceable = property(lambda self: untraceable(self.step))

    def _resolve(self, packet: object) -> "tuple[Accumulator[object], object]":
        return self.step, packet

    def _select(self, packet: object) -> "tuple[Filter, object]":
        return require_filter(self.step, "this"), packet

    def _with_reading(self, packet: object, z: object = None) -> object:
        return self._select(packet)[0]._with_reading(packet, z)

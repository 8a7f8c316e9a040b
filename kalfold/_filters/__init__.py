"""The public accumulators, each a `predict` and an `update`. Internal."""

from .._arrays import DESKTOP

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

if DESKTOP:
    from .desktop import plainly, run
else:
    from ..core.forms import settle

    def plainly(step: "Any", state: "Any", packet: "Any") -> "Any":
        return settle(step._step(state, packet))

    run = plainly

__all__ = ["DESKTOP", "plainly", "run"]

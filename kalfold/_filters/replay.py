"""A filter's steps once more, from the links that it left: what the smoothers are made of."""

from __future__ import annotations

from typing import Any

from .._arrays import xp
from ..core.conversions import rewind
from ..core.noise import Measurement, Transition
from ..core.state import State
from .base import Filter, Step
from .kalman import Kalman, Layout

Link = tuple[Any, ...]


def rewound(step: Filter, link: Link, later: State) -> State:
    """The state that a step met, smoothed, given the state that it left, smoothed."""
    before, motion, _ = step._relinked(link)
    if motion is None:
        return later
    layout = Layout(later, xp.kind(motion.x))
    return layout.outward(rewind(layout.inward(before), motion, layout.inward(later)))


class Replay(Kalman):
    """The filter whose packets are the links of `step`. It runs them in the sqrt form."""

    form, kind = "sqrt", 0

    def __init__(self, step: Filter) -> None:
        self.step = step

    def _inward(self, state: State, link: Link) -> tuple[State, Layout]:  # type: ignore[override]
        return super()._inward(state, self.step._relinked(link)[2].z)

    def _motion(self, state: State, link: Link, layout: Layout) -> Transition | None:  # type: ignore[override]
        before, motion, _ = self.step._relinked(link)
        if motion is None:
            return None
        x = motion.x + motion.Phi @ (state.x - layout.inward(before).x)
        return Transition(x, motion.Phi, motion.Xi, motion.residual)

    def _measurement(self, state: State, link: Link, layout: Layout) -> Measurement:  # type: ignore[override]
        return self.step._relinked(link)[2]

    def _link(self, taken: Step) -> Link:
        return taken.before, taken.motion(), None

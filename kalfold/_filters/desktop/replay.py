"""A filter's steps once more, from the links that it left: what the smoothers are made of."""

from __future__ import annotations

from typing import cast

import numpy as np

from ..._arrays import NAN, Array, column, xp
from ..._arrays.errors import KalmanError
from ...core.conversions import backward_law, finite_part, rewind
from ...core.factored import Factored
from ...core.noise import Measurement, Noise, Transition
from ...core.smoothing.adjoint import Pulled
from ...core.smoothing.backwards import FragileError
from ...core.soundness import magnitude
from ...core.state import State
from ..kalman import Kalman, Layout
from ..nonlinear.charts import Charted
from ..seam import Filter
from .driven import Link

NOT_ADDITIVE = "sample adds errors to x, so it cannot take a filter with state_add"


def turned(step: Filter, link: Link, last: State) -> State:
    """The last filtered state as the way back starts from it, given the link that led to it."""
    _, motion, line = step._relinked(link)
    fragile = isinstance(step, Replay) or line.noise.definite is not True
    is_plain = motion is None or (type(motion) is Transition and motion.residual is None)
    if fragile and is_plain and type(last) is Factored:
        return Pulled(last.x, last.root, last.x * 0, last.x * 0)
    return last


def rewound(step: Filter, link: Link, later: State) -> State:
    """The state that a step met, smoothed, given the state that it left, smoothed."""
    before, motion, line = step._relinked(link)
    layout = Layout(later, 0 if motion is None else xp.kind(motion.x))
    before, later = layout.inward(before), layout.inward(later)
    if isinstance(motion, Charted):
        return layout.outward(motion.rewound(before, later, rewind))
    state = later
    if motion is not None:
        state = _steadied(rewind(before, motion, later), motion, later)
    if isinstance(later, Pulled) and isinstance(state, Factored) and type(before) is Factored:
        state = later.earlier(state, before, motion, line)
    return layout.outward(state)


def _steadied(state: State, motion: Transition, later: State) -> State:
    """The smoothed state, with the later one's P if that has settled, as on the way forward."""
    if not (state._steadies and isinstance(later, type(state))):
        return state
    moved = magnitude(motion.Phi - xp.eye(len(motion.Phi), motion.Phi), later.variance)
    return state._steadied(later, state, Noise(moved + motion.Xi.variances()))


def retraced(step: Filter, link: Link, later: State) -> tuple[Array, Array]:
    """How the error of the state that a step met follows from the next: a gain, and a root."""
    before, motion, _ = step._relinked(link)
    if isinstance(motion, Charted):
        raise KalmanError(NOT_ADDITIVE)
    layout = Layout(later, 0)
    if motion is None:
        same = np.eye(layout.n, dtype=layout.dtype)
        return same, same * 0
    return backward_law(layout.inward(before), motion, layout.inward(later))


def finite_root(state: State) -> Array:
    """A root of P, less what is unknown."""
    with xp.quietly():
        return finite_part(state._recast()).root


def signal(step: Filter, link: Link, state: State) -> tuple[Array, Array]:
    """`A x + offset` and its covariance: what the step's sensors would expect without noise.

    The state works them out, since they can be finite where parts of its P are not.
    """
    (_, motion, line), state = step._relinked(link), state._recast()
    if isinstance(motion, Charted):
        state = motion.chart.local(state, motion.x)
    mean, D = state._expected(line.A), state._spread(line.A)
    rounded = np.eye(len(D), dtype=bool) & (xp.real(D) < 0)  # where a sensor is exact
    D = xp.where(rounded, 0, D)
    if line.offset is None:
        return mean, D
    undefined = xp.isnan(line.offset)
    return mean + line.offset, xp.where(column(undefined) | undefined, NAN, D)


class Replay(Kalman):
    """The filter whose packets are the links of `step`. It runs them in the sqrt form."""

    form, kind = "sqrt", 0

    def __init__(self, step: Filter) -> None:
        self.step = step

    def _parts_of(self, link: object) -> tuple[State, Transition | None, Measurement]:
        return self.step._relinked(cast(Link, link))

    def _inward(self, state: State, link: object) -> tuple[State, Layout]:
        return super()._inward(state, self._parts_of(link)[2].z)

    def _motion(self, state: State, link: object, layout: Layout) -> Transition | None:
        before, motion, _ = self._parts_of(link)
        if motion is None:
            return None
        if isinstance(motion, Charted):
            raise FragileError('P is too near singular to smooth with state_add: use form="sqrt"')
        x = motion.x + motion.Phi @ (state.x - layout.inward(before).x)
        return Transition(x, motion.Phi, motion.Xi, motion.residual)

    def _measurement(self, state: State, link: object, layout: Layout) -> Measurement:
        return self._parts_of(link)[2]

"""A filter's steps once more, from the links that it left: what the smoothers are made of."""

from __future__ import annotations

from typing import Any, TypeGuard, cast

import numpy as np

from ..._arrays import NAN, Array, checks, column, xp
from ..._arrays.errors import KalmanError
from ...core.conversions import as_root, finite_part
from ...core.covariance import Estimate
from ...core.desktop.convergence import converged
from ...core.desktop.switching import Switching
from ...core.factored import Factored
from ...core.mixture import Mixture
from ...core.noise import Innovation, Measurement, Noise, Transition
from ...core.smoothing import backward_law, rewind
from ...core.smoothing.adjoint import BrysonFrazier
from ...core.smoothing.backwards import IllConditionedError
from ...core.soundness import magnitude
from ...core.state import State
from ..filter import Filter, Step
from ..kalman import Kalman, Layout
from ..nonlinear.charts import Charted
from .driven import Link, Returned

NOT_ADDITIVE = "sample adds errors to x, so it cannot take a filter with state_add"
_SHRUNK = (
    "predict returned a smaller P than its slope carries forward, so there is no noise to smooth "
    "or sample through with a root of P"
)


def turned(step: Filter, link: Link, last: State) -> State:
    """The last filtered state as the way back starts from it, given the link that led to it."""
    _, motion, line = step._relinked(link)
    if isinstance(line, Returned):
        return line.state
    if isinstance(last, Mixture) or line is None:
        return last
    fragile = isinstance(step, Replay) or line.noise.definite is not True
    is_plain = motion is None or (type(motion) is Transition and motion.residual is None)
    if fragile and is_plain and type(last) is Factored:
        return BrysonFrazier(last.x, last.root, last.x * 0, last.x * 0)
    return last


def rewound(step: Filter, link: Link, later: State) -> State:
    """The state that a step met, smoothed, given the state that it left, smoothed."""
    before, motion, line = step._relinked(link)
    if callable(motion):  # a cloud of particles brings its own way back
        return cast(State, motion(later))
    if not isinstance(later, Mixture):
        if not isinstance(motion, Switching):
            return _rewound(before, motion, line, later)
    elif isinstance(motion, Switching):
        return motion.rewound(later, _of_model)
    elif motion is None:
        return later._copy()
    raise KalmanError("to smooth interacting, every packet must select it")


def _of_model(before: State, motion: Transition | None, later: State) -> State:
    """A mixture cannot be filtered again from its links, so it takes roots where it needs them."""
    try:
        return _rewound(before, motion, None, later)
    except IllConditionedError:
        return _rewound(as_root(before), motion, None, as_root(later))


def _rewound(before: State, motion: Transition | None, line: Any, later: State) -> State:
    layout = Layout(later, 0 if motion is None else xp.kind(motion.x))
    if _resizes(motion):
        layout.shape = xp.shape(before._vector())
    before, later = layout.inward(before), layout.inward(later)
    if isinstance(line, Returned) and not type(before) is type(later) is Estimate:
        _require_noise(before, motion)
    if isinstance(motion, Charted):
        return layout.outward(motion.rewound(before, later, rewind))
    if _resizes(motion):
        return layout.outward(rewind(before, motion, later))
    state = later
    if motion is not None:
        state = _converged(rewind(before, motion, later), motion, later)
    if (
        isinstance(later, BrysonFrazier)
        and isinstance(state, Factored)
        and type(before) is Factored
    ):
        state = state if isinstance(line, Returned) else later.earlier(state, before, motion, line)
    return layout.outward(state)


def _resizes(motion: Transition | None) -> TypeGuard[Transition]:
    return motion is not None and len(motion.Phi) != motion.Phi.shape[1]


def _require_noise(before: State, motion: Transition | None) -> None:
    """Only a noise has a root, but a user's predict may return less than `Phi P Phiᴴ`."""
    if motion is not None and motion.Xi.cov.ndim == 2:
        # A slope from differences has half of the digits, and a thousand times that is allowed.
        size = magnitude(motion.Phi, np.where(before.variance < np.inf, before.variance, 0))
        Xi = motion.Xi.cov + np.diag((size + abs(motion.Xi.variances())) * xp.epsilon(size) ** 0.3)
        xp.require(xp.all(xp.diagonal(Xi) >= 0) & checks.pivots_stand(Xi, 0), KalmanError, _SHRUNK)


def _converged(state: State, motion: Transition, later: State) -> State:
    """The smoothed state, with the later one's P if that has converged, as on the way forward."""

    def turnover() -> Transition:
        moved = magnitude(motion.Phi - xp.eye(len(motion.Phi), motion.Phi), later.variance)
        return Transition(motion.x, motion.Phi, Noise(moved + motion.Xi.variances()))

    return converged(later, state, state, turnover)


def retraced(step: Filter, link: Link, later: State) -> tuple[Array, Array]:
    """How the error of the state that a step met follows from the next: a gain, and a root."""
    before, motion, line = step._relinked(link)
    if isinstance(later, Mixture):
        raise KalmanError("sample needs one model at a time, but interacting mixes several")
    if isinstance(motion, Charted):
        raise KalmanError(NOT_ADDITIVE)
    if _resizes(motion):
        raise KalmanError("sample needs a state that keeps its size")
    if isinstance(line, Returned):
        _require_noise(before, motion)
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
    _, motion, found = step._relinked(link)
    if found is None and not state._parts and not isinstance(state, Mixture):
        raise KalmanError("particles are smoothed without h, so keep no expected or D")
    state = state._recast()
    if isinstance(state, Mixture):
        raise KalmanError("each model of interacting has its own signal, so keep no expected or D")
    if (line := found.line if isinstance(found, Returned) else found) is None:
        raise KalmanError("a smoother keeps expected and D only for a filter that has a like")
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

    def _parts_of(self, link: object) -> tuple[State, Transition | None, Measurement | Returned]:
        return self.step._relinked(cast(Link, link))

    def _inward(self, state: State, link: object) -> tuple[State, Layout]:
        line = self._parts_of(link)[2]
        return super()._inward(state, line.state.x if isinstance(line, Returned) else line.z)

    def _update(self, state: State, link: object) -> Step:
        """What a user's halves returned cannot be worked out again."""
        if not isinstance(returned := self._parts_of(link)[2], Returned):
            return super()._update(state, link)
        none = np.empty(0)
        news = Innovation(none, lambda: none, lambda: none, lambda: (none, none, none))
        taken = Step(self._carried(returned.state), state, news, returned.line)
        taken.is_textbook = False
        return taken

    def _motion(self, state: State, link: object, layout: Layout) -> Transition | None:
        before, motion, _ = self._parts_of(link)
        if motion is None:
            return None
        if isinstance(motion, Charted):
            raise IllConditionedError(
                'P is too near singular to smooth with state_add: use form="sqrt"'
            )
        x = motion.x + motion.Phi @ (state.x - layout.inward(before).x)
        return Transition(x, motion.Phi, motion.Xi, motion.residual)

    def _measurement(self, state: State, link: object, layout: Layout) -> Measurement:
        return cast(Measurement, self._parts_of(link)[2])

"""The motion that a user's predict implies: its slope, and the noise that gives its P."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from ..._arrays import INF, Array, adjoint, checks, column, xp
from ..._arrays.errors import KalmanError
from ..._arrays.linalg import eliminate, forward
from ...core.covariance import Estimate
from ...core.mixture import Mixture
from ...core.noise import Noise, Transition
from ...core.state import State
from ..nonlinear.charts import Charted, Local
from ..nonlinear.lines import subtract, tangent, undefined
from ..protocol.extras import WithExtras, WithFields

if TYPE_CHECKING:
    from ...core.nonlinear.linearize import Chain

_UNKNOWN = "smoothing through your own predict needs a finite P: start from (x, P), not diffuse(n)"


class _Mean(NamedTuple):
    """The mean that predict returns, as a function of the flat x that it is given."""

    step: Any
    state: State
    packet: object

    def __call__(self, x: Array) -> Array:
        step, state, packet = self
        moved: State = Estimate(xp.reshape(x, xp.shape(state.x)), state.P)
        moved = WithExtras.of(state.fields, moved) if isinstance(state, WithExtras) else moved
        moved = WithFields(moved, **state.fields) if isinstance(state, WithFields) else moved
        result = step.predicts(*step._arguments(moved, packet))
        return checks.flat(result.x if hasattr(result, "x") else result[0], "x", xp.type_of(x))

    def chain(self) -> Chain:
        return [self.__call__]


def _within(P: Array, Phi: Array, sigma: Array) -> Array:
    """Phi, from a state with that sigma, less its slope where the next P has no variance.

    A slope by differences leaves a little there, which a smoother would take for an exact reading.
    """
    U, d = eliminate(P, xp.diagonal(P) * xp.epsilon(P) ** 0.75)  # as `constrained` takes for none
    # Such a slope has half of the digits, and a thousand times that is allowed.
    slopes, slack = forward(U, Phi), xp.sqrt(xp.diagonal(P)) * xp.epsilon(P) ** 0.3
    is_slight = abs(slopes) * sigma <= column(slack)
    spurious = xp.where(column(d == INF) & is_slight, slopes, 0)
    within: Array = Phi - spurious - adjoint(U) @ spurious
    return within


def implied_motion(step: Any, before: State, packet: object, predicted: State) -> Transition:
    if isinstance(before, Mixture):  # which `varying` can hide until now
        raise KalmanError("smoothing needs one x and P to find the slope of your own predict")
    state, after = before._recast(), predicted._recast()
    xp.require(state._determined(), KalmanError, _UNKNOWN)
    mean: Any = _Mean(step, before, packet)
    chart = step.step._select(packet)[0]._chart(before._recast(xp.shape(before.x)))
    residual, sigma = None if chart is None else chart.residual, xp.sqrt(state.variance)
    if chart is not None and chart.adds:
        local = chart.centred(state)
        Phi = Local(chart, state.x, mean, after.x).slope(local, local.x, "predict")
    else:
        Phi = tangent(mean, residual or subtract, state.x, after.x, sigma, "predict")
    xp.require(xp.finite(Phi), KalmanError, undefined("predict"))
    Phi = _within(after.P, Phi, sigma)
    Xi = Noise(xp.hermitian(after.P - Phi @ state.P @ adjoint(Phi)))
    if chart is not None and chart.adds:
        return Charted(after.x, Phi, Xi, chart)
    return Transition(after.x, Phi, Xi, residual)

"""The variational filter's predict and update."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ...._arrays import Array, DType, Shape, roundoff, xp
from ...._arrays.errors import KalmanError
from ...._arrays.options import checked_count
from ....core.noise import Innovation
from ....core.soundness import require_finite
from ....core.state import State
from ...filter import Filter, Step
from .. import base
from ..covariance import Covariance, inverse_deviations
from ..functions import Function, Residual
from ..operators import Operator, matrix_of
from ..readings import Reading
from ..sampling import Sampler
from .audit import Audit
from .compress import compressed
from .minimise import Effort, Optimum, Slope, inverse_hessian
from .state import Carried, Forecast, Variational

if TYPE_CHECKING:
    from ...._arrays.basics import Numbers
    from ...filter import Motion
    from ..operators import Linear

# Unless a rank is given, up to this many components are filtered exactly, and more at this rank.
_MOST_EXACT, _USUAL_RANK = 512, 32
_WASTEFUL = 1 / 4  # the share of this filter's variances at which the exact sigma is half
_TOO_LOW = (
    "rank={rank} is too low for this model: it drops so much of how errors are correlated that "
    "the estimate is about twice as far off as the exact filter's would be, or more. Sigma is "
    "widened to match. Raise rank ({n} is exact), or use kalman_ensemble with localization"
)


def kalman_variational(
    *,
    Phi: Linear | Callable[[Array], Linear],
    Xi: Numbers,
    A: Linear | Callable[[Array], Linear],
    Z: Numbers,
    f: Callable[[Array], Numbers] | None = None,
    h: Callable[[Array], Numbers] | None = None,
    residual: Callable[[Array, Array], Numbers] | None = None,
    rank: int | None = None,
    iterations: int = 1,
    tolerance: float = 1e-8,
    cg_steps: int = 1000,
) -> Filter[Variational]:
    """The filter of `kalman_linear` or `kalman_extended`, in memory n * rank. Its packet is z (b,).

    Conjugate gradients find the most probable x, and P is held as a diagonal plus `rank`
    directions, which is exact if `rank >= n`. By default `rank` is n up to 512, and 32 beyond.
    Below n, simulated errors keep sigma true to the filter's own error, and it warns if that is
    far above the exact filter's. A search that has not cut its residual by `tolerance` within
    `cg_steps` raises a `KalmanError`.

    Phi (n, n) and A (b, n) are matrices, sparse matrices, scipy `LinearOperator`s or pairs of
    functions `(product, adjoint product)`. For a nonlinear `f(x)` or `h(x)`, they are functions
    of x that return its Jacobian in one of those ways. `iterations` above 1 allows that many
    Gauss-Newton rounds, and it is an error if they do not settle. Xi and the prior's P are each a
    number, a diagonal, a matrix or an operator. Z must be positive definite.

    >>> import numpy as np
    >>> shift = (lambda x: np.roll(x, 1), lambda x: np.roll(x, -1))
    >>> step = kalman_variational(Phi=shift, Xi=0, A=np.eye(1, 10_000), Z=1, rank=4)
    >>> x, P = step((np.zeros(10_000), 1), 2)
    >>> x[:2], P.diagonal()[:2]
    (array([1., 0.]), array([0.5, 1. ]))

    See also: `Variational`, its state; `kalman_ensemble`, which needs no adjoint.
    """
    motion, sensor = Smooth(f, "f", Phi, "Phi", None), Smooth(h, "h", A, "A", residual)
    step = VariationalFilter(motion, sensor, Xi, Z)
    step.rank = None if rank is None else checked_count(rank, "rank", 1, base.MOST_VECTORS)
    step.iterations = checked_count(iterations, "iterations", 1)
    tolerance = base.between(tolerance, "tolerance", 1e-16, 1)
    step.effort = Effort(tolerance, checked_count(cg_steps, "cg_steps", 1))
    model = {"Phi": motion.jacobian, "Xi": step.Xi.argument, "A": sensor.jacobian, "Z": step.Z}
    model |= {"f": None if f is None else motion.given, "h": None if h is None else sensor.given}
    model |= {"residual": residual, "rank": step.rank, "iterations": step.iterations}
    step._recipe = "kalman_variational", model | {"tolerance": tolerance, "cg_steps": cg_steps}
    return step


class Smooth(Function):
    """f with Phi, or h with A: a function and its `jacobian`, or a linear map that is both."""

    def __init__(
        self, function: object, name: str, jacobian: object, letter: str, residual: Residual | None
    ) -> None:
        if jacobian is None:
            raise KalmanError(f"{letter} is None; without a Jacobian, use kalman_ensemble")
        super().__init__(*((jacobian, letter) if function is None else (function, name)), residual)
        self.letter, self.jacobian, self._slope = letter, jacobian, self.map
        if function is not None:
            self._slope = self._read(jacobian, letter)
        if isinstance(self._slope, Operator):
            self.jacobian, self.kind = self._slope.given, self.kind | self._slope.kind

    def slope(self, x: Array, shape: Shape, rows: int) -> Operator:
        slope = self._slope
        if not isinstance(slope, Operator):
            name = "the result of " + self.letter
            slope = Operator(slope(xp.reshape(x.copy(), shape)), name, self.reads)
        return slope.check(x, rows)


class VariationalFilter(base.LargeFilter[Variational]):
    _draw_tolerance = 0.2  # which keeps the sum of its variances, and misplaces about 2%
    f: Smooth
    h: Smooth
    rank: int | None
    iterations: int
    effort: Effort
    _root: Covariance | None = None

    def _start(self, prior: object) -> Variational:
        return Variational(*base.fields_of(prior))

    def _inward(self, state: State, packet: object) -> _Estimate:
        own = state if isinstance(state, Variational) else self._start(state)
        n = own.x.size
        rank = min(self.rank or (n if n <= _MOST_EXACT else _USUAL_RANK), n)
        base.require_room(rank, "rank", n)
        return _Estimate(own, rank, *self._types(own.x, packet))

    def _factored(self, n: int) -> Covariance:
        """Xi as a factor alone, for full rank."""
        if self._root is None or self._root.shape[0] != n:
            self._root = compressed(self.Xi.at(n), n)
        return self._root

    def _predict(self, state: State, packet: object) -> tuple[State, Motion]:
        old = self._inward(state, packet)
        n = len(old.x)
        x, Phi = self.f(old.x[None], old.shape, n)[0][0], self.f.slope(old.x, old.shape, n)
        Xi = self.Xi.at(n) if old.audit else self._factored(n)
        forecast = Forecast(Phi, old.limited, Xi)
        P = compressed(forecast, old.rank)
        if old.audit is None:
            return old.outward(x, P, None), lambda: None
        if old.limited.factor is not old.P.factor:  # the first update still sees the whole prior
            forecast = Forecast(Phi, old.P, Xi)
        P, audit = old.audit.moved(P, Phi.times, self._noise(n))
        return old.outward(x, P, audit, forecast), lambda: None

    def _compare(self, state: State, packet: object) -> tuple[Innovation, Callable[[], Step]]:
        old = self._inward(state, packet)
        P, skipped = old.forecast or old.P, old.outward(old.x, old.limited, old.audit)
        reading = Reading(packet, self.Z, self.h, old.x[None], old.shape)

        def signal() -> Array:
            A = self.h.slope(old.x, old.shape, len(reading.z))
            return matrix_of(lambda W: A.times(P @ A.back(W)), len(reading.z))

        if not len(reading.seen):
            news = reading.innovation(signal, float, float)
            return news, lambda: Step(skipped, skipped, news)
        minimum = Optimum(P, self._whitened(old.x, old.shape, reading))
        correction, nis = minimum(reading.whitened(), self.effort)
        news = reading.innovation(signal, nis.real.item, minimum.log_det)

        def update() -> Step:
            x, last = self._settled(old, old.x + correction[:, 0], minimum, packet)
            return Step(old.outward(x, *self._corrected(old, last)), skipped, news)

        return news, update

    def _corrected(self, old: _Estimate, minimum: Optimum) -> tuple[Covariance, Audit | None]:
        """The covariance at that minimum, and its audit."""
        P = inverse_hessian(old.limited, minimum.A, self.effort)
        if old.audit is None:
            return P, None
        # The trials need be right only to a share of the sensors' noise.
        rough = Effort(max(minimum.scale.min() / 5, self.effort.tolerance), self.effort.steps)
        P, audit = old.audit.corrected(P, minimum.A.times, lambda V: minimum(V, rough))
        if audit.attainable < _WASTEFUL <= old.audit.attainable:
            warnings.warn(_TOO_LOW.format(rank=old.rank, n=len(old.x)), stacklevel=1)
        return P, audit

    def _whitened(self, x: Array, shape: Shape, reading: Reading) -> Slope:
        A = self.h.slope(x, shape, len(reading.z))
        if len(A.undefined) and np.isin(A.undefined, reading.seen).any():
            raise KalmanError(f"{A.name} must be finite, but holds NaN or infinity")
        return Slope(
            lambda V: reading.whiten(A.times(V)),
            lambda W: A.back(reading.whiten_back(W)),
            len(reading.seen),
        )

    def _settled(
        self, old: _Estimate, x: Array, minimum: Optimum, packet: object
    ) -> tuple[Array, Optimum]:
        """Gauss-Newton rounds. Each starts from the prediction, so the reading counts once."""
        if self.iterations == 1:
            return x, minimum
        unit, enough = inverse_deviations(minimum.P.diagonal()), self.effort.tolerance**0.5
        for _ in range(self.iterations - 1):
            reading = Reading(packet, self.Z, self.h, x[None], old.shape)
            A = self._whitened(x, old.shape, reading)
            v, minimum = reading.whitened() + A.times((x - old.x)[:, None]), Optimum(minimum.P, A)
            last, x = x, old.x + minimum(v, self.effort)[0][:, 0]
            change = np.where(abs(x - last) > abs(x) * roundoff(x), x - last, 0)[:, None]
            distance = max(abs(unit * change).max(), abs(A.times(change)).max())
            if distance <= enough:
                return x, minimum
        raise KalmanError(
            f"the Gauss-Newton search did not converge: the last of iterations={self.iterations} "
            f"moved the estimate by {distance:.1e} standard deviations, above {enough:.1e}. "
            "Raise iterations or tolerance"
        )


class _Estimate:
    """A state to work on: a flat x in double precision, and P whole and `limited` to the rank."""

    def __init__(self, state: Variational, rank: int, double: DType, dtype: DType) -> None:
        self.x, self.shape, self.dtype = np.ravel(state.x).astype(double), state.x.shape, dtype
        self.P, self.forecast, self.rank = state.P.doubled(), state.P.forecast, rank
        self.limited, self.audit = compressed(self.P, rank), None
        if rank < len(self.x):
            self.audit = state.P.audit or Audit.of(Sampler(self.P, "P"))

    def outward(
        self, x: Array, P: Covariance, audit: Audit | None, forecast: Forecast | None = None
    ) -> Variational:
        state = object.__new__(Variational)
        state.x = xp.reshape(x.astype(self.dtype), self.shape)
        state._P = Carried(P, state.x, audit, forecast)
        require_finite(state.x, state.variance)
        return state

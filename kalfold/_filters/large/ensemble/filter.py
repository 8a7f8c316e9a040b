"""The ensemble transform filter, and its state."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ...._arrays import INF, Array, DType, Shape, adjoint, checks, xp
from ...._arrays.errors import KalmanError
from ...._arrays.options import checked_count
from ....core.noise import Innovation
from ....core.soundness import require_finite
from ....core.state import State
from ...filter import Filter, Step
from .. import base
from ..covariance import Covariance
from ..functions import Function
from ..operators import row_squares
from ..readings import Reading, mean_of, unwrapped
from ..sampling import Sampler, whole_seed
from ..subspace import Subspace
from .divergence import doubted
from .localization import Taper
from .transform import transformed

if TYPE_CHECKING:
    from ...._arrays.basics import Numbers
    from ...filter import Motion
    from ..operators import Linear


def kalman_ensemble(
    *,
    f: Callable[[Array], Numbers] | Linear,
    h: Callable[[Array], Numbers] | Linear,
    Xi: Numbers,
    Z: Numbers,
    members: int = 40,
    vectorized: bool = False,
    inflation: float = 1.0,
    localization: Numbers | None = None,
    residual: Callable[[Array, Array], Numbers] | None = None,
    state_residual: Callable[[Array, Array], Numbers] | None = None,
    seed: int | np.random.Generator | np.random.SeedSequence | None = 0,
) -> Filter[Ensemble]:
    """The ensemble transform filter for the model of `kalman_extended`. Its packet is z (b,).

    It runs f and h on each member (n,) and needs no derivative. With `vectorized=True` it calls
    them once, on all members (N, n), and they return a row for each. Either may also be a matrix
    or an operator. A prior `(x, P)` is drawn into `members` states from `seed`; an `Ensemble`
    brings its own members and seed. Xi and P are each a number, a diagonal, a matrix or an
    operator. Z must be positive definite.

    `inflation` multiplies the members' distances from their mean after each update.
    `localization` (n, b), dense or sparse, is the weight from 0 to 1 that each component gives
    each sensor. Both make up for having far fewer members than components. The filter warns
    if its readings show that it has lost the track.

    >>> step = kalman_ensemble(f=lambda X: X, h=lambda X: X[:, 0], Xi=0, Z=1, vectorized=True)
    >>> x, P = step(([0, 5], 1), 2)
    >>> x.round(9), P.diagonal().round(9)
    (array([1., 5.]), array([0.5, 1. ]))

    See also: `Ensemble`, its state; `kalman_variational`, for a model with an adjoint.
    """
    if vectorized not in (True, False):
        raise KalmanError(f"vectorized must be True or False, but is {vectorized!r}")
    motion = Function(f, "f", state_residual, vectorized)
    step = EnsembleFilter(motion, Function(h, "h", residual, vectorized), Xi, Z)
    step.members = checked_count(members, "members", 2, base.MOST_VECTORS)
    step.inflation = base.between(inflation, "inflation", 1, INF)
    step.taper, step.seed = None if localization is None else Taper(localization), whole_seed(seed)
    model = {"f": step.f.given, "h": step.h.given, "Xi": step.Xi.argument, "Z": step.Z}
    model |= {"members": step.members, "vectorized": bool(vectorized), "seed": step.seed}
    model |= {"inflation": step.inflation, "localization": step.taper and step.taper.matrix}
    model |= {"residual": residual, "state_residual": state_residual}
    step._recipe = "kalman_ensemble", model
    return step


class Ensemble(base.LargeState):
    """The ensemble filter's state: N `members` (N, n), and the `seed` of the next step's noise.

    `x` is their mean and `P` their sample covariance, an operator with `@`, `diagonal()` and
    `toarray()`. The state unpacks as `x, P`.

    >>> state = Ensemble([[0, 1], [2, 5]])
    >>> state.x, state.variance.round(9)
    (array([1., 3.]), array([2., 8.]))
    """

    def __init__(
        self, members: Numbers, seed: int | np.random.Generator | None = 0, *, _doubt: float = 0.0
    ) -> None:
        self.members = checks.finite(xp.numbers(members, "members"), "members")
        self.seed, self._doubt, shape = whole_seed(seed), _doubt, self.members.shape
        if not shape or shape[0] < 2 or shape[2:] not in ((), (1,)) or 0 in shape:
            raise KalmanError(f"members has shape {shape}, but must be (N, n) with N at least 2")

    @property
    def x(self) -> Array:  # type: ignore[override]
        """The mean of the members, (n,)."""
        return mean_of(self.members)

    @property
    def P(self) -> Covariance:  # type: ignore[override]
        """The sample covariance, as an operator."""
        rows = self.members.reshape(len(self.members), -1)
        return Covariance(xp.full(rows.shape[1:], 0, rows), _factor(rows, mean_of(rows)))

    @property
    def variance(self) -> Array:
        """The diagonal of P, (n,)."""
        rows = self.members.reshape(len(self.members), -1)
        return row_squares(_factor(rows, mean_of(rows)))

    def _vector(self) -> Array:
        return xp.reshape(self.members[0], self.members.shape[1:])

    def _arguments(self) -> dict[str, object]:
        return {"members": self.members, "seed": self.seed, "_doubt": self._doubt}


def _factor(rows: Array, mean: Array) -> Array:
    """A factor (n, N) of the sample covariance of rows (N, n)."""
    factor: Array = (rows - mean).T
    factor *= (len(rows) - 1) ** -0.5
    return factor


def _disturbed(members: Array, sampler: Sampler, seed: int) -> tuple[Array, int]:
    """Members (N, n) plus errors whose mean is exactly zero, and the seed for the next draw."""
    if not sampler.inputs:
        return members, seed
    random, size = np.random.default_rng(seed), (sampler.inputs, len(members))
    white = random.standard_normal(size)
    if xp.is_complex(members):
        white = (white + 1j * random.standard_normal(size)) / 2**0.5
    if sampler.inputs < len(members):  # then their covariance can be exact too
        left, _, right = np.linalg.svd(white - white.mean(1, keepdims=True), full_matrices=False)
        white = left @ right * (len(members) - 1) ** 0.5
    errors = sampler(white).T
    return members + (errors - errors.mean(0)), whole_seed(random)


def _state(members: Array, seed: int, doubt: float, shape: Shape, dtype: DType) -> Ensemble:
    state = object.__new__(Ensemble)
    state.members = np.ascontiguousarray(members, dtype).reshape(-1, *shape)
    state.seed, state._doubt = seed, doubt
    if not np.vdot(state.members, state.members).real < INF:  # else no variance can overflow
        require_finite(state.variance)
    return state


class EnsembleFilter(base.LargeFilter[Ensemble]):
    members: int
    inflation: float
    taper: Taper | None
    seed: int

    def _start(self, prior: object) -> Ensemble:
        if isinstance(prior, Ensemble):
            return Ensemble(prior.members, prior.seed, _doubt=prior._doubt)
        x, P = base.mean_and_covariance(*base.fields_of(prior))
        base.require_room(self.members, "members", x.size)
        double, dtype = self._types(x, None)
        copies = np.tile(np.ravel(x).astype(double), (self.members, 1))
        drawn = _disturbed(copies, Sampler(P, "P"), self.seed)
        return _state(*drawn, 0.0, x.shape, dtype)

    def _inward(self, state: State, packet: object) -> tuple[Ensemble, Array, Shape, DType]:
        """The state, its members as flat rows to work on, and the shape and type of x."""
        own = state if isinstance(state, Ensemble) else self._start(state)
        members, (double, dtype) = own.members, self._types(own.members, packet)
        rows = members.reshape(len(members), -1).astype(double, copy=False)
        return own, rows, members.shape[1:], dtype

    def _predict(self, state: State, packet: object) -> tuple[State, Motion]:
        state, members, shape, dtype = self._inward(state, packet)
        n = members.shape[1]
        members = unwrapped(self.f(members, shape, n)[0], self.f.difference(shape))
        drawn = _disturbed(members, self._noise(n), state.seed)
        return _state(*drawn, state._doubt, shape, dtype), lambda: None

    def _compare(self, state: State, packet: object) -> tuple[Innovation, Callable[[], Step]]:
        state, members, shape, dtype = self._inward(state, packet)
        reading = Reading(packet, self.Z, self.h, members, shape)
        Y = _factor(reading.images, reading.expected)

        def subspace() -> Subspace:
            if self.taper is not None:
                raise KalmanError(
                    "a localised ensemble has no joint covariance of its readings, so it offers "
                    'no nis, likelihood or gate: scan it with keep="innovations" instead'
                )
            return Subspace(reading.whiten(Y))

        def update() -> Step:
            moved, doubt = self._transformed(members, state._doubt, Y, reading)
            return Step(_state(moved, state.seed, doubt, shape, dtype), state, news)

        news = reading.innovation(
            lambda: Y @ adjoint(Y),
            lambda: float(xp.squared(subspace().whitened(reading.whitened())).sum()),
            lambda: subspace().log_det(),
        )
        return news, update

    def _transformed(
        self, members: Array, doubt: float, Y: Array, reading: Reading
    ) -> tuple[Array, float]:
        if not len(reading.seen):
            return members.copy(), doubt
        x, reach = mean_of(members), self.inflation * (len(members) - 1) ** 0.5
        factor, white, v = _factor(members, x), reading.whiten(Y), reading.whitened()
        if self.taper is None:
            weights, shrunk = transformed(factor, white, v)
            moved, left = x + (factor @ weights).T + reach * shrunk.T, v - white @ weights
        else:
            moved, left = members.copy(), None
            for rows, correction, shrunk in self.taper.updates(factor, Y, reading):
                moved[:, rows] = x[rows] + correction + reach * shrunk.T
        return moved, doubted(doubt, white, v, left, len(x))

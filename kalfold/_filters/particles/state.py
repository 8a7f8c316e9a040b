"""The particle filter's state."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ..._arrays import INF, Array, checks, xp
from ..._arrays.desktop.cache import cached_property
from ..._arrays.errors import BreakdownError, KalmanError
from ..._engine import Across, Engines, run_passes
from ...core.implicit import Implicit
from ..large.sampling import whole_seed
from ..protocol.extras import WithFields
from .draws import KEYS
from .equations import Function, ranked, real, terms
from .sums import blank, effective_size, moments

if TYPE_CHECKING:
    from ..._arrays.basics import DType, Numbers, Shape

ON_NUMPY: Engines = ("python",)
FEW = 5  # a sigma from so many draws is wrong by a third, and from fewer it means little
_COLLAPSED = (
    f"the particles have collapsed: fewer than {FEW} carry the weight, so sigma is too small and x "
    "may be wrong. A reading lay beyond them all, or they are too few for readings so sharp"
)
_IMPOSSIBLE = "no particle can explain this reading: its density is zero at every one"


class Particles(Implicit):
    """The particle filter's state: `particles` (N, n), and `weights` (N,) that sum to 1.

    `x` and `P` are their mean and covariance, and it unpacks as those. `ess` is the effective
    size, `1 / sum(weights²)`, and `seed` is that of the next step's noise. As a prior, its
    `particles` may be (N,) for an x that is a number, and its weights are by default equal.

    >>> state = Particles([[0, 1], [4, 5]], [3, 1])
    >>> print(state.x.round(9), state.variance.round(9), round(state.ess, 9))
    [1. 2.] [3. 3.] 1.6
    """

    _holds_arrays = False
    _shown = ("ess",)
    # Of a cloud that has only moved, `_sums` tell just the weights. This takes them all again.
    _summed: Callable[[], Array] | None = None

    def __init__(
        self,
        particles: Numbers,
        weights: Numbers | None = None,
        seed: int | np.random.Generator | None = 0,
        *,
        _log_weights: Array | None = None,
        _sums: Array | None = None,
    ) -> None:
        rows = checks.finite(real(particles, "particles"), "particles")
        if not rows.shape or rows.shape[2:] not in ((), (1,)) or 0 in rows.shape:
            raise KalmanError(f"particles has shape {rows.shape}, but must be (N, n) or (N,)")
        # A particle is a column, with x's own shape before it, so that a vector takes several.
        self._columns, self.seed = np.moveaxis(rows, 0, -1).copy(), whole_seed(seed) % KEYS
        self._log_weights = (
            _logarithms(weights, len(rows)) if _log_weights is None else _log_weights
        )
        self._sums = summed(self._columns, self._log_weights) if _sums is None else _sums

    @staticmethod
    def _of(columns: Array, log_weights: Array, sums: Array, seed: int) -> Particles:
        state = object.__new__(Particles)
        state._columns, state._log_weights, state._sums = columns, log_weights, sums
        state.seed = seed
        return state

    @property
    def particles(self) -> Array:
        """(N, n). Like `weights`, it cannot be written to: make a new Particles."""
        return _frozen(self._columns.reshape(-1, len(self._log_weights)).T.copy())

    @property
    def weights(self) -> Array:
        """(N,)."""
        weights = np.exp(self._log_weights - self._sums[0])
        return _frozen(weights / weights.sum())

    @property
    def ess(self) -> float:
        """How many equally weighted particles these are worth."""
        return self._ess

    @cached_property
    def _ess(self) -> float:
        return np.float64(effective_size(self._sums))

    @property
    def x(self) -> Array:  # type: ignore[override]
        """The weighted mean, (n,)."""
        return xp.reshape(self._moments()[0].copy(), self._columns.shape[:-1])

    def _matrix(self) -> Array:
        return self._moments()[1].copy()

    def _moments(self) -> tuple[Array, Array]:
        report_collapse(self.ess, len(self._log_weights))
        return self._mean_and_covariance

    @cached_property
    def _mean_and_covariance(self) -> tuple[Array, Array]:
        return moments(self._all_sums)

    @cached_property
    def _all_sums(self) -> Array:
        return self._sums if self._summed is None else require_sound(self._summed())

    def _vector(self) -> Array:
        return self._columns[..., 0][()]

    def _recast(self, shape: Shape | None = None, dtype: DType | None = None) -> NoReturn:
        raise KalmanError("only particle_filter's own predict can be smoothed on a cloud")

    def _copy(self) -> Particles:
        return self  # which never changes

    def _arguments(self) -> dict[str, object]:
        given = {"particles": np.moveaxis(self._columns, -1, 0), "seed": self.seed}
        return given | {"_log_weights": self._log_weights, "_sums": self._all_sums}


def without_fields(state: object) -> Any:
    """A gate with patience counts its misses beside the cloud."""
    return state.state if isinstance(state, WithFields) else state


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def _logarithms(given: Numbers | None, count: int) -> Array:
    if given is None:
        return np.zeros(count)
    weights = checks.finite(checks.flat(real(given, "weights"), "weights"), "weights")
    checks.shaped(weights, "weights", (count,), f"there are {count} particles")
    if weights.min() < 0 or not weights.any():
        raise KalmanError("weights must not be negative, nor all zero")
    with np.errstate(divide="ignore"):
        return np.log(weights)


def summing(
    columns: Array,
    log_weights: Array,
    sums: Array,
    engines: Engines,
    residual: tuple[Function | None, str] = (None, "state_residual"),
) -> list[Across]:
    """The two passes that take a cloud's `sums`, with a named residual in the place of `a - b`."""
    given, n = (columns, log_weights), columns[..., 0].size
    top, centre = sums[0, ...], sums[1 : n + 1].reshape(columns.shape[:-1])
    own, total = engines or ON_NUMPY, sums[n + 1 :].reshape(n + 1, n + 2)
    return [
        Across(ranked, None, given, [], sums[: n + 1], own, "greatest"),
        Across(
            terms, residual, given, (centre, top), total, engines if residual[0] else own, "sum"
        ),
    ]


def summed(columns: Array, log_weights: Array, engines: Engines = ON_NUMPY) -> Array:
    run_passes(summing(columns, log_weights, sums := blank(columns[..., 0].size), engines))
    return sums


def require_sound(sums: Array) -> Array:
    if not np.isfinite(sums).all():
        if (sums[..., 0] == -INF).any():
            raise KalmanError(_IMPOSSIBLE)
        raise BreakdownError("numerical breakdown: the particles' variance has overflowed")
    return sums


def report_collapse(ess: float | Array, count: int) -> None:
    if ess < min(FEW, (count + 1) / 2):
        warnings.warn(_COLLAPSED, stacklevel=1)

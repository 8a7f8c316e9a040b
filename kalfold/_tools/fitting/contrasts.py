"""The likelihoods of one short series from the `joint` law of its readings, with nothing compiled.

That needs a fixed model whose Xi, Z and first P are linear in the parameters.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.cache import Cache
from ..._arrays.desktop.matching import prior_names
from ..._arrays.desktop.tree import Leaf
from ..._drivers.sources.each import Each
from ..._engine import UntraceableError
from ..._filters.desktop.augmented import Split, split
from ..._filters.linear.fixed import Linear
from ...core.innovation import log_density
from .joint import LEAST_PIVOT, Joint
from .lanes import TOTALS, totals_of
from .likelihood import is_fixed
from .problem import EXACT, Problem

# The most readings, and the most of their square for each state. A factor grows as their cube, and
# at about these it takes as long as a pass of the filter.
_MOST_READINGS, _MOST_FOR_A_STATE = 2000, 10_000
MOST_PARAMETERS = 6  # a Hessian by differences takes their square
_ROUNDOFF = 1e-12  # of a noise, as a share of its terms
# Series of one length and with the same gaps share a law. Of so many readings, it takes under 1 MB.
_recent: Cache[Joint] = Cache(32)
_MOST_KEPT = 120


def suits(problem: Problem, states: int) -> bool:
    """Whether it is the variances of a fixed model of so many states or more, on a short series."""
    parameters, step = problem.parameters, problem.first.step
    if not is_fixed(step) or isinstance(problem.first.prior, Each) or not parameters.are_positive:
        return False
    (b, n), T = step.A.shape, int(problem.series.lengths[0])
    is_short = 0 < (T * b) ** 2 <= min(_MOST_READINGS**2, _MOST_FOR_A_STATE * n)
    return bool(is_short and n >= states and parameters.size <= MOST_PARAMETERS)


class Contrasts:
    """The `Likelihoods` of a problem of one series that `suits`. It may raise UntraceableError."""

    has_coefficients = False

    def __init__(self, problem: Problem) -> None:
        step, prior, _ = problem.first
        self._parameters, self.evaluations = problem.parameters, np.zeros(1, int)
        self._prior, self._start = prior, (start := split(prior))
        self._design = _design(step, start)
        self._noises = self._linear_noises(problem)
        table = problem.series.groups(step)[0].table
        is_bare = step.Gamma is None and isinstance(table.spec, Leaf) and not prior_names(prior)
        if not is_bare or (table.arrays[0].shape[2:] or (1,)) != step.A.shape[:1]:
            raise UntraceableError("its packets are more than readings, or its prior has names")
        z = table.arrays[0][0].reshape(-1, len(step.A)) + np.zeros((table.length, 1))
        z = z if step.offset is None else z - step.offset
        if np.result_type(z, step.Phi, step.A, self._noises, start.x, start.U).kind == "c":
            raise UntraceableError("it is complex")

        joint = partial(Joint, step.Phi.astype(float), step.A, self._noises, start, seen := z == z)
        key = seen.shape, start.is_prediction, *self._design, self._noises.tobytes(), seen.tobytes()
        self._joint = _recent.get(key, joint) if z.size <= _MOST_KEPT else joint()
        w = (y := z[seen] - self._joint.mean) @ self._joint.basis
        self._is_exact = abs(w).max() <= EXACT * (abs(y) @ abs(self._joint.basis)).max() < np.inf
        self._contrasts = w * (not self._is_exact)

    def totals(self, series: Array, at: Array) -> Array:
        weights = np.ones((at.size // at.shape[-1], len(self._noises)))
        weights[:, 1:] = self._parameters.values(at.reshape(len(weights), -1))
        pivots, nis = self._joint.factored(weights, self._contrasts)
        self.evaluations += len(weights)
        readings = pivots.shape[1] + (none := np.zeros(len(weights)))
        bare = -log_density(none, readings, np.log(pivots).sum(1), False)
        costs = [bare, bare + self._joint.design_term, bare]
        found = totals_of(costs, nis, readings, none, self._is_exact + none)
        return found.reshape(*at.shape[:2], len(TOTALS))

    def holds_for(self, values: Array, step: Linear, prior: object) -> bool:
        """Whether these values make the model that it took them for, and no digit is lost."""
        weights = np.append(1, values)
        noises, terms = self._noises.T @ weights, abs(self._noises.T) @ weights
        least = self._joint.factored(weights[None], self._contrasts)[0].min()
        is_linear = (abs(self._noises_of(step, prior).T - noises) <= 1e3 * _ROUNDOFF * terms).all()
        return bool(is_linear and least > LEAST_PIVOT * (self._joint.variances @ weights))

    def _noises_of(self, step: Linear, prior: object) -> Array:
        """Xi, the first P and Z, as the blocks of one matrix. All else must be as at the start."""
        start = self._start if prior is self._prior else split(prior)
        if step.Xi.noise is None or step.Z.noise is None or _design(step, start) != self._design:
            raise UntraceableError("a parameter is no variance, or a noise depends on the state")
        Xi, Z, n = step.Xi.noise.matrix(), step.Z.noise.matrix(), len(start.P)
        blocks = np.zeros((2 * n + len(Z),) * 2, np.result_type(Xi, start.P, Z, float))
        blocks[:n, :n], blocks[n : 2 * n, n : 2 * n], blocks[2 * n :, 2 * n :] = Xi, start.P, Z
        return blocks

    def _linear_noises(self, problem: Problem) -> Array:
        """Those as a constant, and then a term for each parameter, from doubling each in turn."""
        values, start = problem.parameters.values(problem.parameters.first), problem.first[:2]
        others = [problem.built(values + change) for change in np.diag(values)]
        first = self._noises_of(*start)
        terms = np.array([self._noises_of(*other) - first for other in others])
        constant = first - terms.sum(0)
        constant[abs(constant) <= _ROUNDOFF * abs(first)] = 0
        if (constant.diagonal().real < 0).any():
            raise UntraceableError("the noises are not linear in the parameters")
        return np.concatenate([constant[None], terms / values[:, None, None]])


def _design(step: Linear, start: Split) -> list[bytes | None]:
    """All of a model but its noises, to compare with another's."""
    parts = step.Phi, step.A, step.Gamma, step.offset, start.x, start.U
    return [None if part is None else part.tobytes() for part in parts]

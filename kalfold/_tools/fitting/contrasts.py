"""The likelihoods of one short series from the `joint` law of its readings, with nothing compiled.

That needs a fixed model whose Xi and Z are linear in the parameters.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.cache import Cache
from ..._arrays.desktop.matching import prior_names
from ..._arrays.desktop.tree import Leaf
from ..._engine import UntraceableError
from ..._filters.desktop.augmented import split
from ..._filters.linear.fixed import Linear
from .joint import LEAST_PIVOT, Joint
from .lanes import TOTALS, totals_of
from .likelihood import design_of, is_fixed
from .problem import EXACT, Problem

# The most readings, and the most of their square for each state. Beyond these, passes of the filter
# were measured to be quicker.
_MOST_READINGS, _MOST_FOR_A_STATE = 500, 10_000
_MOST_PARAMETERS = 6  # a Hessian by differences takes their square
_ROUNDOFF = 1e-12  # of a noise, as a share of its terms
# Series of one length and with the same gaps share a law. Of so many readings, it takes under 1 MB.
_recent: Cache[Joint] = Cache(32)
_MOST_KEPT = 120


def suits(problem: Problem, states: int) -> bool:
    """Whether it is the variances of a fixed model of so many states or more, on a short series."""
    parameters, step = problem.parameters, problem.first.step
    if not is_fixed(step) or callable(problem.prior) or not parameters.are_positive:
        return False
    (b, n), T = step.A.shape, int(problem.series.lengths[0])
    is_short = 0 < (T * b) ** 2 <= min(_MOST_READINGS**2, _MOST_FOR_A_STATE * n)
    return bool(is_short and n >= states and parameters.size <= _MOST_PARAMETERS)


class Contrasts:
    """The `Likelihoods` of a problem of one series that `suits`. It may raise UntraceableError."""

    has_coefficients = False

    def __init__(self, problem: Problem) -> None:
        step, prior, _ = problem.first
        self._parameters, self.evaluations = problem.parameters, np.zeros(1, int)
        self._noises, start = _linear_noises(problem), split(prior)
        table = problem.series.groups(step)[0].table
        is_bare = step.Gamma is None and isinstance(table.spec, Leaf) and not prior_names(prior)
        if not is_bare or (table.arrays[0].shape[2:] or (1,)) != step.A.shape[:1]:
            raise UntraceableError("its packets are more than readings, or its prior has names")
        z = table.arrays[0][0].reshape(table.length, -1) + np.zeros(1)
        z = z if step.offset is None else z - step.offset
        model = step.Phi, step.A, self._noises
        if np.result_type(z, *model, *start[:3]).kind == "c":
            raise UntraceableError("it is complex")

        joint = partial(Joint, step.Phi.astype(float), step.A, self._noises, start, seen := z == z)
        key = seen.shape, start.is_prediction, *[M.tobytes() for M in (*model, *start[:3], seen)]
        self._joint = _recent.get(key, joint) if z.size <= _MOST_KEPT else joint()
        self._contrasts = (y := z[seen] - self._joint.mean) @ self._joint.basis
        if not abs(self._contrasts).max() > EXACT * (abs(y) @ abs(self._joint.basis)).max():
            raise UntraceableError("the readings have no noise")

    def totals(self, series: Array, at: Array) -> Array:
        weights = np.ones((at.size // at.shape[-1], len(self._noises)))
        weights[:, 1:] = self._parameters.values(at.reshape(len(weights), -1))
        pivots, nis = self._joint.factored(weights, self._contrasts)
        self.evaluations += len(weights)
        bare, none = np.log(pivots * (2 * np.pi)).sum(1) / 2, np.zeros(len(weights))
        costs = [bare, bare + self._joint.design_term, bare]
        found = totals_of(costs, nis, pivots.shape[1] + none, none, none)
        return found.reshape(*at.shape[:2], len(TOTALS))

    def holds_for(self, step: Linear, values: Array) -> bool:
        """Whether the filter for these values has the noises it took them for, and digits hold."""
        weights = np.append(1, values)
        noises, terms = self._noises.T @ weights, abs(self._noises.T) @ weights
        least = self._joint.factored(weights[None], self._contrasts)[0].min()
        is_linear = (abs(_noises(step).T - noises) <= 1e3 * _ROUNDOFF * terms).all()
        return bool(is_linear and least > LEAST_PIVOT * (self._joint.variances @ weights))


def _noises(step: Linear) -> Array:
    """Xi and Z, as the blocks of one matrix."""
    if step.Xi.noise is None or step.Z.noise is None:
        raise UntraceableError("its noise depends on the state")
    Xi, Z = step.Xi.noise.matrix(), step.Z.noise.matrix()
    both = np.zeros((len(Xi) + len(Z),) * 2, np.result_type(Xi, Z, float))
    both[: len(Xi), : len(Xi)], both[len(Xi) :, len(Xi) :] = Xi, Z
    return both


def _linear_noises(problem: Problem) -> Array:
    """Those as a constant, and then a term for each parameter, from doubling each in turn."""
    values, step = problem.parameters.values(problem.parameters.first), problem.first.step
    others = [problem.built(values + change)[0] for change in np.diag(values)]
    if any(design_of(other) != design_of(step) for other in others):
        raise UntraceableError("a parameter is no variance")
    start = _noises(step)
    terms = np.array([_noises(other) - start for other in others])
    constant = start - terms.sum(0)
    constant[abs(constant) <= _ROUNDOFF * abs(start)] = 0
    if (constant.diagonal().real < 0).any():
        raise UntraceableError("the noises are not linear in the parameters")
    return np.concatenate([constant[None], terms / values[:, None, None]])

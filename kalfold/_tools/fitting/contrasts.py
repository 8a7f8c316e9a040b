"""The marginal likelihood of one short series as the density of one vector, with nothing compiled.

That vector is the *contrasts*: the combinations of the readings that no unknown state enters
(Harville 1974). If Xi and Z are linear in the parameters, so is its covariance, and a likelihood
then takes one Cholesky factor, however many states there are.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop import lapack
from ..._arrays.desktop.matching import prior_names
from ..._arrays.desktop.tree import Leaf
from ..._engine import UntraceableError
from ..._filters.desktop.augmented import Split, split
from ..._filters.linear.fixed import Linear
from .lanes import FAINT, TOTALS, totals_of
from .likelihood import design_of, is_fixed
from .problem import EXACT, Problem

# The most readings, and the most of their square for each state. Beyond these, passes of the filter
# were measured to be quicker.
_MOST_READINGS, _MOST_FOR_A_STATE = 500, 10_000
_MOST_PARAMETERS = 6  # a Hessian by differences takes their square
_AT_ONCE = 1 << 16  # numbers in the matrices of one call, which then stay in the cache
# Pivots above this share of the readings' variance leave a likelihood the seven decimals that its
# differences need.
_LEAST_PIVOT = 1e-8
_ROUNDOFF = 1e-12  # of a noise, as a share of its terms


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
        z = table.arrays[0][0].reshape(table.length, -1)
        z = (z if step.offset is None else z - step.offset).ravel()
        view, V = _moments(step, self._noises, start, table.length)
        if any(map(np.iscomplexobj, (z, V, start.x))):
            raise UntraceableError("it is complex")

        seen = ~np.isnan(z)
        y, X = (z - view @ start.x)[seen], (view @ start.U)[seen]
        Q, R = np.linalg.qr(X := X[:, X.any(0)], "complete")
        sizes, m = abs(R.diagonal()), len(y) - X.shape[1]
        if m < 1 or not (sizes > FAINT * np.linalg.norm(X, axis=0)).all():
            raise UntraceableError("the readings hardly determine the state")
        K = np.zeros((len(z), m))
        K[seen], w = Q[:, -m:], y @ Q[:, -m:]
        if not w @ w > EXACT**2 * (y @ y):
            raise UntraceableError("the readings have no noise")
        self._design_term, self._variances = np.log(sizes).sum(), V.diagonal(0, 1, 2).max(1)
        # With w as a last row, and a corner that dwarfs it, the factor's last row is w whitened.
        self._parts = np.zeros((len(V), m + 1, m + 1))
        self._parts[:, :m, :m], self._parts[0, m] = K.T @ V @ K, np.append(w, 1e300)

    def _factors(self, weights: Array) -> Array:
        sums = weights @ self._parts.reshape(len(self._parts), -1)
        return np.asarray(lapack.lower(sums.reshape(weights.shape[:-1] + self._parts.shape[1:])))

    def totals(self, series: Array, at: Array) -> Array:
        values = self._parameters.values(at.reshape(-1, at.shape[-1]))
        weights, some = np.insert(values, 0, 1, 1), _AT_ONCE // self._parts[0].size + 1
        log_root, misfit = np.empty((2, len(values)))
        for k in range(0, len(values), some):
            L = self._factors(weights[k : k + some])
            log_root[k : k + some] = np.log(L.diagonal(0, 1, 2)[:, :-1]).sum(1)
            misfit[k : k + some] = np.vecdot(L[:, -1, :-1], L[:, -1, :-1])
        self.evaluations += len(values)
        m, none = len(self._parts[0]) - 1, np.zeros(len(values))
        bare = log_root + m / 2 * np.log(2 * np.pi)
        found = totals_of([bare, bare + self._design_term, bare], misfit, m + none, none, none)
        return found.reshape(*at.shape[:2], len(TOTALS))

    def holds_for(self, step: Linear, values: Array) -> bool:
        """Whether the filter for these values has the noises it took them for, and digits hold."""
        weights = np.append(1, values)
        noises, terms = (np.tensordot(weights, M, 1) for M in (self._noises, abs(self._noises)))
        least = self._factors(weights).diagonal().min() ** 2
        is_linear = (abs(_noises(step) - noises) <= 1e3 * _ROUNDOFF * terms).all()
        return bool(is_linear and least > _LEAST_PIVOT * (self._variances @ weights))


def _noises(step: Linear) -> Array:
    """Xi and Z, as the blocks of one matrix."""
    if step.Xi.noise is None or step.Z.noise is None:
        raise UntraceableError("its noise depends on the state")
    Xi, Z = step.Xi.noise.matrix(), step.Z.noise.matrix()
    return np.block([[Xi, between := np.zeros((len(Xi), len(Z)))], [between.T, Z]])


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


def _moments(step: Linear, noises: Array, start: Split, T: int) -> tuple[Array, Array]:
    """How all the readings see the first state, and their covariance for each of the noises."""
    seen, power = cast(Array, step.A)[None], step.Phi  # A Phiᵗ, by doubling
    while len(seen) <= T:
        seen, power = np.concatenate([seen, seen @ power]), power @ power
    (_, b, n), skip = seen.shape, int(start.is_prediction)
    view = seen[1 - skip :][:T].reshape(-1, n)
    moves = np.concatenate([seen[:skip] * 0, seen])[:T].reshape(-1, n)
    V = moves @ noises[:, :n, :n] @ moves.T
    V[:, :b, :b] += noises[:, n:, n:]
    for lag in b << np.arange((T - 1).bit_length()):  # a running sum down each diagonal
        V[:, lag:, lag:] += V[:, :-lag, :-lag]
    V[0] += view @ start.P @ view.T
    return view, V

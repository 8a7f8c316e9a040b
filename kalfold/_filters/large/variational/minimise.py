"""The variational update: minimise the cost by conjugate gradients, and invert its Hessian.

The cost is `|v - A e|² + eᴴ P⁻¹ e` for a correction e, where A and v are whitened. Its minimum is
`e = P Aᴴ w` with `(I + A P Aᴴ) w = v`. Solving for w needs no inverse of P, which may be singular.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._arrays import Array, adjoint, xp
from ...._arrays.errors import KalmanError
from ..covariance import Covariance, inverse_deviations
from ..operators import Product, matrix_of, probes, row_squares
from ..readings import require_few_sensors
from ..subspace import Subspace, require_resolvable


class Slope(NamedTuple):
    """The products with a whitened A and with its adjoint."""

    times: Product
    back: Product
    rows: int


class Effort(NamedTuple):
    """When conjugate gradients may stop, and when they must."""

    tolerance: float
    steps: int


def conjugate_gradients(times: Product, targets: Array, effort: Effort) -> Array:
    """The solution of a positive definite system for each column of `targets`, or an error."""
    sizes = row_squares(targets.T)
    enough, solution, residual = sizes * effort.tolerance**2, np.zeros_like(targets), targets
    left, steps = sizes, 0
    while not np.all(left <= enough):
        direction = residual
        while not np.all(left <= enough):
            if steps == effort.steps or not np.isfinite(left).all():
                raise _unconverged(left, sizes, steps, effort)
            active, image = left > enough, times(direction)
            curvature = np.sum(xp.conj(direction) * image, 0).real
            length = np.where(active, left / curvature, 0)
            solution, residual = solution + length * direction, residual - length * image
            before, left, steps = left, row_squares(residual.T), steps + 1
            direction = residual + np.where(active, left / before, 0) * direction
        # The recurrence drifts from the true residual, and only that one may end the search.
        residual = targets - times(solution)
        left = row_squares(residual.T)
    return solution


def _unconverged(left: Array, sizes: Array, steps: int, effort: Effort) -> KalmanError:
    worst = np.sqrt(np.max(left[sizes != 0] / sizes[sizes != 0]))
    return KalmanError(
        f"conjugate gradients did not converge: after {steps} of cg_steps={effort.steps} the "
        f"relative residual is {worst:.1e}, above {effort.tolerance:.1e}. Raise cg_steps, "
        "tolerance or rank; sensors that overlap and are far more precise than P slow the search"
    )


def _balanced(P: Covariance, A: Slope) -> tuple[Array, Slope, Product]:
    """Scale each sensor by its own spread, leaving out P's factor: Jacobi's preconditioner.

    The results are the scales, the scaled A, and products with the scaled `I + A rest Aᴴ`.
    """
    spread = np.ones(A.rows)
    if P.variances.any():
        spread += row_squares(A.times(probes(np.sqrt(P.variances))))
    require_resolvable(spread)
    scale = 1 / np.sqrt(spread)[:, None]
    scaled = Slope(lambda V: scale * A.times(V), lambda W: A.back(scale * W), A.rows)
    return scale, scaled, lambda W: scale**2 * W + scaled.times(P.rest_times(scaled.back(W)))


class Optimum:
    """The cost for one P and A, ready to minimise for any innovation.

    P's factor is dealt with in closed form, which leaves the search only P's rest to resolve.
    """

    def __init__(self, P: Covariance, A: Slope) -> None:
        self.P, self.A, (self.scale, self._A, self._noise) = P, A, _balanced(P, A)
        self._subspace = Subspace(self._A.times(P.factor))

    def __call__(self, V: Array, effort: Effort) -> tuple[Array, Array]:
        """The corrections (n, k) for the innovations V (b, k), and `Vᴴ D⁻¹ V`."""
        V, subspace = self.scale * V, self._subspace
        target = subspace.whitened(V)
        solution = conjugate_gradients(self._system, target, effort)
        W = subspace.whitened(solution)
        corrections = self.P.rest_times(self._A.back(W))
        weights = subspace.weights(V - (self.scale**2 * W + self._A.times(corrections) - W))
        return corrections + self.P.factor @ weights, adjoint(target) @ solution

    def _system(self, block: Array) -> Array:
        w = self._subspace.whitened(block)
        return block + self._subspace.whitened(self._noise(w) - w)

    def log_det(self) -> float:
        """Of `I + A P Aᴴ`, at the price of one product for each sensor."""
        require_few_sensors(len(self.scale), "the likelihood")
        system = np.linalg.slogdet(matrix_of(self._system, len(self.scale))).logabsdet
        return float(system + self._subspace.log_det() - 2 * np.log(self.scale).sum())


def inverse_hessian(P: Covariance, A: Slope, effort: Effort) -> Covariance:
    """`(P⁻¹ + Aᴴ A)⁻¹` for a P whose rest is diagonal, and in the same form.

    The factor's part is exact. What the reading leaves of the rest is held as a diagonal.
    """
    if not P.variances.any():
        return P.with_factor(Subspace(A.times(P.factor)).shrunk(P.factor))
    scale, A, noise = _balanced(P, A)
    # An error in the gain leaves its square times the old variance, which must stay negligible.
    effort = effort._replace(tolerance=min(effort.tolerance, max(scale.min() / 1000, 1e-14)))

    def gain(block: Array) -> Array:
        return P.rest_times(A.back(conjugate_gradients(noise, block, effort)))

    def survivors(errors: Array) -> Array:
        return errors - gain(A.times(errors))

    # Joseph's form, a sum of squares, so that no variance can come out negative.
    rest = row_squares(survivors(probes(np.sqrt(P.variances))))
    rest += row_squares(gain(probes(scale[:, 0])))
    rest *= 1 + _entanglement(lambda V: survivors(P.rest_times(V)), P.variances, rest, effort)

    basis, strengths, right = np.linalg.svd(A.times(P.factor), full_matrices=False)
    solved, Y = conjugate_gradients(noise, basis, effort), strengths[:, None] * right
    values, vectors = np.linalg.eigh(adjoint(basis) @ solved)
    subspace = Subspace(adjoint(vectors * np.sqrt(np.maximum(values, 0))) @ Y)
    factor = subspace.shrunk(P.factor - P.rest_times(A.back(solved @ Y)))
    return Covariance(np.minimum(rest, P.variances), factor)


def _entanglement(times: Product, before: Array, after: Array, effort: Effort) -> Array:
    """By what share each variance must grow to stand in for the correlations that are dropped.

    A sensor that reads a sum leaves its terms correlated. A diagonal that forgot this would learn
    the same thing again from each reading, until every variance had vanished.
    """
    unit, signs = inverse_deviations(after), probes(np.sign(after))
    size = np.sqrt(row_squares(unit * times(unit * signs) - signs))
    search_error = effort.tolerance * before * unit[:, 0] ** 2
    size = np.maximum(size - search_error, 0)
    growth: Array = size + size**2
    return growth

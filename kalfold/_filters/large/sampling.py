"""Draw errors from a covariance."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array, adjoint, roundoff, xp
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_count
from .covariance import Covariance, inverse_deviations

_MOST_STEPS, _CHECK_EVERY = 400, 3


class Sampler:
    """Makes columns with covariance `cov` from `inputs` white numbers each.

    A draw through an operator is right to `tolerance`.
    """

    def __init__(self, cov: Covariance, name: str, tolerance: float = 1e-3) -> None:
        self.cov, self.name, self.tolerance, self._root = cov, name, tolerance, None
        # Without its dependent columns, an ensemble's own P can be drawn again exactly.
        scaled = cov.factor * inverse_deviations(cov.diagonal())
        _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
        self._factor = cov.factor @ adjoint(directions[sizes > sizes.sum() * roundoff(sizes)])
        self.inputs = self._factor.shape[1] + (cov.shape[0] if cov.variances.any() else 0)
        self._unit = inverse_deviations(cov.variances)
        if cov.correlated and isinstance(cov.rest, np.ndarray):
            values, vectors = np.linalg.eigh(cov.rest * self._unit * self._unit.T)
            self._root = (vectors * roots(values)) @ adjoint(vectors)

    def __call__(self, white: Array) -> Array:
        weights, white = np.split(white, [self._factor.shape[1]])
        errors: Array = self._factor @ weights
        if len(white):
            errors = errors + xp.sqrt(self.cov.variances)[:, None] * self._correlated(white)
        return errors

    def _correlated(self, white: Array) -> Array:
        if self._root is not None:
            white = self._root @ white
        elif self.cov.correlated:
            white = np.column_stack([self._lanczos(column) for column in white.T])
        return white

    def _lanczos(self, start: Array) -> Array:
        """The square root of the rest's correlation matrix, times `start`."""
        length, unit = np.linalg.norm(start), self._unit
        basis, along, across, last = [start / length], [], [0.0], np.zeros(0)
        for steps in range(1, _MOST_STEPS + 1):
            image = (unit * self.cov.rest_times(unit * basis[-1][:, None]))[:, 0]
            along.append(np.vdot(basis[-1], image).real)
            image = image - along[-1] * basis[-1] - across[-1] * basis[max(steps - 2, 0)]
            across.append(float(np.linalg.norm(image)))
            exhausted = across[-1] <= max(along) * 1e-9
            if exhausted or not steps % _CHECK_EVERY:
                values, vectors = np.linalg.eigh(np.diag(along) + np.diag(across[1:-1], -1))
                if values[0] < -1e-3 * values[-1]:
                    raise KalmanError(
                        f"{self.name} must be positive semi-definite, but has a negative eigenvalue"
                    )
                weights = vectors @ (roots(values) * vectors[0])
                change = np.linalg.norm(weights - np.pad(last, (0, steps - len(last))))
                if exhausted or change <= self.tolerance * np.linalg.norm(weights):
                    return np.asarray(length * sum(map(np.multiply, weights, basis)))
                last = weights
            basis.append(image / across[-1])
        raise KalmanError(
            f"drawing from {self.name} did not converge in {_MOST_STEPS} products: it is too "
            "ill-conditioned to use as an operator. Give it as a matrix"
        )


def whole_seed(given: object) -> int:
    """A whole number as it is; from any other source of randomness, one that is drawn now."""
    if given is None or isinstance(given, np.random.SeedSequence | np.random.BitGenerator):
        given = np.random.default_rng(given)
    if isinstance(given, np.random.Generator | np.random.RandomState):
        return int.from_bytes(given.bytes(16), "little")
    return checked_count(given, "seed", 0)


def roots(values: Array) -> Array:
    """The square roots of eigenvalues, with zero for those that are round-off."""
    noise = values.max(initial=0) * len(values) * xp.epsilon(values)
    return xp.sqrt(np.where(values > noise, values, 0))

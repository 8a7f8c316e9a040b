"""Draw an ensemble's errors from a covariance."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array, adjoint, roundoff, xp
from ..._arrays.errors import KalmanError
from .covariance import Covariance, inverse_deviations
from .operators import Product

# A draw through an operator need be no better than this: sampling error is far larger.
_TOLERANCE = 1e-3
_MOST_STEPS, _CHECK_EVERY = 400, 8


class Sampler:
    """Draws columns with covariance `cov` and a mean of exactly zero."""

    def __init__(self, cov: Covariance, name: str) -> None:
        self.cov, self.name, self._root = cov, name, None
        # Without its dependent columns, an ensemble's own P can be drawn again exactly.
        scaled = cov.factor * inverse_deviations(cov.diagonal())
        _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
        self._factor = cov.factor @ adjoint(directions[sizes > sizes.sum() * roundoff(sizes)])
        if isinstance(cov.rest, np.ndarray) and not cov.has_diagonal_rest:
            unit = inverse_deviations(cov.variances)
            values, vectors = np.linalg.eigh(cov.rest * unit * unit.T)
            self._root = _root_times(values, vectors, adjoint(vectors))

    def __call__(self, random: np.random.Generator, count: int, like: Array) -> Array:
        cov, columns = self.cov, self._factor.shape[1]
        rows = cov.shape[0] if cov.variances.any() else 0
        white = _white(random, columns + rows, count, like)
        errors = self._factor @ white[:columns]
        if rows:
            errors = errors + np.sqrt(cov.variances)[:, None] * self._correlated(white[columns:])
        return errors - errors.mean(1, keepdims=True)

    def _correlated(self, white: Array) -> Array:
        if self.cov.has_diagonal_rest:
            return white
        if self._root is not None:
            return self._root @ white
        unit = inverse_deviations(self.cov.variances)

        def correlation(vector: Array) -> Array:
            return (unit * self.cov.rest_times(unit * vector[:, None]))[:, 0]

        return np.column_stack([_lanczos(correlation, column, self.name) for column in white.T])


def _white(random: np.random.Generator, rows: int, count: int, like: Array) -> Array:
    """Standard normal columns. If they outnumber the rows, their covariance is exactly I."""
    white = random.standard_normal((rows, count))
    if xp.is_complex(like):
        white = (white + 1j * random.standard_normal((rows, count))) / 2**0.5
    if 0 < rows < count:
        left, _, right = np.linalg.svd(white - white.mean(1, keepdims=True), full_matrices=False)
        return left @ right * (count - 1) ** 0.5
    return white


def _root_times(values: Array, vectors: Array, coordinates: Array) -> Array:
    noise = values[-1] * len(values) * xp.epsilon(values)
    return (vectors * np.sqrt(np.where(values > noise, values, 0))) @ coordinates


def _lanczos(times: Product, start: Array, name: str) -> Array:
    """The square root of a positive semi-definite operator, times `start`."""
    length = np.linalg.norm(start)
    basis, along, across, last = [start / length], [], [0.0], np.zeros(0)
    for steps in range(1, _MOST_STEPS + 1):
        image = times(basis[-1])
        along.append(np.vdot(basis[-1], image).real)
        image = image - along[-1] * basis[-1] - across[-1] * basis[max(steps - 2, 0)]
        across.append(float(np.linalg.norm(image)))
        exhausted = across[-1] <= max(along) * _TOLERANCE**3
        if exhausted or not steps % _CHECK_EVERY:
            values, vectors = np.linalg.eigh(np.diag(along) + np.diag(across[1:-1], -1))
            if values[0] < -_TOLERANCE * values[-1]:
                raise KalmanError(
                    f"{name} must be positive semi-definite, but has a negative eigenvalue"
                )
            weights = _root_times(values, vectors, vectors[0])
            change = np.linalg.norm(weights - np.pad(last, (0, steps - len(last))))
            if exhausted or change <= _TOLERANCE * np.linalg.norm(weights):
                return length * sum(weight * vector for weight, vector in zip(weights, basis))
            last = weights
        basis.append(image / across[-1])
    raise KalmanError(
        f"drawing from {name} did not converge in {_MOST_STEPS} products: it is too "
        "ill-conditioned to use as an operator. Give it as a matrix"
    )

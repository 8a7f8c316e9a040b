"""A reading and its noise, in the units where that noise is independent and of variance one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array, adjoint, checks, roundoff, xp
from ..._arrays.errors import BreakdownError, KalmanError
from ...core.noise import Innovation
from . import covariance
from .operators import doubled

# The most sensors for which a b by b matrix is formed that the user did not supply.
MOST_SENSORS = 4096
# Round-off leaves a variance about four digits when a reading shrinks it by this much.
_MOST_SHRINKAGE = 1e24


def require_few_sensors(count: int, purpose: str) -> None:
    if count > MOST_SENSORS:
        raise KalmanError(
            f"{purpose} needs a matrix with a row and a column for each sensor, which this filter "
            f"forms for up to {MOST_SENSORS} sensors, but there are {count}"
        )


def require_resolvable(signal_to_noise: Array) -> None:
    """Refuse a ratio of variances so large that the update would leave only round-off."""
    if not np.all(signal_to_noise <= _MOST_SHRINKAGE):
        raise BreakdownError(
            f"numerical breakdown: a reading's predicted variance is over {_MOST_SHRINKAGE:g} "
            'times its noise. Give a smaller P, or use a dense filter with form="sqrt"'
        )


def sensor_noise(Z: Any) -> Array:
    """A checked, positive definite Z: a number, a vector of variances or a matrix."""
    cov = covariance.checked(Z, "Z")
    if isinstance(cov, covariance.Covariance):
        if cov.has_diagonal_rest and not cov.factor.size:
            cov = cov.variances
        elif isinstance(cov.rest, np.ndarray) and not cov.factor.size:
            cov = cov.rest
        else:
            require_few_sensors(cov.shape[0], "a correlated Z")
            cov = doubled(cov.toarray())
    if not _is_definite(cov):
        raise KalmanError(
            "Z must be positive definite, since this filter weighs each reading by the inverse "
            "of its noise, but it leaves a reading exact. Give that reading a small variance"
        )
    return cov


def _is_definite(cov: Array) -> bool:
    if cov.ndim < 2:
        return bool(np.all(cov > 0))
    try:
        pivots = xp.diagonal(np.linalg.cholesky(cov)) ** 2
    except np.linalg.LinAlgError:
        return False
    return bool(np.all(pivots > xp.diagonal(cov) * roundoff(cov)))


class Reading:
    """A packet for b sensors: `z` (b,), and which entries were `seen`, with their noise `Z`."""

    def __init__(self, packet: Any, Z: Array, b: int, source: str, dtype: Any) -> None:
        z = checks.reading(packet, b, dtype)
        self.z = checks.shaped(z, "z", (b,), f"{source} gives {checks.entries(b)}")
        if Z.ndim and len(Z) != b:
            raise KalmanError(f"Z is for {checks.entries(len(Z))}, but {source} gives {b}")
        self.Z = Z if Z.ndim else np.full(b, Z)
        self.seen = np.flatnonzero(~np.isnan(z))
        self._whitener: Array = None

    def innovation(self, expected: Array, residual: Callable[[Array, Array], Array]) -> Array:
        """`residual(z, expected)`, with NaN at the gaps, which `residual` never meets."""
        gaps = np.isnan(self.z)
        return np.where(gaps, np.nan, residual(np.where(gaps, expected, self.z), expected))

    def _inverse_root(self) -> Array:
        if self._whitener is None:
            if self.Z.ndim == 1:
                self._whitener = 1 / np.sqrt(self.Z[self.seen])
            else:
                noise = self.Z[np.ix_(self.seen, self.seen)]
                unit = covariance.inverse_deviations(xp.diagonal(noise))
                self._whitener = np.linalg.inv(np.linalg.cholesky(noise * unit * unit.T)) * unit.T
        return self._whitener

    def whiten(self, block: Array) -> Array:
        """The seen rows of a (b, k) block, in units of their noise."""
        root = self._inverse_root()
        return root[:, None] * block[self.seen] if root.ndim == 1 else root @ block[self.seen]

    def whiten_back(self, block: Array) -> Array:
        """The adjoint of `whiten`."""
        root = self._inverse_root()
        rows = root[:, None] * block if root.ndim == 1 else adjoint(root) @ block
        full = np.zeros((len(self.z), block.shape[1]), rows.dtype)
        full[self.seen] = rows
        return full

    def log_det(self) -> Array:
        """Of the noise of the seen entries."""
        root = self._inverse_root()
        return -2 * np.log(root if root.ndim == 1 else xp.diagonal(root)).sum()


class LazyInnovation(Innovation):
    """An innovation whose size is cheap to judge, though D and its determinant may not be.

    `signal()` is D less Z, and `log_det()` is that of D for the whitened reading.
    """

    def __init__(
        self,
        reading: Reading,
        expected: Array,
        v: Array,
        signal: Callable[[], Array],
        nis: Callable[[], Array],
        log_det: Callable[[], Array],
    ) -> None:
        def D() -> Array:
            require_few_sensors(len(v), "D")
            return xp.hermitian(
                signal() + (np.diag(reading.Z) if reading.Z.ndim == 1 else reading.Z)
            )

        # No closure refers to self: a cycle would keep a whole step's arrays alive after it.
        def distance() -> tuple[Array, Array]:
            return np.float64(nis()), np.float64(len(reading.seen))

        def weigh() -> tuple[Array, Array, Array]:
            return *distance(), log_det() + reading.log_det()

        super().__init__(reading.z, lambda: expected, D, weigh)
        self.v, self._distance = lambda: v, distance

    def distance(self) -> tuple[Array, Array]:
        """`vᴴ D⁻¹ v` and the number of readings in it."""
        return self._distance()

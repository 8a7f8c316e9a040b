"""A reading and its noise, in the units where that noise is independent and of variance one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._arrays import Array, Shape, adjoint, checks, roundoff, xp
from ..._arrays.desktop.cache import cached_property
from ..._arrays.errors import KalmanError
from ...core.noise import Innovation
from .covariance import Given, inverse_deviations, pivots
from .functions import Function

# The most sensors for which a b by b matrix is formed that the user did not supply.
MOST_SENSORS = 4096


def require_few_sensors(count: int, purpose: str) -> None:
    if count > MOST_SENSORS:
        raise KalmanError(
            f"{purpose} needs a matrix with a row and a column for each sensor, which this filter "
            f"forms for up to {MOST_SENSORS} sensors, but there are {count}"
        )


def sensor_noise(Z: Given) -> Array:
    """A positive definite Z as a number, a vector of variances or a matrix."""
    if isinstance(Z.argument, float | np.ndarray):
        cov = np.asarray(Z.argument)
    else:
        require_few_sensors(Z.size or 0, "a correlated Z")
        cov = Z.at(Z.size or 0).toarray()
    if not np.all(cov > 0 if cov.ndim < 2 else pivots(cov) > xp.diagonal(cov) * roundoff(cov)):
        raise KalmanError(
            "Z must be positive definite, since this filter weighs each reading by the inverse "
            "of its noise, but it leaves a reading exact. Give that reading a small variance"
        )
    return cov


def mean_of(rows: Array) -> Array:
    """Summed as differences, so that a large mean costs no digits and equal rows have no spread."""
    mean: Array = (first := rows[0]) + np.add.reduce(rows - first) / len(rows)
    return mean


def unwrapped(rows: Array, residual: Callable[[Array, Array], Array] | None) -> Array:
    """The rows, with their angles brought near the first one's so that a plain mean is right."""
    if residual is None or len(rows) == 1:
        return rows
    return np.array([rows[0] + residual(row, rows[0]) for row in rows])


class Reading:
    """A packet `z` (b,), with its noise `Z`, against what h makes of states (N, n).

    `images` are those values and `expected` their mean. The innovation `v` is NaN but for the
    entries that were `seen`, and only for those need h be defined.
    """

    def __init__(self, packet: object, Z: Array, h: Function, states: Array, shape: Shape) -> None:
        z = checks.reading(None if checks.has_no_rows(packet) else packet, 1, states.dtype)
        gaps, size = np.isnan(z), len(Z) if Z.ndim else None
        try:
            images, shape = h(states, shape, size)
        except (ValueError, ArithmeticError) as error:
            if not xp.all(gaps) or isinstance(error, KalmanError):
                raise
            images, shape = np.full((len(states), size or len(z)), np.nan), ()
        b = images.shape[1]
        if len(z) == 1 and gaps[0]:
            z, gaps = np.full(b, np.nan), np.full(b, True)
        self.z = checks.shaped(z, "z", (b,), f"{h.name} gives {checks.entries(b)}")
        self.Z, self.residual = Z if Z.ndim else Z.repeat(b), h.difference(shape)
        self.seen = (~gaps).nonzero()[0]
        self._rows = self.seen if len(self.seen) < b else slice(None)
        undefined = None if xp.finite(images) else ~np.isfinite(images).all(0)
        if undefined is not None:
            checks.finite(images[:, self.seen], "the result of h" if h.name == "h" else h.name)
            images = np.where(undefined, 0, images)
        self.images = unwrapped(images, self.residual if b else None)
        self.expected = mean_of(self.images)
        self.v = (self.residual or np.subtract)(z, self.expected) if len(self.seen) else z
        if undefined is not None:
            self.expected[undefined] = np.nan

    @cached_property
    def _inverse_root(self) -> Array:
        if self.Z.ndim == 1:
            return self.Z[self._rows, None] ** -0.5
        noise = self.Z[np.ix_(self.seen, self.seen)]
        unit = inverse_deviations(xp.diagonal(noise))
        return np.linalg.inv(np.linalg.cholesky(noise * unit * unit.T)) * unit.T

    def whiten(self, block: Array) -> Array:
        """The seen rows of a (b, k) block, in units of their noise."""
        root, rows = self._inverse_root, block[self._rows]
        return root * rows if self.Z.ndim == 1 else root @ rows

    def whitened(self) -> Array:
        """The seen entries of v as a column, in units of their noise."""
        return self.whiten(self.v[:, None])

    def whiten_back(self, block: Array) -> Array:
        """The adjoint of `whiten`."""
        root = self._inverse_root
        rows = root * block if self.Z.ndim == 1 else adjoint(root) @ block
        full = np.zeros((len(self.z), block.shape[1]), rows.dtype)
        full[self._rows] = rows
        return full

    def innovation(
        self, signal: Callable[[], Array], nis: Callable[[], float], log_det: Callable[[], float]
    ) -> Innovation:
        """The by-products, given D less Z, the nis, and `log det D` for the whitened reading."""
        return _Deferred(self, signal, *((nis, log_det) if len(self.seen) else (float, float)))


class _Deferred(Innovation):
    """An innovation whose size is cheap to judge, though D and its determinant may not be."""

    def __init__(
        self,
        reading: Reading,
        signal: Callable[[], Array],
        nis: Callable[[], float],
        log_det: Callable[[], float],
    ) -> None:
        def D() -> Array:
            require_few_sensors(len(reading.z), "D")
            noise, defined = reading.Z, ~np.isnan(reading.expected)
            D = (np.diag(noise) if noise.ndim == 1 else noise) + (signal() if defined.any() else 0)
            return xp.hermitian(np.where(np.outer(defined, defined), D, np.nan))

        # No closure refers to self: a cycle would keep a whole step's arrays alive after it.
        def distance() -> tuple[Array, Array]:
            return xp.full((), nis(), None), xp.full((), len(reading.seen), None)

        def weigh() -> tuple[Array, Array, Array]:
            root = reading._inverse_root
            noise = -2 * xp.sum(np.log(root if reading.Z.ndim == 1 else xp.diagonal(root)))
            return *distance(), noise + log_det()

        super().__init__(reading.z, lambda: reading.expected, D, weigh)
        self.v, self._distance, self.residual = lambda: reading.v, distance, reading.residual

    def distance(self) -> tuple[Array, Array]:
        return self._distance()

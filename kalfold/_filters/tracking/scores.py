"""Score every reading against every track."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import cache
from math import isfinite
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import Array, checks, xp
from ..._arrays.desktop.matching import by_sensor
from ..._arrays.desktop.tree import Branch, Leaf
from ..._arrays.errors import KalmanError
from ..._engine import QUICK_START, Map, Results, allowed, pairs, trace
from ...core.innovation import score
from ..desktop.runners import Runner
from ..protocol.expected import Expected, OfFilter
from .batch import Shared, floats

if TYPE_CHECKING:
    from ..._arrays.basics import Numbers
    from ...core.noise import Innovation, Residual

_CHUNK = 1 << 14  # pairs of a track and a reading that are scored at a time, to stay in cache


def _score(
    residual: Residual | None, is_density: bool, expected: tuple[Array, Array], z: Array
) -> Results:
    one = OfFilter(*expected, residual)
    return (one._density(z) if is_density else one._innovation(z).distance()[0],), None


def _distance(residual: Residual | None, _: None, *pair: Any) -> Results:
    return _score(residual, False, *pair)


def _density(residual: Residual | None, _: None, *pair: Any) -> Results:
    return _score(residual, True, *pair)


def _whitened(W: Array, z: Array) -> tuple[Array, Array]:
    white = W[:, :-1] @ z + W[:, -1]
    return W, white @ white


@cache
def _native(b: int, dtype: np.dtype[np.generic]) -> Callable[[Array, Array], Array] | None:
    leaves = Leaf(np.ndarray, (b, b + 1), dtype), Leaf(np.ndarray, (b,), dtype)
    program = trace(_whitened, Branch(tuple, None, leaves)).program
    return None if program is None else pairs(program)


class Expectations(Expected):
    """What S predicted tracks expect to read: `z` (S, b) and `D` (S, b, b)."""

    def __init__(
        self,
        z: Array,
        D: Array,
        whitening: Array,
        residual: Residual | None,
        step: object,
        exactly: Callable[[object], Innovation],
        is_gaussian: bool,
    ) -> None:
        self.z, self._D, self._W, self._residual = z, D, whitening, residual
        self._shape, self._step, self._is_gaussian = z.shape, step, is_gaussian
        self._of_tracks = exactly

    def nis(self, readings: object) -> Array:
        """The normalised innovation squared (S, M) of each track for each of `readings` (M, b)."""
        return self._table(readings, _distance)

    def log_density(self, readings: object) -> Array:
        """The log-density (S, M) of each of `readings` (M, b) under each track."""
        return self._table(readings, _density)

    def innovation(self, reading: object) -> Array:
        """The innovations (S, b) of a reading for each track, (S, b)."""
        return self._of_tracks(reading).v()

    def with_outcome(self, reading: object, log_likelihood: Numbers) -> Expected:
        """As for one track, with a reading (S, b) and a log-likelihood (S,)."""
        other, given = copy(self), floats(log_likelihood, "log_likelihood")
        checks.shaped(given, "log_likelihood", self._shape[:1], "each track has its own")
        other._outcome = reading, given
        return other

    def _news(self, z: object) -> Innovation:
        return self._of_tracks(z)

    def _table(self, readings: object, view: Callable[..., Results]) -> Array:
        (S, b), rows = self._shape, floats(by_sensor(self._step, readings), "readings")
        if rows.shape == ((b,) if b > 1 else ()):
            return self._table(rows.reshape(1, -1), view)[:, 0]
        rows = rows[:, None] if rows.ndim == 1 and b == 1 else rows
        if rows.shape != (0,) and (rows.ndim != 2 or (b and rows.shape[1] != b)):
            raise KalmanError(f"readings has shape {rows.shape}, but must be (M, {b})")
        if not (S and len(rows)):
            return np.empty((S, len(rows)), self.z.real.dtype)
        if view is _density and not self._is_gaussian:
            return np.stack([score(self._of_tracks(Shared(row)), False) for row in rows], 1)
        W, is_real = self._W, self.z.dtype.kind == rows.dtype.kind == "f"
        is_finite = isfinite(abs(np.vdot(rows, rows)) + abs(np.vdot(W, W)))
        undefined = () if is_finite else ~np.isfinite(self.z.sum(1) + self.D.sum((1, 2)))
        for track in np.nonzero(undefined)[0][:1]:
            raise KalmanError(f"track {track}: h or its Jacobian is not finite at the prediction")
        is_plain = view is _distance and self._residual is None and is_real and is_finite
        if is_plain and "native" in allowed(QUICK_START) and (native := _native(b, W.dtype)):
            return native(np.ascontiguousarray(W), np.ascontiguousarray(rows, W.dtype))
        scores, size = np.empty((S, len(rows)), self.z.real.dtype), max(1, _CHUNK // len(rows))
        fill = self._by_products(rows) if is_plain else self._by_pairs(rows, view)
        for first in range(0, S, size):
            fill(slice(first, first + size), scores[first : first + size])
        return scores

    def _by_products(self, rows: Array) -> Callable[[slice, Array], object]:
        lifted = np.empty((rows.shape[1] + 1, len(rows)), self.z.dtype)
        lifted[:-1], lifted[-1] = rows.T, 1

        def fill(some: slice, out: Array) -> None:
            white = np.dot(self._W[some].reshape(-1, len(lifted)), lifted)
            white = white.reshape(len(out), -1, len(rows))
            np.einsum("sbm,sbm->sm", white, white, out=out)

        return fill

    def _by_pairs(
        self, rows: Array, view: Callable[..., Results]
    ) -> Callable[[slice, Array], object]:
        checks.reading(rows.ravel(), 1, None)
        if xp.is_complex(rows) and not xp.is_complex(self.z):
            raise KalmanError("readings is complex, but the tracks expect real ones")
        mapped, rows = (
            Map(Runner(view, self._residual, None, allowed(QUICK_START))),
            xp.cast(rows, self.z.dtype),
        )

        def fill(some: slice, out: Array) -> None:
            expected = tuple(np.repeat(part[some], len(rows), 0) for part in (self.z, self.D))
            results = mapped(out.size, expected, np.tile(rows, (len(out), 1)))
            assert results is not None
            out[:] = results[0][0].reshape(out.shape)

        return fill

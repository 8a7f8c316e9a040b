"""The local ensemble transform: each component is updated from the sensors near it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...._arrays import Array, checks, xp
from ...._arrays.errors import KalmanError
from ..operators import Operator, stored_entries
from ..readings import Reading
from .transform import transformed

_BATCH_ENTRIES = 1 << 20
# A taper's polynomial may stray this far at its ends, in single precision.
_ROUNDOFF = 1e-5


class Taper:
    """The weight that each of n components gives each of b sensors, held as its nonzero entries."""

    def __init__(self, given: object) -> None:
        name = "localization"
        dense = not Operator.is_sparse(given)
        matrix = Operator(
            checks.matrix(given, name, upright=True) if dense else given, name
        ).entries
        assert matrix is not None
        weights = stored_entries(matrix)
        if xp.is_complex(weights) or np.any(abs(weights - 0.5) > 0.5 + _ROUNDOFF):
            raise KalmanError("localization must hold weights from 0 to 1, but has others")
        np.clip(weights, 0, 1, out=weights)
        self.matrix, (self._rows, self._sensors) = matrix, matrix.nonzero()
        self._roots = np.sqrt(weights[weights != 0], dtype=float)

    def _batches(self, reading: Reading, members: int) -> Iterator[tuple[Array, Array, Array]]:
        """Components (k,) that are near equally many readings; these (k, m); and weights' roots."""
        seen = ~np.isnan(reading.z)[self._sensors]
        sensors, roots = self._sensors[seen], self._roots[seen]
        counts = np.bincount(self._rows[seen])
        starts = np.cumsum(counts) - counts
        for m in np.unique(counts[counts > 0]):
            alike = np.flatnonzero(counts == m)
            size = max(_BATCH_ENTRIES // (m * max(m, members)), 1)
            for rows in np.split(alike, range(size, len(alike), size)):
                places = starts[rows, None] + np.arange(m)
                yield rows, sensors[places], roots[places]

    def updates(
        self, factor: Array, Y: Array, reading: Reading
    ) -> Iterator[tuple[Array, Array, Array]]:
        """For each batch of components that a reading reaches: rows, correction and new factor."""
        n, b = len(factor), len(Y)
        checks.shaped(self.matrix, "localization", (n, b), f"x has {checks.entries(n)} and z {b}")
        both, Z = np.column_stack([Y, reading.v]), reading.Z
        deviations = np.sqrt(Z if Z.ndim == 1 else xp.diagonal(Z))
        both = both / deviations[:, None]
        correlation = None if Z.ndim == 1 else Z / np.outer(deviations, deviations)
        for rows, sensors, roots in self._batches(reading, Y.shape[1]):
            local = both[sensors] * roots[..., None]
            if correlation is not None:
                noise = correlation[sensors[:, :, None], sensors[:, None, :]]
                local = np.linalg.solve(np.linalg.cholesky(noise), local)
            weights, shrunk = transformed(factor[rows, None], local[..., :-1], local[..., -1:])
            yield rows, (factor[rows, None] @ weights)[:, 0, 0], shrunk[:, 0]

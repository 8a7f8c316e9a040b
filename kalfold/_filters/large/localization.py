"""The local ensemble transform: each component is updated from the sensors near it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays import Array, checks, xp
from ..._arrays.errors import KalmanError
from .operators import is_sparse, sparse_copy
from .readings import Reading
from .subspace import Subspace

_BATCH_ENTRIES = 1 << 20


class Taper:
    """The weight that each of n components gives each of b sensors, held as its nonzero entries."""

    def __init__(self, given: Any) -> None:
        name = "localization"
        if is_sparse(given):
            self.matrix = sparse_copy(given, name)
        else:
            self.matrix = checks.finite(checks.matrix(given, name, upright=True), name)
        if xp.is_complex(self.matrix) or self.matrix.min() < 0 or self.matrix.max() > 1:
            raise KalmanError("localization must hold weights from 0 to 1, but has others")
        self._rows, self._sensors = self.matrix.nonzero()
        weights = self.matrix.data if is_sparse(given) else self.matrix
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
        self, factor: Array, Y: Array, v: Array, reading: Reading
    ) -> Iterator[tuple[Array, Array, Array]]:
        """For each batch of components that a reading reaches: rows, correction and new factor."""
        n, b = len(factor), len(v)
        checks.shaped(self.matrix, "localization", (n, b), f"x has {checks.entries(n)} and z {b}")
        both, Z = np.column_stack([Y, v]), reading.Z
        deviations = np.sqrt(Z if Z.ndim == 1 else xp.diagonal(Z))
        both = both / deviations[:, None]
        correlation = None if Z.ndim == 1 else Z / np.outer(deviations, deviations)
        for rows, sensors, roots in self._batches(reading, Y.shape[1]):
            local = both[sensors] * roots[..., None]
            if correlation is not None:
                noise = correlation[sensors[:, :, None], sensors[:, None, :]]
                local = np.linalg.solve(np.linalg.cholesky(noise), local)
            subspace, own = Subspace(local[..., :-1]), factor[rows, None]
            correction = own @ subspace.weights(local[..., -1:])
            yield rows, correction[:, 0, 0], subspace.shrunk(own)[:, 0]

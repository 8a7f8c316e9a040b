"""Fit a gated filter to the readings that its gate accepts.

A rejected reading costs nothing, so a search with the gate at work would reject them all. The gate
therefore acts only between searches, until it rejects just what was left out.
"""

from __future__ import annotations

from itertools import cycle

import numpy as np

from ..._arrays import Array
from ..._drivers.packets import rows
from ..._drivers.scanning import scan
from ..._drivers.sources.series import Series
from ..._filters.filter import require_filter

ROUNDS = 20
# A reading with this many times the median NIS is some three standard deviations out, or more.
_SUSPECT = 20


class Gates:
    """After a `review`, `total` is the gated filter's log-likelihood, and `doubt` may hold one."""

    def __init__(self, series: Series) -> None:
        self._series, self._left_out = series, [np.zeros(n, bool) for n in series.lengths]
        self._is_first, self.doubt, self.total = True, "", 0.0

    def review(self, step: object, prior: object) -> Series | None:
        """The packets to fit again, with gaps for the rejected readings; None if that is done."""
        steps, priors = (self._series.spread(given, "") for given in (step, prior))
        packets = list(map(self._series.one, range(self._series.count)))
        marks: list[Array] = []
        self.total, rejected, readings = 0.0, 0, 0
        for given in zip(cycle(steps), packets, cycle(priors)):
            track = scan(*given, keep=("nis", "log_likelihoods", "rejected"))
            nis, marked = track.nis, vars(track).get("rejected")
            self.total += float(track.log_likelihoods.sum())
            if marked is not None and (nis > 0).any():
                rejected, readings = rejected + marked.sum(), readings + (nis > 0).sum()
                if self._is_first:  # many outliers inflate Z until they pass the gate
                    marked = marked | (nis > _SUSPECT * np.median(nis[nis > 0]))
            marks.append(np.zeros(len(track), bool) if marked is None else marked)
        same = all(map(np.array_equal, marks, self._left_out))
        self._is_first, self._left_out = False, marks
        self.doubt = "" if same else "the gate rejects other readings after each refit"
        if 2 * rejected > readings:
            self.doubt = f"the gate rejects {rejected} of {readings} readings"
        if same or 2 * rejected > readings:
            return None
        return _like(self._series, list(map(_blanked, cycle(steps), packets, marks)))


def _blanked(step: object, packets: object, marked: Array) -> list[object]:
    blank = require_filter(step, "fit")._with_reading
    return [blank(p) if out else p for p, out in zip(rows(packets), marked, strict=True)]


def _like(series: Series, packets: list[list[object]]) -> Series:
    """Other packets under the same ids."""
    made = Series(packets, names=series.names())
    made.keys = series.keys  # type: ignore[method-assign]
    return made

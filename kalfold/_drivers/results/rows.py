"""A Track as a long table: where each row lies in the fields, and what labels it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from .labels import Labels


class Key(NamedTuple):
    """What tells rows apart: their `places` among some `labels`, or the places alone."""

    name: str
    labels: Labels
    places: Array


class Rows(NamedTuple):
    """The fields' axes of series and steps, those of a batched step, and what the Track names."""

    outer: tuple[int, ...]
    inner: tuple[int, ...]
    index: Labels
    ids: Labels
    lengths: Array | None

    def size(self) -> int:
        return math.prod(self.outer + self.inner)

    def where(self, rows: Array) -> tuple[Array, ...]:
        """The places of these rows on the leading axes of a field."""
        return np.unravel_index(rows, self.outer + self.inner)

    def keys(self, rows: Array) -> list[Key]:
        where = self.where(rows)
        *series, steps = where[: len(self.outer)]
        if self.lengths is not None:
            starts = self.lengths.cumsum() - self.lengths
            series = [starts.searchsorted(steps, "right") - 1]
            steps = steps - starts[series[0]] if self.index is None else steps
        return [
            *(Key("series", self.ids, places) for places in series),
            Key("step", self.index, steps),
            *(Key("track", None, places) for places in where[len(self.outer) :]),
        ]

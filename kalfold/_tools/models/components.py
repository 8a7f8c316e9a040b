"""The named parts of a model, each of which is a sum of some states."""

from __future__ import annotations

import numpy as np

from ..._arrays.errors import KalmanError
from ..._drivers.results import Track
from ..._drivers.results.track import holding

Parts = dict[str, list[int]]


def components(track: Track, parts: Parts, n: int) -> dict[str, Track]:
    x, P = (holding(track, "components", "x", "P")._arrays[name] for name in "xP")
    if x.shape[-1] != n:
        raise KalmanError(f"the model has {n} states, but track has {x.shape[-1]}")

    def part(places: list[int]) -> Track:
        spread = P[..., places, :][..., places]
        with np.errstate(invalid="ignore"):  # unknown states may have covariances of -inf
            total = spread.sum((-2, -1), keepdims=True)
        unknown = np.isinf(spread).any((-2, -1), keepdims=True)
        fields = {"x": x[..., places].sum(-1, keepdims=True), "P": np.where(unknown, np.inf, total)}
        last = None if len(track._shape) == 1 else [None] * len(track)
        run = last, track.engine, track.reason, track.index, track.ids, track.lengths
        return Track(fields, track._shape, *run)

    return {name: part(places) for name, places in parts.items()}

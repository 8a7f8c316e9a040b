"""Draw a new cloud from a weighted one, and notice when that leaves only copies."""

from __future__ import annotations

import warnings

import numpy as np

from ..._arrays import Array
from .state import FEW

_COPIES = (
    "the particles have collapsed: in component {}, resampling has left copies of a few values, so "
    "sigma is too small and x may be wrong. Give that component some noise, or use more particles"
)


def systematic(log_weights: Array, offset: float) -> Array:
    """The particles (N,) under N evenly spaced points, which an `offset` below 1 shifts."""
    count, reached = len(log_weights), np.exp(log_weights - log_weights.max()).cumsum()
    reached /= reached[-1]
    reached *= count
    reached += offset
    # A point belongs to the particle after all those that end short of it.
    return np.bincount(reached.astype(np.intp), minlength=count + 1)[:count].cumsum()


def report_copies(before: Array, after: Array) -> None:
    """Warn if resampling and a move have left one value with a large share of a component.

    Both are (n, N). Copies lie side by side, so a few places tell where to look. A component of
    whole numbers is taken for a mode, which may well become certain.
    """
    share = after.shape[1] // FEW
    if share < FEW:
        return
    some = after[:, :: share // 2]
    for k in (some[:, 1:] == some[:, :-1]).any(1).nonzero()[0]:
        ends = np.flatnonzero(np.diff(after[k], prepend=np.nan, append=np.nan))
        if np.diff(ends).max() >= share and np.ptp(before[k]) and (before[k] % 1).any():
            warnings.warn(_COPIES.format(k), stacklevel=1)

"""Draw a new cloud from a weighted one, and notice when that leaves only copies."""

from __future__ import annotations

import warnings

import numpy as np

from ..._arrays import Array
from .state import FEW
from .sums import top_and_mass

_BITS = 32  # a running sum of whole numbers is five times as quick, and exact
_SPACING = 2**_BITS
_COPIES = (
    "the particles have collapsed: in component {}, resampling has left copies of a few values, so "
    "sigma is too small and x may be wrong. Give that component some noise, or use more particles"
)


def systematic(log_weights: Array, sums: Array, offset: float) -> Array:
    """The particles (N,) under N evenly spaced points, which an `offset` below 1 shifts."""
    count, (top, mass) = len(log_weights), top_and_mass(sums)
    weights = log_weights - top
    np.exp(weights, out=weights)
    weights *= count * _SPACING / mass
    ends = weights.astype(np.int64)
    del weights
    np.add.accumulate(ends, out=ends)
    short = count * _SPACING - ends.item(-1)  # by rounding, which must not lose or add a point
    ends += max(short, 0) + int(offset * (_SPACING - abs(short)))
    ends >>= _BITS
    # A point belongs to the particle after all those that end short of it.
    passed = np.bincount(ends, minlength=count + 1)[:count]
    return np.add.accumulate(passed, out=passed)


def report_copies(before: Array, after: Array) -> None:
    """Warn if resampling and a move have left one value with a large share of a component.

    Both are (n, N). Copies lie side by side, so a few places tell where to look. A component of
    whole numbers is taken for a mode, which may well become certain.
    """
    share = after.shape[1] // FEW
    if share < FEW:
        return
    some = after[:, :: share // 2]
    for k in set((some[:, 1:] == some[:, :-1]).nonzero()[0].tolist()):
        ends = np.flatnonzero(np.diff(after[k], prepend=np.nan, append=np.nan))
        if np.diff(ends).max() >= share and np.ptp(before[k]) and (before[k] % 1).any():
            warnings.warn(_COPIES.format(k), stacklevel=1)

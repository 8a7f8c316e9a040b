"""Notice, from its innovations, an ensemble that has grown sure of a wrong state."""

from __future__ import annotations

import warnings

import numpy as np

from ...._arrays import Array

# A reading moves the doubt a fiftieth of the way to at most 3, so it takes 21 in a row to pass 1.
_WEIGHT, _MOST = 1 / 50, 3.0
# With this many members to each component, a misfit is the model's, as in any other filter.
_AMPLE = 10
_DIVERGED = (
    "the ensemble has lost the track: its readings have long been further off than twice its "
    "spread would allow, so sigma is too small. With members={} for {} components, raise members "
    "or inflation, or give a localization; if those do not help, Xi or Z is too small"
)


def doubted(doubt: float, Y: Array, v: Array, left: Array | None, n: int) -> float:
    """The running doubt after a whitened innovation v (b, 1) with spread Y (b, N). It warns at 1.

    That is where v would be with twice the members' deviations and twice the sensors' variance.
    What a global update has `left` of v lies beyond the members' reach, so it should be noise.
    """
    b, members = Y.shape
    misfit = _squared(v) / (2 * b + 4 * _squared(Y))
    if left is not None:
        misfit = max(misfit, _squared(left) / (2 * b))
    now = doubt + _WEIGHT * (min(misfit, _MOST) - doubt)
    if doubt <= 1 < now and members < _AMPLE * n:
        warnings.warn(_DIVERGED.format(members, n), stacklevel=1)
    return now


def _squared(block: Array) -> float:
    flat = block.ravel("K")
    return float(np.vdot(flat, flat).real)

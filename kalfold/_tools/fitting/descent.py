"""The BFGS method, for a cost that is infinite in places and is level over many decades."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._arrays import Array
from .quadratic import STRIDE

_SETTLED, _TRIALS = 1e-7, 25
# After this many infinite costs, it is only creeping along a wall.
_MOST_WALLS = 40


def descend(cost: Callable[[Array], float], slope: Callable[[Array], Array], size: int) -> Array:
    """A point near the minimum that lies downhill of 0. No step is longer than `STRIDE`."""
    at, walls = np.zeros(size), 0
    here, gradient, inverse = cost(at), slope(at), np.eye(size)
    for turn in range(100 + 30 * size):
        step = -inverse @ gradient
        if walls > _MOST_WALLS or not -gradient @ step > _SETTLED + 1e-13 * abs(here):
            break
        reach = STRIDE / abs(step).max()
        fall, short, long, share, found = gradient @ step, 0.0, math.inf, min(1, reach / 4), None
        for _ in range(_TRIALS):  # until Wolfe's conditions hold
            there = cost(at + share * step)
            walls += math.isinf(there)
            if there <= here + 1e-4 * share * fall:
                found, short = (share * step, there, slope(at + share * step)), share
                if not found[2] @ step < 0.9 * fall or share >= reach:
                    break
                share = min((share + long) / 2, 4 * share, reach)
            else:
                long, bend = share, (there - here) / share - fall
                share = min(-fall * share / (2 * bend), (short + long) / 2)
                share = max(share, 0.1 * long + 0.9 * short)
        if found is None or not np.isfinite(found[2]).all():
            break
        step, change = found[0], found[2] - gradient
        at, here, gradient = at + step, found[1], found[2]
        if (bend := step @ change) > 0:
            inverse *= 1 if turn else step @ step / bend
            keep = np.eye(size) - np.outer(step, change) / bend
            inverse = keep @ inverse @ keep.T + np.outer(step, step) / bend
    return at

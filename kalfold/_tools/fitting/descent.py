"""The BFGS method, for a cost that is infinite in places and is level over many decades.

It takes about as many steps as scipy's L-BFGS-B, whose import alone outlasts a small fit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Array
from .quadratic import STRIDE, Slope

Cost: TypeAlias = Callable[[Array], float]
_SETTLED, _TRIALS = 1e-7, 25
# Steps this long that gain so little are sliding onto a plateau, which a line search can cross.
_LONG, _LITTLE, _SLIDES = 0.3, 1e-2, 3


class _Point(NamedTuple):
    at: Array
    cost: float
    gradient: Array


def descend(cost: Cost, slope: Slope, size: int) -> tuple[Array, Array]:
    """A point downhill of 0, and which coordinates slide. If none does, it is near the minimum."""
    zero = np.zeros(size)
    here, inverse, slides, stalls = _Point(zero, cost(zero), slope(zero)), np.eye(size), zero, 0
    for turn in range(100 + 30 * size):
        step = -inverse @ here.gradient
        if not -here.gradient @ step > _SETTLED + 1e-13 * abs(here.cost):
            break
        there, is_walled = _wolfe(cost, slope, here, step)
        if there is None or not np.isfinite(there.gradient).all():
            break
        step, change = there.at - here.at, there.gradient - here.gradient
        slides = (slides + 1) * (abs(step) > _LONG) * (here.cost - there.cost < _LITTLE)
        here, stalls = there, (stalls + 1) * is_walled
        if max(slides.max(), stalls / 2) >= _SLIDES:
            break
        if (bend := step @ change) > 0:
            inverse *= 1 if turn else step @ step / bend
            keep = np.eye(size) - np.outer(step, change) / bend
            inverse = keep @ inverse @ keep.T + np.outer(step, step) / bend
    return here.at, slides >= _SLIDES


def _wolfe(cost: Cost, slope: Slope, here: _Point, step: Array) -> tuple[_Point | None, bool]:
    """A point along the step that meets Wolfe's conditions, and whether a cost was infinite."""
    fall, reach = here.gradient @ step, STRIDE / abs(step).max()
    short, long, share, found, is_walled = 0.0, math.inf, min(1, reach / 4), None, False
    for _ in range(_TRIALS):
        at = here.at + share * step
        value = cost(at)
        if value <= here.cost + 1e-4 * share * fall:
            found, short = _Point(at, value, slope(at)), share
            if not found.gradient @ step < 0.9 * fall or share >= reach or is_walled:
                break
            share = min((share + long) / 2, 4 * share, reach)
        else:
            long, bend = share, (value - here.cost) / share - fall
            share = min(-fall * share / (2 * bend), (short + long) / 2)
            share, is_walled = max(share, 0.1 * long + 0.9 * short), is_walled or math.isinf(value)
    return found, is_walled

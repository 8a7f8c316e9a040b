"""The straight lines of an extended filter in the ordinary case, with one cheap test on each.

That is a state of plain doubles, and a function that can be traced, so has no effects. If a test
fails the result is None, and the filter starts again the careful way.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from math import isfinite

import numpy as np

from ..._arrays import Array, xp
from ..._engine import bare_line
from ...core.noise import Measurement, Noise, Transition
from ...core.nonlinear.rough import near_switches
from ...core.state import State
from .driven import waiting


def motion(f: Callable[[Array], object], Xi: Noise | None, state: State) -> Transition | None:
    noise = _sized(Xi, len(state.x))
    line = noise and _line(f, state, state.x)
    return Transition(*line, noise) if noise and line else None


def reading(
    h: Callable[[Array], object], Z: Noise | None, state: State, z: object
) -> tuple[Measurement, Callable[[], Array], Callable[[], Array]] | None:
    """The reading as a line, and the `expected` and `v` of its innovation."""
    z = np.array([z]) if isinstance(z, float) else z
    if type(z) is not np.ndarray or not xp.is_reading(z, z.size, xp.DOUBLE):
        return None
    if not ((noise := _sized(Z, len(z))) and (line := _line(h, state, z))):
        return None
    y, A = line
    v, Ax = z - y, A.dot(state.x)
    return Measurement(A, v + Ax, noise, y - Ax), y.copy, v.copy


def _line(
    function: Callable[[Array], object], state: State, like: Array
) -> tuple[Array, Array] | None:
    x = state.x
    line = bare_line(function, x, np.sqrt(state.P.diagonal()), like, near_switches)
    if line is None:
        return None
    # A plain step that was asked for may be under a debugger, so that calls the function itself.
    y = line[0] if waiting.get() else np.array(function(x.copy()), float, ndmin=1)
    return (y, line[1]) if y.shape == like.shape and isfinite(sum(y.tolist())) else None


def _sized(noise: Noise | None, size: int) -> Noise | None:
    if noise is None or noise.cov.dtype != xp.DOUBLE:
        return None
    if not noise.cov.shape:
        return _repeated(noise.cov.item(), noise.definite is True, size)
    return noise if len(noise.cov) == size else None


@lru_cache(maxsize=64)
def _repeated(variance: float, definite: bool, size: int) -> Noise:
    """One object for all filters, since `guarded` leaves its work on it."""
    xp.freeze(variances := np.full(size, variance))
    return Noise(variances, definite)

"""Where to start a search for variances, found with their common scale concentrated out.

If every noise is a parameter, the best scale for given ratios has a closed form (Harvey 1989,
section 3.4), so only the ratios need a search.
"""

from __future__ import annotations

from functools import cache
from itertools import product

import numpy as np

from ..._arrays import Array
from .lanes import CONCENTRATED, SCALE, Likelihoods
from .line import SETTLED
from .parameters import Parameters

_REACH = 10  # in the logarithm of a ratio. A variance that is so much smaller has hardly any effect
_MOST_POINTS = 128
_NEIGHBOURS = np.array([-1, 0, 1])
# From a function's values at those, its parabola's value, slope and curvature in the middle.
_PARABOLA = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])


def concentrated(
    likelihoods: Likelihoods, parameters: Parameters, series: Array, points: int
) -> tuple[Array, Array]:
    """A start (S, k) for each series, and the cost (S,) there if the closed form holds."""
    grid, lines = _offsets(tuple(parameters.together), points)
    at, rows = np.tile(parameters.first, (len(series), 1)), np.arange(len(series))
    found = likelihoods.totals(series, at[:, None] + grid)
    best = (found[..., CONCENTRATED] + SETTLED * abs(grid).sum(1)).argmin(1)  # of ties, the nearest
    at, there = at + grid[best], found[rows, best]
    for line in lines:
        found = likelihoods.totals(series, at[:, None] + line)
        best = found[:, 1:-1, CONCENTRATED].argmin(1) + 1
        there, slope, bend = (
            _PARABOLA @ found[rows[:, None], best[:, None] + _NEIGHBOURS]
        ).swapaxes(0, 1)
        shift = (-slope / abs(bend))[:, CONCENTRATED, None].clip(-1, 1)
        at, there = (
            at + line[best] + shift * (line[1] - line[0]),
            there + shift * (slope + shift * bend / 2),
        )
    return at + there[:, SCALE, None] * parameters.together, there[:, CONCENTRATED]


@cache
def _offsets(together: tuple[bool, ...], points: int) -> tuple[Array, Array]:
    """A grid of the other variances' ratios to the first; and for each, a line across two cells."""
    axes = np.eye(len(together))[list(together)][1:]
    count = min(points, int(_MOST_POINTS ** (1 / max(len(axes), 1))))
    ticks, cell = (np.arange(count) - (count - 1) / 2) * 2 * _REACH / count, 2 * _REACH / count
    grid = np.array(list(product(ticks, repeat=len(axes)))) @ axes
    return grid, np.linspace(-cell, cell, points)[:, None] * axes[:, None]

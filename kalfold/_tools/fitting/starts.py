"""Better starts than the user's, for searches that stand side by side."""

from __future__ import annotations

from functools import cache
from itertools import product

import numpy as np

from ..._arrays import Array
from .lanes import CONCENTRATED, SCALE, Likelihoods
from .line import NEARLY, SETTLED, SIGNIFICANT, Searches
from .newton import minimise
from .parameters import Parameters

_REACH = 10  # in the logarithm of a ratio. A variance that is so much smaller has hardly any effect
_MOST_POINTS = 128
_APART = 1.5  # which found the most maxima, of 0.5, 1 and 1.5, in 110 fits of cycles and ARMAs
_MOST_SPREAD = 4  # coordinates, each of which costs two more searches
_NEIGHBOURS = np.array([-1, 0, 1])
# From a function's values at those, its parabola's value, slope and curvature in the middle.
_PARABOLA = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])


def concentrated(
    likelihoods: Likelihoods, parameters: Parameters, count: int, points: int
) -> tuple[Array, Array]:
    """A start (S, k) for each series, and a mask of those that keep the user's.

    If every noise is a parameter, their best common scale has a closed form (Harvey 1989, section
    3.4), so only their ratios need a search.
    """
    starts, together = np.tile(parameters.first, (count, 1)), parameters.together
    both = likelihoods.totals(np.arange(count), starts[:, None] + together * _NEIGHBOURS[1:, None])
    here, there = both[..., CONCENTRATED].T
    power = both[:, 0, SCALE] - both[:, 1, SCALE]  # 1 for variances, and 2 for their roots
    is_scale = (abs(here - there) < SETTLED) & (power > 0)
    if len(series := is_scale.nonzero()[0]):
        at, scale = _ratios(likelihoods, series, starts[series], *_offsets(tuple(together), points))
        starts[series] = at + (scale / power[series])[:, None] * together
    return starts, ~is_scale


def _ratios(
    likelihoods: Likelihoods, series: Array, at: Array, grid: Array, lines: Array
) -> tuple[Array, Array]:
    """The best point of the grid and then of each line in turn, and its `SCALE`."""
    found, rows = likelihoods.totals(series, at[:, None] + grid), np.arange(len(series))
    best = (found[..., CONCENTRATED] + SETTLED * abs(grid).sum(1)).argmin(1)  # of ties, the nearest
    at, scale = at + grid[best], found[rows, best, SCALE]
    for line in lines:
        found = likelihoods.totals(series, at[:, None] + line)
        best = found[:, 1:-1, CONCENTRATED].argmin(1) + 1
        around = found[rows[:, None], best[:, None] + _NEIGHBOURS]
        value, slope, bend = (_PARABOLA @ around).swapaxes(0, 1)
        shift = (-slope / abs(bend))[:, CONCENTRATED, None]
        shift = np.where(abs(shift) < 1, shift, 0)
        at = at + line[best] + shift * (line[1] - line[0])
        scale = (value + shift * (slope + shift * bend / 2))[:, SCALE]
    return at, scale


@cache
def _offsets(together: tuple[bool, ...], points: int) -> tuple[Array, Array]:
    """A grid of the other variances' ratios to the first; and for each, a line across two cells."""
    axes = np.eye(len(together))[list(together)][1:]
    count = min(points, int(_MOST_POINTS ** (1 / max(len(axes), 1))))
    ticks, cell = (np.arange(count) - (count - 1) / 2) * 2 * _REACH / count, 2 * _REACH / count
    grid = np.array(list(product(ticks, repeat=len(axes)))) @ axes
    return grid, np.linspace(-cell, cell, points)[:, None] * axes[:, None]


def best_of_several(searches: Searches, parameters: Parameters, stride: Array) -> None:
    """Move each search to the best end from its start, and from each side of that.

    The sides are those of all but the variances. From a diffuse start a Phi is about as likely as
    its inverse, so a parameter with no bounds leaves the nearest maximum only for a clear gain.
    """
    others, among = ~parameters.together, np.flatnonzero(searches.cost < np.inf)
    if not (0 < others.sum() <= _MOST_SPREAD and len(among)):
        return
    is_free = parameters.positive.copy()
    for _, scale, coordinates, _ in parameters.blocks:
        is_free[coordinates] |= getattr(scale, "is_open", False)
    axes, least = np.diag(others)[others] * _APART, np.where(is_free[others], SIGNIFICANT, NEARLY)
    offsets, least = np.concatenate([axes[:1] * 0, axes, -axes]), np.hstack([0, least, least])
    owners, starts = among.repeat(len(offsets)), np.concatenate(searches.at[among, None] + offsets)
    several = Searches(lambda some, at: searches.costs(owners[some], at), starts, searches.width)
    ends = minimise(several, stride=stride)
    best = (ends.cost.reshape(len(among), -1) + least).argmin(1) + np.arange(len(among)) * len(
        least
    )
    searches.at[among] = ends.at[best]  # whose last step did not take its cost
    searches.cost[among] = searches.costs(among, ends.at[best, None])[:, 0]

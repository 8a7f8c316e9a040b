"""Searches that stand side by side, and move along lines: over hundreds of decades, and plateaus.

A variance that is far too small has no effect, so on a logarithmic scale the cost is level there
and a gradient shows nothing. What matters lies at the plateau's edge, which bisection finds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import numpy as np

from ..._arrays import Array

Size = TypeVar("Size", float, Array)
# From the places (s,) of some searches and K points (s, K, k) for each, to their costs (s, K).
Costs: TypeAlias = Callable[[Array, Array], Array]

_REACH = 256.0
# A level stretch this long, a factor of 50 in the parameter, is a plateau.
_PLATEAU = 4.0
# Gains in log-likelihood: one not worth another step, and one that round-off may put out of reach.
SETTLED, NEARLY = 1e-6, 1e-3
SIGNIFICANT = 1.92  # the gain that a test at 5% takes for more than chance
WIDE = 9  # points at once, where a call costs more than they do: all the doublings up to _REACH
_SIDES = np.array([-1, 1])[:, None]


def negligible(cost: Size) -> Size:
    """A change in a log-likelihood that means nothing, or that round-off could have made."""
    return 1e-4 + 1e-11 * abs(cost)


class Searches:
    """The best points so far, `at` (S, k), with their `cost`, which is infinite if there is none.

    Each search takes up to `width` points of a line in one call of `costs`.
    """

    def __init__(self, costs: Costs, starts: Array, width: int = 1) -> None:
        self.costs, self.at, self.width = costs, starts.copy(), width
        self.every = np.arange(len(starts))
        self.cost = costs(self.every, starts[:, None])[:, 0].copy()

    def near(self, s: Array, offsets: Array) -> Array:
        return self.costs(s, self.at[s, None] + offsets)

    def move(self, s: Array, offsets: Array) -> Array:
        """Go to the best of the offsets (s, K, k) if it is better, and give that one; or else 0."""
        values = self.near(s, offsets)
        best = np.arange(len(s)), values.argmin(1)
        taken: Array = offsets[best] * (values[best] < self.cost[s])[:, None]
        self.at[s], self.cost[s] = self.at[s] + taken, np.minimum(self.cost[s], values[best])
        return taken

    def along(self, s: Array, direction: Array) -> Array:
        """Go to within 1 of the least cost on a line. It gives the sides (s, 2) that stay level."""
        tried, values = np.zeros((len(s), 1)), self.cost[s, None]
        counts = np.arange(1.0, self.width + 1)
        while True:
            least = values.min(1, keepdims=True)
            is_low, outwards = values <= least + negligible(least), tried[:, None] * _SIDES
            # On each side, the end of the lowest stretch and the next distance that was tried.
            end = np.where(is_low[:, None], outwards, -np.inf).max(2, keepdims=True)
            outer = np.where(outwards > end, outwards, np.inf).min(2, keepdims=True)
            between = end + (outer - end) * counts / (self.width + 1)
            new = np.where(outer < np.inf, between, np.maximum(end, 0.5) * 2**counts)
            is_new = ((outer - end > 1) & (new <= _REACH)).reshape(len(s), -1)
            if not is_new.any():
                break
            new = np.where(is_new, (new * _SIDES).reshape(len(s), -1), 0)
            found = np.where(is_new, 0, values[:, :1])
            offsets = new[is_new][:, None, None] * direction
            found[is_new] = self.near(s[is_new.nonzero()[0]], offsets)[:, 0]
            tried, values = np.hstack([tried, new]), np.hstack([values, found])

        nearest = np.where(values <= least + negligible(least) / 1e3, abs(tried), np.inf)
        best = np.arange(len(s)), nearest.argmin(1)
        self.at[s], self.cost[s] = self.at[s] + tried[best][:, None] * direction, values[best]
        rises = ((outwards == outer) & (values[:, None] < np.inf)).any(2)
        return np.asarray(~rises & (end.sum(1) >= _PLATEAU) & (least < np.inf))

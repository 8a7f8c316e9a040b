"""Search one line across hundreds of decades, and across plateaus.

A variance that is far too small has no effect, so on a logarithmic scale the cost is level there
and a gradient shows nothing. What matters lies at the plateau's edge, which bisection finds.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from ..._arrays import Array

Size = TypeVar("Size", float, Array)

_REACH = 256.0
# A level stretch this long, a factor of 50 in the parameter, is a plateau.
_PLATEAU = 4.0
# Gains in log-likelihood: one not worth another step, and one that round-off may put out of reach.
SETTLED, NEARLY = 1e-6, 1e-3


class Line(NamedTuple):
    """How far to go for the least `cost`, and the sides, of -1 and 1, that are level from there."""

    distance: float
    cost: float
    level_sides: tuple[int, ...]


def negligible(cost: Size) -> Size:
    """A change in a log-likelihood that means nothing, or that round-off could have made."""
    return 1e-4 + 1e-11 * abs(cost)


def search_line(cost: Callable[[float], float], here: float) -> Line:
    """The minimum of `cost(distance)`, to within a distance of 1. `here` is `cost(0)`."""
    seen = {0.0: here}

    def lowest(share: float = 1.0) -> list[float]:
        least = min(seen.values())
        return sorted(d for d, value in seen.items() if value <= least + share * negligible(least))

    def beyond(side: int) -> tuple[float, float | None]:
        """The end of the lowest stretch, and the next distance tried."""
        end = side * max(side * d for d in lowest())
        further = [side * d for d in seen if side * d > side * end]
        return end, side * min(further) if further else None

    for side in 1, -1:
        step = 1.0
        while step <= _REACH and beyond(side)[1] is None:
            seen[side * step] = cost(side * step)
            step *= 2
    while middles := [
        (end + outer) / 2
        for end, outer in map(beyond, (1, -1))
        if outer is not None and abs(outer - end) > 1
    ]:
        seen[middles[0]] = cost(middles[0])

    stretch, best = lowest(), min(lowest(1e-3), key=abs)
    if math.isinf(seen[best]) or stretch[-1] - stretch[0] < _PLATEAU:
        return Line(best, seen[best], ())
    outers = {side: beyond(side)[1] for side in (-1, 1)}
    sides = [side for side, outer in outers.items() if outer is None or math.isinf(seen[outer])]
    return Line(best, seen[best], tuple(sides))

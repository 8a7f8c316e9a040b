"""Jacobians by differences, for functions that cannot be traced.

A column is the slope of the parabola through x and a point on each side, about σ/1000 away. Each
slope is thus a mean of true ones that close to x. The points are known beforehand, so the rule
compiles. The parabola's bend tells whether to trust it: if not, as at a kink or under a huge
prior, plain code tries other steps for that column.
"""

from ..._arrays import NAN, Array, const, is_single, xp
from .parabolas import Parabolas, short_steps

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .linearize import Chain, Residual

_ROUGH = "a function is too rough for its differences"


def differenced(
    chain: "Chain", residual: "Residual", x: Array, value: Array, sigma: Array, guards: bool = False
) -> Array:
    """The slope (b, n) at x, where the chain gives `value`; NaN where it is undefined beside x.

    Steps are sized by the uncertainty `sigma`, so they follow each entry's unit. With `guards`, x
    is likely to lie on one, which can spoil a short step's slope by less than its bend shows.
    """

    def parabolas(axes: Array, steps: Array) -> Parabolas:
        found = Parabolas(x, axes, steps)
        points: list[Array | None] = [point for side in found.points() for point in side]
        for link in list(chain) + [None]:
            for i, point in enumerate(points):
                try:
                    if point is not None:
                        points[i] = residual(point, value) if link is None else link(point)
                except (ValueError, ArithmeticError):  # the step left the function's domain
                    points[i] = None
        rises, k = [value * NAN if rise is None else rise for rise in points], len(axes)
        return found.through(value, xp.stack(rises[:k]), xp.stack(rises[k:]))

    first = parabolas(xp.eye(len(x), sigma), short_steps(x, sigma))
    # A result that does not move at all may be on one tread of a staircase.
    treads, longer = xp.sum(abs(first.slope), 0) <= 0, None
    if is_single(x):
        from .longer import sharpened

        is_sharp, longer = sharpened(parabolas, first)
        first.straight, treads = first.straight | is_sharp, treads & xp.logical_not(is_sharp)
    flat = xp.any(treads)
    usual = xp.usually(xp.all(first.straight) & xp.logical_not(flat), _ROUGH)
    slope: Array = first.slope
    if guards or not usual:
        from . import rough  # a board loads it only if it is wanted

        if guards or (not usual and flat):
            long = parabolas(first.axes, rough.long_steps(x, sigma))
            slope = rough.lengthened(slope, first, long)
        if not usual:
            rows = list(slope)
            for j in range(len(x)):
                if not xp.all(first.straight[j]):
                    rows[j] = rough.searched(parabolas, sigma, first, j)
            slope = xp.stack(rows)
    return (slope if longer is None else xp.where(is_sharp, longer, slope)).T

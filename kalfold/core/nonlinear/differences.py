"""Jacobians by differences, for functions that cannot be traced.

A column is the slope of the parabola through x and a point on each side, about σ/1000 away. Each
slope is thus a mean of true ones that close to x. The points are known beforehand, so the rule
compiles. The parabola's bend tells whether to trust it: if not, as at a kink or under a huge
prior, plain code shortens that column's step until it can.
"""

from ..._arrays import NAN, Array, column, const, roundoff, xp
from ..noise import observed

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .linearize import Chain, Function, Residual

_BACK = 0.618  # the step behind, as a share of that ahead: equal ones see no bend in sin(x) at 0
_SHRINK = 15.154  # no simple ratio, so that no period repeats from step to step
_ROUNDS = 24


def differenced(
    chain: "Chain", residual: "Residual", x: Array, value: Array, sigma: Array
) -> Array:
    """The slope (b, n) at x, where the chain gives `value`; NaN where it is undefined beside x.

    Steps are sized by the uncertainty `sigma`, so they follow each entry's unit.
    """

    def rises(moved: Array) -> Array:
        points: list[Array | None] = list(moved)
        for link in list(chain) + [None]:
            for i, point in enumerate(points):
                try:
                    if point is not None:
                        points[i] = residual(point, value) if link is None else link(point)
                except (ValueError, ArithmeticError):  # the step left the function's domain
                    points[i] = None
        return xp.stack([value * NAN if rise is None else rise for rise in points])

    epsilon = xp.epsilon(x)
    steps, least = sigma * epsilon**0.2, abs(x) * epsilon**0.6
    steps = xp.where(steps > least, steps, xp.where(least > 0, least, epsilon**0.2))
    first = _Parabolas(rises, x, value, xp.diag(steps))
    if xp.usually(xp.all(first.straight), "a function bends too sharply for its differences"):
        slope: Array = first.slope.T
        return slope
    return xp.stack([_shortened(rises, x, value, first, j) for j in range(len(x))]).T


class _Parabolas:
    """A row of slopes for each of `moves`, which lie along the axes."""

    def __init__(self, rises: "Function", x: Array, value: Array, moves: Array) -> None:
        ahead, behind, self.moves = moves + x, moves * -_BACK + x, moves
        # The steps as floating point took them.
        up, down = [column(xp.sum(abs(points - x).T, 0)) for points in (ahead, behind)]
        both = rises(xp.concatenate([ahead, behind], 0))
        forwards, backwards = both[: len(moves)] / up, both[len(moves) :] / -down
        self.slope = (forwards * down + backwards * up) / (up + down)
        self.bend = abs(forwards - backwards)
        self.gentler = xp.where(abs(forwards) < abs(backwards), forwards, backwards)

        size, position = abs(self.slope), column(moves @ abs(x)) / up
        self.noise = (abs(value) + size * (position + up)) * roundoff(x) / up
        # A huge prior's step can stride over what matters, so only an exact line is believed.
        short = (up * 16 <= position) | (up * 16 <= 1)
        self.tolerance = xp.where(short, xp.full(up.shape, xp.epsilon(x) ** (1 / 6), x), 0)
        # A bend counts beside all that the steps move this result, so a slope may pass through 0.
        spread = xp.sum(xp.where(short & observed(size), size * up, 0), 0)
        self.straight = (self.bend <= self.noise + self.tolerance * spread / up) | xp.isnan(value)


def _shortened(rises: "Function", x: Array, value: Array, first: _Parabolas, j: int) -> Array:
    """Column j, each entry from the first of ever shorter steps that can be trusted.

    Where none can, x lies on a jump or a kink, and the gentler side gives the slope.
    """
    move, done, bend, before = first.moves[j], first.straight[j], first.bend[j], first.slope[j]
    slope, side, short = before, first.gentler[j], first.tolerance[j] > 0
    for _ in range(_ROUNDS):
        move = move / _SHRINK
        if xp.all(done) or xp.sum(move) <= abs(x[j]) * roundoff(x):
            break
        now = _Parabolas(rises, x, value, xp.reshape(move, (1, len(move))))
        change, bent = abs(now.slope[0] - before), now.bend[0]
        # A curve or a kink moves the slope by no more than the bend that it showed. A function that
        # rounds inside moves it by more, and bends more, so there the longer step was the better.
        foreseen = change <= xp.where(bent * 8 < bend, bend * 2, bend * 0.65) + now.noise[0]
        rough = short & (bend < abs(before) * 0.3) & (xp.logical_not(foreseen) | (bent > bend * 2))
        parabola = (bent * 4 < bend) & (change <= bent * now.tolerance[0])  # as at a peak
        straight = now.straight[0] if short else bent <= now.noise[0]
        settled = foreseen & (straight | parabola)
        slope = xp.where(done, slope, xp.where(rough, before, now.slope[0]))
        side = xp.where(short & observed(before), side, now.gentler[0])
        done, bend, before, short = done | rough | settled, bent, now.slope[0], now.tolerance[0] > 0
    return xp.where(done | xp.isnan(slope), slope, side)

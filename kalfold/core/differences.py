"""Jacobians by central differences, for functions that cannot be traced.

No one step suits both a position of 1e7 near a landmark and an angle under a huge prior. So each
column tries ever shorter steps, extrapolates as Richardson does, and stops once they agree: after
four calls of a linear function, and about six of a smooth one.
"""

from .._arrays import INF, Array, xp

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .linearize import Function, Residual

_SHRINK = 7.389056  # no simple ratio, so that no period or rounding repeats from step to step
_ROUNDS = 24
_DEPTH = 3


def jacobian(
    function: "Function", residual: "Residual", x: Array, value: Array, sigma: Array
) -> tuple[Array, Array]:
    """The slope (b, n) at x, where the function has `value`, and an estimate of its error.

    Steps are sized by x and by its uncertainty `sigma`, so they follow each entry's unit.
    """
    axes = xp.eye(len(x), x)
    columns = [_column(function, residual, x, value, axes[j], sigma[j]) for j in range(len(x))]
    return xp.stack([c.best for c in columns]).T, xp.stack([c.doubt for c in columns]).T


def _column(
    function: "Function", residual: "Residual", x: Array, value: Array, axis: Array, sigma: Array
) -> "_Search":
    position, epsilon = abs(axis @ x), xp.epsilon(x)
    step = (max(position, sigma) or 1.0) / 64
    # Long steps beat round-off, but the last must see what happens within sigma of x.
    near = max(sigma, position * epsilon**0.5) or INF
    search, failure = _Search(value, epsilon, near), None
    for _ in range(_ROUNDS):
        step = (position + step) - position
        if step <= 0 or xp.all(search.done):
            break
        try:
            ahead, behind = function(x + axis * step), function(x - axis * step)
        except (ValueError, ArithmeticError) as error:  # the step left the function's domain
            failure = error
        else:
            rise, fall = residual(ahead, value), residual(behind, value)
            terms = abs(ahead) + abs(behind) + abs(rise - fall) * (position / (2 * step))
            search.take(step, rise / step, fall / -step, terms * (epsilon / step))
        step = step / _SHRINK if search.needs_a_second() else min(step / _SHRINK, near)
    if not xp.finite(search.doubt):
        raise failure or OverflowError("the differences overflow")
    return search


class _Search:
    """The best estimate so far of each entry in a column, its error, and whether it is final."""

    def __init__(self, value: Array, epsilon: float, near: Array) -> None:
        self.best, self.doubt = value * 0, abs(value) * 0 + INF
        self.done, self.error, self.tolerance = self.doubt < 0, abs(self.best), epsilon**0.5
        self.stalled, self.near = self.done, near
        self.steps: list[Array] = []
        self.row: list[Array] = []
        self.bend: Array = None
        self.noise: Array = None

    def needs_a_second(self) -> bool:
        """Whether the only step so far met a curve, which takes two long steps to extrapolate."""
        return len(self.steps) == 1 and bool(xp.any(abs(self.bend) > self.noise))

    def take(self, step: Array, forwards: Array, backwards: Array, noise: Array) -> None:
        """Judge the last estimate by the one-sided slopes over a shorter step."""
        row, bend = [(forwards + backwards) / 2], (forwards - backwards) / 2
        for longer, coarser in zip(self.steps, self.row):
            row.append(row[-1] + (row[-1] - coarser) / ((longer / step) ** 2 - 1))
        if self.steps:
            # A smooth function's bend shrinks with the step. One that does not hides a feature.
            kink = abs(bend - self.bend * (step / self.steps[0]))
            flat = (forwards == 0) & (backwards == 0)
            raw, refined = abs(row[0] - self.row[0]), abs(row[-1] - self.row[-1])
            # On a straight stretch, the longer steps that left it only mislead.
            straight = (raw < refined) & (raw + kink <= noise * 2)
            slope = xp.where(straight, self.row[0], self.row[-1])
            self._judge(slope, xp.where(straight, raw, refined) + kink, noise, flat)
            self.done = self.done & (step <= self.near * 2)
        self.steps, self.row, self.bend = ([step] + self.steps)[:_DEPTH], row, bend
        self.noise = noise

    def _judge(self, slope: Array, change: Array, noise: Array, flat: Array) -> None:
        error, size = change + self.noise, abs(slope)
        # Steps far too long can agree by chance, so a shorter one that is sure overrules them.
        refutes = (abs(slope - self.best) > (error + self.doubt) * 10) & (error < size * 0.001)
        # A function that rounds its result goes flat over a short step, whatever its slope.
        rounded = flat & (self.doubt < abs(self.best) * 0.3)
        # Once a good estimate has stopped improving, noise rules, and it too agrees by chance.
        self.stalled = self.stalled | ((error > self.doubt) & (self.doubt < abs(self.best) * 0.01))
        improves = (error < self.doubt) & (
            xp.logical_not(self.stalled) | (error < size * self.tolerance)
        )
        better = (improves | refutes) & xp.logical_not(self.done | rounded)
        self.best = xp.where(better, slope, self.best)
        self.doubt = xp.where(better, error, self.doubt)
        converging = (error <= size * self.tolerance) & (error * 10 < self.error)
        self.done, self.error = self.done | rounded | converging | (change <= noise * 2), error

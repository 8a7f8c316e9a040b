"""The parabola through x and a point on each side, whose bend tells whether to trust its slope."""

from ..._arrays import Array, column, roundoff, xp
from ..noise import observed

BACK = 0.618  # the step behind, as a share of that ahead: equal ones see no bend in sin(x) at 0


def short_steps(x: Array, sigma: Array) -> Array:
    """About σ/1400 in doubles, and never so short as to be lost in x's round-off."""
    epsilon = xp.epsilon(x)
    steps, least = sigma * epsilon**0.2, abs(x) * epsilon**0.6
    return xp.where(steps > least, steps, xp.where(least > 0, least, epsilon**0.2))


class Parabolas:
    """One along each of the k `axes`, which are rows of the identity. `steps` is (n,)."""

    def __init__(self, x: Array, axes: Array, steps: Array) -> None:
        self.x, self.axes, self.steps, at = x, axes, steps, column(axes @ x)
        self.position, self.step = abs(at), column(axes @ steps)
        # The steps as floating point takes them.
        self.up, self.down = abs(at + self.step - at), abs(at + self.step * -BACK - at)

    def points(self) -> tuple[Array, Array]:
        """Those ahead, and those behind: (k, n) each."""
        moves = self.axes * self.step
        return moves + self.x, moves * -BACK + self.x

    def through(self, value: Array, ahead: Array, behind: Array) -> "Parabolas":
        """Fit them to a function that has `value` (b,) at x, and rises (k, b) to the points."""
        up, down, x = self.up, self.down, self.x
        self.forwards, self.backwards = ahead / up, behind / -down
        self.slope = (self.forwards * down + self.backwards * up) / (up + down)
        self.bend, size = abs(self.forwards - self.backwards), abs(self.slope)
        size = xp.where(observed(size), size, 0)
        self.noise = (abs(value) + size * (self.position + up)) * (roundoff(x) / up)
        # A huge prior's step can stride over what matters, so only an exact line is believed.
        self.short = (up * 16 <= self.position) | (up * 16 <= 1)
        self.tolerance = xp.where(self.short, xp.full(up.shape, xp.epsilon(x) ** (1 / 6), up), 0)
        # A bend counts beside all that the steps move this result, so a slope may pass through 0.
        spread = xp.sum(xp.where(self.short & (self.bend * 4 < size), size * up, 0), 0)
        self.straight = (self.bend <= self.noise + self.tolerance / up * spread) | xp.isnan(value)
        return self

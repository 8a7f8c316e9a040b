"""The smoother's step back to a root of P: an update whose reading is the smoothed next state."""

from ..._arrays import Array, adjoint, const, outer, roundoff, xp
from ..._arrays.linalg import backward
from ..factored import Factored, joint_root
from ..noise import Transition
from ..roots import column_squares, regress, triangular
from ..soundness import magnitude, require_finite
from .residuals import decorrelated, residual_of

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ..._arrays.desktop.symbolic import Swept


def rewinding(state: Factored, motion: Transition, later: Factored) -> "BackwardStep":
    root, Phi = state.root, motion.Phi
    size = magnitude(Phi, column_squares(root)) + motion.Xi.variances()
    ahead = xp.concatenate([later.root, xp.full(Phi.shape, 0.0, root)], 1)
    joint, residual = joint_root(root, Phi, motion.Xi), residual_of(motion, later.x)
    return BackwardStep(joint, ahead, size, motion.Xi.variances(), *residual)


class BackwardStep:
    """The state regressed on the next one, whose smoothed value is a `residual` of size `level`.

    `joint` is a root of both together, the next one first, and `size` is its variances if nothing
    cancelled, of which Xi brings `noise`. `ahead` is a root of its smoothed covariance.
    """

    def __init__(
        self, joint: Array, ahead: Array, size: Array, noise: Array, residual: Array, level: Array
    ) -> None:
        m, self.sources, epsilon = len(size), len(joint), xp.epsilon(joint)
        smoothed, floor = column_squares(ahead)[:m], size * roundoff(joint) ** 2
        # After a wide prior, what counts as small is set by what the later readings leave,
        # with room for a sigma 30 times as large.
        scale = xp.where(smoothed > 0, xp.minimum(size, (smoothed + noise) * 1e3), size)
        # An update takes a variance this small for 0, which is no news from a later reading.
        slack = xp.sqrt(scale) * epsilon**0.85
        slack = xp.where(smoothed > 0, slack, xp.sqrt(size) * (4 * epsilon**0.75))

        def pivot(k: int, rest: Array, later: Array, slack: Array, *floors: Array) -> "Swept":
            squares = xp.squared(rest.T[k])
            before, after = xp.sum(squares[: len(joint)]), xp.sum(squares[len(joint) :])
            idle = xp.sqrt(before) - xp.sqrt(after) <= slack
            # If later readings left it as it was, a small pivot would only magnify round-off.
            u, _ = regress(k, rest[: len(joint)], later, xp.where(idle, floors[0], floors[1]))
            return (rest - outer(rest.T[k], u),), (u, idle)

        rows, later = xp.concatenate([joint, ahead], 0), xp.above(m, joint.shape[1])
        limits = later, slack, scale * epsilon + floor, floor
        (rest,), (U, idle) = xp.sweep(pivot, (rows,), limits)
        self.U, self.slopes, self.rest = U[:, :m], U[:, m:], rest[:, m:]
        self.shift = adjoint(self.slopes) @ decorrelated(
            self.U, residual, xp.sqrt(size) + level, idle
        )
        require_finite(self.shift, column_squares(self.rest))

    def root(self) -> Array:
        """A root of the smoothed P."""
        return triangular(self.rest)

    def law(self) -> tuple[Array, Array]:
        """The gain, and a root of what the next state leaves open."""
        return adjoint(backward(self.U, self.slopes)), triangular(self.rest[: self.sources])

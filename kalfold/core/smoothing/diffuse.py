"""The smoother's step back to a `Diffuse` state.

The next state fixes every unknown direction that Phi passes on. Those are solved for first. What is
left of the next state, and the rows that the state holds, are then ordinary readings.
"""

from ..._arrays import Array, adjoint, const, xp
from ..diffuse.unknown import chopped, origins, paired, project, reduced
from ..noise import Transition
from ..roots import column_squares, first_largest, noise_root
from ..soundness import magnitude
from .residuals import residual_of
from .rooted import BackwardStep

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ..._arrays.desktop.symbolic import Swept
    from ..diffuse.augmented import Diffuse


class DiffuseRewinding(BackwardStep):
    """The smoothed mean `x` and `unknown` directions. Columns are the next state, `held`, and x."""

    def __init__(self, state: "Diffuse", motion: Transition, later: "Diffuse") -> None:
        anchor, held = state._origin(), state.held
        if held is None:
            held = xp.full((1, len(anchor) + 1), 0.0, anchor)
        Phi, root, n, epsilon = motion.Phi, state.root, len(anchor), xp.epsilon(anchor)
        ahead, unknown_later = later._resolved()
        noise, m, ones = noise_root(motion.Xi), n + len(held), xp.full((len(held),), 1.0, anchor)

        size = magnitude(Phi, column_squares(root)) + motion.Xi.variances()
        sigma = xp.sqrt(size + column_squares(ahead)) + abs(later.x) * epsilon
        unknown, turn = state._open(), chopped(Phi)
        self.unknown = origins(unknown, unknown_later, turn)
        (image, sources), weak = paired(unknown, turn), state.unknown - unknown
        shown = [image + project(weak, Phi), adjoint(held[:, :n]), sources + weak]
        T = substitution(
            xp.concatenate(shown, 1),
            xp.concatenate([xp.where(sigma > 0, sigma, epsilon**2), ones], 0),
        )
        self.next, readings = T[:n], T[:, :m]

        residual = xp.where(
            state._holds(), later.x - state._ahead(motion), residual_of(motion, later.x)[0]
        )
        given = adjoint(T) @ xp.concatenate([residual, held.T[n]], 0)
        level = xp.concatenate([abs(later.x) + abs(later.x - residual), abs(held.T[n])], 0)
        errors = root @ adjoint(Phi) @ self.next + xp.concatenate(
            [xp.full((n, m), 0.0, root), root], 1
        )
        BackwardStep.__init__(
            self,
            xp.concatenate([errors, noise @ self.next, T[n:]], 0),
            ahead @ self.next,
            xp.concatenate([size, ones], 0) @ xp.squared(readings),
            xp.concatenate([motion.Xi.variances(), ones], 0) @ xp.squared(readings),
            given[:m],
            level @ abs(readings),
        )
        self.x = anchor - given[m:] + self.shift

    def law(self) -> tuple[Array, Array]:
        (K, root), m = BackwardStep.law(self), len(self.U)
        return K @ adjoint(self.next[:, :m]) - adjoint(self.next[:, m:]), root


def substitution(unknown: Array, sigma: Array) -> Array:
    """Solve each unknown direction from the reading that shows it most clearly beside `sigma`.

    The columns of `unknown` are the readings, and then the state. With the T that it returns,
    `[readings, state] @ T` is free of all that a reading shows, and its spent readings are 0.
    """
    n, m = len(unknown), len(sigma)
    clarity = xp.concatenate([1 / sigma, xp.full((unknown.shape[1] - m,), 0.0, sigma)], 0)

    def pivot(j: int, rest: Array, _: Array) -> "Swept":
        shown = abs(rest[j]) * clarity
        chosen = xp.where(shown > 0, first_largest(shown), 0)
        slopes = rest[j] / xp.where(xp.max(shown) > 0, chosen @ rest[j], 1)
        return (reduced(rest, rest @ chosen, slopes),), ()

    joint = xp.concatenate([unknown, xp.eye(unknown.shape[1], unknown)[:m]], 0)
    (rest,), _ = xp.sweep(pivot, (joint,), (unknown,))
    return rest[n:]

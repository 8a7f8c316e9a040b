"""The smoothed mean by the Bryson-Frazier recursion, for where the smoother's own step loses it.

An exact sensor can shrink the filtered P without end, as in a moving average. The smoother's step
undoes that, and so magnifies the round-off of x until half of its digits are gone. The `costate` of
the later readings is carried back by the filter's own gains, which magnify nothing. It fails in
turn where P is wide, so it overrules the step only by more than its own round-off.
"""

from ..._arrays import Array, adjoint, roundoff, xp
from ..._arrays.linalg import backward, forward
from ..factored import Conditioning, Factored
from ..noise import Measurement, Transition, observed
from ..roots import gram


class BrysonFrazier(Factored):
    """A smoothed state whose x is the filtered `x + P costate`. `size` bounds that one's terms."""

    _parts = Factored._parts + (("costate", "vector"), ("size", "vector"))  # type: ignore[assignment]

    def __init__(self, x: Array, root: Array, costate: Array, size: Array) -> None:
        self.x, self.root, self.costate, self.size = x, root, costate, size

    def earlier(
        self, smoothed: Factored, filtered: Factored, motion: "Transition | None", line: Measurement
    ) -> "BrysonFrazier":
        """The state before this one, as it was `filtered` and as the usual step `smoothed` it."""
        predicted = filtered if motion is None else filtered._predict(motion)
        A, root, seen = line.A, predicted.root, observed(line.z)
        fit = Conditioning(root, A, line.noise, seen)

        v = xp.where(seen, line.z - A @ (predicted.x + adjoint(root) @ (root @ self.costate)), 0)
        w = backward(fit.U, forward(fit.U, v) / fit.d)
        costate, size = self.costate + adjoint(A) @ w, abs(self.costate) + abs(A).T @ abs(w)
        if motion is not None:
            costate, size = adjoint(motion.Phi) @ costate, abs(motion.Phi).T @ size
        P = gram(filtered.root)
        x = filtered.x + P @ costate

        size = xp.where(size > abs(self.size), size, abs(self.size))
        slack = (abs(P) @ size * 64 + abs(x)) * roundoff(x)
        x = xp.where(abs(x - smoothed.x) > slack, x, smoothed.x)
        return BrysonFrazier(x, smoothed.root, costate, size)

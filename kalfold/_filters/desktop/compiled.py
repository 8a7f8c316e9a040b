"""An accumulator compiled for one packet at a time."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..._engine import QUICK_RUN, Accumulator, Engine
from ..filter import Halves, S, require_step
from .runners import Runner


def compiled(step: Accumulator[S]) -> Compiled[S]:
    """The same accumulator, run as machine code, or as emitted Python without the `fast` extra.

    `step` is a built-in accumulator, or a function of your own. It is compiled on its first
    call, and for other shapes as they earn it. One that cannot be runs as it is: the result's
    `engine` says what ran last, and its `reason` says why.

    >>> import numpy as np
    >>> fade = compiled(lambda mean, z: mean + 0.25 * (z - mean))
    >>> fade(np.zeros(2), np.array([4.0, 8.0]))
    array([1., 2.])

    See also: `fold` and `scan`, which compile the whole loop.
    """
    return Compiled(require_step(step))


class Compiled(Halves[S]):
    _engines = QUICK_RUN
    _holds_arrays = False
    _runner: Runner[S] | None = None  # that of the half, or whole, that was last compiled

    def __init__(self, step: object) -> None:
        self.step = step
        self._recipe = ("compiled", {"step": step})

    if TYPE_CHECKING:

        def __call__(self, state: object, packet: object) -> S: ...

    def _subject(self) -> object:
        return self.step

    @property
    def engine(self) -> Engine:
        """What ran the last call: "native", "python" or "plain"."""
        return "plain" if self._runner is None else self._runner.engine

    @property
    def reason(self) -> str | None:
        """Why the last call, or a function in it, was not compiled; None if all of it was."""
        return None if self._runner is None else self._runner.reason

    def __repr__(self) -> str:
        return f"compiled({self.step!r})"

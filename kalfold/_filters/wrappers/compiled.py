"""An accumulator compiled for one packet at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..._arrays.errors import KalmanError
from ..base import unwrapped
from ..dispatch import QUICK_RUN, Accumulating


def compiled(step: Callable[[Any, Any], Any]) -> Compiled:
    """The same accumulator, run as machine code, or as emitted Python without the `fast` extra.

    `step` is a built-in accumulator, or a pure function of your own written with numpy. It is
    compiled on the first call with each set of shapes. One that cannot be runs as it is: the
    result's `engine` says what ran last, and its `reason` says why.

    >>> import numpy as np
    >>> fade = compiled(lambda mean, z: mean + 0.25 * (z - mean))
    >>> fade(np.zeros(2), np.array([4.0, 8.0]))
    array([1., 2.])

    See also: `fold` and `scan`, which compile the whole loop.
    """
    if not callable(step):
        raise KalmanError(f"step must be an accumulator, but is {step!r}")
    return Compiled(unwrapped(step))


class Compiled:
    _wraps_step = True
    _call: Callable[[Any, Any], Any]

    def __init__(self, step: Callable[[Any, Any], Any]) -> None:
        self.step = step
        self._runner = Accumulating(self, step, QUICK_RUN)
        self._recipe = ("compiled", {"step": step})

    def __call__(self, state: Any, packet: Any) -> Any:
        return self._call(state, packet)

    @property
    def engine(self) -> str:
        """What ran the last call: "native", "python" or "plain"."""
        return self._runner.engine

    @property
    def reason(self) -> str | None:
        """Why the last call was not compiled, if it was not."""
        return self._runner.reason if self.engine == "plain" else None

    def __reduce__(self) -> Any:
        from ..._stored.format import reduce_filter

        return reduce_filter(self)

    def __repr__(self) -> str:
        return f"compiled({self.step!r})"

"""Map each bounded parameter to the whole line, so that a step of 1 means the same in any unit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from ..._arrays.errors import KalmanError

# Code is compiled for each pattern of exact zeros, ones and equal numbers, which are just what
# people start from. Multiples of this move every start off them.
NUDGE = 0.000618034


class Scale(NamedTuple):
    """A parameter's range, in which a distance from a bound counts by its logarithm.

    With no bound, the distance is from 0 and is linear up to about `unit`.
    """

    low: float
    high: float
    unit: float

    def value(self, t: float) -> float:
        """The parameter at the place t, strictly inside its bounds."""
        low, high = self.low, self.high
        if math.isinf(low) and math.isinf(high):
            return self.unit * math.sinh(t)
        if math.isinf(low) or math.isinf(high):
            value = low + math.exp(t) if math.isinf(high) else high - math.exp(-t)
        else:
            gap = (high - low) / (1 + math.exp(abs(t)))
            value = low + gap if t < 0 else high - gap
        return min(max(value, math.nextafter(low, high)), math.nextafter(high, low))

    def place(self, value: float) -> float:
        """The inverse of `value`. A bound itself has no place, and gets one well inside."""
        if math.isinf(self.low) and math.isinf(self.high):
            return math.asinh(value / self.unit)
        above, below = (
            0.0 if math.isinf(gap) else math.log(gap or min(self.high - self.low, self.unit) / 50)
            for gap in (value - self.low, self.high - value)
        )
        return above - below

    def slope(self, t: float) -> float:
        """The derivative of `value`."""
        if math.isinf(self.low) and math.isinf(self.high):
            return self.unit * math.cosh(t)
        value = self.value(t)
        return 1 / (1 / (value - self.low) + 1 / (self.high - value))


def scales_of(start: Any, bounds: Any) -> tuple[dict[str, Scale], list[float]]:
    """Each parameter's scale and first place, from `fit`'s arguments."""
    if not isinstance(start, Mapping) or not start or not all(isinstance(n, str) for n in start):
        raise KalmanError(f"start must be a dict from parameter names to guesses, but is {start!r}")
    bounds = {} if bounds is None else bounds
    if not isinstance(bounds, Mapping) or not set(bounds) <= set(start):
        raise KalmanError(
            f"bounds must be a dict from some of {', '.join(start)} to (low, high), "
            f"but is {bounds!r}"
        )
    scales, places = {}, []
    for count, (name, guess) in enumerate(start.items(), 1):
        if not isinstance(guess, Real) or not math.isfinite(guess):
            raise KalmanError(f"start[{name!r}] must be one finite real number, but is {guess!r}")
        low, high = _range(name, bounds.get(name, (0, None)))
        if not low <= float(guess) <= high:
            hint = "" if name in bounds else "; a parameter is positive unless bounds names it"
            raise KalmanError(f"start[{name!r}] is {guess}, outside ({low}, {high}){hint}")
        scales[name] = Scale(low, high, abs(float(guess)) or 1.0)
        places.append(scales[name].place(float(guess)) + count * NUDGE)
    return scales, places


def _range(name: str, given: Any) -> tuple[float, float]:
    if isinstance(given, (tuple, list)) and len(given) == 2:
        low = -math.inf if given[0] is None else given[0]
        high = math.inf if given[1] is None else given[1]
        if isinstance(low, Real) and isinstance(high, Real) and low < high:
            return float(low), float(high)
    raise KalmanError(
        f"bounds[{name!r}] must be (low, high) with low < high and None for no bound, "
        f"but is {given!r}"
    )

"""What comes round again: a season, which lasts, and a cycle, which fades."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import Array, roundoff, xp
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_count, checked_number
from .components import Parts
from .discretize import covariance_matrix
from .model import Matrices, Model, ReadyMade, require_size
from .motion import Axes, axis_names, kron, on_axes

if TYPE_CHECKING:
    from ..._arrays.basics import Numbers


def seasonal(period: Numbers, q: Numbers = 0, *, harmonics: int = 1, axes: Axes = 1) -> Model:
    """A pattern that repeats every `period`, in the units of dt: a sum of `harmonics` sinusoids.

    Each has two states, its value and its value a quarter of a cycle on. Their variances grow by
    `q` in a unit of time, so the pattern is fixed if `q` is 0.

    >>> seasonal(12, harmonics=2)
    <Model of season1, season1_ahead, season2, season2_ahead>
    """
    return Season(period, q, checked_count(harmonics, "harmonics"), axes)


def cycle(period: Numbers, q: Numbers, *, damping: Numbers, axes: Axes = 1) -> Model:
    """A sinusoid that fades by the factor `damping` in a unit of time, as noise renews it.

    Its two states are its value and its value a quarter of a `period` on. A step of 1 adds `q` to
    the variance of each. It is stationary if `damping` is below 1.

    >>> cycle(4, 3, damping=0.5)(1)["Phi"].round(9)
    array([[ 0. ,  0.5],
           [-0.5,  0. ]])
    >>> cycle(4, 3, damping=0.5).prior().variance
    array([4., 4.])
    """
    return Cycle(period, q, damping, axes)


class Waves(ReadyMade):
    """Sinusoids of these names, at 1, 2, ... turns in a period."""

    def __init__(self, waves: list[str], period: Numbers, q: Numbers, axes: tuple[str, ...]):
        self.period = checked_number(period, "period", float)
        xp.require(self.period > 0, KalmanError, "period must be positive, but is not")
        states = [wave + part for wave in waves for part in ("", "_ahead")]
        self.names = tuple(f"{axis}_{name}" if axis else name for axis in axes for name in states)
        self.q = covariance_matrix(q, "q", len(axes), "axes", axes)
        self.sensors = tuple(filter(None, axes))

    def _components(self) -> Parts:
        values = np.arange(0, len(self), 2).reshape(len(self.q), -1).tolist()
        return {self.names[places[0]].removesuffix("1"): places for places in values}

    def _turned(self, dt: Array, kept: Array | float, noise: Array) -> Matrices:
        n = len(self) // len(self.q)
        half_turns = np.repeat(np.arange(2.0, n + 1, 2), 2) * dt / self.period
        # Round-off in sin(π) would pass for a glimpse of a state that such steps never show.
        whole = abs(half_turns - np.rint(half_turns)) <= half_turns * roundoff(dt)
        cos, sin = np.cos(np.pi * half_turns), np.where(whole, 0.0, np.sin(np.pi * half_turns))
        values = np.arange(n) % 2 == 0
        ahead = np.where(np.eye(n, k=1, dtype=bool) & ~values, sin * kept, 0.0)
        Phi = np.diag(cos * kept) + ahead - ahead.T
        return on_axes(Phi, kron(self.q * noise, np.eye(n)), values[None] * 1.0)


class Season(Waves):
    def __init__(self, period: Numbers, q: Numbers, harmonics: int, axes: Axes) -> None:
        require_size(2 * harmonics, "harmonics", "a smooth season needs about ten")
        axes = axis_names(axes, 2 * harmonics)
        super().__init__([f"season{k + 1}" for k in range(harmonics)], period, q, axes)
        given = {"period": self.period, "q": self.q, "harmonics": harmonics, "axes": axes}
        self._recipe = ("seasonal", given)

    def _at(self, dt: Array, regressors: Array) -> Matrices:
        return self._turned(dt, 1.0, dt)


class Cycle(Waves):
    _long_run = Model._long_run

    def __init__(self, period: Numbers, q: Numbers, damping: Numbers, axes: Axes) -> None:
        axes = axis_names(axes, 2)
        super().__init__(["cycle"], period, q, axes)
        self.damping = checked_number(damping, "damping", float)
        sound = (self.damping > 0) & (self.damping <= 1)
        xp.require(sound, KalmanError, "damping must be above 0 and at most 1, but is not")
        given = {"period": self.period, "q": self.q, "damping": self.damping, "axes": axes}
        self._recipe = ("cycle", given)

    def _at(self, dt: Array, regressors: Array) -> Matrices:
        rate, fades = np.log(self.damping), self.damping < 1
        gathered = np.expm1(2 * rate * dt) / np.where(fades, np.expm1(2 * rate), 1.0)
        return self._turned(dt, np.exp(rate * dt), np.where(fades, gathered, dt))

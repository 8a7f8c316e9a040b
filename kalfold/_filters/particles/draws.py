"""One particle's random numbers in one step. Each follows from the seed and a counter."""

from __future__ import annotations

import math
from typing import Any, NoReturn, TypeAlias

import numpy as np

from ..._arrays import Array, xp
from ..._arrays.errors import KalmanError
from ..._engine import uniform

Size: TypeAlias = int | tuple[int, ...] | None

# Particle i has the counters i, i + STRIDE, and so on.
STRIDE = 2.0**30
KEYS = 2**52  # a key is a whole number that a double holds
_NEXT_SEED = 0x9E3779B97F4A7  # odd, so that every key comes up before one repeats
_ANGLES = 2.0**20  # a normal takes 20 bits for its angle, and 32 for its radius: up to 6.7 sigma
# sin(a) / a as a polynomial in a², highest power first: Chebyshev's interpolant to a quarter turn.
_SINE = 2.60510763e-6, -1.98090174e-4, 8.333050171e-3, -0.16666657948, 0.9999999957


def following(seed: int, steps: Any = 1) -> Any:
    """The key so many steps on, which is that step's seed. They may be an array of uint64."""
    return (seed % KEYS + _NEXT_SEED * steps) % KEYS


class Random:
    """What `move` is given. Its methods take the arguments of those of numpy's Generator."""

    def __init__(self, key: float, particle: float) -> None:
        # In an array, so that a trace can put it back for each arm of an `if`.
        self._key, self._counter = key, xp.numbers([particle], "the counter")

    def random(self, size: Size = None) -> Any:
        shape = _shape(size)
        first = self._counter[0]
        self._counter[0] = first + math.prod(shape) * STRIDE
        if shape:
            first = first + np.arange(math.prod(shape)).reshape(shape) * STRIDE
        return uniform(self._key, first)

    def standard_normal(self, size: Size = None) -> Any:
        """By Box and Muller's transform."""
        both = self.random(size) * _ANGLES
        whole = np.floor(both)
        angle = (whole - (_ANGLES - 1) / 2) * (math.pi / _ANGLES)
        return np.sqrt(-2 * np.log(both - whole)) * _sine(angle)

    def normal(self, loc: object = 0.0, scale: object = 1.0, size: Size = None) -> Any:
        mean, sigma = xp.numbers(loc, "loc"), _scale(scale)
        return mean + sigma * self.standard_normal(_shape(size, mean, sigma))

    def uniform(self, low: object = 0.0, high: object = 1.0, size: Size = None) -> Any:
        a, b = xp.numbers(low, "low"), xp.numbers(high, "high")
        return a + (b - a) * self.random(_shape(size, a, b))

    def exponential(self, scale: object = 1.0, size: Size = None) -> Any:
        mean = _scale(scale)
        return -mean * np.log(self.random(_shape(size, mean)))

    def standard_t(self, df: object, size: Size = None) -> Any:
        """By Bailey's polar method, which needs no rejection."""
        dof = xp.numbers(df, "df")
        xp.require(xp.all(dof > 0), KalmanError, "df must be positive")
        shape = _shape(size, dof)
        radius = np.sqrt(dof * (np.exp(-2 / dof * np.log(self.random(shape))) - 1))
        return radius * _sine(math.pi * (self.random(shape) - 0.5))

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"random has no {name}: make it from normal, uniform, exponential or standard_t"
        )


def _sine(angle: Any) -> Any:
    """Within a quarter turn of 0. It is good to 1e-8, which no count of draws could notice."""
    square, series = angle * angle, _SINE[0]
    for term in _SINE[1:]:
        series = series * square + term
    return angle * series


def _scale(given: object) -> Array:
    scale = xp.numbers(given, "scale")
    xp.require(xp.all(scale >= 0), KalmanError, "scale must not be negative")
    return scale


def _shape(size: Size, *arguments: Array) -> tuple[int, ...]:
    """That of the draws, which holds one for each entry of the arguments."""
    shapes = [shape for shape in map(xp.shape, arguments) if shape]
    if size is None:
        return np.broadcast_shapes(*shapes) if shapes else ()
    shape = tuple(map(int, size if isinstance(size, tuple | list) else [size]))
    if shapes and np.broadcast_shapes(shape, *shapes) != shape:
        raise KalmanError(f"size is {shape}, but the arguments have shapes {shapes}")
    return shape

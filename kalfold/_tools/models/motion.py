"""Levels, trends and motions in which each state is the rate of the one before."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from math import factorial
from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import Array, xp
from ..._arrays.options import checked_count
from .discretize import covariance_matrix
from .model import Matrices, Model, ReadyMade, block_diagonal, labels, require_size

if TYPE_CHECKING:
    from ..._arrays.basics import Numbers

Axes = int | Iterable[str]


def local_level(q: Numbers, *, axes: Axes = 1) -> Model:
    """A level that wanders: a random walk whose variance grows by `q` in a unit of time.

    `axes` is a number of series, or their names. Each has its own states and one reading. Here
    and wherever there are axes, `q` is a number, one for each axis, or their covariance.

    >>> local_level(3)(2)["Xi"]
    array([[6.]])
    """
    return Chain("local_level", ["level"], {"q": q}, axes)


def local_trend(q_level: Numbers, q_slope: Numbers, *, axes: Axes = 1) -> Model:
    """A level that follows a slope. Both wander, by `q_level` and `q_slope` in a unit of time.

    >>> local_trend(1, 0.1)
    <Model of level, slope>
    """
    return Chain("local_trend", ["level", "slope"], {"q_level": q_level, "q_slope": q_slope}, axes)


def constant_velocity(q: Numbers, *, axes: Axes = 1) -> Model:
    """A position, which is read, and a velocity whose variance grows by `q` in a unit of time.

    >>> constant_velocity(1, axes=["east", "north"])
    <Model of east, east_velocity, north, north_velocity>
    >>> constant_velocity(1)(3)["Xi"]
    array([[9. , 4.5],
           [4.5, 3. ]])
    """
    return Chain("constant_velocity", ["position", "velocity"], {"q": q}, axes)


def constant_acceleration(q: Numbers, *, axes: Axes = 1) -> Model:
    """`constant_velocity` with an acceleration, whose variance grows by `q` in a unit of time.

    >>> constant_acceleration(1)(2)["Phi"][0]
    array([1., 2., 2.])
    """
    return Chain("constant_acceleration", ["position", "velocity", "acceleration"], {"q": q}, axes)


class Chain(ReadyMade):
    """White noise drives the last few states of each axis, one for each of the `densities`."""

    def __init__(self, name: str, states: list[str], noises: dict[str, Numbers], axes: Axes):
        axes = axis_names(axes, len(states))
        self.names = tuple(
            f"{axis}_{state}" if axis and place else axis or state
            for axis in axes
            for place, state in enumerate(states)
        )
        self.sensors = tuple(filter(None, axes))
        checked = {
            key: covariance_matrix(q, key, len(axes), "axes", axes) for key, q in noises.items()
        }
        self.densities = tuple(checked.values())
        self._recipe = (name, {**checked, "axes": axes})

    def _at(self, dt: Array, regressors: Array) -> Matrices:
        n = len(self) // len(self.densities[0])
        powers: list[Array | float] = [1.0]
        while len(powers) < 2 * n:
            powers.append(powers[-1] * dt)

        def motion(i: int, j: int) -> Array | float:
            return powers[j - i] / factorial(j - i) if j >= i else 0.0

        def spread(i: int, j: int) -> Array | float:
            """The covariance of the i-th and j-th integrals of a random walk of unit density."""
            if min(i, j) < 0:
                return 0.0
            return powers[i + j + 1] / (factorial(i) * factorial(j) * (i + j + 1))

        def table(entry: Callable[[int, int], Array | float], places: range) -> Array:
            return xp.numbers([[entry(i, j) for j in places] for i in places], "dt")

        noises = [
            kron(q, table(spread, range(driven, driven - n, -1)))
            for driven, q in enumerate(self.densities, n - len(self.densities))
        ]
        return on_axes(table(motion, range(n)), sum(noises[1:], noises[0]), np.eye(1, n))


def axis_names(axes: Axes, states: int) -> tuple[str, ...]:
    """The names of axes that have this many states each. A lone axis needs none."""
    names = labels(axes, "axes") if isinstance(axes, Iterable) else ()
    count = len(names) or checked_count(axes, "axes")
    require_size(count * states, "axes")
    if names or count == 1:
        return names or ("",)
    return ("x", "y", "z")[:count] if count <= 3 else tuple(f"x{k + 1}" for k in range(count))


def kron(between: Array, within: Array) -> Array:
    """The noise of all axes. For one axis, this costs a tenth of numpy's."""
    return between[0, 0] * within if len(between) == 1 else np.kron(between, within)


def on_axes(Phi: Array, Xi: Array, A: Array) -> Matrices:
    """The matrices of all axes, from one axis's Phi and A."""
    count = len(Xi) // len(Phi)
    return {"Phi": block_diagonal([Phi] * count), "Xi": Xi, "A": block_diagonal([A] * count)}

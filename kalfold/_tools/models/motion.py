"""Common models of motion, each exact for any time step."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from math import factorial
from typing import Any

import numpy as np

from ..._arrays import Array, checks, roundoff, xp
from ..._arrays.errors import KalmanError
from .discretize import covariance_matrix, time_step

Matrices = dict[str, Any]
Axes = int | Sequence[str]


class Model:
    """How n named states move and are read. `model(dt)` gives the arguments of `kalman_linear`.

    They are `Phi` (n, n), `Xi` (n, n) and `A` (b, n), so only the sensor's Z is left to give.
    `len(model)` is n. For a model of your own, `matrices(dt)` returns those three in a dict.

    >>> import kalfold as kf
    >>> fading = Model(["heat"], lambda dt: {**kf.discretize(-0.5, 1, dt), "A": 1})
    >>> fading(2)["Phi"].round(4)
    array([[0.3679]])
    >>> step = kf.varying(lambda dt: kf.kalman_linear(**fading(dt), Z=1))

    See also: `combine`, `discretize`.
    """

    def __init__(self, names: Sequence[str], matrices: Callable[[Any], Matrices]) -> None:
        self.names, self.matrices = _labels(names, "names"), checks.function(matrices, "matrices")

    def __call__(self, dt: Any) -> Matrices:
        dtype, n = xp.working_type((dt,), 0), len(self)
        given = self.matrices(time_step(dt))
        if not isinstance(given, dict) or set(given) != {"Phi", "Xi", "A"}:
            raise KalmanError(f"matrices must return a dict of Phi, Xi and A, but gave {given!r}")
        because = f"the model names {n} state{'s' * (n > 1)}"
        Phi, A = (checks.matrix(given[name], name, dtype) for name in ("Phi", "A"))
        Xi = xp.numbers(given["Xi"], "Xi", dtype)
        return {
            "Phi": checks.shaped(Phi, "Phi", (n, n), because),
            "Xi": Xi if Xi.shape == (n, n) else covariance_matrix(Xi, "Xi", n, "x"),
            "A": checks.shaped(A, "A", (len(A), n), because),
        }

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<Model of {', '.join(self.names)}>"


def local_level(q: Any, *, axes: Axes = 1) -> Model:
    """A level that wanders: a random walk whose variance grows by `q` in a unit of time.

    `axes` is a number of series, or their names. Each has its own states and one reading. Here
    and in the other models, `q` is a number, one for each axis, or a covariance between the axes.

    >>> local_level(3)(2)["Xi"]
    array([[6.]])
    """
    return _chain(["level"], {"q": q}, _axes(axes))


def local_trend(q_level: Any, q_slope: Any, *, axes: Axes = 1) -> Model:
    """A level that follows a slope. Both wander, by `q_level` and `q_slope` in a unit of time.

    >>> local_trend(1, 0.1)
    <Model of level, slope>
    """
    return _chain(["level", "slope"], {"q_level": q_level, "q_slope": q_slope}, _axes(axes))


def constant_velocity(q: Any, *, axes: Axes = 1) -> Model:
    """A position, which is read, and a velocity whose variance grows by `q` in a unit of time.

    >>> constant_velocity(1, axes=["east", "north"])
    <Model of east, east_velocity, north, north_velocity>
    >>> constant_velocity(1)(3)["Xi"]
    array([[9. , 4.5],
           [4.5, 3. ]])
    """
    return _chain(["position", "velocity"], {"q": q}, _axes(axes))


def constant_acceleration(q: Any, *, axes: Axes = 1) -> Model:
    """`constant_velocity` with an acceleration, whose variance grows by `q` in a unit of time.

    >>> constant_acceleration(1)(2)["Phi"][0]
    array([1., 2., 2.])
    """
    return _chain(["position", "velocity", "acceleration"], {"q": q}, _axes(axes))


def seasonal(period: Any, q: Any = 0, *, harmonics: int = 1, axes: Axes = 1) -> Model:
    """A pattern that repeats every `period`, in the units of dt: a sum of `harmonics` sinusoids.

    Each has two states, its value and its value a quarter of a cycle on. Their variances grow by
    `q` in a unit of time, so the pattern is fixed if `q` is 0.

    >>> seasonal(12, harmonics=2)
    <Model of season1, season1_ahead, season2, season2_ahead>
    """
    period, labels = checks.real_number(period, "period", float), _axes(axes)
    xp.require(period > 0, KalmanError, "period must be positive, but is not")
    harmonics = checks.positive_count(harmonics, "harmonics")
    states = [f"season{k}{part}" for k in range(1, harmonics + 1) for part in ("", "_ahead")]
    names = [f"{axis}_{state}" if axis else state for axis in labels for state in states]
    density = covariance_matrix(q, "q", len(labels), "axes")
    return Model(names, partial(_rotations, period, density, harmonics))


def combine(*models: Model) -> Model:
    """The model whose reading is the sum of these models' readings, with all their states.

    A name that has been used already gets a number.

    >>> combine(local_trend(1, 0.1), seasonal(7), seasonal(365.25))
    <Model of level, slope, season1, season1_ahead, season1_2, season1_ahead_2>
    """
    if not models or not all(isinstance(model, Model) for model in models):
        raise KalmanError(f"combine takes one Model or more, as in combine(a, b), not {models!r}")
    names: list[str] = []
    uses: Counter[str] = Counter()
    for name in (name for model in models for name in model.names):
        label = name
        while label in names:
            uses[name] += 1
            label = f"{name}_{uses[name] + 1}"
        names.append(label)
    return Model(names, partial(_summed, models))


def _labels(names: Any, argument: str) -> tuple[str, ...]:
    labels = tuple(names) if hasattr(names, "__iter__") and not isinstance(names, str) else ()
    if not labels or not all(isinstance(s, str) for s in labels) or len(set(labels)) < len(labels):
        raise KalmanError(f"{argument} must be a list of different strings, but is {names!r}")
    return labels


def _axes(axes: Any) -> tuple[str, ...]:
    """The axes' names. A lone axis needs none."""
    if hasattr(axes, "__iter__"):
        return _labels(axes, "axes")
    count = checks.positive_count(axes, "axes")
    if count > 3:
        return tuple(f"x{k}" for k in range(1, count + 1))
    return ("",) if count == 1 else ("x", "y", "z")[:count]


def _chain(states: list[str], densities: dict[str, Any], axes: tuple[str, ...]) -> Model:
    """Each state is the rate of the one before. White noise drives the last few, one each."""
    names = [
        f"{axis}_{state}" if axis and place else axis or state
        for axis in axes
        for place, state in enumerate(states)
    ]
    checked = [covariance_matrix(q, name, len(axes), "axes") for name, q in densities.items()]
    return Model(names, partial(_integrals, len(states), tuple(checked)))


def _integrals(n: int, densities: tuple[Array, ...], dt: Array) -> Matrices:
    powers: list[Any] = [1.0]
    while len(powers) < 2 * n:
        powers.append(powers[-1] * dt)

    def motion(i: int, j: int) -> Any:
        return powers[j - i] / factorial(j - i) if j >= i else 0.0

    def spread(i: int, j: int) -> Any:
        """The covariance of the i-th and j-th integrals of a random walk of unit density."""
        if min(i, j) < 0:
            return 0.0
        return powers[i + j + 1] / (factorial(i) * factorial(j) * (i + j + 1))

    def table(entry: Callable[[int, int], Any], places: range) -> Array:
        return xp.numbers([[entry(i, j) for j in places] for i in places], "dt")

    noises = [
        np.kron(q, table(spread, range(driven, driven - n, -1)))
        for driven, q in enumerate(densities, n - len(densities))
    ]
    return _on_axes(table(motion, range(n)), sum(noises[1:], noises[0]), np.eye(1, n))


def _rotations(period: Array, q: Array, harmonics: int, dt: Array) -> Matrices:
    blocks = []
    for k in range(1, harmonics + 1):
        half_turns = 2 * k * dt / period
        # Round-off in sin(π) would pass for a glimpse of a state that such steps never show.
        whole = abs(half_turns - np.rint(half_turns)) <= half_turns * roundoff(dt)
        cos, sin = np.cos(np.pi * half_turns), np.where(whole, 0.0, np.sin(np.pi * half_turns))
        blocks.append(xp.numbers([[cos, sin], [-sin, cos]], "dt"))
    Xi = np.kron(q * dt, np.eye(2 * harmonics))
    return _on_axes(_block_diagonal(blocks), Xi, np.array([[1.0, 0.0] * harmonics]))


def _on_axes(Phi: Array, Xi: Array, A: Array) -> Matrices:
    count = len(Xi) // len(Phi)
    return {"Phi": _block_diagonal([Phi] * count), "Xi": Xi, "A": _block_diagonal([A] * count)}


def _summed(models: tuple[Model, ...], dt: Array) -> Matrices:
    parts = [model(dt) for model in models]
    readings = [len(part["A"]) for part in parts]
    if len(set(readings)) > 1:
        raise KalmanError(f"combined models must have as many readings each, but have {readings}")
    return {
        "Phi": _block_diagonal([part["Phi"] for part in parts]),
        "Xi": _block_diagonal([part["Xi"] for part in parts]),
        "A": np.concatenate([part["A"] for part in parts], 1),
    }


def _block_diagonal(blocks: list[Array]) -> Array:
    if len(blocks) == 1:
        return blocks[0]
    rows = [
        [a if i == j else np.zeros((len(a), b.shape[1])) for j, b in enumerate(blocks)]
        for i, a in enumerate(blocks)
    ]
    return np.concatenate([np.concatenate(row, 1) for row in rows], 0)

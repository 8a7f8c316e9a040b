"""Integrators as folds over time steps, and the f that one makes of a differential equation."""

from ..._arrays import Array, checks, xp
from ..._arrays.errors import BreakdownError, KalmanError
from ...core import runge_kutta
from ..built import Built

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    Function = Callable[[Any], Any]
    Accumulator = Callable[[Any, Any], Any]


def euler(derivative: "Function") -> "Accumulator":
    """The accumulator `step(x, dt)` for `dx/dt = derivative(x)`, by Euler's first-order rule.

    x is a number or a vector (n,), and `derivative` returns as many entries.

    >>> from functools import reduce
    >>> print(reduce(euler(lambda x: x), [0.5, 0.5], 1))
    2.25

    See also: `heun`, `midpoint`, `rk4`, `integrated`.
    """
    return Integrator("euler", derivative)


def heun(derivative: "Function") -> "Accumulator":
    """As `euler`, for x (n,), by Heun's second-order rule: two slopes a step, one at each end.

    >>> print(heun(lambda x: x)(1, 1))
    2.5
    """
    return Integrator("heun", derivative)


def midpoint(derivative: "Function") -> "Accumulator":
    """As `euler`, for x (n,), by the second-order midpoint rule: two slopes a step.

    >>> print(midpoint(lambda x: x * x)(1, 1))
    3.25
    """
    return Integrator("midpoint", derivative)


def rk4(derivative: "Function") -> "Accumulator":
    """As `euler`, for x (n,), by the fourth-order Runge-Kutta rule: four slopes a step.

    >>> rk4(lambda x: [x[1], -32])([100, 0], 1.5)
    array([ 64., -48.])
    """
    return Integrator("rk4", derivative)


def integrated(
    derivative: "Function",
    dt: "Any",
    *,
    method: "Callable[[Function], Accumulator]" = rk4,
    substeps: int = 1,
) -> "Function":
    """The function f that moves x (n,) on by the time dt along `dx/dt = derivative(x)`.

    It folds `method(derivative)` over `substeps` equal steps. They are counted, so round-off in
    the time cannot drop one. Under `varying`, dt may come from the packet.

    >>> f = integrated(lambda x: -x, 1, substeps=100)
    >>> print(f(1).round(9))
    0.367879441

    See also: `kalman_extended`, `kalman_unscented`.
    """
    return Integrated(derivative, dt, method, substeps)


def _duration(dt: "Any", dtype: object = None) -> Array:
    dt = checks.real_number(dt, "dt", dtype)
    xp.require(dt >= 0, KalmanError, "dt is negative, but time must not run backwards")
    return dt


class Integrator(Built):
    def __init__(self, rule: str, derivative: "Function") -> None:
        self.rule, self.derivative = rule, checks.function(derivative, "derivative")
        self._recipe = (rule, {"derivative": derivative})

    def __call__(self, x: "Any", dt: "Any") -> "Any":
        dtype, name = xp.working_type((x,), 0), "the result of derivative"
        shape, start = xp.shape(xp.numbers(x, "x")), checks.finite(checks.flat(x, "x", dtype), "x")

        def slope(at: Array) -> Array:
            value = checks.flat(self.derivative(xp.copy(xp.reshape(at, shape))), name, dtype)
            checks.shaped(value, name, start.shape, "x has " + checks.entries(len(start)))
            return checks.finite(value, name)

        end = getattr(runge_kutta, self.rule)(slope, start, _duration(dt, dtype))
        problem = "numerical breakdown: the integration overflowed. Take shorter steps"
        xp.require(xp.finite(end), BreakdownError, problem)
        return xp.reshape(end, shape)


class Integrated(Built):
    def __init__(self, derivative: "Function", dt: "Any", method: "Any", substeps: int) -> None:
        self.dt, self.substeps = _duration(dt), checks.positive_count(substeps, "substeps")
        self.step = checks.function(method, "method")(checks.function(derivative, "derivative"))
        self._recipe = (
            "integrated",
            {"derivative": derivative, "dt": self.dt, "method": method, "substeps": self.substeps},
        )

    def __call__(self, x: "Any") -> "Any":
        for _ in range(self.substeps):
            x = self.step(x, self.dt / self.substeps)
        return x

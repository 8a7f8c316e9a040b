"""Integrators as folds over time steps, and the f that one makes of a differential equation."""

from ..._arrays import Array, DType, checks, const, xp
from ..._arrays.errors import BreakdownError, KalmanError
from ..._arrays.options import checked_count, checked_function, checked_number
from ...core.nonlinear import runge_kutta
from ..built import Built
from .functions import Checked

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from ..._arrays.basics import Numbers
    from .halves import Function

    Accumulator = Callable[[Any, Any], Array]
    Method = Callable[[Function], Callable[[Any, Any], Any]]

_MOST_SUBSTEPS = 1000


def euler(derivative: "Function") -> "Accumulator":
    """The accumulator `step(x, dt)` for `dx/dt = derivative(x)`, by Euler's first-order rule.

    x is a number or an array, such as (n,), and `derivative` returns as many entries.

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
    dt: "Numbers",
    *,
    method: "Method" = rk4,
    substeps: int = 1,
    limit: int = _MOST_SUBSTEPS,
) -> "Callable[[Any], Array]":
    """The function f that moves x (n,) on by the time dt along `dx/dt = derivative(x)`.

    It folds `method(derivative)` over `substeps` equal steps. They are counted, so round-off in
    the time cannot drop one. Under `varying`, dt may come from the packet. Compiling writes out
    every substep, so more than `limit` of them are refused.

    >>> f = integrated(lambda x: -x, 1, substeps=100)
    >>> print(f(1).round(9))
    0.367879441

    See also: `kalman_extended`, `kalman_unscented`.
    """
    substeps = checked_count(substeps, "substeps")
    if substeps > checked_count(limit, "limit"):
        raise KalmanError(
            "substeps is %d, over the limit of %d: use fewer with method=rk4, write f with an "
            "adaptive solver such as scipy's solve_ivp, or raise limit" % (substeps, limit)
        )
    return Integrated(derivative, dt, method, substeps)


def _duration(dt: object, dtype: "DType | None" = None) -> Array:
    duration = checked_number(dt, "dt", dtype)
    xp.require(duration >= 0, KalmanError, "dt is negative, but time must not run backwards")
    return duration


class Integrator(Built):
    def __init__(self, rule: str, derivative: "Function") -> None:
        self.rule, self.derivative = rule, checked_function(derivative, "derivative")
        self._recipe = (rule, {"derivative": derivative})

    def __call__(self, x: object, dt: object) -> Array:
        dtype, name = xp.working_type((x,), 0), "the result of derivative"
        given = checks.finite(xp.numbers(x, "x", dtype), "x")
        shape, start = xp.shape(given), xp.reshape(given, (-1,))
        derivative = Checked(self.derivative, "derivative", shape)

        def slope(at: Array) -> Array:
            value = derivative(at)
            if shape[1:] in ((), (1,)):
                because = "x has " + checks.entries(len(start))
                checks.shaped(checks.flat(value, name), name, start.shape, because)
            elif xp.shape(value) != shape:
                raise KalmanError("%s has shape %r, but x has %r" % (name, xp.shape(value), shape))
            return checks.finite(xp.reshape(value, (-1,)), name)

        end = getattr(runge_kutta, self.rule)(slope, start, _duration(dt, dtype))
        problem = "numerical breakdown: the integration overflowed. Take shorter steps"
        xp.require(xp.finite(end), BreakdownError, problem)
        return xp.reshape(end, shape)


class Integrated(Built):
    def __init__(self, derivative: "Function", dt: object, method: "Method", substeps: int) -> None:
        self.dt, self.substeps = _duration(dt), substeps
        self.step = checked_function(method, "method")(checked_function(derivative, "derivative"))
        given = {"derivative": derivative, "dt": self.dt, "method": method, "substeps": substeps}
        self._recipe = "integrated", dict(given, limit=max(substeps, _MOST_SUBSTEPS))

    def __call__(self, x: Array) -> Array:
        for _ in range(self.substeps):
            x = self.step(x, self.dt / self.substeps)
        return x

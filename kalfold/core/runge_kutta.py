"""One step of length dt along `dx/dt = slope(x)`, by each explicit rule."""

from .._arrays import Array

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .linearize import Function


def euler(slope: "Function", x: Array, dt: Array) -> Array:
    """First order: follow the slope at the start."""
    return x + slope(x) * dt


def heun(slope: "Function", x: Array, dt: Array) -> Array:
    """Second order: average the slopes at the two ends."""
    first = slope(x)
    return x + (first + slope(x + first * dt)) * (dt / 2)


def midpoint(slope: "Function", x: Array, dt: Array) -> Array:
    """Second order: follow the slope halfway along."""
    return x + slope(euler(slope, x, dt / 2)) * dt


def rk4(slope: "Function", x: Array, dt: Array) -> Array:
    """Fourth order: the classical Runge-Kutta rule."""
    k1 = slope(x)
    k2 = slope(x + k1 * (dt / 2))
    k3 = slope(x + k2 * (dt / 2))
    k4 = slope(x + k3 * dt)
    return x + (k1 + (k2 + k3) * 2 + k4) * (dt / 6)

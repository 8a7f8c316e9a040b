"""One step of length dt along `dx/dt = slope(x)`, by each explicit rule."""

from ..._arrays import Array, const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .linearize import Function


def euler(slope: "Function", x: Array, dt: Array) -> Array:
    """First order: follow the slope at the start."""
    end: Array = x + slope(x) * dt
    return end


def heun(slope: "Function", x: Array, dt: Array) -> Array:
    """Second order: average the slopes at the two ends."""
    first = slope(x)
    end: Array = x + (first + slope(x + first * dt)) * (dt / 2)
    return end


def midpoint(slope: "Function", x: Array, dt: Array) -> Array:
    """Second order: follow the slope halfway along."""
    end: Array = x + slope(euler(slope, x, dt / 2)) * dt
    return end


def rk4(slope: "Function", x: Array, dt: Array) -> Array:
    """Fourth order: the classical Runge-Kutta rule."""
    k1 = slope(x)
    k2 = slope(x + k1 * (dt / 2))
    k3 = slope(x + k2 * (dt / 2))
    k4 = slope(x + k3 * dt)
    end: Array = x + (k1 + (k2 + k3) * 2 + k4) * (dt / 6)
    return end

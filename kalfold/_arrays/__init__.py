"""What the equations run on, and users' input read into it. Internal.

The equations use operators, indexing and `.T`, and ask `xp` for all else. It is numpy's functions
on a desktop, and the same functions on lists where there is no numpy.
"""

import gc
import sys

from .basics import INF, NAN, Array, DType, Flag, Shape, const

TYPE_CHECKING = const(False)
IS_PURE = True  # so a trace runs it as it is
try:
    import numpy  # noqa: F401
except ImportError:
    DESKTOP = False
else:
    DESKTOP = True

if TYPE_CHECKING or DESKTOP:
    from .desktop import functions as xp
else:
    from .board import functions as xp

__all__ = [
    "DESKTOP",
    "INF",
    "NAN",
    "Array",
    "DType",
    "Flag",
    "Shape",
    "adjoint",
    "column",
    "const",
    "is_single",
    "load",
    "outer",
    "require",
    "roundoff",
    "xp",
]


def load(module: str) -> object:
    """A module of kalfold's. MicroPython collects often meanwhile, so that it fills old holes.

    One that a step imports lies scattered, and breaks up a board's heap for good.
    """
    module = __name__.rpartition(".")[0] + "." + module
    if not DESKTOP and module in sys.modules:
        return sys.modules[module]
    threshold = getattr(gc, "threshold", int)  # elsewhere, `int` does nothing in its place
    before = threshold()
    try:
        threshold(1024)
        __import__(module)
    finally:
        threshold(before)
    return sys.modules[module]


def require(condition: Flag, error: "type[Exception]", message: str, *details: object) -> None:
    """`xp.require`, but the message takes its details only if the condition can fail."""
    if xp.decided(condition) is not True:
        xp.require(condition, error, message % details if details else message)


adjoint = xp.adjoint


def column(v: Array) -> Array:
    """A flat vector stood upright, so that it scales or masks rows."""
    return xp.reshape(v, (len(v), 1))


def outer(u: Array, v: Array) -> Array:
    """The matrix of all products `u[i] * v[j]`."""
    products: Array = column(u) * v
    return products


def is_single(like: Array) -> bool:
    return xp.epsilon(like) > 1e-10  # between the epsilons of single and double


def roundoff(like: Array) -> float:
    """The share of a magnitude that a short calculation can leave behind as noise.

    Each rounding costs at most half an epsilon, so this allows 32 that all err one way.
    """
    return 16 * xp.epsilon(like)

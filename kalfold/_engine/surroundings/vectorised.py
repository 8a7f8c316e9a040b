"""Libraries' functions that cannot be traced, but are pure and take whole arrays.

Code that runs `Across` columns may call these, once for all its columns: each number becomes a row.
Anywhere else, a law takes only constants, and the rest end the trace.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np

from ..tracer.nested import Proxy, unwrapped
from ..tracer.protocols import computed
from ..tracer.recording import current
from ..tracer.value import Traced, lift, make
from .scene import Scene

Function = Callable[..., Any]
_OF_A_LAW = "pdf logpdf pmf logpmf cdf logcdf sf logsf ppf isf".split()
_SINGULAR = 1e9  # a condition number: scipy takes 4.5e9 for singular
_CURVES = "_PPolyBase _Interpolator1D BSpline UnivariateSpline".split()


def elementwise(function: Function, /, *args: object, **options: object) -> Any:
    """A call to a function whose real arguments broadcast, to the shape of its result."""
    graph, given = current(), unwrapped(dict(enumerate(args)) | options)
    arrays = {
        place: lift(value)
        for place, value in given.items()
        if isinstance(value, Traced | Proxy | list | tuple | np.ndarray)
    }
    if not all(array.dtype == float or array.dtype.kind == "i" for array in arrays.values()):
        graph.refuse("it gives a library's function other than doubles or whole numbers")
    rest, places = {k: v for k, v in given.items() if k not in arrays}, list(arrays)

    def on_rows(*rows: object) -> object:
        named = rest | dict(zip(places, rows, strict=True))
        return function(*[named.pop(place) for place in range(count)], **named)

    count, shape = len(args), np.broadcast_shapes(*[array.shape for array in arrays.values()])
    parts = [graph.active or lift(True).parts[0], *[array.parts[0] for array in arrays.values()]]
    node = graph.fresh("call", [graph.broadcast(p, shape) for p in parts], shape, "d", on_rows)
    return make([node], np.dtype(float))


def _of_law(function: partial[Any], /, *args: object, **options: object) -> Any:
    """A law never changes, and the normal density is too common to leave to scipy."""
    name, graph = function.func.__name__, current()
    if type(function.args[0]).__name__ == "norm_gen" and name in ("pdf", "logpdf"):
        density = _log_normal(*unwrapped(args), **unwrapped(options))
        return density if name == "logpdf" else np.exp(density)
    if graph.is_across:
        return elementwise(function, *args, **options)
    return computed(function, args, options, name)


def _log_normal(x: object, loc: object = 0, scale: object = 1) -> Any:
    x, loc, scale = (lift(each) + np.float64(0) for each in (x, loc, scale))
    if {each.dtype for each in (x, loc, scale)} != {np.dtype(float)}:
        current().refuse("it asks for the density of a complex number")
    lift(np.all(scale > 0))._required("a law's scale is not positive")
    return -0.5 * (((x - loc) / scale) ** 2 + math.log(math.tau)) - np.log(scale)


def _on_grid(function: Function, points: object, **options: object) -> Any:
    """A tuple holds a point's coordinates. Anything else has them on its last axis, of two."""
    if type(points := unwrapped(points)) is not tuple:
        points = tuple(np.moveaxis(np.atleast_2d(lift(points)), -1, 0))
    return elementwise(lambda *place, **named: function(place, **named), *points, **options)


def _on_surface(function: Function, x: object, y: object, *, grid: bool = True) -> Any:
    """A grid is a table (1, 1) of one point's value."""
    if grid and (lift(x).size > 1 or lift(y).size > 1):
        current().refuse("it asks a spline for a whole grid")
    values = elementwise(partial(function, grid=False), x, y)
    return values.reshape(1, 1) if grid else values


def _of_vector(function: Function, x: object) -> Any:
    if (x := np.atleast_1d(lift(x))).ndim > 1:
        current().refuse("it asks for the densities of several vectors")
    return elementwise(lambda *rows: function(np.stack(np.broadcast_arrays(*rows), -1)), *x)


def _normal(function: partial[Any], x: object, mean: object = None, cov: object = 1) -> Any:
    """The density of one vector, by Cholesky's factor."""
    cov = lift(cov) * np.float64(1)
    mean = np.zeros(cov.shape[1:] or 1) if mean is None else np.atleast_1d(lift(mean))
    v, n = np.atleast_1d(lift(x)) - mean, len(mean)
    cov = cov * np.eye(n) if cov.ndim == 0 else np.diag(cov) if cov.ndim == 1 else cov
    if not np.shape(mean) == v.shape == cov.shape[1:] == (lift(x).size,):
        current().refuse("it asks for the densities of several vectors")
    if "c" in (v.dtype.kind, cov.dtype.kind):
        current().refuse("it asks for the density of a complex number")
    root = np.linalg.cholesky(cov)
    inverse = np.linalg.inv(root)
    condition = np.trace(cov) * np.sum(inverse * inverse)
    lift(np.isfinite(cov) & (condition < _SINGULAR))._required("a covariance is nearly singular")
    squares = np.sum((inverse @ v) ** 2) + n * math.log(math.tau)
    density = -0.5 * squares - np.sum(np.log(np.diagonal(root)))
    return density if function.func.__name__ == "logpdf" else np.exp(density)


class _Frozen(Proxy):
    """A law with its parameters, as `norm(0, 1)` gives."""

    def __init__(self, law: object, /, *args: object, **options: object) -> None:
        self._kalfold_parts = law, args, options

    def __getattr__(self, name: str) -> Function:
        if name not in _OF_A_LAW:
            raise AttributeError(f"the compiler does not know a law's {name}")
        law, args, options = self._kalfold_parts
        return lambda x: getattr(law, name)(x, *args, **options)


def _frozen(name: str, frozen: Any, x: object) -> Any:
    return getattr(frozen.dist, name)(x, *frozen.args, **frozen.kwds)


# By their qualified names: what takes the real bound method, and what takes its stand-in's `self`.
_METHODS: dict[str, Function] = {
    **{f"rv_{kind}.{n}": _of_law for kind in ("continuous", "discrete") for n in _OF_A_LAW},
    **{f"multivariate_normal_gen.{n}": _normal for n in _OF_A_LAW[:2]},
    **{f"multivariate_normal_frozen.{n}": _of_vector for n in _OF_A_LAW[:2]},
    **{f"{kind}.__call__": elementwise for kind in _CURVES},
    "BivariateSpline.ev": elementwise,
    "_BivariateSplineBase.__call__": _on_surface,
    "RegularGridInterpolator.__call__": _on_grid,
}
_FORWARDING: dict[str, Function] = {
    **{f"{kind}.__call__": _Frozen for kind in ("rv_generic", "multivariate_normal_gen")},
    **{
        f"rv_{kind}frozen.{name}": partial(_frozen, name)
        for kind in ("", "continuous_", "discrete_")
        for name in _OF_A_LAW
    },
}


def method_form(scene: Scene, function: object) -> Function | None:
    """What to call in place of a method of scipy's, with the stand-in for `self` first."""
    if not (type(function) is FunctionType and _is_scipys(function)):
        return None
    if (form := _METHODS.get(function.__qualname__)) is None:
        return _FORWARDING.get(function.__qualname__)
    if not (scene.graph.is_across or form in (_of_law, _normal)):
        return None

    def method(owner: object, /, *args: object, **options: object) -> Any:
        if not _is_scipys(type(real := scene.real(owner))):
            scene.graph.refuse(f"it calls {function.__name__} of a subclass of one of scipy's")
        return form(partial(function, real), *args, **options)

    return method


def _is_scipys(thing: type | FunctionType) -> bool:
    return str(thing.__module__).startswith("scipy.")

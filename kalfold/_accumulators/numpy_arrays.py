"""The array functions that the equations call, on numpy. This is `xp` on a desktop.

Traced arrays answer to numpy's functions too, so the same calls record a program.
"""
# ruff: noqa: F401 - the equations call the imported names too

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy import concatenate, diag, isnan, log, logical_not, minimum, shape, sqrt, stack, where

from .._compiler.graph import UntraceableError, tracing
from .._compiler.tracer import control, derivative
from .._compiler.tracer.record import trace
from .._compiler.tracer.value import Traced, lift
from .._compiler.tree import flatten, unflatten
from ..core.arrays import Array
from . import lapack
from .numpy_input import cast, kind, numbers, working_type

_EPSILON = {"f": 2.0**-23, "F": 2.0**-23}


def _real_type(like: Array) -> type:
    return np.float32 if getattr(like, "dtype", None) in (np.float32, np.complex64) else np.float64


def epsilon(like: Array) -> float:
    return _EPSILON.get(like.dtype.char, 2.0**-52)


def type_of(a: Array) -> Any:
    return a.dtype


def is_complex_type(dtype: Any) -> bool:
    return bool(dtype.kind == "c")


def is_complex(a: Array) -> bool:
    return is_complex_type(a.dtype)


def alike(x: object, P: object) -> bool:
    """Whether both are arrays of one floating-point type."""
    arrays = [a for a in (x, P) if type(a) is np.ndarray or isinstance(a, (np.generic, Traced))]
    return (
        len(arrays) == 2 and arrays[0].dtype == arrays[1].dtype and arrays[0].dtype.char in "fdFD"
    )


def promote(a: Array, dtype: Any) -> Array:
    a = a if hasattr(a, "dtype") else np.asarray(a)
    return a if dtype is None or a.dtype == dtype else a.astype(dtype)


def reshape(a: Array, to: tuple[int, ...]) -> Array:
    shaped = a.reshape(to) if hasattr(a, "dtype") else np.reshape(a, to)
    return shaped[()] if not to and isinstance(shaped, np.ndarray) else shaped


def copy(a: Array) -> Array:
    return a.copy()


def full(size: tuple[int, ...], value: float, like: Array) -> Array:
    return np.full(size, value, _real_type(like))[()]


def eye(n: int, like: Array) -> Array:
    return np.eye(n, dtype=_real_type(like))


def countdown(n: int, like: Array) -> Array:
    return np.arange(n, 0, -1, dtype=_real_type(like))


@functools.lru_cache(maxsize=32)
def above(rows: int, columns: int) -> Array:
    """The mask of the entries above the diagonal."""
    return ~np.tri(rows, columns, dtype=bool)


def real(a: Array) -> Array:
    return a.real


def conj(a: Array) -> Array:
    return a.conj() if a.dtype.kind == "c" else a


def squared(a: Array) -> Array:
    return a.real * a.real + a.imag * a.imag if a.dtype.kind == "c" else a * a


def diagonal(M: Array) -> Array:
    """The real part of the diagonal."""
    return M.real.diagonal()


def hermitian(M: Array) -> Array:
    """The Hermitian matrix with M's upper triangle."""
    if isinstance(M, Traced):
        return control.hermitian(M)
    result = np.where(above(*M.shape), M, conj(M).T)
    if is_complex(M):
        np.fill_diagonal(result.imag, 0)
    return result


def sum(a: Array, axis: int | None = None) -> Array:
    return a.sum(axis)


def max(a: Array) -> Array:
    return a.max()


def all(a: Array) -> Array:
    return a.all()


def any(a: Array) -> Array:
    return a.any()


def finite(a: Array) -> Array:
    """Whether every entry is finite. Compiled code tests their sum, which is cheaper."""
    if isinstance(a, Traced):
        return np.isfinite(a.real.sum() + a.imag.sum() if is_complex(a) else a.sum())
    return np.isfinite(a).all()


def require(condition: Array, error: type[Exception], message: str) -> None:
    """Raise unless the condition holds. Compiled code leaves the raising to plain code."""
    if isinstance(condition, Traced):
        control.require(condition, message)
    elif not condition:
        raise error(message)


def usually(condition: Array, otherwise: str) -> bool:
    """The condition, to branch on. Compiled code leaves a step where it fails to plain code."""
    if isinstance(condition, Traced):
        control.require(condition, otherwise)
        return True
    return bool(condition)


def decided(condition: Array) -> Array:
    """The condition as a plain flag, if it is known, so that compiled code can omit a case."""
    return condition if isinstance(condition, Traced) else bool(condition)


def sweep(
    body: Callable[..., Any], carried: Sequence[Array], rows: Sequence[Array], reverse: bool = False
) -> tuple[Sequence[Array], Sequence[Array]]:
    if tracing.get() is not None and [a for a in (*carried, *rows) if isinstance(a, Traced)]:
        return control.sweep(body, carried, rows, reverse)
    emitted, order = [], range(len(rows[0]))
    for k in reversed(order) if reverse else order:
        carried, outputs = body(k, *carried, *[table[k] for table in rows])
        emitted.append(outputs)
    columns = zip(*(reversed(emitted) if reverse else emitted), strict=True)
    return carried, [np.array(c) if tracing.get() is None else np.stack(c) for c in columns]


def differentiate(function: Callable[[Array], Any], x: Array) -> Array:
    """The exact Jacobian at x; None if the function cannot be traced or has none there."""
    if tracing.get() is not None:
        return derivative.jacobian(function, lift(x))
    try:
        arguments, leaves = flatten((function, x))
    except UntraceableError:
        return None
    traced = trace(derivative.jacobian, arguments)
    if traced.program is None:
        return None
    slope = unflatten(traced.result, traced.program.evaluate(leaves))
    return slope if finite(slope) else None

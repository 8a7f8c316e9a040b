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

from ..basics import Array
from .input import cast, kind, numbers, working_type
from .lapack import eliminate, substitute
from .symbolic import Symbolic, symbol_in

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
    arrays = [a for a in (x, P) if type(a) is np.ndarray or isinstance(a, (np.generic, Symbolic))]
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


def quietly() -> np.errstate:
    """A context without warnings, for code that looks for NaN itself."""
    return np.errstate(all="ignore")


def freeze(*arrays: Array | None) -> None:
    """Make a filter's own arrays read-only, since compiled code would not see them change."""
    for array in arrays:
        if type(array) is np.ndarray:
            array.setflags(write=False)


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
    if isinstance(M, Symbolic):
        return M._hermitian()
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
    if isinstance(a, Symbolic):
        return np.isfinite(a.real.sum() + a.imag.sum() if is_complex(a) else a.sum())
    return np.isfinite(a).all()


def require(condition: Array, error: type[Exception], message: str) -> None:
    """Raise unless the condition holds. Compiled code leaves the raising to plain code."""
    if isinstance(condition, Symbolic):
        condition._required(message)
    elif not condition:
        raise error(message)


def usually(condition: Array, otherwise: str) -> bool:
    """The condition, to branch on. Compiled code leaves a step where it fails to plain code."""
    if isinstance(condition, Symbolic):
        condition._required(otherwise)
        return True
    return bool(condition)


def decided(condition: Array) -> Array:
    """The condition as a plain flag, if it is known, so that compiled code can omit a case."""
    return condition if isinstance(condition, Symbolic) else bool(condition)


def sweep(
    body: Callable[..., Any], carried: Sequence[Array], rows: Sequence[Array], reverse: bool = False
) -> tuple[Sequence[Array], Sequence[Array]]:
    if (symbol := symbol_in([*carried, *rows])) is not None:
        return symbol._sweep(body, carried, rows, reverse)
    emitted, order = [], range(len(rows[0]))
    for k in reversed(order) if reverse else order:
        carried, outputs = body(k, *carried, *[table[k] for table in rows])
        emitted.append(outputs)
    columns = zip(*(reversed(emitted) if reverse else emitted), strict=True)
    return carried, [np.stack(c) if isinstance(c[0], Symbolic) else np.array(c) for c in columns]

"""The array functions that the equations call, on numpy. This is `xp` on a desktop.

Symbolic arrays answer to numpy's functions too, so the same calls record a program. A small step
is mostly the overhead of these calls, so each takes the shortest way for a plain array.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar as ContextVar
from typing import TypeGuard

import numpy as np

from ..basics import INF, Array, DType, Flag, Shape
from .input import cast as cast
from .input import kind as kind
from .input import numbers as numbers
from .input import working_type as working_type
from .lapack import eliminate as eliminate
from .lapack import substitute as substitute
from .lapack import triangular as triangular
from .symbolic import Swept, Symbolic, symbol_in

TRUE: Array = np.True_  # type: ignore[assignment]
_FALSE: Array = np.False_  # type: ignore[assignment]
_ARRAYS = (np.ndarray, np.generic, Symbolic)
ARRAY, DOUBLE, _HALF = np.ndarray, np.dtype(float), np.array(0.5)
_MOST_REMEMBERED = 4096  # entries, so that 64 noises and their keys take 4 MiB

matmul: Callable[[Array, Array], Array] = operator.matmul
dot: Callable[[Array, Array], Array] = np.ndarray.dot  # thrice as quick, for plain arrays alone
isnan: Callable[[Array], Array] = np.isnan
log: Callable[[Array], Array] = np.log
exp: Callable[[Array], Array] = np.exp
sqrt: Callable[[Array], Array] = np.sqrt
minimum: Callable[[Array, Array], Array] = np.minimum
logical_not: Callable[[Flag], Array] = np.logical_not
where: Callable[[Flag | list[bool], Array | complex, Array | complex], Array] = np.where
concatenate: Callable[[Sequence[Array], int], Array] = np.concatenate
stack: Callable[[Sequence[Array]], Array] = np.stack


def _real_type(like: object) -> str:
    return "f" if isinstance(like, _ARRAYS) and like.dtype.char in "fF" else "d"


def epsilon(like: Array) -> float:
    return 2.0**-23 if like.dtype.char in "fF" else 2.0**-52


def type_of(a: Array) -> DType:
    return a.dtype


def is_complex(a: Array) -> bool:
    return a.dtype.kind == "c"


def alike(x: object, P: object) -> bool:
    """Whether both are plain arrays of one floating-point type."""
    if not (isinstance(x, _ARRAYS) and isinstance(P, _ARRAYS)) or x.dtype != P.dtype:
        return False
    derived = [a for a in (x, P) if type(a) is not np.ndarray and isinstance(a, np.ndarray)]
    return not derived and x.dtype.char in "fdFD"


def is_plain(*arrays: object) -> bool:
    """Whether all are numpy's own arrays of real doubles, so that none is being traced."""
    for a in arrays:
        if type(a) is not ARRAY or (a.dtype is not DOUBLE and a.dtype != DOUBLE):  # if unpickled
            return False
    return True


def is_reading(z: object, size: int, dtype: DType | None) -> TypeGuard[Array]:
    """Whether it is a plain vector of that size and type already, which holds no infinity."""
    if type(z) is not ARRAY or z.shape != (size,) or not z.dtype is dtype is DOUBLE:
        return False
    return 0 < size <= 32 and INF not in (entries := z.tolist()) and -INF not in entries


def fingerprint(value: object) -> Hashable | None:
    """A key that equals another's only for the same numbers; None if they are many, or unknown."""
    if type(value) is np.ndarray or type(value) is np.float64:
        small = value.size <= _MOST_REMEMBERED and value.dtype.kind != "O"
        return (value.dtype, value.shape, value.tobytes()) if small else None
    return value if type(value) is float or type(value) is int else None


def shape(a: Array) -> Shape:
    try:
        return a.shape
    except AttributeError:
        return np.shape(a)


def promote(a: Array, dtype: DType | None) -> Array:
    """The array in this type, which may make it complex."""
    a = a if isinstance(a, _ARRAYS) else np.asarray(a)
    return a if dtype is None or a.dtype == dtype else a.astype(dtype)


def reshape(a: Array, to: Shape) -> Array:
    """A view in another shape; a number, if that is ()."""
    if type(a) is np.ndarray and to and (a.shape == to or (to == (-1,) and a.ndim == 1)):
        return a
    shaped = a.reshape(to) if isinstance(a, _ARRAYS) else np.reshape(a, to)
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


def full(size: Shape, value: float, like: object) -> Array:
    """A real array in the precision of `like`."""
    filled = np.empty(size, _real_type(like))
    filled.fill(value)
    return filled if size else filled[()]


def diag(v: Array) -> Array:
    """The matrix with v on its diagonal."""
    if type(v) is not np.ndarray:
        return np.diag(v)
    n = len(v)
    entries = np.zeros(n * n, v.dtype)
    entries[:: n + 1] = v
    return entries.reshape(n, n)


def eye(n: int, like: Array) -> Array:
    return diag(full((n,), 1.0, like))


def countdown(n: int, like: Array) -> Array:
    return np.arange(n, 0, -1, dtype=_real_type(like))


@functools.lru_cache(maxsize=128)
def above(rows: int, columns: int) -> Array:
    """The mask of the entries above the diagonal."""
    return ~np.tri(rows, columns, dtype=bool)


def real(a: Array) -> Array:
    return a.real


def conj(a: Array) -> Array:
    return a.conj() if a.dtype.kind == "c" else a


def adjoint(M: Array) -> Array:
    """The conjugate transpose."""
    return M.T if M.dtype is DOUBLE else conj(M).T


def squared(a: Array) -> Array:
    square: Array = a.real * a.real + a.imag * a.imag if a.dtype.kind == "c" else a * a
    return square


def diagonal(M: Array) -> Array:
    """The real part of the diagonal."""
    return M.real.diagonal()


@functools.lru_cache(maxsize=64)
def _mirrored(n: int) -> Array:
    """For each entry, the flat place of its twin in the upper triangle."""
    places = np.arange(n * n).reshape(n, n)
    return np.minimum(places, places.T)


def hermitian(M: Array, is_mean: bool = False) -> Array:
    """The Hermitian matrix with M's upper triangle, or with the mean of both."""
    if type(M) is ARRAY and M.dtype is DOUBLE and len(M) <= 64:  # beyond, indices cost more
        if not is_mean:
            return M.take(_mirrored(len(M)))
        mean = M.T.copy()
        mean += M
        mean *= _HALF
        return mean
    M = (M + adjoint(M)) * 0.5 if is_mean else M
    if isinstance(M, Symbolic):
        return M._hermitian()
    if M.dtype.kind != "c":
        return M if is_mean else where(above(*M.shape), M, M.T)
    result = where(above(*M.shape), M, M.conj().T)
    np.fill_diagonal(result.imag, 0)
    return result


def sum(a: Array, axis: int | None = None) -> Array:
    total: Array = np.add.reduce(a, axis) if type(a) is np.ndarray else a.sum(axis)
    return total


def max(a: Array) -> Array:
    largest: Array = a.max()
    return largest


def all(mask: Array) -> Array:
    if type(mask) is np.ndarray and mask.dtype.char == "?":
        return _FALSE if 0 in mask.tobytes() else TRUE  # a tenth of the time of `all()`
    return mask.all()  # type: ignore[return-value]


def any(mask: Array) -> Array:
    if type(mask) is np.ndarray and mask.dtype.char == "?":
        return TRUE if 1 in mask.tobytes() else _FALSE
    return mask.any()  # type: ignore[return-value]


def finite(a: Array) -> Array:
    """Whether every entry is finite. Compiled code tests their sum, which is cheaper."""
    if isinstance(a, Symbolic):
        a = a.real.sum() + a.imag.sum() if is_complex(a) else a.sum()
        return np.isfinite(a)  # type: ignore[no-any-return]
    return _FALSE if 0 in np.isfinite(a).tobytes() else TRUE


def known(mask: Array) -> bool:
    """Whether it is known to hold throughout, which spares plain code a closer look."""
    return not isinstance(mask, Symbolic) and 0 not in mask.tobytes()


def require(condition: Flag, error: type[Exception], message: str) -> None:
    """Raise unless the condition holds. Compiled code leaves the raising to plain code."""
    if isinstance(condition, Symbolic):
        condition._required(message)
    elif not condition:
        raise error(message)


def usually(condition: Flag, otherwise: str) -> bool:
    """The condition, to branch on. Compiled code leaves a step where it fails to plain code."""
    if isinstance(condition, Symbolic):
        condition._required(otherwise)
        return True
    return bool(condition)


def decided(condition: Flag) -> Flag:
    """The condition as a plain flag, if it is known, so that compiled code can omit a case."""
    return condition if isinstance(condition, Symbolic) else bool(condition)


def looped(chain: Sequence[Callable[[Array], Array]], rows: Array) -> Array | None:
    """Each row through the chain of functions, if a trace can record that as a loop; else None."""
    if not isinstance(rows, Symbolic):
        return None
    return rows._each_row(lambda row: functools.reduce(lambda x, link: link(x), chain, row))


def sweep(
    body: Callable[..., Swept],
    carried: Sequence[Array],
    rows: Sequence[Array],
    reverse: bool = False,
) -> Swept:
    """The loop that `sweeps` describes."""
    if (symbol := symbol_in([*carried, *rows])) is not None:
        return symbol._sweep(body, carried, rows, reverse)
    emitted, order = [], range(len(rows[0]))
    for k in reversed(order) if reverse else order:
        carried, outputs = body(k, *carried, *[table[k] for table in rows])
        emitted.append(outputs)
    columns = zip(*(reversed(emitted) if reverse else emitted), strict=True)
    return carried, [np.array(c) if symbol_in(c) is None else stack(c) for c in columns]

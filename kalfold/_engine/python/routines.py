"""The functions that emitted Python calls, and the scopes in which it finds them."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Iterable, Sequence
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import _umath_linalg  # the public functions take longer to start than to finish

from ..._arrays import Array
from ..graph import LIBM, Shape

Function = Callable[..., Any]
_SMALL_TRIANGLE = 24


class Text(NamedTuple):
    """The source of `bind`, and the last of its parameters: all in the code that has a size."""

    source: str
    code: CodeType
    data: tuple[object, ...]


def text(source: str, data: tuple[object, ...] = ()) -> Text:
    return Text(source, compile(source, "<kalfold step>", "exec"), data)


def indented(lines: Iterable[str]) -> list[str]:
    return ["    " + line for line in lines]


def defined(written: Text, scope: dict[str, object], name: str = "bind") -> Function:
    found: dict[str, Function] = {}
    exec(written.code, scope, found)
    return found[name]


def bound(written: Text, scope: dict[str, object], parameters: object) -> Function:
    function: Function = defined(written, scope)(parameters)
    return function


def spread(value: Array, shape: Shape) -> Array:
    array = np.empty(shape, np.result_type(value))
    array[...] = value
    return array


def assembled(shape: Shape, filling: Array, *pieces: Any) -> Array:
    """An array from pairs of an index and what goes there."""
    array = spread(filling, shape)
    for i in range(0, len(pieces), 2):
        array[pieces[i]] = pieces[i + 1]
    return array


def diagonal(shape: Shape, filling: Array, entries: Array) -> Array:
    array = spread(filling, shape)
    array.ravel()[:: shape[1] + 1] = entries
    return array


def mirrored(n: int) -> Array:
    """For each entry of a square, its place if it is in the upper triangle, or its reflection's."""
    places = np.arange(n * n).reshape(n, n)
    return np.minimum(places, places.T)


def joined(real: Array, imaginary: Array) -> Array:
    array = np.array(real, np.result_type(real, np.complex64), order="C")
    array.imag = imaginary
    return array[()] if not array.shape else array


def turner(body: Text) -> Function:
    """The function for one turn of a sweep."""
    return bound(body, ARRAYS, body.data)


def swept(
    turn: Function, count: int, reverse: bool, carried: Sequence[Array], *outside: Array
) -> tuple[Array, ...]:
    """The last carried values of a sweep, then what it emitted."""
    size = len(carried)
    emitted = []
    for k in reversed(range(count)) if reverse else range(count):
        results = turn(k, *carried, *outside)
        carried = results[:size]
        emitted.append(results[size:])
    return (*carried, *map(np.array, zip(*emitted[:: -1 if reverse else 1], strict=True)))


def eliminated(M: Array, ones: Array, floor: Array) -> tuple[None, Array, Array] | None:
    """The results of `sweeps.eliminate`, unless it would drop a finite pivot."""
    strict = _umath_linalg.cholesky_up(M)
    lengths = strict.diagonal().copy()
    strict.flat[:: len(M) + 1] = 0
    # Not the lengths squared: a lone pivot must be exact, for a huge prior's gain to be 1.
    d = M.diagonal() - ones.dot(strict * strict)
    return None if 0 in (d > floor).tobytes() else (None, strict / lengths[:, None], d)


def orthogonalized(M: Array, above: Array, floor: Array) -> tuple[None, Array, Array] | None:
    """What modified Gram-Schmidt emits, unless it would drop a pivot that is not exactly 0.

    Householder's method rounds just as that does when it is given zeros on top (Björck and Paige).
    """
    stacked = np.concatenate((np.zeros(above.shape, M.dtype), M))
    R = np.linalg.qr(stacked, "raw")[0].T[: len(above)]
    d = R.diagonal() ** 2
    if 0 in ((d > floor) | (R.diagonal() == 0)).tobytes():
        return None
    return None, R * above / np.where(d, R.diagonal(), np.inf)[:, None], np.where(d, d, np.inf)


def inverse(triangle: Array) -> Array:
    """Of an upper triangle, in which LU neither pivots nor fills; but it does a square's work."""
    half = len(triangle) // 2
    if len(triangle) <= _SMALL_TRIANGLE:
        result: Array = _umath_linalg.inv(triangle)
        return result
    result = np.zeros(triangle.shape, triangle.dtype)
    result[:half, :half] = first = inverse(triangle[:half, :half])
    result[half:, half:] = last = inverse(triangle[half:, half:])
    result[:half, half:] = -first.dot(triangle[:half, half:]).dot(last)
    return result


def _hypot(a: float, b: float) -> float:
    return abs(complex(a, b))  # the C library's, as machine code calls; `math` has its own


def _never_raising(function: Callable[..., float], instead: np.ufunc) -> Function:
    def guarded(*arguments: float) -> object:
        try:
            return np.float64(function(*arguments))
        except (ArithmeticError, ValueError):
            return instead(*arguments)

    return guarded


_MATH = vars(math) | {"hypot": _hypot}
NUMBERS: dict[str, object] = _MATH | {"pack": struct.pack, "number": float}
# The same on numpy's floats, which give infinity or NaN where Python's raise.
CAREFUL = NUMBERS | {"number": np.float64}
CAREFUL |= {
    name: _never_raising(_MATH[name], getattr(np, op))
    for op, name in (LIBM | {"sqrt": "sqrt"}).items()
}
_ROUTINES = (
    spread,
    assembled,
    diagonal,
    mirrored,
    joined,
    turner,
    swept,
    eliminated,
    orthogonalized,
    inverse,
)
ARRAYS = NUMBERS | {"np": np} | {routine.__name__: routine for routine in _ROUTINES}

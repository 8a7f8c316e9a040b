"""The array functions that the equations call, on `Matrix`. This is `xp` where numpy is absent.

A board has one precision, so a `like` argument is ignored and a dtype is `float` or `complex`.
"""

import builtins
import math

from ..basics import INF, NAN, const
from ..errors import KalmanError
from .matrix import (
    COMPLEX,
    EPSILON,
    Matrix,
    as_matrix,
    broadcast,
    each,
    entries,
    is_complex,
    joint,
    size_of,
)
from .matrix import shape_of as shape

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any, TypeAlias

    Array: TypeAlias = Any  # a `Matrix` or a number
else:
    Array = object


def number(item: "Any", name: str) -> "Any":
    if isinstance(item, (float, int, bool)):
        return float(item)
    if item is None or type(item) is COMPLEX:
        return NAN if item is None else item
    raise KalmanError("%s must hold numbers, but holds %r" % (name, item))


def numbers(value: object, name: str, dtype: object = None) -> Array:
    """A user's number, vector or matrix, copied, with NaN for None."""
    try:
        return as_matrix(value, lambda item: number(item, name))
    except KalmanError:
        raise
    except ValueError:
        raise KalmanError("%s must have rows of one length, but is %r" % (name, value)) from None


def kind(*values: "Any") -> int:
    """2 if there is a complex number among the values, else 0."""
    for value in values:
        if kind(*value) if isinstance(value, (list, tuple)) else is_complex(value):
            return 2
    return 0


def working_type(state: "tuple[Any, ...]", model: int) -> "Any":
    return COMPLEX if model or kind(*state) else float


def promote(a: Array, dtype: "Any") -> Array:
    return a + dtype(0) if dtype is COMPLEX else a


def real(a: Array) -> Array:
    return a.real if is_complex(a) else a


def conj(a: Array) -> Array:
    if not is_complex(a):
        return a
    return a.conj() if type(a) is Matrix else COMPLEX(a.real, -a.imag)


def adjoint(M: Matrix) -> Array:
    return conj(M).T


def diagonal(M: Matrix) -> Array:
    """The real part of the diagonal."""
    return real(M.diagonal())


def sum(a: Array, axis: "int | None" = None) -> Array:
    return a.sum(axis) if type(a) is Matrix else a


def exp(a: Array) -> Array:
    return each(math.exp, a)


def log(a: Array) -> Array:
    return each(lambda entry: math.log(entry) if entry > 0 else -INF if entry == 0 else NAN, a)


def type_of(a: Array) -> "Any":
    return COMPLEX if is_complex(a) else float


def squared(a: Array) -> Array:
    return real(a * conj(a)) if is_complex(a) else a * a


def sqrt(a: Array) -> Array:
    return each(lambda entry: math.sqrt(entry) if entry >= 0 else NAN, a)


def isnan(a: Array) -> Array:
    return each(math.isnan, abs(a) if is_complex(a) else a)


def logical_not(a: Array) -> Array:
    return a == 0


def minimum(a: Array, b: Array) -> Array:
    return where(b < a if type(b) is Matrix else a > b, b, a)  # no comparison is reflected


def reshape(a: Array, to: tuple[int, ...]) -> Array:
    data = entries(a)
    to = (len(data),) if to == (-1,) else to
    return a if to == shape(a) else Matrix(data, to) if to else data[0]


def full(size: tuple[int, ...], value: float, like: Array) -> Array:
    return Matrix([value] * size_of(size), size) if size else value


def diag(v: Matrix) -> Matrix:
    n = len(v.data)
    data = [0.0] * (n * n)
    for i in range(n):
        data[i * n + i] = v.data[i]
    return Matrix(data, (n, n))


def eye(n: int, like: Array) -> Matrix:
    return diag(full((n,), 1.0, like))


def hermitian(M: Matrix, is_mean: bool = False) -> Matrix:
    """The Hermitian matrix with M's upper triangle, or with the mean of both."""
    n, data, mirror = M.shape[0], M.data[:], conj(M).data
    for i in range(n):
        if type(data) is list:
            data[i * n + i] = real(data[i * n + i])
        for j in range(i):
            low, high = i * n + j, j * n + i
            if is_mean:
                data[high] = (data[high] + mirror[low]) * 0.5
            data[low] = conj(data[high]) if type(data) is list else data[high]
    return Matrix(data, M.shape)


def chosen(test: "Any", a: "Any", b: "Any") -> object:
    """The equations write 0 for 0.0, and a state should hold no whole numbers."""
    a = a if test else b
    return float(a) if type(a) is int else a


def where(test: Array, a: Array, b: Array) -> Array:
    test = as_matrix(test) if type(test) is list else test
    to = joint(joint(shape(test), shape(a)), shape(b))
    if not to:
        return chosen(test, a, b)
    return Matrix(list(map(chosen, broadcast(test, to), broadcast(a, to), broadcast(b, to))), to)


def all(a: Array) -> bool:
    return builtins.all(entries(a))


def any(a: Array) -> bool:
    return builtins.any(entries(a))


def finite(a: Array) -> bool:
    return builtins.all(map(math.isfinite, entries(abs(a) if is_complex(a) else a)))


def require(condition: bool, error: "type[Exception]", message: str) -> None:
    if not condition:
        raise error(message)


def eliminate(M: Matrix, floor: Array) -> "tuple[Matrix, Matrix] | None":
    """`linalg.eliminate` in place, as LAPACK does it on a desktop. None if M is complex."""
    if is_complex(M):
        return None
    n, U, d = len(M), M.data[:], M.data[: len(M)]
    for k in range(n):
        row = k * n
        pivot = d[k] = INF if floor is not None and U[row + k] - floor[k] <= 0 else U[row + k]
        for i in range(n):
            u = 0.0
            if i > k:
                u = U[row + i] / pivot if pivot else U[row + i] * INF
                for j in range(i, n):
                    U[i * n + j] -= u * U[row + j]
            U[row + i] = u
    return Matrix(U, M.shape), Matrix(d, (n,))


def substitute(columns: Matrix, B: Matrix, reverse: bool) -> "Matrix | None":
    """Likewise for the substitution in `linalg.forward` and `linalg.backward`."""
    if is_complex(columns) or is_complex(B):
        return None
    n, X = len(B), list(B.data)
    width = len(X) // n
    for k in range(n - 1, -1, -1) if reverse else range(n):
        for i in range(n):
            factor = columns.data[k * n + i]
            for j in range(width if factor else 0):
                X[i * width + j] -= factor * X[k * width + j]
    return Matrix(X, B.shape)


def epsilon(like: Array) -> float:
    return EPSILON


def alike(x: object, P: object) -> bool:
    return type(x) is type(P) and isinstance(x, (Matrix, float))


class ContextVar:
    """One setting for all threads, of which a board seldom has two."""

    def __init__(self, name: str, default: object) -> None:
        self._value = default

    def get(self) -> object:
        return self._value

    def set(self, value: object) -> object:
        before, self._value = self._value, value
        return before

    reset = set


def fingerprint(value: object) -> None:
    """A board has no heap to remember things in."""


def freeze(*arrays: Array) -> None:
    """Compiled code holds a model's numbers, which must therefore not change."""
    for a in arrays:
        if type(a) is Matrix:
            a.home = ()


def watched(function: "Any") -> "Any":
    """A user's function, as a step must call it. `programs` puts its own here."""
    return function


def cast(a: Array, dtype: object) -> Array:
    return a


def __getattr__(name: str) -> object:
    from . import more

    return getattr(more, name)


TRUE, matmul = True, Matrix.__matmul__
usually, decided, known = cast, bool, all
stack = copy = as_matrix

"""The array functions that the equations call, on `Matrix`. This is `xp` where numpy is absent.

A `like` argument only lends its precision, and a board has just one.
"""

import builtins
import math

from .errors import KalmanError
from .matrix import Matrix, as_matrix, elementwise

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from .arrays import Array

_EPSILON = 1.0
while 1.0 + _EPSILON / 2 > 1.0:
    _EPSILON /= 2


def numbers(value: object, name: str, dtype: object = None) -> "Array":
    """A user's number, vector or matrix, copied, with NaN for None."""

    def read(item: "Any") -> "Any":
        if hasattr(item, "tolist"):
            item = item.tolist()
        if isinstance(item, (list, tuple)):
            return [read(entry) for entry in item]
        if item is None:
            return float("nan")
        if isinstance(item, (int, float, bool)):
            return float(item)
        if type(item).__name__ == "complex":  # a small build has no such name to compare with
            return item
        raise KalmanError("%s must hold numbers, but holds %r" % (name, item))

    nested = read(value)
    try:
        return as_matrix(nested)
    except ValueError:
        raise KalmanError(
            "%s must be a number, a vector or a matrix with rows of one length, but is %r"
            % (name, value)
        ) from None


def _entries(a: "Array") -> "list[Any]":
    return a.data if isinstance(a, Matrix) else [a]


def _each(function: "Callable[[Any], Any]") -> "Callable[[Array], Array]":
    return lambda a: Matrix(list(map(function, a.data)), a.shape) if shape(a) else function(a)


def _real(a: "Any") -> "Any":
    return a if isinstance(a, (int, float)) else a.real


def _conj(a: "Any") -> "Any":
    return a if isinstance(a, (int, float)) else complex(a.real, -a.imag)


def shape(a: "Array") -> tuple[int, ...]:
    return a.shape if isinstance(a, Matrix) else ()


def reshape(a: "Array", to: tuple[int, ...]) -> "Array":
    data = _entries(a)
    return Matrix(data, (len(data),) if to == (-1,) else to) if to else data[0]


def full(size: tuple[int, ...], value: float, like: "Array") -> "Array":
    return Matrix([value] * size[0] * (size[1] if size[1:] else 1), size) if size else value


def _table(rows: int, columns: int, entry: "Callable[[int, int], Any]") -> Matrix:
    return Matrix([entry(i, j) for i in range(rows) for j in range(columns)], (rows, columns))


def eye(n: int, like: "Array") -> Matrix:
    return _table(n, n, lambda i, j: 1.0 if i == j else 0.0)


def above(rows: int, columns: int) -> Matrix:
    return _table(rows, columns, lambda i, j: j > i)


def countdown(n: int, like: "Array") -> Matrix:
    return Matrix([float(n - i) for i in range(n)], (n,))


def diag(v: Matrix) -> Matrix:
    return _table(len(v), len(v), lambda i, j: v.data[i] if i == j else 0.0)


def diagonal(M: Matrix) -> Matrix:
    n = len(M)
    return Matrix([_real(M.data[i * n + i]) for i in range(n)], (n,))


def hermitian(M: Matrix) -> Matrix:
    n, data = len(M), M.data
    return _table(
        n,
        n,
        lambda i, j: data[i * n + j] if i < j else (_real if i == j else _conj)(data[j * n + i]),
    )


def concatenate(parts: "list[Matrix]", axis: int) -> Matrix:
    if axis:
        return concatenate([part.T for part in parts], 0).T
    data = [entry for part in parts for entry in part.data]
    return Matrix(data, (builtins.sum(map(len, parts)),) + parts[0].shape[1:])


def sum(a: "Array", axis: "int | None" = None) -> "Array":
    if axis is None or a.ndim == 1:
        return builtins.sum(_entries(a))
    return Matrix([builtins.sum(column.data) for column in a.T], a.shape[1:])


def where(condition: "Array", a: "Array", b: "Array") -> "Array":
    return elementwise(lambda test, yes, no: yes if test else no, condition, a, b)


def minimum(a: "Array", b: "Array") -> "Array":
    return elementwise(min, a, b)


def max(a: "Array") -> "Array":
    return builtins.max(_entries(a))


def all(a: "Array") -> bool:
    return builtins.all(_entries(a))


def any(a: "Array") -> bool:
    return builtins.any(_entries(a))


def finite(a: "Array") -> bool:
    return builtins.all(entry - entry == 0 for entry in _entries(a))


def is_complex(a: "Array") -> bool:
    return not builtins.all(isinstance(entry, (int, float)) for entry in _entries(a))


def require(condition: bool, error: "type[Exception]", message: str) -> None:
    if not condition:
        raise error(message)


def sweep(
    body: "Callable[..., Any]", carried: "Any", rows: "Any", reverse: bool = False
) -> "tuple[Any, Any]":
    emitted = []
    count = len(rows[0])
    for k in range(count - 1, -1, -1) if reverse else range(count):
        carried, outputs = body(k, *(carried + tuple([row[k] for row in rows])))
        emitted.append(outputs)
    return carried, [stack(list(parts)) for parts in zip(*emitted)]


def copy(a: "Array") -> "Array":
    return Matrix(list(a.data), a.shape) if shape(a) else a


def epsilon(like: "Array") -> float:
    return _EPSILON


def _first(value: "Any", _: object = None) -> "Any":
    return value


def _nothing(*_: object) -> None:
    return None


def alike(x: object, P: object) -> bool:
    return isinstance(x, (Matrix, float)) and isinstance(P, (Matrix, float))


def is_complex_type(dtype: object) -> bool:
    return True  # a list takes either kind of number


def kind(*_: object) -> int:
    return 0


stack = as_matrix
real, conj = _each(_real), _each(_conj)
squared = _each(lambda a: _real(a * _conj(a)))
sqrt = _each(lambda a: math.sqrt(a) if a >= 0 else float("nan"))
log = _each(lambda a: math.log(a) if a > 0 else float("nan"))
isnan = _each(lambda a: a - a != 0 and not abs(a) > 0)
logical_not = _each(lambda a: not a)
cast = promote = usually = decided = _first
type_of = working_type = differentiate = _nothing

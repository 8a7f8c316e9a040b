"""The rest of `Matrix` and `list_arrays`: what Joseph's form on real numbers never calls."""

import builtins
import math

from ..basics import INF, NAN, Array
from .functions import each, is_complex, real
from .matrix import COMPLEX, Matrix, as_matrix, entries, spread

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

RARE_OPERATORS: "dict[str, Any]" = {
    "**": lambda a, b: a**b,
    "//": lambda a, b: a // b,
    "%": lambda a, b: a % b,
    "!=": lambda a, b: a != b,
}


def _places(M: Matrix, index: "Any") -> "tuple[list[int], tuple[int, ...]]":
    """Where in M's data the indexed entries lie, and the shape that they make."""
    indices = index if isinstance(index, tuple) else (index,)
    if len(indices) > len(M.shape):
        raise IndexError("too many indices for shape %r" % (M.shape,))
    if len(indices) > 1 and list in map(type, indices) and slice not in map(type, indices):
        raise IndexError("on a board, a list of indices goes alone or beside a slice")
    places, shape = [0], []
    for axis, size in enumerate(M.shape):
        chosen = _chosen(indices[axis], size) if axis < len(indices) else list(range(size))
        if isinstance(chosen, list):
            shape.append(len(chosen))
        else:
            chosen = [chosen]
        places = [place * size + k for place in places for k in chosen]
    return places, tuple(shape)


def _chosen(index: "Any", size: int) -> "Any":
    if type(index) in (int, slice):
        return list(range(size))[index]
    if type(index) is list and not [k for k in index if type(k) is not int]:
        return [range(size)[k] for k in index]
    raise IndexError("on a board, an index is a whole number, a slice or a list of whole numbers")


def part(M: Matrix, index: "Any") -> Array:
    """`M[index]`."""
    places, shape = _places(M, index)
    if not shape:
        return M.data[places[0]]
    cut = Matrix([M.data[place] for place in places], shape)
    if list not in map(type, index if isinstance(index, tuple) else (index,)):
        cut.home = M, index
    return cut


def assign(M: Matrix, index: "Any", value: "Any") -> None:
    """`M[index] = value`."""
    places, shape = _places(M, index)
    value = as_matrix(value, lambda item: NAN if item is None else 0.0 + item)
    if is_complex(value) and not is_complex(M):
        raise TypeError("cannot put a complex number in a real matrix")
    data, run = spread(value, shape or (1,))
    for i, place in enumerate(places):
        M.data[place] = data[i // run % len(data)]
    if M.home:
        owner, at = M.home
        positions = _places(owner, at)[0]
        for place in places:
            spot = positions[place]
            assign(owner, divmod(spot, owner.shape[1]) if owner.ndim > 1 else spot, M.data[place])


def _reshaped(M: Matrix, *to: "Any") -> Matrix:
    shape, size = tuple(to[0]) if isinstance(to[0], (tuple, list)) else to, len(M.data)
    known = abs(shape[0] * shape[1] if shape[1:] else shape[0])
    if shape.count(-1) == 1 and known and size % known == 0:
        shape, known = tuple([size // known if n == -1 else n for n in shape]), size
    if len(shape) > 2 or min(shape) < 0 or known != size:
        raise ValueError("cannot reshape %r to %r" % (M.shape, shape))
    return Matrix(M.data, shape)


def attribute(M: Matrix, name: str) -> "Any":
    """The rarer attributes and methods of a numpy array."""
    if name == "size":
        return len(M.data)
    if name == "real":
        return real(M)
    if name == "imag":
        return each(lambda a: a.imag if type(a) is COMPLEX else 0.0, M)
    if name not in _METHODS:
        raise AttributeError("on a board, an array has no attribute %r" % name)
    return lambda *arguments, **named: _METHODS[name](M, *arguments, **named)


def real_part(a: Array) -> Array:
    return each(lambda entry: entry.real if type(entry) is COMPLEX else entry, a)


def conjugate(a: Array) -> Array:
    return each(lambda z: COMPLEX(z.real, -z.imag) if type(z) is COMPLEX else z, a)


def log(a: Array) -> Array:
    return each(lambda entry: math.log(entry) if entry > 0 else -INF if entry == 0 else NAN, a)


def sum(a: Array, axis: "int | None" = None) -> Array:
    if axis is None or a.ndim == 1:
        return builtins.sum(entries(a))
    lines = (a.T, a)[axis]
    return Matrix([builtins.sum(line.data) for line in lines], lines.shape[:1])


def max(a: Array) -> Array:
    return builtins.max(entries(a))


def above(rows: int, columns: int) -> Matrix:
    return Matrix([j > i for i in range(rows) for j in range(columns)], (rows, columns))


def countdown(n: int, like: Array) -> Matrix:
    return Matrix([float(n - i) for i in range(n)], (n,))


def concatenate(parts: "list[Matrix]", axis: int) -> Matrix:
    if axis:
        return concatenate([piece.T for piece in parts], 0).T
    data, width = [], parts[0].shape[1:]
    for piece in parts:
        if piece.shape[1:] != width:
            raise ValueError("cannot join shapes %r and %r" % (parts[0].shape, piece.shape))
        data += piece.data
    return Matrix(data, (builtins.sum(map(len, parts)),) + width)


def sweep(
    body: "Callable[..., Any]", carried: "Any", rows: "Any", reverse: bool = False
) -> "tuple[Any, Any]":
    emitted = []
    order = range(len(rows[0]))
    for k in reversed(order) if reverse else order:
        carried, outputs = body(k, *carried, *[table[k] for table in rows])
        emitted.append(outputs)
    return carried, list(map(as_matrix, zip(*(emitted[::-1] if reverse else emitted))))


def type_of(a: Array) -> "Any":
    return COMPLEX if is_complex(a) else float


def is_complex_type(dtype: object) -> bool:
    return dtype is COMPLEX


_METHODS: "dict[str, Any]" = {
    "conj": conjugate,
    "diagonal": lambda M: as_matrix([M[i][i] for i in range(min(M.shape))]),
    "dot": Matrix.__matmul__,
    "flatten": lambda M: _reshaped(M.copy(), -1),
    "ravel": lambda M: _reshaped(M, -1),
    "reshape": _reshaped,
    "sum": sum,
}

"""A vector or matrix in plain Python, with as much of numpy's behaviour as a board needs."""

import builtins
from array import array
from builtins import float, int, len, list, type  # noqa: UP029 - a global is found far sooner

from ..basics import INF, NAN, const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any

EPSILON = 1.0
while 1.0 + EPSILON / 2 > 1.0:
    EPSILON /= 2
TYPECODE = "d" if EPSILON < 1e-10 else "f"
COMPLEX: "Any" = getattr(builtins, "complex", ())  # a small build has none

# `ulab_kernels`, where there is ulab. Its functions return None for what they leave to lists.
faster: "Any" = None


def as_matrix(value: "Any", number: "Callable[[Any], Any] | None" = None) -> "Any":
    """A copy of nested sequences as a Matrix, with `number` applied to whatever else it meets."""
    if isinstance(value, Matrix):
        return value.copy()
    if hasattr(value, "tolist"):
        value = value.tolist()
    elif type(value).__name__ in ("array", "bytearray", "memoryview", "range"):
        value = list(value)
    if not isinstance(value, (list, tuple)):
        return number(value) if number else value
    data: list[Any] = []
    inner = None
    for item in value:
        if type(item) is not float:
            item = as_matrix(item, number)
        own = shape_of(item)
        if inner not in (None, own):
            raise ValueError("the rows of a matrix must be of one length")
        inner = own
        data += entries(item)
    return Matrix(data, (len(value),) + (inner or ()))


def shape_of(value: "Any") -> tuple[int, ...]:
    return value.shape if type(value) is Matrix else ()


def size_of(shape: tuple[int, ...]) -> int:
    return shape[0] * shape[1] if len(shape) > 1 else shape[0]


def entries(value: "Any") -> "list[Any]":
    return value.data if type(value) is Matrix else [value]


def each(function: "Callable[[Any], Any]", a: "Any") -> "Any":
    return Matrix(list(map(function, a.data)), a.shape) if type(a) is Matrix else function(a)


def is_complex(a: "Any") -> bool:
    if type(a) is Matrix:
        return type(a.data) is list and COMPLEX in map(type, a.data)
    return type(a) is COMPLEX


def joint(a: tuple[int, ...], b: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that both broadcast to, if they fit; `broadcast` finds out whether they do."""
    if a == b or not a or not b:
        return a or b
    return max(a[:-1], b[:-1]) + max(a[-1:], b[-1:])


def broadcast(value: "Any", shape: tuple[int, ...]) -> "Any":
    """The entries of a number, row or column, repeated to fill the shape."""
    own, data = shape_of(value), entries(value)
    if own == shape:
        return data
    if len(own) <= len(shape) < 3:
        if len(data) == 1:
            return [data[0]] * size_of(shape)
        if len(data) == own[-1] == shape[-1]:
            return list(data) * shape[0]
        if own == (shape[0], 1):
            return [entry for entry in data for _ in range(shape[1])]
    raise ValueError("shape %r does not fit shape %r" % (own, shape))


OPERATORS: "dict[str, Callable[[Any, Any], Any]]" = {
    "+": lambda a, b: a + b,
    "-": lambda a, b: a - b,
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / b if b else a * INF,
    "**": lambda a, b: a**b,
    "//": lambda a, b: a // b,
    "%": lambda a, b: a % b,
    ">": lambda a, b: a > b,
    ">=": lambda a, b: a >= b,
    "==": lambda a, b: a == b,
    "!=": lambda a, b: a != b,
    "&": lambda a, b: a and b,
    "|": lambda a, b: a or b,
}


def _operator(sign: str, is_reflected: bool = False) -> "Callable[[Any, Any], Any]":
    """The method for `a sign b`, entry by entry, broadcasting as numpy does."""

    # Defaults take a third of a closure's heap.
    def combine(a: "Any", b: "Any", sign: str = sign, is_reflected: bool = is_reflected) -> "Any":
        b = b if type(b) is Matrix or type(b) is float else as_matrix(b)
        shape = joint(a.shape, shape_of(b))
        a, b = broadcast(a, shape), broadcast(b, shape)
        if is_reflected:
            a, b = b, a
        data = faster and faster.apply(a, sign, b)
        if not data and type(a) is type(b) is array and sign in "+-*/":
            data, operate = a[:], OPERATORS[sign]  # a list would box each float
            for at in range(len(a)):
                data[at] = operate(a[at], b[at])
        return Matrix(data or list(map(OPERATORS[sign], a, b)), shape)

    return combine


def product(left: "Any", right: "Any", inner: int) -> "Any":
    """The entries of a matrix product. Models are mostly zeros, so those are passed over."""
    columns = len(right) // inner
    result: Any = range(len(left) // inner * columns)  # unlike a list of zeros, it takes no heap
    result = array(TYPECODE, result) if type(left) is type(right) is array else list(result)
    for at in range(len(result)):
        result[at] = 0.0
    for at in range(len(left)):
        factor = left[at]
        if factor:
            k = at % inner * columns
            start = at // inner * columns
            for j in range(start, start + columns):
                entry = right[k]
                if entry:
                    result[j] += factor * entry
                k += 1
    return result


class Matrix:
    """Numbers in row-major order, with a shape of one or two axes.

    `data` is a list, or an `array` if it holds several real floats.
    """

    # The matrix and index that this one was cut from, so that `P[0][1] = 2` reaches P. It is
    # empty if this one is read-only.
    home: "tuple[Any, ...] | None" = None

    def __init__(self, data: "Any", shape: tuple[int, ...]) -> None:
        if type(data) is list and len(data) > 1 and type(data[0]) is float:
            try:  # a float in a list takes up to five times the heap
                data = array(TYPECODE, data)
            except TypeError:
                pass
        self.data = data
        self.shape = shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def T(self) -> "Matrix":
        """The transpose."""
        shape, data = self.shape, self.data
        if len(data) in shape:
            return Matrix(data, shape[1:] + shape[:1])
        (rows, columns), flipped = shape, data[:]
        for at in range(1, len(data) - 1):
            flipped[at] = data[at % rows * columns + at // rows]
        return Matrix(flipped, (columns, rows))

    def copy(self) -> "Matrix":
        return Matrix(self.data[:], self.shape)

    def tolist(self) -> "list[Any]":
        """The entries as nested lists."""
        return list(map(Matrix.tolist, self)) if self.shape[1:] else list(self.data)

    @property
    def size(self) -> int:
        return len(self.data)

    @property
    def real(self) -> "Matrix":
        return Matrix([z.real if type(z) is COMPLEX else z for z in self.data], self.shape)

    @property
    def imag(self) -> "Matrix":
        return Matrix([z.imag if type(z) is COMPLEX else 0.0 for z in self.data], self.shape)

    def conj(self) -> "Matrix":
        data = [COMPLEX(z.real, -z.imag) if type(z) is COMPLEX else z for z in self.data]
        return Matrix(data, self.shape)

    def diagonal(self) -> "Matrix":
        rows, columns = self.shape
        own = self.data[: min(rows, columns)]
        for i in range(1, len(own)):
            own[i] = self.data[i * columns + i]
        return Matrix(own, (len(own),))

    def reshape(self, *to: "Any") -> "Matrix":
        from .indexing import reshaped

        return reshaped(self, to)  # type: ignore[no-any-return]

    def ravel(self) -> "Matrix":
        return self.reshape(-1)

    def flatten(self) -> "Matrix":
        return self.copy().reshape(-1)

    def sum(self, axis: "int | None" = None) -> "Any":
        if axis is None or self.ndim == 1:
            return sum(self.data)
        lines = (self.T, self)[axis]
        return Matrix([sum(line.data) for line in lines], lines.shape[:1])

    def __getitem__(self, index: object) -> "Any":
        if type(index) is int and len(self.shape) == 1:
            return self.data[index]
        return self._part(index)  # or MicroPython would pay for its locals at each `x[0]`

    def _part(self, index: object) -> "Any":
        if type(index) is not int:
            from .indexing import part

            return part(self, index)
        start = range(len(self))[index] * self.shape[1]
        row = Matrix(self.data[start : start + self.shape[1]], self.shape[1:])
        row.home = self, index
        return row

    def __setitem__(self, index: object, value: object) -> None:
        from .indexing import assign, places

        found, shape = places(self.shape, index)
        value = as_matrix(value, lambda item: NAN if item is None else 0.0 + item)
        if is_complex(value) and not is_complex(self):
            raise TypeError("cannot put a complex number in a real matrix")
        assign(self, found, broadcast(value, shape or (1,)))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> "Iterator[Any]":
        return map(self.__getitem__, range(self.shape[0]))

    def __repr__(self) -> str:
        return repr(self.tolist())

    def __bool__(self) -> bool:
        if len(self.data) != 1:
            raise ValueError("a matrix is neither true nor false")
        return bool(self.data[0])

    def __matmul__(self, other: "Any") -> "Any":
        other = other if type(other) is Matrix else as_matrix(other)
        left, right = self.shape, shape_of(other)
        if left[-1:] != right[:1] or len(right) > 2:
            raise ValueError("cannot multiply shapes %r and %r" % (left, right))
        data = faster and faster.product(self.data, other.data, right[0])
        data, shape = data or product(self.data, other.data, right[0]), left[:-1] + right[1:]
        return Matrix(data, shape) if shape else data[0]

    def __rmatmul__(self, other: "Any") -> "Any":
        return Matrix.__matmul__(as_matrix(other), self)

    def __neg__(self) -> "Any":
        return self * -1

    def __abs__(self) -> "Matrix":
        data = self.data[:]  # a list would box each float
        for at in range(len(data)):
            data[at] = abs(data[at])
        return Matrix(data, self.shape)

    __add__ = __radd__ = _operator("+")
    __mul__ = __rmul__ = _operator("*")
    __and__ = __rand__ = _operator("&")
    __or__ = __ror__ = _operator("|")
    __sub__, __rsub__ = _operator("-"), _operator("-", True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", True)
    __pow__, __rpow__ = _operator("**"), _operator("**", True)
    __floordiv__, __mod__ = _operator("//"), _operator("%")
    __gt__, __lt__ = _operator(">"), _operator(">", True)
    __ge__, __le__ = _operator(">="), _operator(">=", True)
    __eq__, __ne__ = _operator("=="), _operator("!=")
    dot = __matmul__

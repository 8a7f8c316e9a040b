"""A vector or matrix on a plain list, with as much of numpy's behaviour as a board needs."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any


def _quotient(a: "Any", b: "Any") -> "Any":
    return a / b if b else a * float("inf")


def _stretched(value: "Any", shape: tuple[int, ...]) -> "list[Any]":
    """The entries of a number, row or column, repeated to fill `shape`."""
    size = shape[0] * shape[-1] if len(shape) == 2 else shape[0]
    if not isinstance(value, Matrix):
        return [value] * size
    if len(value.data) == size and value.shape[-1] == shape[-1]:
        return value.data
    if value.shape in ((shape[-1],), (1, shape[-1]), (1,), (1, 1)):
        return value.data * (size // len(value.data))
    if value.shape == (shape[0], 1) and len(shape) == 2:
        return [entry for entry in value.data for _ in range(shape[1])]
    raise ValueError("shapes %r and %r do not fit together" % (value.shape, shape))


def elementwise(function: "Callable[..., Any]", *values: "Any") -> "Any":
    """Apply a function of numbers to numbers and matrices, broadcasting as numpy does."""
    rows = columns = 0
    operands = [as_matrix(value) for value in values]
    for value in operands:
        if isinstance(value, Matrix):
            columns = max(columns, value.shape[-1])
            if value.ndim == 2:
                rows = max(rows, value.shape[0])
    if not columns:
        return function(*operands)
    shape = (rows, columns) if rows else (columns,)
    return Matrix(list(map(function, *[_stretched(value, shape) for value in operands])), shape)


def as_matrix(value: "Any") -> "Any":
    """Nested lists as a Matrix; all else as it is."""
    if not isinstance(value, (list, tuple)):
        return value
    rows = [as_matrix(row) for row in value]
    shapes = [row.shape if isinstance(row, Matrix) else () for row in rows]
    if not rows or shapes.count(shapes[0]) != len(rows) or len(shapes[0]) > 1:
        raise ValueError("expected a vector, or a matrix with rows of one length")
    if not shapes[0]:
        return Matrix(rows, (len(rows),))
    return Matrix([entry for row in rows for entry in row.data], (len(rows), shapes[0][0]))


class Matrix:
    """Numbers in row-major order, with a shape of one or two axes."""

    def __init__(self, data: "list[Any]", shape: tuple[int, ...]) -> None:
        self.data, self.shape, self.ndim = data, shape, len(shape)

    @property
    def T(self) -> "Matrix":
        """The transpose."""
        if self.ndim == 1:
            return self
        (rows, columns), data = self.shape, self.data
        flipped = [data[i * columns + j] for j in range(columns) for i in range(rows)]
        return Matrix(flipped, (columns, rows))

    def tolist(self) -> "list[Any]":
        """The entries as nested lists."""
        return [row.tolist() for row in self] if self.ndim == 2 else list(self.data)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> "Iterator[Any]":
        return iter([self[i] for i in range(len(self))])

    def __repr__(self) -> str:
        return repr(self.tolist())

    def __bool__(self) -> bool:
        raise ValueError("a matrix is neither true nor false")

    def __getitem__(self, index: "Any") -> "Any":
        if isinstance(index, tuple):
            rows = self[index[0]]
            return rows[index[1]] if rows.ndim == 1 else rows.T[index[1]].T
        if isinstance(index, slice):
            return as_matrix(list(self)[index])
        if self.ndim == 1:
            return self.data[index]
        start = range(len(self))[index] * self.shape[1]
        return Matrix(self.data[start : start + self.shape[1]], self.shape[1:])

    def __matmul__(self, other: "Any") -> "Any":
        other = as_matrix(other)
        inner, left, right = self.shape[-1], self.data, other.data
        if inner != len(other):
            raise ValueError("cannot multiply shapes %r and %r" % (self.shape, other.shape))
        columns, product = len(right) // inner, []
        for start in range(0, len(left), inner):
            for j in range(columns):
                total = 0.0
                for k in range(inner):
                    total += left[start + k] * right[k * columns + j]
                product.append(total)
        shape = self.shape[:-1] + other.shape[1:]
        return Matrix(product, shape) if shape else product[0]

    def __rmatmul__(self, other: "Any") -> "Any":
        return as_matrix(other) @ self

    def __neg__(self) -> "Any":
        return self * -1

    def __abs__(self) -> "Matrix":
        return Matrix([abs(entry) for entry in self.data], self.shape)


def _operator(name: str, function: "Callable[[Any, Any], Any]", reflects: bool = False) -> None:
    setattr(Matrix, "__%s__" % name, lambda a, b: elementwise(function, a, b))
    if reflects:
        setattr(Matrix, "__r%s__" % name, lambda a, b: elementwise(function, b, a))


_operator("add", lambda a, b: a + b, True)
_operator("sub", lambda a, b: a - b, True)
_operator("mul", lambda a, b: a * b, True)
_operator("truediv", _quotient, True)
_operator("floordiv", lambda a, b: a // b)
_operator("pow", lambda a, b: a**b)
_operator("and", lambda a, b: a and b, True)
_operator("or", lambda a, b: a or b, True)
_operator("lt", lambda a, b: a < b)
_operator("le", lambda a, b: a <= b)
_operator("gt", lambda a, b: a > b)
_operator("ge", lambda a, b: a >= b)
_operator("eq", lambda a, b: a == b)

"""The inner loops of `Matrix`, in ulab's compiled code, which reads its buffers in place.

Scripts still see a `Matrix`, so that they behave alike on every board: ulab's own arrays have no
`@`, compare by identity under `==`, and have no complex product. Its solvers are left alone, since
`inv` has an absolute threshold and the others go wrong on a matrix right-hand side.
"""

from array import array

from ulab import numpy as np

from ..basics import const
from .matrix import COMPLEX, TYPECODE, size_of, spread

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

# With fewer operations than this, handing the work to ulab costs more than it saves.
_LEAST = 16


def _flat(data: "Any") -> "Any":
    """The entries as a ulab array; None if any is complex."""
    if type(data) is not list:
        return np.frombuffer(data)
    return None if COMPLEX in map(type, data) else np.array(data)


def product(left: "Any", right: "Any", inner: int) -> "Any":
    """The entries of a matrix product, or None."""
    rows, columns = len(left) // inner, len(right) // inner
    if len(left) * columns < _LEAST:
        return None
    a, b = _flat(left), _flat(right)
    if a is None or b is None:
        return None
    result = np.dot(a.reshape((rows, inner)), b.reshape((inner, columns)))
    return array(TYPECODE, result.tobytes())


def _stretched(value: "Any", shape: tuple[int, ...]) -> "Any":
    """The entries of a number, row or column, repeated to fill `shape`."""
    data, run = spread(value, shape)
    if run > 1:
        return [entry for entry in data for _ in range(run)]
    return data if len(data) == size_of(shape) else list(data) * (size_of(shape) // len(data))


def apply(a: "Any", sign: str, b: "Any", shape: tuple[int, ...]) -> "Any":
    """The entries of `a sign b`, or None. Masks and counts are lists, and must stay so."""
    if size_of(shape) < _LEAST or sign not in ("+", "-", "*", "/"):
        return None
    left, right = _stretched(a, shape), _stretched(b, shape)
    if type(left) is type(right) is list:
        return None
    a, b = _flat(left), _flat(right)
    if a is None or b is None:
        return None
    result = a + b if sign == "+" else a - b if sign == "-" else a * b if sign == "*" else a / b
    return array(TYPECODE, result.tobytes())

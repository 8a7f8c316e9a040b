"""The inner loops of `Matrix`, in ulab's compiled code, which reads its buffers in place.

Scripts still see a `Matrix`, so that they behave alike on every board: ulab's own arrays have no
`@`, compare by identity under `==`, and have no complex product. Its solvers are left alone, since
`inv` has an absolute threshold and the others go wrong on a matrix right-hand side.
"""

from array import array

from ulab import numpy as np

from ..basics import const
from .matrix import COMPLEX, OPERATORS, TYPECODE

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


def apply(left: "Any", sign: str, right: "Any") -> "Any":
    """The entries of `left sign right`, or None. Masks and counts are lists, and must stay so."""
    if len(left) < _LEAST or sign not in ("+", "-", "*", "/") or type(left) is type(right) is list:
        return None
    a, b = _flat(left), _flat(right)
    if a is None or b is None:
        return None
    return array(TYPECODE, (a / b if sign == "/" else OPERATORS[sign](a, b)).tobytes())

"""The inner loops of `Matrix`, in ulab's compiled code, which reads its buffers in place.

Scripts still see a `Matrix`, so that they behave alike on every board: ulab's own arrays have no
`@`, compare by identity under `==`, and have no complex product. Its solvers are left alone, since
`inv` has an absolute threshold and the others go wrong on a matrix right-hand side.
"""

from array import array

from ulab import numpy as np

from .matrix import TYPECODE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def _pair(left: "Any", right: "Any") -> "Any":
    """Both as flat ulab arrays; None if either is complex, or neither is worth the conversion."""
    if type(left) is list and type(right) is list:
        return None
    try:
        return _flat(left), _flat(right)
    except TypeError:
        return None


def _flat(data: "Any") -> "Any":
    return np.array(data) if type(data) is list else np.frombuffer(data)


def product(left: "Any", right: "Any", inner: int) -> "Any":
    """The entries of a matrix product, or None."""
    pair = _pair(left, right)
    if pair is None:
        return None
    a = pair[0].reshape((len(left) // inner, inner))
    b = pair[1].reshape((inner, len(right) // inner))
    return array(TYPECODE, np.dot(a, b).tobytes())


def apply(left: "Any", sign: str, right: "Any") -> "Any":
    """The entries of `left sign right`, or None."""
    pair = _pair(left, right) if sign in ("+", "-", "*", "/") else None
    if pair is None:
        return None
    a, b = pair
    result = a + b if sign == "+" else a - b if sign == "-" else a * b if sign == "*" else a / b
    return array(TYPECODE, result.tobytes())

"""Where the entries that an index names lie in a row-major array."""

from ..basics import Shape, const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any


def places(whole: Shape, index: object) -> "tuple[list[int], Shape]":
    """Where the indexed entries lie, and the shape that they make."""
    indices = index if isinstance(index, tuple) else (index,)
    if len(indices) > len(whole):
        raise IndexError("too many indices for shape %r" % (whole,))
    if len(indices) > 1 and list in map(type, indices) and slice not in map(type, indices):
        raise IndexError("on a board, a list of indices goes alone or beside a slice")
    found, shape = [0], []
    for axis, size in enumerate(whole):
        chosen = _chosen(indices[axis], size) if axis < len(indices) else list(range(size))
        if isinstance(chosen, list):
            shape.append(len(chosen))
        else:
            chosen = [chosen]
        found = [place * size + k for place in found for k in chosen]
    return found, tuple(shape)


def _chosen(index: "Any", size: int) -> "Any":
    if type(index) in (int, slice):
        return list(range(size))[index]
    if type(index) is list and not [k for k in index if type(k) is not int]:
        return [range(size)[k] for k in index]
    raise IndexError("on a board, an index is a whole number, a slice or a list of whole numbers")

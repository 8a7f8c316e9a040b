"""Slices and lists of indices into a `Matrix`, other shapes for it, and writing to one."""

from ..basics import Shape, const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any


def part(M: "Any", index: object) -> "Any":
    """`M[index]`. A slice remembers its `home`, and a list of indices makes a copy."""
    found, shape = places(M.shape, index)
    if not shape:
        return M.data[found[0]]
    cut = type(M)([M.data[place] for place in found], shape)
    if list not in map(type, index if isinstance(index, tuple) else (index,)):
        cut.home = M, index
    return cut


def assign(M: "Any", found: "list[int]", entries: "Any") -> None:
    """Write the entries to these places, and through to what M was cut from."""
    if M.home == ():
        raise ValueError("assignment destination is read-only")
    for place, entry in zip(found, entries):
        M.data[place] = entry
    if M.home:
        owner, index = M.home
        spots = places(owner.shape, index)[0]
        assign(owner, [spots[place] for place in found], entries)


def reshaped(M: "Any", to: "Any") -> "Any":
    shape, size = tuple(to[0]) if isinstance(to[0], (tuple, list)) else to, len(M.data)
    known = abs(shape[0] * (shape + (1,))[1])
    if shape.count(-1) == 1 and known and size % known == 0:
        shape, known = tuple([size // known if n == -1 else n for n in shape]), size
    if len(shape) > 2 or min(shape) < 0 or known != size:
        raise ValueError("cannot reshape %r to %r" % (M.shape, shape))
    return type(M)(M.data, shape)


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

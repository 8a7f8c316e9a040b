"""The array library that the equations run on, and the few helpers they share.

The core uses operators, indexing and `.T`, and asks `xp` for all else. `use` points `xp`, once,
at `list_arrays` on a board, or at numpy's equivalents on a desktop.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, TypeAlias

    Array: TypeAlias = Any  # a numpy array, a traced array, a `Matrix`, or a number
    xp: Any
else:
    Array = object

    class _Library:
        module = None

        def __getattr__(self, name):  # only the first time that a name is asked for
            setattr(self, name, getattr(self.module, name))
            return getattr(self, name)

    xp = _Library()
    del _Library  # so that a board, which replaces `xp`, can free the class

INF = float("inf")
NAN = float("nan")


def use(library: "Any") -> None:
    """Make the functions of this module the ones that the equations call."""
    xp.module, xp.lapack = library, getattr(library, "lapack", None)


def adjoint(M: Array) -> Array:
    """The conjugate transpose."""
    return xp.conj(M).T


def column(v: Array) -> Array:
    """A flat vector stood upright, so that it scales or masks rows."""
    return xp.reshape(v, (len(v), 1))


def outer(u: Array, v: Array) -> Array:
    """The matrix of all products `u[i] * v[j]`."""
    return column(u) * v


def roundoff(like: Array) -> float:
    """The share of a magnitude that a short calculation can leave behind as noise.

    Every threshold is a multiple of the terms that were summed, so none depends on a unit.
    """
    epsilon: float = xp.epsilon(like)
    return 16 * epsilon

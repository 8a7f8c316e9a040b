"""Filters whose model is matrices: given once, in each packet, or as one regression.

Here the matrices, however they came, become one step's motion and reading.
"""

from ..._arrays import Array, checks, const, xp
from ..._arrays.errors import KalmanError
from ...core.noise import Noise, Transition
from ...core.state import State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:  # a board parses a filter's own file before it fills its heap with the rest
    from ..kalman import Layout


def require_rows(Phi: object) -> None:
    """Only a matrix may change the size of x, since a vector is likely meant as a diagonal."""
    shape = xp.shape(xp.numbers(Phi, "Phi"))
    if len(shape) < 2:
        raise KalmanError("Phi has shape %r, but must be a matrix" % (shape,))


def motion_by(
    state: State, Phi: Array, Xi: Noise, Gamma: "Array | None", u: object, at: "Layout"
) -> Transition:
    m, n = Phi.shape
    if n != at.n:  # it may change the size of x, but seldom means to
        wanted = at.n if m in (n, at.n) else m, at.n
        checks.shaped(Phi, "Phi", wanted, "x has " + checks.entries(at.n))
    if Gamma is None:
        return Transition(Phi.dot(state.x) if at.is_plain else Phi @ state.x, Phi, Xi)
    u = checks.finite(checks.flat(u, "u", at.dtype), "u")
    if Gamma.shape != (m, len(u)):
        because = "u has %s and x has %d" % (checks.entries(len(u)), m)
        checks.shaped(Gamma, "Gamma", (m, len(u)), because)
    return pushed(state, Phi, Xi, Gamma @ u)


def pushed(state: State, Phi: Array, Xi: Noise, push: "Array | None") -> Transition:
    x = Phi @ state.x
    moved = Transition(x if push is None else x + push, Phi, Xi)
    moved.push = push
    return moved


def is_empty(A: object, z: object) -> bool:
    """Whether there is nothing to read: A has no rows, and z no entries."""
    if not checks.has_no_rows(A):
        return A is None and checks.has_no_rows(z)
    if not (z is None or checks.has_no_rows(z)):
        raise KalmanError("A has no rows, so z must be empty, but is %r" % (z,))
    return True


def reading_by(A: Array, z: object, at: "Layout") -> Array:
    z = checks.reading(z, len(A), at.dtype)
    if A.shape != (len(z), at.n):
        because = "z has %s and x has %d" % (checks.entries(len(z)), at.n)
        checks.shaped(A, "A", (len(z), at.n), because)
    return z

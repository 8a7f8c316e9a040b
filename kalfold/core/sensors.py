"""Many independent sensors collapse to n that tell as much, so the cost is linear in b."""

from .._arrays import INF, Array, adjoint, column, const, roundoff, xp
from .._arrays.linalg import forward
from .innovation import count
from .noise import Innovation, Noise, observed
from .roots import column_squares, orthogonalize, triangle
from .state import State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .state import Form


def collapsed_update(
    state: State, A: Array, z: Array, Z: Noise, form: "Form"
) -> tuple[State, Innovation]:
    """The update by `R x + unit noise`, where `Q R` is A in units of each sensor's sigma."""
    seen = observed(z)
    if not xp.usually(Z.definite, "a sensor is exact"):
        return state._correct(A, z, seen, Z, form)
    weights = xp.where(seen, 1 / xp.sqrt(Z.cov), 0)
    rows = column(weights) * A
    size = column_squares(rows)
    U, d, _ = orthogonalize(rows, size * roundoff(A) ** 2)
    if not xp.usually(xp.all((d > size * xp.epsilon(A)) & (size < INF)), "A is near singular"):
        return state._correct(A, z, seen, Z, form)
    R, Q = triangle(U, d), adjoint(forward(U, adjoint(rows)) / column(xp.sqrt(d)))

    origin = state._origin()
    v = xp.where(seen, z - A @ origin, 0) * weights
    along = adjoint(Q) @ v
    along = along + adjoint(Q) @ (v - Q @ along)  # Q is orthogonal to fewer digits than it has
    unit = Noise(xp.full(d.shape, 1.0, d), True)
    result, few = state._correct(R, R @ origin + along, d < INF, unit, form)

    def weigh() -> tuple[Array, Array, Array]:
        nis, rank, log_det = few.weigh()
        return (
            nis + xp.sum(xp.squared(v - Q @ along)),
            rank + count(seen, nis) - count(d < INF, nis),
            log_det + xp.sum(xp.where(seen, xp.log(Z.cov), 0)),
        )

    def D() -> Array:
        return xp.hermitian(state._spread(A) + Z.matrix())

    return result, Innovation(z, lambda: state._expected(A), D, weigh)

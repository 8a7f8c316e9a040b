"""Triangular roots of covariances, by `linalg` and by sweeps. The covariance forms need none."""

from .._arrays import INF, Array, Flag, adjoint, column, const, outer, roundoff, xp
from .._arrays.linalg import backward, eliminate
from .noise import Noise

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .._arrays.desktop.symbolic import Swept


def gram(root: Array) -> Array:
    """The covariance `rootᴴ root`, exactly Hermitian."""
    return xp.hermitian(adjoint(root) @ root)


def column_squares(M: Array) -> Array:
    """The diagonal of `gram(M)`."""
    return xp.sum(xp.squared(M), 0)


def cholesky(M: Array) -> Array:
    """An upper triangular root of the positive semi-definite `M`."""
    return triangle(*eliminate(M, xp.diagonal(M) * roundoff(M)))


def triangle(U: Array, d: Array) -> Array:
    """The root that the factors `U, d` stand for."""
    root: Array = column(xp.sqrt(xp.where(d == INF, 0, d))) * (U + xp.eye(len(d), U))
    return root


def unit_triangle(R: Array) -> tuple[Array, Array]:
    """`U, d` with `R = diag(d) (I + U)`, for an upper triangular R whose empty pivots drop."""
    d = xp.diagonal(R)
    d = xp.where(d > 0, d, INF)
    return xp.where(xp.above(len(R), len(R)), R, 0) / column(d), d


def solve_triangle(R: Array, B: Array) -> Array:
    """A solution X of `R X = B`, for an upper triangular R; zero in the rows of empty pivots."""
    U, d = unit_triangle(R)
    return backward(U, B / (d if B.ndim == 1 else column(d)))


def regress(k: int, M: Array, later: Array, least: Array) -> tuple[Array, Array]:
    """The slopes of M's later columns on column k, and that column's sum of squares."""
    products = xp.conj(M.T[k]) @ M
    d = xp.real(products[k])
    d = xp.where(d <= least, INF, d)
    return xp.where(later, products, 0) / d, d


def orthogonalize(M: Array, floor: Array) -> tuple[Array, Array, Array]:
    """Modified Gram-Schmidt on the first `len(floor)` columns: `U, d` and what is left of M.

    It is `eliminate(gram(M))` without the squaring, and it does not depend on the order of rows.
    """

    def orthogonalize_column(k: int, rest: Array, later: Array, least: Array) -> "Swept":
        u, d = regress(k, rest, later, least)
        return (rest - outer(rest.T[k], u),), (u, d)

    later = xp.above(len(floor), M.shape[1])
    (rest,), (U, d) = xp.sweep(orthogonalize_column, (M,), (later, floor))
    return U, d, rest


def triangular(M: Array, share: float = 0.0) -> Array:
    """An upper triangular R with `gram(R) = gram(M)`.

    A column with no more than `share` of its length outside the earlier ones gets an empty row.
    """
    R = None if share else xp.triangular(M)
    if R is not None:
        return R
    floor = column_squares(M) * share**2 if share else xp.full(M.shape[1:], 0.0, M)
    return triangle(*orthogonalize(M, floor)[:2])


def first_largest(v: Array) -> Array:
    """A vector that is 1 at the first of v's largest entries and 0 elsewhere."""
    rank = xp.where(v >= xp.max(v), xp.countdown(len(v), v), 0)
    return xp.where(rank >= xp.max(rank), xp.full(v.shape, 1.0, v), 0)


def one_hot(scores: Array) -> Array:
    """1 at the best score, or nowhere if all are 0."""
    return xp.where(scores > 0, first_largest(scores), 0)


def divided(a: Array, b: Array) -> Array:
    """`a / b`, where a is 0 if b is."""
    quotient: Array = a / xp.where(abs(b) > 0, b, 1)
    return quotient


def reflection(M: Array, v: Array) -> tuple[Array, Array, Array]:
    """Householder's reflection of v onto its largest entry, applied to the rows of M.

    It returns what to take from M, which empties that entry's row; the row as it would have been;
    and |v|. With this pivot a small row keeps its digits beside a large one.
    """
    chosen, size = one_hot(abs(v)), xp.max(abs(v))
    v = divided(v, chosen @ v)
    length = xp.sqrt(xp.sum(xp.squared(v)))
    row = divided(xp.conj(v) @ M, length)
    change = outer(v, (row + chosen @ M) / (length + 1))
    return xp.where(column(chosen > 0), M, change), row, size * length


def square_root(M: Array, scale: "Array | None" = None) -> Array:
    """A root with `gram(root) = M`. Pivoting keeps it accurate when M is singular.

    What is only round-off beside `scale`, by default M's diagonal, is left out.
    """
    scale = xp.diagonal(M) if scale is None else scale
    scale = xp.where(scale > 0, scale, INF)

    def root_pivot(k: int, rest: Array, _: Array) -> "Swept":
        left = xp.diagonal(rest) / scale
        chosen = first_largest(left)
        d = xp.where(xp.max(left) > roundoff(M), chosen @ xp.diagonal(rest), INF)
        row = (chosen @ rest) / xp.sqrt(d)
        return (rest - outer(xp.conj(row), row),), (row,)

    return xp.sweep(root_pivot, (M,), (scale,))[1][0]


def inverse_root(R: Array) -> Array:
    """A root of the inverse of `gram(R)`, for an upper triangular R."""
    return adjoint(solve_triangle(R, xp.eye(len(R), R)))


def root_of(P: Array) -> Array:
    """An upper triangular root of P, which may be singular."""
    return triangular(square_root(P))


def is_ill_conditioned(root: Array, share: float, exempt: bool = True) -> Flag:
    """Whether P would lose that `share` of its digits, since some components all but fix another.

    One that they fix exactly is `exempt`, for P can hold that.
    """
    variances, epsilon = column_squares(root), xp.epsilon(root)
    exact = xp.squared(xp.diagonal(root)) <= variances * (4 * epsilon) ** 2
    precisions = column_squares(inverse_root(xp.where(column(exact), 0, root)))
    loses = variances * precisions > epsilon**-share
    return xp.any(loses if exempt else loses | (exact & (variances > 0)))


class _Sum(Noise):
    """The covariance `cov + gram(extra)`."""

    extra: Array

    def __init__(self, noise: Noise, extra: Array) -> None:
        self.cov, self.definite, self.root = noise.cov, noise.definite, noise.root
        self.extra = extra

    def matrix(self) -> Array:
        return Noise.matrix(self) + gram(self.extra)

    def variances(self) -> Array:
        return Noise.variances(self) + column_squares(self.extra)


def noise_plus(noise: Noise, extra: "Array | None") -> Noise:
    """This noise and an independent one, which is given by its root or is None."""
    return noise if extra is None else _Sum(noise, extra)


def noise_root(noise: Noise) -> Array:
    """A root of the noise: its `gram` is the covariance."""
    root = noise.root
    if root is None:
        root = xp.diag(xp.sqrt(noise.cov)) if noise.cov.ndim == 1 else square_root(noise.cov)
    return root if noise.extra is None else xp.concatenate([root, noise.extra], 0)

"""Factor a Hermitian matrix and solve with it: by the array library's routines, or else by sweeps.

A unit triangular matrix `I + U` is held as its strict part `U`. A pivot that is dropped becomes
infinite, so that dividing by it removes its row.
"""

from .arrays import Array, column, xp


def eliminate(M: Array, floor: Array = None) -> tuple[Array, Array]:
    """`U, d` with `M = (I + U)ᴴ diag(d) (I + U)`, dropping pivots that do not exceed `floor`."""
    factors: tuple[Array, Array] | None = xp.lapack and xp.lapack.eliminate(M, floor)
    if factors:
        return factors
    from . import sweeps

    return sweeps.eliminate(M, floor)


def _substitute(columns: Array, B: Array, reverse: bool) -> Array:
    X = xp.lapack and xp.lapack.substitute(columns, B, reverse)
    if X is not None:
        return X
    from . import sweeps

    return sweeps.substitute(columns, B, reverse)


def forward(U: Array, B: Array) -> Array:
    """The solution X of `(I + U)ᴴ X = B`."""
    return _substitute(xp.conj(U), B, False)


def backward(U: Array, B: Array) -> Array:
    """The solution X of `(I + U) X = B`."""
    return _substitute(U.T, B, True)


def solve(factors: tuple[Array, Array], B: Array) -> Array:
    """A solution X of `M X = B`, from `eliminate(M)`; zero in the rows of dropped pivots."""
    U, d = factors
    return backward(U, forward(U, B) / column(d))

"""Factor a Hermitian matrix and solve with it: by the array library's routines, or else by sweeps.

A unit triangular matrix `I + U` is held as its strict part `U`. A pivot that is dropped becomes
infinite, so that dividing by it removes its row.
"""

from . import Array, column, xp


def eliminate(M: Array, floor: "Array | None" = None) -> tuple[Array, Array]:
    """`U, d` with `M = (I + U)ᴴ diag(d) (I + U)`, dropping pivots that do not exceed `floor`."""
    factors = xp.eliminate(M, floor)
    if factors is None:
        from . import sweeps  # a board needs them for complex numbers alone

        factors = sweeps.eliminate(M, floor)
    return factors


def _substitute(columns: Array, B: Array, reverse: bool) -> Array:
    """The solution X of `(I + columnsᵀ) X = B`: lower triangular, or upper if `reverse`."""
    X = xp.substitute(columns, B, reverse)
    if X is None:
        from . import sweeps

        X = sweeps.substitute(columns, B, reverse)
    return X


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

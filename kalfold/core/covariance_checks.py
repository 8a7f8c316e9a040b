"""How much round-off each covariance formula can leave, and what follows from it."""

from .arrays import INF, Array, adjoint, roundoff, xp
from .linalg import eliminate
from .noise import Noise
from .soundness import magnitude, nonnegative, only, require_pivots, surviving


def pivot_floor(A: Array, P: Array, noise: Noise) -> Array:
    """The size up to which a pivot of `Z + A P Aᴴ` is round-off."""
    return (magnitude(A, xp.diagonal(P)) + noise.variances()) * roundoff(P)


def factorize(APA: Array, noise: Noise, seen: Array, floor: Array) -> tuple[Array, Array]:
    """The factors of `D = Z + APA`, less its gaps and its exact sensors that have no news.

    A gap counts as a reading with infinite noise.
    """
    gaps = xp.diag(xp.where(seen, xp.full(seen.shape, 0.0, APA), INF))
    U, d = eliminate(noise.matrix() + gaps + APA, None if noise.definite is True else floor)
    require_pivots(d, floor, seen, noise)
    return U, d


def vetted(after: Array, P: Array, L: Array, K: Array, noise: Noise) -> Array:
    """The updated covariance, if round-off has left it a meaning. L is given for Joseph's form."""
    before, tiny = xp.diagonal(P), roundoff(P)
    doubt = before * tiny
    if L is not None:  # the round-off of L P Lᴴ, and of L itself where it is near zero
        terms = magnitude(L, before)
        doubt = terms * tiny + xp.minimum(terms * 16, doubt * tiny)
    # Correlated noises can cancel, if Z is singular.
    blur = 0 if noise.definite is True else magnitude(K, noise.variances()) * tiny

    def from_noise() -> Array:
        return xp.diagonal(K @ noise.matrix() @ adjoint(K)) - blur

    kept = surviving(xp.diagonal(after), before, tiny, doubt + blur, noise, from_noise)
    return nonnegative(after, lambda: before + INF) if kept is None else only(after, kept)

"""Cut a covariance down to a diagonal plus a few directions, and keep every variance.

Directions are ranked with each component in units of its own deviation, so no unit matters.
"""

from __future__ import annotations

import numpy as np

from ...._arrays import Array, adjoint, xp
from ....core.soundness import require_finite
from ..covariance import Covariance, inverse_deviations
from ..operators import row_squares
from ..sampling import roots

# Random directions beyond the rank, through which a correlation that is not yet held comes in.
_FRESH = 8
# A direction this much weaker than the strongest is left to the diagonal.
_NEGLIGIBLE = 1e-10


def compressed(P: Covariance, rank: int) -> Covariance:
    """P with a diagonal rest and at most `rank` columns in its factor; exact if `rank >= n`."""
    require_finite(P.diagonal())
    factor, rest, n = P.factor, P.variances, P.shape[0]
    if rank >= n:
        factor = np.hstack([factor, _root(P)]) if rest.any() else factor
        if factor.shape[1] > n:
            factor = adjoint(np.asarray(np.linalg.qr(adjoint(factor), mode="r")))
        return Covariance(0 * rest, factor)
    if P.correlated and rest.any():
        found = _correlations(P, rank)
        factor, rest = np.hstack([factor, found]), np.maximum(rest - row_squares(found), 0)
    if factor.shape[1] <= rank:
        return Covariance(rest, factor)
    scaled = factor * inverse_deviations(P.diagonal())
    directions = np.linalg.eigh(adjoint(scaled) @ scaled).eigenvectors
    del scaled
    dropped = row_squares(factor @ directions[:, :-rank])
    return Covariance(rest + dropped, factor @ directions[:, -rank:])


def _root(P: Covariance) -> Array:
    """A factor of P's rest."""
    deviations, unit = np.diag(xp.sqrt(P.variances)), inverse_deviations(P.variances)
    if not P.correlated:
        return deviations
    values, vectors = np.linalg.eigh(unit * P.correlated(np.diag(unit[:, 0])))
    root: Array = deviations @ (vectors * roots(values))[:, roots(values) > 0]
    return root


def _correlations(P: Covariance, rank: int) -> Array:
    """Columns for what stands out of P's rest, above the level that a diagonal can hold.

    This is Nyström's approximation, which never exceeds the matrix that it is taken from. It looks
    along the directions that P holds, so that each step refines those of the last.
    """
    unit, held = inverse_deviations(P.variances), P.factor[:, -rank:]

    def correlation(block: Array) -> Array:
        return unit * P.rest_times(unit * block)

    fresh = np.random.default_rng(0).standard_normal((len(unit), rank + _FRESH - held.shape[1]))
    trial = np.hstack([unit * held, correlation(fresh)])
    trial *= inverse_deviations(row_squares(trial.T)).T
    image = correlation(trial)
    values, vectors = np.linalg.eigh(adjoint(trial) @ image)
    del trial
    kept = values > values[-1] * _NEGLIGIBLE
    image = image @ (vectors[:, kept] / np.sqrt(values[kept]))
    values, vectors = np.linalg.eigh(adjoint(image) @ image)

    # The diagonal that takes the remainder lies along these directions too: leave it its share.
    count = np.count_nonzero(unit)
    strongest = values[::-1][: min(rank, count - 1)]
    level = max(count - strongest.sum(), 0) / (count - len(strongest))
    kept = values > level * (1 + _NEGLIGIBLE**0.5)
    shares = np.sqrt(1 - level / values[kept])
    found: Array = np.sqrt(P.variances)[:, None] * (image @ (vectors[:, kept] * shares))
    return found

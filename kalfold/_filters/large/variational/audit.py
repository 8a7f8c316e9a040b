"""Simulated errors, which keep a covariance of limited rank honest.

A diagonal forgets how its errors are correlated, and so misjudges what the model does to them next:
it lets those of a wave grow without end, and those that drift die away. The audit draws errors
from the prior, and takes them through the model, its noises and the very gains that the filter
uses. Nothing is dropped from them, so their spread is that of the filter's own error.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._arrays import Array, adjoint, xp
from ....core.soundness import require_finite
from ..covariance import Covariance, inverse_deviations
from ..operators import Product, row_squares
from ..sampling import Sampler, roots

TRIALS = 32
# Chance takes one component's trials outside these multiples of its variance once in 10⁹.
_LOWEST, _HIGHEST = 1 / 8, 3.5
# The root mean square error of the variances' logarithms that is let stand, chance aside.
_ALLOWANCE = 0.3
# The variance along one of the factor's directions must be this many times the rest's, to count.
_PROMINENCE = 2.5


class Audit(NamedTuple):
    """The `errors` (n, TRIALS), and the `seed` of their next noise.

    `attainable` is a rough estimate of the exact filter's variances, as a share of this one's.
    The last prediction claimed `excess` times the trials' variances, and was `overruled` or not.
    """

    errors: Array
    seed: int = 1
    attainable: float = 1.0
    overruled: bool = False
    excess: float = 1.0

    @staticmethod
    def of(prior: Sampler) -> Audit:
        return Audit(prior(_white(0, prior.inputs)))

    def moved(self, P: Covariance, Phi: Product, noise: Sampler) -> tuple[Covariance, Audit]:
        """A prediction's P, vetted, and the audit of it."""
        errors = Phi(self.errors) + noise(_white(self.seed, noise.inputs))
        excess = 1 / max(_mean_share(row_squares(errors) / TRIALS, P), 1 / 3)
        P, overruled = _vetted(P, errors, False)
        new = _mean_share(noise.cov.diagonal(), P)  # which the exact filter must bear too
        attainable = self.attainable + (1 - self.attainable) * min(new, 1)
        return P, Audit(errors, self.seed + 1, attainable, overruled, excess)

    def corrected(
        self, P: Covariance, A: Product, minimum: Callable[[Array], tuple[Array, Array]]
    ) -> tuple[Covariance, Audit]:
        """The same of an update. For innovations V, `minimum` gives corrections and `Vᴴ D⁻¹ V`.

        The exact filter leaves no error that is correlated with its innovation. What this one
        leaves, for want of a place in its factor, is variance that the reading could have removed.
        """
        V = A(self.errors)
        corrections, products = minimum(V + _white(self.seed, len(V)))
        errors = self.errors - corrections
        P = _vetted(P, errors, self.overruled)[0]
        correlated = np.vdot(products, _overlaps(errors)).real / (TRIALS - 1)
        missed = correlated * len(V) / np.trace(products).real
        # Fitted to exact filters. Errors that spread, of which the diagonal says too little, stay
        # by their sensor and would be counted at every step.
        missed *= _mean_share(P.variances, P) ** 0.5 * self.excess
        attainable = min(self.attainable * max(1 - missed * self.attainable, 0.5), 1.0)
        return P, Audit(errors, self.seed + 1, float(attainable))


def _vetted(P: Covariance, errors: Array, overruled: bool) -> tuple[Covariance, bool]:
    """P with the trials' variances wherever they prove its own wrong, and whether that is all."""
    found, claimed = row_squares(errors) / TRIALS, P.diagonal()
    require_finite(found)
    overruled = overruled or _disagree(found, claimed, errors)
    wrong = overruled | (found < _LOWEST * claimed) | (found > _HIGHEST * claimed)
    if not wrong.any():
        return P, False
    factor = _confirmed(P.factor, errors, found) if overruled else P.factor
    held = row_squares(factor)
    share = np.divide(found, held, out=np.ones_like(held), where=wrong & (held > found))
    rest = np.where(wrong, np.maximum(found - held, 0), P.variances)
    return Covariance(rest, factor * np.sqrt(share)[:, None]), overruled


def _disagree(found: Array, claimed: Array, errors: Array) -> bool:
    """Whether the variances as a whole differ by more than chance explains."""
    live = (found > 0) & (claimed > 0)
    # Chance averages out only over components whose errors are independent.
    alike = xp.squared(_overlaps(errors)).sum() / (TRIALS * (TRIALS - 1))
    chance = 2 / TRIALS * (1 + 6 * alike**0.5 + 12 * alike)
    squares = np.log(found[live] / claimed[live]) ** 2
    return bool(squares.sum() > len(squares) * (chance + _ALLOWANCE**2))


def _confirmed(factor: Array, errors: Array, variances: Array) -> Array:
    """The factor, with each direction cut down to what the trials show of it.

    No direction is taken from the trials: gains that were fitted to them would flatter them.
    """
    unit = inverse_deviations(variances)
    scaled, count = factor * unit, int(np.count_nonzero(unit))
    claimed, turn = np.linalg.eigh(adjoint(scaled) @ scaled)
    turn = turn * inverse_deviations(roots(claimed) ** 2).T
    found = row_squares(adjoint(turn) @ (adjoint(scaled) @ (errors * unit))) / TRIALS
    level = max(count - float(found.sum()), 0) / max(count - len(found), 1)
    sizes = np.minimum(claimed, found - _PROMINENCE * level)
    confirmed: Array = factor @ (turn[:, sizes > 0] * np.sqrt(sizes[sizes > 0]))
    return confirmed


def _white(seed: int, rows: int) -> Array:
    """Random signs, whose variance is exact until the model mixes them."""
    return np.where(np.random.default_rng(seed).random((rows, TRIALS)) < 0.5, -1.0, 1.0)


def _overlaps(errors: Array) -> Array:
    """The mean product of each two different trials, with every component in its own unit."""
    unit = inverse_deviations(row_squares(errors) / TRIALS)
    scaled = errors * unit
    overlaps: Array = adjoint(scaled) @ scaled / max(int(np.count_nonzero(unit)), 1)
    np.fill_diagonal(overlaps, 0)
    return overlaps


def _mean_share(part: Array, P: Covariance) -> float:
    """The share of P's variances that these are, on average over the components that have any."""
    unit = inverse_deviations(P.diagonal())[:, 0]
    return float(np.sum(part * unit * unit)) / max(int(np.count_nonzero(unit)), 1)

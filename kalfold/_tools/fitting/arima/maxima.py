"""The highest maximum of each order's likelihood.

With both AR and MA terms there are usually several. So a model's searches start from the maxima of
the models that it contains, and it cannot end below any of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from ...._arrays import Array
from ...._arrays.desktop.cache import Cache
from ..line import WIDE, Searches
from ..newton import minimise
from ..precision import Minimum
from ..scales import lag_coefficients, partial_autocorrelations
from .likelihood import Likelihood, Terms, toeplitz

Counts = tuple[int, int, int, int]  # of the terms, in the order of NAMES
SIGNS = 1, -1, 1, -1
# Further maxima lie near the models in which a factor of the AR part cancels one of the MA part.
_REAL_FACTORS = [1, -0.9], [1, 0.9]
_COMPLEX_FACTORS = [[1, -1.9 * np.cos(angle), 0.95**2] for angle in np.arange(0.5, 6) * np.pi / 6]
# An AR root stays this far from the unit circle, so that the model has its stationary prior. Only
# coordinates that add up to so much can bring it there.
_MARGIN, _FAR = 2e-8, 7
_STRIDE = 1.0  # a longer step may pass a maximum, and land on the plateau round a unit root
# The maxima, and the evaluations that each took, for the latest few series. Whoever compares orders
# would otherwise search the same smaller models again for each.
_remembered: Cache[dict[Counts, tuple[Minimum, int]]] = Cache(16)


def parts(at: Array, counts: Counts) -> list[Array]:
    return [at[..., a:b] for a, b in pairwise(accumulate(counts, initial=0))]


def terms_at(at: Array, counts: Counts) -> Terms:
    return [
        sign * lag_coefficients(part) if part.size else part
        for sign, part in zip(SIGNS, parts(at, counts), strict=True)
    ]


def coordinates(terms: Array) -> Array:
    """Of these AR coefficients, drawn in until their roots lie well outside the unit circle."""
    while (partials := partial_autocorrelations(terms)) is None or (abs(partials) > 0.995).any():
        terms = terms * 0.97 ** np.arange(1, len(terms) + 1)
    return np.arctanh(partials)


class Maxima:
    """`evaluations` counts the likelihoods behind what it has given, whenever they were taken."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.evaluations = likelihood, 0
        self._quick: dict[Counts, Minimum] = {}
        self._thorough: dict[Counts, Minimum] = {}
        self._earlier = _remembered.get(likelihood.digest, dict)

    def quick(self, counts: Counts) -> Minimum:
        """From the best of the smaller models that are known already, or else a regression."""
        if counts not in self._quick:
            known = [less for less in _smaller(counts) if less in self._quick]
            known.sort(key=lambda less: self._quick[less].cost[0])
            starts = [_padded(self._quick[less].at[0], less, counts) for less in known[:1]]
            self._quick[counts] = self.searched(counts, starts or [self._regressed(counts)])
        return self._quick[counts]

    def thorough(self, counts: Counts) -> Minimum:
        if counts not in self._thorough:
            starts, before = self._starts(counts), self.evaluations
            if counts not in self._earlier:
                found = self.searched(counts, [self._regressed(counts), *starts])
                self._earlier[counts] = found, self.evaluations - before
            self._thorough[counts], spent = self._earlier[counts]
            self.evaluations = before + spent
        return self._thorough[counts]

    def also_from(self, counts: Counts, start: Array) -> Minimum:
        """The thorough maximum, or a higher one that this point leads to."""
        return self.searched(counts, [self.thorough(counts).at[0], start])

    def _starts(self, counts: Counts) -> list[Array]:
        """Those that come from the smaller models."""
        p, q, P, Q = counts
        if not (q or Q) or (not (p or P) and max(q, Q) == 1):  # which have one maximum inside
            return []
        nested = sorted(_smaller(counts), key=lambda less: self.thorough(less).cost[0])
        starts = [_padded(self.thorough(less).at[0], less, counts) for less in nested[:2]]
        for place, factors in (0, _REAL_FACTORS), (2, _REAL_FACTORS[:1]), (0, _COMPLEX_FACTORS):
            shared = np.arange(4) // 2 == place // 2
            if min(less := tuple((counts - (len(factors[0]) - 1) * shared).tolist())) >= 0:
                own = parts(self.thorough(less).at[0], less)
                starts += [
                    np.concatenate(
                        [
                            _times(part, f) if is_shared else part
                            for part, is_shared in zip(own, shared)
                        ]
                    )
                    for f in factors
                ]
        return starts

    def searched(self, counts: Counts, starts: list[Array]) -> Minimum:
        """The best of the searches from these points."""
        is_ar = np.repeat(SIGNS, counts) > 0

        def costs(_: Array, points: Array) -> Array:
            self.evaluations += points.shape[0] * points.shape[1]
            flat = points.reshape(points.shape[0] * points.shape[1], -1)
            found = self.likelihood.costs(terms := terms_at(flat, counts))
            if (near := np.flatnonzero(abs(flat[:, is_ar]).sum(1) > _FAR)).size:
                for ar, lag in (terms[0], 1), (terms[2], self.likelihood.period):
                    found[near[_largest_roots(ar[near]) > 1 - _MARGIN * lag]] = np.inf
            return found.reshape(points.shape[:2])

        if not any(counts) or self.likelihood.is_exact:
            found = Minimum.none(np.zeros((1, sum(counts))))
            found.cost[:], found.converged[:] = costs(is_ar, found.at[None])[0], not any(counts)
            return found
        searches = Searches(costs, np.array(starts), WIDE)
        if np.isinf(searches.cost).all():  # white noise loses no digits
            searches = Searches(costs, 0 * searches.at[:1], WIDE)
        found = minimise(searches, stride=_STRIDE, rivals=True)
        # Of two that end alike, one may have been given up.
        best = np.argmin(found.cost - 1e-4 * found.converged)
        return Minimum(*[field[best][None] for field in found])

    @cached_property
    def _shocks(self) -> Array:
        """The residuals of a long autoregression, which has the first seasons' lags too."""
        w, period = self.likelihood.residuals, self.likelihood.period
        lags = {*range(1, 11), *(period * k + j for k in (1, 2) for j in (0, 1))}
        design = _lagged(w, [lag for lag in sorted(lags) if lag < len(w) / 2][: len(w) // 4])
        return np.asarray(w - design @ np.linalg.lstsq(design, w)[0])

    def _regressed(self, counts: Counts) -> Array:
        """Hannan and Rissanen's estimate: the series on its own past, and that of its shocks."""
        w, period = self.likelihood.residuals, self.likelihood.period
        if not any(counts):
            return np.zeros(0)
        design = np.hstack(
            [
                _lagged(
                    w if sign > 0 or not count else self._shocks,
                    [lag * (k + 1) for k in range(count)],
                )
                for sign, lag, count in zip(SIGNS, (1, 1, period, period), counts, strict=True)
            ]
        )
        found = parts(np.linalg.lstsq(design, w)[0], counts)
        return np.concatenate([coordinates(sign * part) for sign, part in zip(SIGNS, found)])


def _largest_roots(ar: Array) -> Array:
    """The spectral radius for each row of coefficients."""
    companions = np.tile(np.eye(ar.shape[1], k=-1), (len(ar), 1, 1))
    companions[:, :1] = ar[:, None]
    return np.asarray(abs(np.linalg.eigvals(companions)).max(1, initial=0))


def _times(at: Array, factor: Sequence[float]) -> Array:
    """The coordinates of a polynomial's product with another."""
    return coordinates(-np.convolve([1, *-lag_coefficients(at)], factor)[1:])


def _lagged(series: Array, lags: list[int]) -> Array:
    return np.asarray(toeplitz(series[None], len(series), max(lags, default=0) + 1)[0][:, lags])


def _smaller(counts: Counts) -> list[Counts]:
    """The orders with one term less."""
    return [(*counts[:k], n - 1, *counts[k + 1 :]) for k, n in enumerate(counts) if n]  # type: ignore[misc]


def _padded(at: Array, less: Counts, counts: Counts) -> Array:
    """The same model, with zeros for its further terms."""
    padded = np.zeros(sum(counts))
    for whole, part in zip(parts(padded, counts), parts(at, less), strict=True):
        whole[: len(part)] = part
    return padded

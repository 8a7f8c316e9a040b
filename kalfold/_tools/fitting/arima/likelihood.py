"""The exact likelihood of a regression with ARIMA errors, at many coefficients at once.

It is the filter's likelihood in closed form, so that no order has to be compiled. The differences
are `w = θ(B) u`, where u is a pure autoregression, whose inverse covariance is known (Schur and
Cohn). The values of w before the data, and the series in its gaps, are unknowns in a regression,
and are integrated out. The regressors' coefficients and the variance take their best values.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ...._arrays import Array
from ...._arrays.desktop import lapack
from ...._arrays.errors import KalmanError
from ...._drivers.scanning import scan
from ...._filters.linear.fixed import kalman_linear
from ...models import arima

NAMES = "ar", "ma", "seasonal_ar", "seasonal_ma"
Terms = Sequence[Array]  # (K, count) for each of those names
# A series is divided by a polynomial on a circle inside the unit one, by an FFT of this many times
# its length. So much of it wraps round, and round-off grows by the fourth root of that.
_PADDING, _WRAPPED = 4, 1e-13
_MOST_GAPS = 200  # each is a column of the regression, so that beyond this the filter is quicker
_AT_ONCE = 1 << 17  # numbers in the arrays of one pass, which then stay in the cache
# Where AR roots crowd at the unit circle, two matrices are small differences of terms of size 1,
# and round-off passes for a maximum. Above these eigenvalues, the worst of 2,000 costs was 0.4 from
# the filter's.
_LEAST_OF_AR, _LEAST_OF_GRAM = 1e-13, 1e-9
_EXACT = 1e-12  # a difference of this share of the readings is their round-off


class Best(NamedTuple):
    """Minus the log-likelihood (K,), and what is best for each set of coefficients.

    `root` (K, m, m) is the Cholesky factor of the precision of `beta` (K, m), times q.
    """

    cost: Array
    q: Array
    beta: Array
    root: Array


def differenced(series: Array, lags: Sequence[int]) -> Array:
    for lag in lags:
        series = series[lag:] - series[:-lag]
    return series


def integrated(series: Array, lags: Sequence[int]) -> Array:
    """The series, 0 before its start, whose differences these are."""
    for lag in lags:
        padded = np.append(series, np.zeros(-len(series) % lag))
        series = padded.reshape(-1, lag).cumsum(0).ravel()[: len(series)]
    return series


def toeplitz(responses: Array, rows: int, columns: int) -> Array:
    """The lower triangular matrices (K, rows, columns) that convolve with each row, as a view."""
    padded = np.zeros((len(responses), columns + rows))
    padded[:, columns:][:, : responses.shape[1]] = responses[:, :rows]
    first, step = padded.strides
    return as_strided(padded[:, columns:], (len(padded), rows, columns), (first, step, -step))


class Likelihood:
    """Of y (T,), with NaN at its gaps, on X (T, m). `count` readings are left by the differences.

    The regression is held in an orthonormal basis: the coefficients of X are `origin + basis @
    beta`, and q is in units of `unit` squared.
    """

    def __init__(self, y: Array, X: Array, d: int, seasonal_d: int, period: int) -> None:
        self.d, self.seasonal_d, self.period = d, seasonal_d, period
        self.lags = [1] * d + [period] * seasonal_d
        self.digest = (
            blake2b(np.column_stack([X, y]).tobytes()).digest(),
            len(y),
            d,
            seasonal_d,
            period,
        )
        present = np.flatnonzero(~np.isnan(y))
        y, X = (series[present[0] : present[-1] + 1] for series in (y, X))
        self._seen = seen = ~np.isnan(y)
        self.count = len(present) - round(self._start[1])
        if self.count <= X.shape[1]:
            raise KalmanError(f"y has {len(present)} readings, too few for this model")

        # Least squares on the differences, with any values in the gaps, gives the basis.
        both, gaps = np.column_stack([X, y]), np.flatnonzero(~seen)
        for column in both.T if len(gaps) else ():
            column[gaps] = np.interp(gaps, np.flatnonzero(seen), column[seen])
        impulses = (np.arange(len(y))[:, None] == gaps[:_MOST_GAPS]) * 1.0
        if len(gaps) and self.lags:  # or a season's gaps could dwarf its differences
            spikes, changes = (differenced(each, self.lags) for each in (impulses, both))
            both -= impulses @ np.linalg.lstsq(spikes, changes)[0]
        sizes, changes = abs(both).max(0), differenced(both, self.lags)
        R = np.asarray(
            np.linalg.qr(
                np.vstack([changes / np.where(sizes, sizes, 1), 0 * np.eye(len(sizes))]), "r"
            )
        )
        is_spanned = abs(R.diagonal()) <= _EXACT * len(changes) ** 0.5
        self.redundant, self.is_exact = np.flatnonzero(is_spanned[:-1]), bool(is_spanned[-1])
        if len(self.redundant):
            return
        R = R * np.where(sizes, sizes, 1)
        self.unit = max(abs(R[-1, -1]), _EXACT * sizes[-1]) or _EXACT
        inverse = np.linalg.inv(R[:-1, :-1])
        self.origin, self.basis = inverse @ R[:-1, -1], inverse * self.unit
        rest = (both[:, -1] - both[:, :-1] @ self.origin) / self.unit
        self._series = np.column_stack([both[:, :-1] @ inverse, rest])
        self.residuals = differenced(rest, self.lags)

        self._gaps = len(gaps)
        self._by_filter = len(gaps) > _MOST_GAPS or self._start[1] < sum(self.lags)
        if not self._by_filter:
            self._columns = differenced(np.hstack([impulses, self._series]), self.lags).T
            self._transforms: dict[int, tuple[Array, Array, Array]] = {}
            self._powers: dict[tuple[int, int, int], Array] = {}

    @cached_property
    def _start(self) -> tuple[float, int]:
        """`log det XᵀX / 2` for the design X of the values before the data, and its rank."""
        if not (lags := sum(self.lags)):
            return 0.0, 0
        response = integrated(np.eye(1, len(self._seen))[0], self.lags)
        design = toeplitz(response[None], len(self._seen), lags)[0, self._seen]
        sizes = np.linalg.svd(design, compute_uv=False)
        sizes = sizes[sizes > 1e-13 * sizes[0]]
        return float(np.log(sizes).sum()), len(sizes)

    @property
    def design_term(self) -> float:
        """What the marginal log-likelihood has beyond the diffuse one."""
        return self._start[0]

    def best(self, terms: Terms) -> Best:
        log_det, root = self._factors(terms)
        corner = root[:, :-1, :-1]
        beta = np.linalg.solve(corner.mT, root[:, -1, :-1, None])[..., 0]
        return Best(self._cost(log_det, root), root[:, -1, -1] ** 2 / self.count, beta, corner)

    def costs(self, terms: Terms) -> Array:
        return self._cost(*self._factors(terms))

    def _cost(self, log_det: Array, root: Array) -> Array:
        spread = math.log(2 * math.pi * math.e / self.count) / 2 + math.log(self.unit)
        cost = log_det / 2 + self.count * (np.log(root[:, -1, -1]) + spread)
        return np.where(np.isfinite(cost), cost, np.inf)

    def _factors(self, terms: Terms) -> tuple[Array, Array]:
        """The covariance's log-determinant at q = 1, and a root of the Gram matrix of [X y]."""
        K, s = len(terms[0]), self.period
        p, q = (terms[k].shape[1] + s * terms[k + 2].shape[1] for k in (0, 1))
        width = (len(self._series) + q) * (q + 4 * (self._gaps + self._series.shape[1])) + p * p
        size = 1 if self._by_filter else max(1, _AT_ONCE // width)
        parts = [
            self._filtered(some) if self._by_filter else self._closed(some, p, q)
            for some in ([part[k : k + size] for part in terms] for k in range(0, K, size))
        ]
        log_det, root = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts))
        return log_det, root

    def _closed(self, terms: Terms, p: int, q: int) -> tuple[Array, Array]:
        ar, ma, seasonal_ar, seasonal_ma = terms
        K, length = len(ar), self._columns.shape[1]
        before = max(q, p - length)
        N = before + length
        growth, logarithms, spectra = self._transform(before)

        def factor(part: Array, lag: int) -> Array | int:
            if not (count := part.shape[1]):
                return 1
            if (key := (before, lag, count)) not in self._powers:
                self._powers[key] = np.exp(lag * np.arange(1, count + 1)[:, None] * logarithms)
            return np.asarray(1 + (part @ self._powers[key].view(float)).view(complex))

        def response(spectrum: Array) -> Array:
            return np.asarray(np.fft.irfft(spectrum)[..., :N] * growth)

        inverse = (
            np.reciprocal(factor(ma, 1) * factor(seasonal_ma, self.period))
            if q
            else np.ones((K, 1))
        )
        ratio = inverse * factor(-ar, 1) * factor(-seasonal_ar, self.period) if p else inverse
        found = response(ratio[:, None] * spectra)
        shocks = np.concatenate([toeplitz(found[:, 0], N, before).mT, found[:, 1:]], 1)
        gram, log_det = shocks @ shocks.mT, np.zeros(K)
        if p:  # the first p values of u come from its long run, and not from zeros
            phi = product(-ar, -seasonal_ar, self.period)
            A, B = toeplitz(phi, p, p).copy(), toeplitz(phi[:, ::-1], p, p).copy()
            first = np.zeros((p, len(gram[0])))
            first[:before, :before] = np.eye(before)[:p]
            first[before:, before:] = self._columns.T[: max(p - before, 0)]
            excess = B @ (toeplitz(response(inverse), p, p).copy() @ first if q else first)
            gram -= excess.mT @ excess
            log_det -= _log_det(_trusted(lapack.lower(A.mT @ A - B.mT @ B), _LEAST_OF_AR))
        root, unknown = lapack.lower(gram), before + self._gaps
        root = _trusted(root, _LEAST_OF_GRAM) if p else root
        return log_det + _log_det(root[:, :unknown, :unknown]), root[:, unknown:, unknown:]

    def _transform(self, before: int) -> tuple[Array, Array, Array]:
        """What undoes the damping; log B; and the spectra of an impulse and of the columns."""
        if before not in self._transforms:
            N = before + self._columns.shape[1]
            octave = 1 << max((_PADDING * N).bit_length() - 3, 1)
            size = -(-_PADDING * N // octave) * octave  # which has small factors
            rate = math.log(_WRAPPED) / size
            growth, columns = np.exp(-rate * np.arange(N)), np.zeros((1 + len(self._columns), N))
            columns[0, 0], columns[1:, before:] = 1, self._columns
            logarithms = rate - 2j * np.pi * np.arange(size // 2 + 1) / size
            self._transforms[before] = growth, logarithms, np.fft.rfft(columns / growth, size)
        return self._transforms[before]

    def _filtered(self, terms: Terms) -> tuple[Array, Array]:
        """The same by the filter, over each column and over one of zeros."""
        named = {name: part[0] for name, part in zip(NAMES, terms, strict=True)}
        series = np.where(self._seen, np.vstack([self._series.T, 0 * self._seen]), np.nan)
        try:
            model = arima(1, **named, d=self.d, seasonal_d=self.seasonal_d, period=self.period)
            step, prior = kalman_linear(**model(1), Z=0), model.prior()
            tracks = [
                scan(step, z, prior, keep=("innovations", "D", "log_likelihoods")) for z in series
            ]
        except KalmanError:
            return np.full(1, np.inf), np.eye(len(series) - 1)[None]
        used = self._seen & np.isfinite(D := tracks[0].D[:, 0, 0])
        shocks = np.array([track.innovations[used, 0] for track in tracks[:-1]]) / np.sqrt(D[used])
        log_det = np.array([-2 * tracks[-1].log_likelihood - self.count * math.log(2 * math.pi)])
        return log_det, lapack.lower((shocks @ shocks.T)[None])


def product(terms: Array, seasonal: Array, period: int) -> Array:
    """The coefficients of `(1 + terms[0] B + ...)(1 + seasonal[0] B^period + ...)`, row by row."""
    count = terms.shape[1] + 1
    whole = np.zeros((len(terms), count + period * seasonal.shape[1]))
    whole[:, 0], whole[:, 1:count] = 1, terms
    short = whole[:, :count].copy()
    for k, weight in enumerate(seasonal.T, 1):
        whole[:, k * period :][:, :count] += weight[:, None] * short
    return whole


def _log_det(roots: Array) -> Array:
    return np.asarray(2 * np.log(roots.diagonal(0, 1, 2)).sum(1))


def _trusted(roots: Array, least: float) -> Array:
    """The Cholesky factors, with NaN for those of a matrix with an eigenvalue under the `least`."""
    if len(small := np.flatnonzero(roots.diagonal(0, 1, 2).min(1) < least**0.125)):
        roots[small[(np.linalg.inv(roots[small]) ** 2).sum((1, 2)) * least > 1]] = np.nan
    return roots

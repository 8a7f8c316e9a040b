"""Errors in units of their own standard deviations, and the chi-square law that they follow."""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import Array, roundoff
from ...core.innovation import log_density


def whitened(errors: Array, covariances: Array) -> Array:
    """Each row of errors (T, b) as b uncorrelated numbers of variance 1.

    An entry is what the earlier ones leave unexplained. It is NaN at a gap and where the variance
    is infinite or nothing, and infinite where the earlier entries made it impossible.
    """
    variances = np.diagonal(covariances, axis1=1, axis2=2).real
    present = np.isfinite(errors) & np.isfinite(variances)
    rest = np.where(present[:, :, None] & present[:, None, :], covariances, 0)
    left = np.where(present, errors, 0).astype(np.result_type(errors, rest))
    result, tiny = np.full_like(left, np.nan), roundoff(rest)
    for k in range(left.shape[1]):
        pivot = rest[:, k, k].real
        usable = present[:, k] & (pivot > variances[:, k] * tiny)
        slack = 10 * np.sqrt(abs(variances[:, k]) * tiny)
        result[present[:, k] & (slack > 0) & (abs(left[:, k]) > slack), k] = np.inf
        result[usable, k] = left[usable, k] / np.sqrt(pivot[usable])
        slopes = rest[:, :, k] / np.where(usable, pivot, np.inf)[:, None]
        left = left - slopes * left[:, k, None]
        rest = rest - slopes[:, :, None] * rest[:, None, k]
    return result


def real_parts(white: Array) -> Array:
    """Complex columns as twice as many real ones, still of variance 1."""
    if not np.iscomplexobj(white):
        return white.astype(float)
    parts = np.concatenate([white.real, np.where(np.isnan(white), np.nan, white.imag)], 1)
    return np.asarray(parts * math.sqrt(2), float)


def surprises(errors: Array, covariances: Array, log_densities: Array) -> Array:
    """For each row, the NIS at which a Gaussian law would have this log-density; or NaN."""
    present = np.isfinite(errors)
    both = present[:, :, None] & present[:, None, :] & np.isfinite(covariances)
    log_det = np.linalg.slogdet(np.where(both, covariances, np.eye(errors.shape[1])))[1]
    peak = log_density(np.zeros(()), present.sum(1), log_det, is_complex := np.iscomplexobj(errors))
    found = (peak - log_densities) * (1 if is_complex else 2)
    return np.where(present.any(1) & np.isfinite(found), found, np.nan)


def spread_of_squares(values: Array) -> float:
    """How many times as much the squares vary as Gaussian ones would; at least 1."""
    squares = values[np.isfinite(values)] ** 2
    return max(1.0, float(np.var(squares / squares.mean())) / 2) if squares.any() else 1.0


def gated_mean(freedom: int, limit: float) -> float:
    """The mean of a chi-square variable, given that it is below the limit."""
    if limit > 100 + 3 * freedom:
        return freedom
    terms = np.cumprod(limit / (freedom + 2 * np.arange(1.0, limit + 50)))
    return float(freedom * (1 - 1 / (1 + terms.sum())))

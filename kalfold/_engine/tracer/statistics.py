"""Sorting, medians and covariances of a few traced numbers."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .ufuncs import where
from .value import FUNCTIONS, lift

_MOST_SORTED = 32  # every pair is compared, so more would outgrow unrolled code


def _real(a: object) -> Any:
    if lift(a).dtype != float or not lift(a).shape:
        raise TypeError("statistics compile for arrays of doubles")
    return lift(a)


def _order(a: Any, may_tie: bool) -> Any:
    """For each place on the last axis, a mask (..., n, n) of the entry that sorting puts there."""
    if (n := a.shape[-1]) > _MOST_SORTED:
        raise TypeError(f"sorting compiles for up to {_MOST_SORTED} entries")
    lift(~np.isnan(a))._required("it sorts NaN")
    each, other, is_earlier = a[..., None], a[..., None, :], np.tri(n, k=-1, dtype=bool)
    if not may_tie:  # whose order depends on the processor
        lift(~is_earlier | (other != each))._required("it sorts equal entries")
    # Each pair is compared once, one way round.
    before = is_earlier & (other <= each)
    rank = np.sum(before | (is_earlier.T & ~np.swapaxes(before, -1, -2)), -1)
    return rank[..., None, :] == np.arange(n)[:, None]


def _along(a: object, axis: int | None) -> Any:
    return _real(a).flatten() if axis is None else np.moveaxis(_real(a), axis, -1)


def _sort(a: object, axis: int | None = -1, kind: str | None = None) -> Any:
    rows = _along(a, axis)
    ordered = np.max(where(_order(rows, True), rows[..., None, :], -np.inf), -1)
    return np.moveaxis(ordered, -1, axis or 0).copy()


def _argsort(a: object, axis: int | None = -1, kind: str | None = None) -> Any:
    order = _order(_along(a, axis), kind == "stable")
    return np.moveaxis(np.sum(order * np.arange(order.shape[-1]), -1), -1, axis or 0).copy()


def _median(a: object, axis: int | None = None) -> Any:
    ordered = _sort(_along(a, axis))
    return np.mean(ordered[..., (ordered.shape[-1] - 1) // 2 : ordered.shape[-1] // 2 + 1], -1)


def _quantile(whole: int, a: object, q: object, axis: int | None = None) -> Any:
    ordered, share = _sort(_along(a, axis)), lift(q).known("a value decides its quantile") / whole
    if np.ndim(share) > 1 or not np.all((share >= 0) & (share <= 1)):
        raise TypeError("a quantile lies between the least and the greatest")
    lift(np.isfinite(ordered))._required("it takes a quantile of infinity")
    rows, place = np.moveaxis(ordered, -1, 0), np.asarray(share * (ordered.shape[-1] - 1))
    low, high = rows[np.floor(place).astype(int)], rows[np.ceil(place).astype(int)]
    return low + (high - low) * (place % 1).reshape(place.shape + (1,) * (rows.ndim - 1))


def _cov(m: object, *, rowvar: bool = True, bias: bool = False, ddof: int | None = None) -> Any:
    rows = np.atleast_2d(_real(m) if rowvar else _real(m).T)
    count = rows.shape[1] - ((not bias) if ddof is None else ddof)
    if rows.ndim > 2 or rows.shape[1] < 2 or count < 1:
        raise TypeError("numpy.cov compiles for several observations")
    centred = rows - np.mean(rows, 1, keepdims=True)
    return np.squeeze(centred @ centred.T / count)


def _nansum(a: object, axis: int | None = None) -> Any:
    return np.sum(where(np.isnan(_real(a)), 0.0, a), axis)


FUNCTIONS.update(
    {
        np.sort: _sort,
        np.argsort: _argsort,
        np.median: _median,
        np.quantile: partial(_quantile, 1),
        np.percentile: partial(_quantile, 100),
        np.ptp: lambda a, axis=None: np.max(_real(a), axis) - np.min(a, axis),
        np.cov: _cov,
        np.nansum: _nansum,
        np.nanmean: lambda a, axis=None: _nansum(a, axis) / np.sum(~np.isnan(a), axis),
    }
)

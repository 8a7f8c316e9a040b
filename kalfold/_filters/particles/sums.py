"""What follows from the sums that describe a cloud: a vector, or one for each of many steps.

It holds the top log weight; that particle, (n,); and the sum (n + 1, n + 2) of `equations.terms`.
Taken from that particle, no weight overflows and no variance cancels.
"""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import Array


def blank(n: int) -> Array:
    return np.empty((n + 1) * (n + 3))


def _size(sums: Array) -> int:
    return math.isqrt(sums.shape[-1] + 1) - 2


def level(sums: Array, count: int) -> None:
    """Give them the total and effective size of so many weights of 1."""
    n = _size(sums)
    sums[0], sums[n + 1], sums[2 * n + 2] = 0, count, count


def top_and_mass(sums: Array) -> tuple[Array, Array]:
    """The greatest log weight, and the sum of the weights in units of that one."""
    return sums.T[0], sums.T[_size(sums) + 1]


def log_total(sums: Array) -> Array:
    """The logarithm of the sum of the weights."""
    top, mass = top_and_mass(sums)
    total: Array = top + np.log(mass)
    return total


def effective_size(sums: Array) -> Array:
    mass = sums.T[(n := _size(sums)) + 1]
    size: Array = mass * mass / sums.T[2 * n + 2]
    return size


def moments(sums: Array) -> tuple[Array, Array]:
    """The mean (..., n) and the covariance (..., n, n)."""
    n = _size(sums)
    total = sums[..., n + 1 :].reshape(*sums.shape[:-1], n + 1, n + 2)
    means = total[..., 1:, :-1] / total[..., :1, :1]
    d, products = means[..., :1], means[..., 1:]
    P = (products + products.swapaxes(-1, -2)) / 2 - d * d.swapaxes(-1, -2)
    return sums[..., 1 : n + 1] + d[..., 0], P

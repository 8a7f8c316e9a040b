"""Slopes beside a branch that steps round a division by zero, against their limits."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf


def bend(w):
    """w / 2 - w**3 / 24 + ..."""
    return 0.0 if abs(w) < 1e-9 else (1 - math.cos(w)) / w


def slope_of(h, x, sigma):
    """The gradient of h, from the covariance of x with h(x), which f keeps in a first entry."""
    step = kf.kalman_extended(f=lambda x: np.append(h(x[1:]), x[1:]), h=lambda x: x[0], Xi=0, Z=1)
    variance = np.square(sigma)
    _, P = step.predict((np.append(0.0, x), np.append(1.0, variance)))
    return P[0, 1:] / variance


@pytest.mark.parametrize("w", [0, 5e-10, 2e-9, -1e-7, 1e-5])
def test_one_switch(w):
    assert_allclose(slope_of(lambda x: bend(x[0]), [w], [0.3]), 0.5, rtol=1e-6)


@pytest.mark.parametrize("sigma", [(1e-3, 2), (2, 1e-3), (1, 1)])
def test_a_switch_on_a_well_known_entry_leaves_a_vague_one_alone(sigma):
    slope = slope_of(lambda x: bend(x[0]) + 3 * bend(x[1]), [0, 0], sigma)
    assert_allclose(slope, [0.5, 1.5], rtol=1e-6)


def test_a_switch_on_a_small_multiple_hardly_flattens_the_rest():
    slope = slope_of(lambda x: bend(x[0] * 1e-4) + math.sin(x[0]), [0], [1])
    assert_allclose(slope, 1 + 0.5e-4, rtol=1e-3)  # the cosine of a thirtieth of sigma


def test_a_jump_is_not_bridged():
    slope = slope_of(lambda x: 5 + x[0] if abs(x[0]) < 1e-9 else math.sin(x[0]) / x[0], [0], [1])
    assert_allclose(slope, 1, rtol=1e-12)

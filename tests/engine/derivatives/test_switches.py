"""Slopes on and beside a guard, a kink, a length of 0 and a loop's exit, against closed forms."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from tests.embedded.exported import module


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


def test_arms_that_return_a_list_and_an_array(engine):
    def f(x):
        return np.zeros(1) if abs(x[0]) < 1e-9 else [(1 - math.cos(x[0])) / x[0]]

    step = kf.kalman_extended(f=f, h=lambda x: x, Xi=0, Z=1)
    assert_allclose(kf.fold(step, [np.nan], ([0.0], 1), engine=engine).P, 0.5**2, rtol=1e-6)


def bisected(u):
    """The y at which y**3 + y is u."""
    low, high = -3.0, 4.0
    for _ in range(52):
        middle = (low + high) / 2
        above = middle**3 + middle > u
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (low + high) / 2


def kepler(mean):
    """The angle a at which a - sin(a) / 10 is the mean. At 0, the loop never turns."""
    angle = mean
    while abs(miss := angle - 0.1 * math.sin(angle) - mean) > 1e-12:
        angle = angle - miss / (1 - 0.1 * math.cos(angle))
    return angle


def half_turn(v, guarded):
    angle = np.linalg.norm(v)
    return np.sin(angle / 2) * v[0] / guarded(angle)


# A function, a point, and the gradient there.
KINDS = {
    "a guard that is added": (lambda v: half_turn(v, lambda a: a + 1e-12), [0, 0], [0.5, 0]),
    "a guard by max": (lambda v: half_turn(v, lambda a: max(a, 1e-9)), [0, 0], [0.5, 0]),
    "a length at 0": (lambda v: np.linalg.norm(v) + 2 * v[1], [0, 0], [0, 2]),
    "hypot at 0": (lambda v: math.hypot(*v), [0, 0], [0, 0]),
    "drag at rest": (lambda v: v[0] - v[0] * np.sqrt(v @ v), [0, 0], [1, 0]),
    "drag along a line": (lambda v: v[0] - v[0] * abs(v[0]), [0], [1]),
    "kinks that cancel": (lambda x: max(x[0], 0) + min(x[0], 0), [0], [1]),
    "sign times abs": (lambda x: np.sign(x[0]) * abs(x[0]), [0], [1]),
    "a tie": (lambda x: np.max(x) + np.min(x), [1, 1], [1, 1]),
    "on a lone kink": (lambda x: np.clip(x[0], 0, 1), [1], [0.5]),
    "beside a lone kink": (lambda x: np.clip(x[0], 0, 1), [1 - 1e-5], [1]),
    # By chance, its chords over σ/4 ahead and behind have one slope.
    "beside a root's end": (lambda x: np.sqrt(max(x[0], 0)), [0.09**2], [1 / 0.18]),
    "bisection": (lambda x: bisected(x[0]), [2], [1 / 4]),
    "bisection that cancels": (lambda x: x[0] - bisected(x[0]), [0], [0]),
    "Newton's method, not started": (lambda x: kepler(x[0]), [0], [1 / 0.9]),
    "Newton's method": (
        lambda x: kepler(x[0]),
        [1 - math.sin(1) / 10],
        [1 / (1 - math.cos(1) / 10)],
    ),
}


def copying(kind):
    """A filter that keeps the function's value in a first entry, a prior, and the P[0, 1:] due."""
    h, x, slope = KINDS[kind]
    step = kf.kalman_extended(f=lambda x: np.append(h(x[1:]), x[1:]), h=lambda x: x[0], Xi=0, Z=1)
    return step, (np.append(0.0, x), 0.04), np.multiply(slope, 0.04)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_on_each_engine(kind, engine):
    step, prior, due = copying(kind)
    assert_allclose(kf.fold(step, [np.nan], prior, engine=engine).P[0, 1:], due, 1e-5, 1e-7)


@pytest.mark.parametrize("kind", ["a guard that is added", "a length at 0", "kinks that cancel"])
def test_an_exported_filter_has_the_same_slopes(kind):
    step, prior, due = copying(kind)
    written = module(step, prior, 0.0)
    _, P = written["kalman"](written["PRIOR"], math.nan)
    assert_allclose(P[0][1:], due, 1e-5, 1e-7)


@pytest.mark.parametrize(("added", "still"), [(1e-12, 0), (0, 1e-9), (0, 1e-4)])
def test_a_guard_in_state_add_loses_no_variance(added, still, engine):
    """The state is a point on the unit circle, and the error an angle."""

    def add(x, dx):
        size = np.linalg.norm(dx)
        if size < still:
            return x
        c, s = np.cos(size), np.sin(size) * dx[0] / (size + added)
        return [c * x[0] - s * x[1], s * x[0] + c * x[1]]

    def less(a, b):
        return [np.arctan2(b[0] * a[1] - b[1] * a[0], a @ b)]

    model = {"f": lambda x: x, "h": lambda x: x[1], "Xi": 1e-3, "Z": 1}
    step = kf.kalman_extended(**model, state_add=add, state_residual=less)
    assert_allclose(kf.fold(step, [np.nan] * 10, ([0.6, 0.8], 0.01), engine=engine).P, 0.02, 1e-6)


@pytest.mark.parametrize(
    "add",
    [
        lambda x, dx: np.clip(x + dx, 0, 1),
        lambda x, dx: x + 2 * dx,
        lambda x, dx: x - dx,
        lambda x, dx: x + dx[::-1],
    ],
    ids=["clips", "scales", "subtracts", "swaps"],
)
def test_a_state_add_that_is_not_undone_is_an_error(add, engine):
    model = {"f": lambda x: x, "h": lambda x: x, "Xi": 0.01, "Z": 0.01}
    step = kf.kalman_extended(**model, state_add=add, state_residual=np.subtract)
    with pytest.raises(kf.KalmanError, match=r"state_residual\(state_add\(x, dx\), x\) must"):
        kf.fold(step, np.full((5, 2), 1.2), ([0.9, 0.8], 0.1), engine=engine)


ADDED = {
    "to a length": lambda x, g: x * abs(x) / (abs(x) + g),
    "under a root": lambda x, g: x * abs(x) / np.sqrt(x * x + g * g),
    "with no kink": lambda x, g: x - g * x / np.sqrt(x * x + g * g),
}


@pytest.mark.parametrize("is_traced", [True, False])
@pytest.mark.parametrize("guarded", ADDED.values(), ids=ADDED)
def test_an_added_guard_changes_a_slope_by_its_square(guarded, is_traced):
    """Without its guard, each is the identity."""
    calls, sigma = [], 1e-3
    for g in 1e-7, 1e-6, 1e-5:

        def f(x, g=g):
            return guarded(x, g) if is_traced else calls.append(1) or guarded(x, g)

        P = kf.kalman_extended(f=f, h=lambda x: x, Xi=0, Z=1).predict((0.0, sigma**2)).P
        assert abs(P**0.5 / sigma - 1) <= 30 * (g / sigma) ** 2

import pickle
from functools import reduce

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import kalfold as kf


def drag(x):
    height, speed = x
    return [speed, 32.2 * (0.0034 * np.exp(-height / 22_000) * speed**2 / (2 * 500) - 1)]


def logistic(x):
    return x * (1 - x)


@pytest.mark.parametrize(
    ("method", "order"), [(kf.euler, 1), (kf.heun, 2), (kf.midpoint, 2), (kf.rk4, 4)]
)
def test_order(method, order, engine):
    exact = 1 / (1 + 9 * np.exp(-2))
    tracks = [kf.scan(method(logistic), np.full(n, 2 / n), 0.1, engine=engine) for n in (64, 128)]
    coarse, fine = (track.last - exact for track in tracks)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.05)
    assert tracks[0].engine == engine


def test_falling_with_drag(engine):
    end = kf.fold(kf.rk4(drag), np.full(300, 0.1), [200_000, -6000], engine=engine)
    np.testing.assert_allclose(end, [25403.768746, -3330.096426], atol=2e-6, rtol=0)


@pytest.mark.parametrize(
    ("method", "low", "high"),
    [(kf.euler, 140, 160), (kf.heun, 0, 0.3), (kf.midpoint, 0, 0.3), (kf.rk4, 0, 0.3)],
)
def test_filtering_the_fall_shows_eulers_bias(method, low, high):
    truth = kf.scan(kf.rk4(drag), np.full(300, 0.1), [200_000.0, -6000.0]).x[:, 0]
    step = kf.kalman_extended(f=kf.integrated(drag, 0.1, method=method), h=height, Xi=0, Z=25**2)
    noise = np.random.default_rng(0).normal(0, 25, (3, 300))
    # Each run has a twin with the opposite noise, so that their mean error is the bias.
    ends = [kf.fold(step, truth + each, ([0, 0], 1e12)) for each in (*noise, *-noise)]
    assert low <= abs(np.mean([end.x[0] for end in ends]) - truth[-1]) < high


def drag_slope(x):
    pull = 32.2 * 0.0034 * np.exp(-x[0] / 22_000) / (2 * 500)
    return np.array([[0, 1], [-pull * x[1] ** 2 / 22_000, 2 * pull * x[1]]])


def test_the_final_uncertainty_of_the_fall():
    def with_sensitivity(_, y):
        return [*drag(y[:2]), *(drag_slope(y[:2]) @ y[2:].reshape(2, 2)).flat]

    def sigma(Phi):
        step = kf.kalman_extended(f=kf.integrated(drag, 0.1), Phi=Phi, h=height, Xi=0, Z=25**2)
        return np.sqrt(kf.fold(step, path[0], ([0, 0], 1e12)).variance)

    start, times = [200_000, -6000, 1, 0, 0, 1], np.linspace(0.1, 30, 300)
    path = solve_ivp(with_sensitivity, (0, 30), start, t_eval=times, rtol=1e-11, atol=1e-11).y
    J, M = path[2:4].T / 25, path[2:, -1].reshape(2, 2)
    cramer_rao = np.sqrt(np.diag(M @ np.linalg.inv(J.T @ J) @ M.T))
    np.testing.assert_allclose(sigma(None), cramer_rao, rtol=1e-6)
    # The reference figures are those of the first-order Phi = I + F dt.
    rough = sigma(lambda x: np.eye(2) + drag_slope(x) * 0.1)
    assert (round(rough[0], 2), round(rough[1], 3)) == (1.80, 0.120)


def height(x):
    return x[0]


@pytest.mark.parametrize("substeps", [1, 3, 10, 49])
def test_no_substep_is_dropped(substeps):
    f = kf.integrated(lambda x: x, 0.1, method=kf.euler, substeps=substeps)
    assert f(1) == pytest.approx((1 + 0.1 / substeps) ** substeps, rel=1e-13)


def test_the_jacobian_is_that_of_the_rule_itself(engine):
    F, dts = np.array([[0, 1], [-4, -0.5]]), np.array([0.3, 0.0, 0.7])

    def rule(dt):
        M = F * dt / 2
        half = np.eye(2) + M + M @ M / 2 + M @ M @ M / 6 + M @ M @ M @ M / 24
        return half @ half

    def slope(x):
        return F @ x

    step = kf.varying(
        lambda dt: kf.kalman_extended(f=kf.integrated(slope, dt, substeps=2), h=height, Xi=0, Z=1)
    )
    track = kf.scan(step, kf.columns(dts, np.full(3, np.nan)), ([1, 0], 1), engine=engine)
    Phi = reduce(np.matmul, map(rule, dts))
    assert track.engine == engine
    np.testing.assert_allclose(track.x[-1], Phi[:, 0], rtol=1e-14)
    np.testing.assert_allclose(track.P[-1], Phi @ Phi.T, rtol=1e-14)
    np.testing.assert_allclose(Phi, expm(F), atol=0.01)


@pytest.mark.parametrize("x", [np.float32([1, 2]), np.ones((2, 1)), np.float32(1), np.ones(1) * 1j])
def test_shape_and_type_are_kept(x):
    moved = kf.integrated(lambda x: -x, 0.1)(x)
    assert (moved.shape, moved.dtype) == (x.shape, x.dtype)
    np.testing.assert_allclose(moved, x * np.exp(-0.1), rtol=1e-6)


def test_a_derivative_that_writes_into_its_argument_does_no_harm():
    def negated(x):
        x *= -1
        return x

    x = np.ones(2)
    np.testing.assert_array_equal(kf.heun(negated)(x, 1), [0.5, 0.5])
    np.testing.assert_array_equal(x, [1, 1])


def test_a_method_of_ones_own():
    def semi_implicit(derivative):
        return lambda x, dt: x / (1 - dt * derivative(1))

    assert kf.integrated(lambda x: -x, 2, method=semi_implicit, substeps=2)(1) == 0.25


def test_pickles_under_public_names():
    f = kf.integrated(np.sin, 0.5, method=kf.heun, substeps=3)
    stored = pickle.dumps((f, kf.midpoint(np.sin)))
    assert b"_accumulators" not in stored
    again, step = pickle.loads(stored)
    assert (again(1), step(1, 0.5)) == (f(1), 1 + np.sin(1 + np.sin(1) / 4) / 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.rk4(3), "derivative must be a function"),
        (lambda: kf.integrated(logistic, 1, method="rk4"), "method must be a function"),
        (lambda: kf.integrated(logistic, 1, substeps=0), "substeps must be a whole number"),
        (lambda: kf.integrated(logistic, -1), "time must not run backwards"),
        (lambda: kf.integrated(logistic, np.nan), "dt must be finite"),
        (lambda: kf.integrated(logistic, [1, 2]), "dt must be one real number"),
        (lambda: kf.euler(lambda x: 1)([1, 2], 1), "derivative has shape .* x has 2 entries"),
        (lambda: kf.euler(lambda x: np.nan)(1, 1), "result of derivative must be finite"),
        (lambda: kf.euler(logistic)(np.nan, 1), "x must be finite"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(kf.KalmanError, match=message):
        call()


def test_time_running_backwards_in_a_run(engine):
    with pytest.raises(kf.KalmanError, match="backwards") as caught:
        kf.fold(kf.euler(lambda x: x), np.array([1.0, 1, -1]), 1.0, engine=engine)
    assert (caught.value.index, caught.value.state) == (2, 4)

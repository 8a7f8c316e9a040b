import cmath
import math

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from scipy.optimize import least_squares
from scipy.stats import chi2

import kalfold as kf
from tests.filters.crossing import forms_and_engines
from tests.support import tracker

PHI, XI = tracker(1)["Phi"], tracker(1)["Xi"] * 0.01
Z, PRIOR = np.diag([1, 0.01**2]), (np.array([-100, 0.5, 30, -2]), np.diag([4, 0.04, 4, 0.04]))


def same(x):
    return x


def move(x):
    return PHI @ x


def radar(x):
    return np.array([np.hypot(x[0], x[2]), np.arctan2(x[2], x[0])])


def foreign_radar(x):
    return cmath.polar(complex(x[0], x[2]))


def radar_slope(x):
    r = np.hypot(x[0], x[2])
    return np.array([[x[0] / r, 0, x[2] / r, 0], [-x[2] / r**2, 0, x[0] / r**2, 0]])


def shortest(a, b):
    return np.array([a[0] - b[0], cmath.phase(cmath.exp(1j * (a[1] - b[1])))])


def flight(seed, steps=30):
    """A track behind the radar, whose bearing crosses ±180°."""
    rng = np.random.default_rng(seed)
    truth = [rng.multivariate_normal(*PRIOR)]
    for kick in rng.multivariate_normal(np.zeros(4), XI, steps):
        truth.append(PHI @ truth[-1] + kick)
    z = np.array([radar(x) for x in truth[1:]]) + rng.multivariate_normal([0, 0], Z, steps)
    z[:, 1] = np.angle(np.exp(1j * z[:, 1]))
    return np.array(truth[1:]), z


def radar_filter(build=kf.kalman_extended, h=radar, **options):
    return build(f=move, h=h, Xi=XI, Z=Z, residual=kf.wrapped(1), **options)


def assert_agrees_with_filterpy(step, engine, atol):
    z = flight(0)[1]
    assert z[0, 1] > 2.5 and z[-1, 1] < -2.5
    track, peer = kf.scan(step, z, PRIOR, engine=engine), ExtendedKalmanFilter(4, 2)
    (peer.x, peer.P), peer.F, peer.Q, peer.R = PRIOR, PHI, XI, Z
    for reading, (x, P) in zip(z, track):
        peer.predict()
        peer.update(reading, radar_slope, radar, residual=shortest)
        np.testing.assert_allclose(x, peer.x, rtol=0, atol=atol)
        np.testing.assert_allclose(P, peer.P, rtol=0, atol=atol)
    return track


@forms_and_engines
def test_range_and_bearing_against_filterpy(form, engine):
    assert assert_agrees_with_filterpy(radar_filter(form=form), engine, 1e-10).engine == engine


def test_with_given_jacobians(engine):
    step = radar_filter(Phi=lambda x: PHI, A=radar_slope)
    assert assert_agrees_with_filterpy(step, engine, 1e-10).engine == engine


def test_with_differences():
    track = assert_agrees_with_filterpy(radar_filter(h=foreign_radar), None, 1e-7)
    assert track.engine != "native" and "test_extended.py" in track.reason


@pytest.mark.sweep
@pytest.mark.parametrize("build", [kf.kalman_extended, kf.kalman_unscented])
def test_filter_and_smoother_are_consistent(build):
    step, runs = radar_filter(build), [flight(seed) for seed in range(60)]
    low, high = np.array(chi2.interval(0.999, 4 * len(runs))) / len(runs)
    squares = []
    for driver in kf.scan, kf.smooth:
        tracks = [driver(step, z, PRIOR) for _, z in runs]
        errors = np.array([track.x - truth for track, (truth, _) in zip(tracks, runs)])
        precision = np.linalg.inv([track.P for track in tracks])
        nees = np.einsum("sti,stij,stj->t", errors, precision, errors) / len(runs)
        assert low < nees.min() and nees.max() < high
        squares.append(np.mean(errors**2))
    assert squares[1] < squares[0] / 2


@pytest.mark.costly
@forms_and_engines
def test_the_iterated_update_finds_the_mode(form, engine):
    x0, P0 = np.array([-3, 0, 1, 0.0]), np.eye(4) + 0.5
    z, whiten = np.array([4, -2.9]), np.linalg.inv(np.linalg.cholesky(P0))
    sigma = np.sqrt(np.diag(Z))
    mode = least_squares(
        lambda x: [*whiten @ (x - x0), *shortest(radar(x), z) / sigma],
        x0,
        lambda x: np.vstack([whiten, radar_slope(x) / sigma[:, None]]),
        **dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15),
    )
    model = {"f": same, "h": radar, "Xi": 0, "Z": Z, "residual": kf.wrapped(1), "form": form}
    x, P = kf.fold(kf.kalman_extended(iterations=10, **model), [z], (x0, P0), engine=engine)
    np.testing.assert_allclose(x, mode.x, rtol=0, atol=1e-6)
    np.testing.assert_allclose(P, np.linalg.inv(mode.jac.T @ mode.jac), rtol=0, atol=1e-6)
    once = kf.fold(kf.kalman_extended(**model), [z], (x0, P0), engine="plain")
    assert np.abs(once.x - mode.x).max() > 0.1


@pytest.mark.parametrize(
    ("f", "slope"),
    [
        (np.sin, math.cos(0.6)),
        (np.exp, math.exp(0.6)),
        (np.sqrt, 0.5 / math.sqrt(0.6)),
        (lambda x: np.hypot(x, 0.8), 0.6),
        (lambda x: np.arctan2(x, 0.8), 0.8),
        (lambda x: np.log(x) * x**2.5, 0.6**1.5 * (1 + 2.5 * math.log(0.6))),
        (lambda x: np.where(x > 0, x / (1 + x), np.sqrt(-x)), 1 / 1.6**2),
        (lambda x: (7 * x) % 1, 7),
    ],
)
def test_jacobians_from_the_trace_are_exact(f, slope, engine):
    track = kf.scan(kf.kalman_extended(f=f, h=same, Xi=0, Z=1), [np.nan], (0.6, 1), engine=engine)
    assert (track.engine, track.P.item()) == (engine, pytest.approx(slope**2, rel=2e-15, abs=0))


def test_a_flat_jacobian_of_one_state_is_a_column():
    step = kf.kalman_extended(f=same, h=lambda x: [x, 2 * x], A=lambda x: [1, 2], Xi=0, Z=1)
    assert step((0, 1), [2, 2]) == pytest.approx((1, 1 / 6))


@pytest.mark.parametrize("exp", [np.exp, lambda x: cmath.exp(x)], ids=["traced", "differences"])
def test_a_complex_derivative(exp, engine):
    step = kf.kalman_extended(f=exp, h=same, Xi=0, Z=1)
    _, variance = kf.fold(step, [None], (1 + 2j, 1), engine=engine)
    assert variance == pytest.approx(math.exp(2))


@pytest.mark.parametrize("h", [np.abs, np.conj, np.real, lambda x: cmath.phase(x)])
def test_a_function_with_no_complex_derivative_is_refused(h, engine):
    with pytest.raises(kf.KalmanError, match="h has no complex derivative"):
        kf.fold(kf.kalman_extended(f=same, h=h, Xi=0, Z=1), [1], (1 + 2j, 1), engine=engine)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"Phi": lambda x: np.eye(3)}, r"result of Phi has shape \(3, 3\).* must be \(2, 2\)"),
        ({"A": lambda x: [1, 0]}, r"result of A has shape \(1, 2\), but h returns 2 entries"),
        ({"A": lambda x: np.eye(2) * np.nan}, "result of A must be finite"),
        ({"A": lambda x: np.eye(2) * 1j}, "result of A is complex"),
        ({"h": np.sqrt}, "Jacobian of h cannot be found"),
        ({"A": np.eye(2)}, "A must be a function"),
        ({"iterations": 0}, "iterations must be a whole number"),
        ({"iterations": 10**9}, "over the limit of 10000"),
        ({"iterations": 2.5}, "iterations must be a whole number"),
    ],
)
def test_bad_jacobians_and_iterations(model, message, engine):
    model = {"f": same, "h": same, "Xi": 0, "Z": 1, **model}
    with pytest.raises(kf.KalmanError, match=message):
        kf.fold(kf.kalman_extended(**model), [[1, 1]], ([0, 1], 1), engine=engine)


@pytest.mark.sweep
def test_many_iterations_stop_once_x_is_at_rest():
    model = {"f": same, "h": lambda x: x * x, "Xi": 0, "Z": 0}
    step = kf.kalman_extended(iterations=10_000, **model)
    for start in 1, 1e9:  # from far out each iteration only halves x
        assert step((start, start**2), 4).x == pytest.approx(2, rel=1e-6)

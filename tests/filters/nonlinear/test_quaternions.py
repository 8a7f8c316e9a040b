"""A reading that is a quaternion, and the tools on a Track of error states."""

import pickle
from functools import reduce

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

import kalfold as kf
from kalfold._filters.filter import Halves

turn, of = Rotation.from_rotvec, Rotation.from_quat
Z, P = np.diag([0.01, 0.02, 0.04]), np.diag([0.03, 0.01, 0.02])
START, READ = turn([0.4, -0.3, 1]), turn([0.5, -0.2, 1.1])
PRIOR = START.as_quat(), P


def add(q, v):
    return (of(q) * turn(v)).as_quat()


def less(a, b):
    return (of(b).inv() * of(a)).as_rotvec()


def same(x):
    return x


def tracker(build=kf.kalman_extended, **changes):
    chart = {"state_add": add, "state_residual": less, "residual": less}
    return build(**{"f": same, "h": same, "Xi": 0, "Z": Z} | chart | changes)


V = less(READ.as_quat(), PRIOR[0])
WANT = add(PRIOR[0], P @ np.linalg.solve(P + Z, V))
DENSITY = multivariate_normal.logpdf(V, cov=P + Z)


@pytest.mark.parametrize("engine", ["plain", pytest.param("python", marks=pytest.mark.sweep)])
@pytest.mark.parametrize("build", [kf.kalman_extended, kf.kalman_unscented])
def test_the_update_is_the_linear_one_on_the_error(build, engine):
    readings, keep = [None, -READ.as_quat()], ("x", "expected", "innovations", "log_likelihoods")
    track = kf.scan(tracker(build), readings, PRIOR, keep=(*keep, "D"), engine=engine)
    assert track.engine == engine, track.reason
    assert_allclose(track.x, [PRIOR[0], WANT], atol=1e-7)
    assert_allclose(track.innovations, [[np.nan] * 3, V])
    assert_allclose(track.expected, [PRIOR[0]] * 2)
    assert_allclose(track.log_likelihoods, [0, DENSITY])
    assert {"z3_expected", "dz2_innovation", "dz2_sigma"} <= set(track.to_frame())
    with pytest.raises(kf.KalmanError, match="D is that of a residual"):
        track.interval()


def test_a_gap_in_a_stream_is_as_long_as_a_quaternion():
    step, state = tracker(), PRIOR
    for z in None, READ.as_quat(), None:
        state = step(state, z)
    assert_allclose(state.x, WANT, atol=1e-7)


@pytest.mark.parametrize("iterations", [1, 15])
def test_a_plain_state_is_read_as_a_quaternion(iterations):
    def h(x):
        return turn(x).as_quat()

    def misfit(x):
        return np.append(
            (x - START.as_rotvec()) / np.diag(P) ** 0.5, less(READ.as_quat(), h(x)) * 10
        )

    step = kf.kalman_extended(f=same, h=h, Xi=0, Z=0.01, residual=less, iterations=iterations)
    x = kf.fold(step, [READ.as_quat()], (START.as_rotvec(), P), engine="plain").x
    best = least_squares(misfit, START.as_rotvec(), xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    assert_allclose(x, best, atol=2e-3 if iterations == 1 else 1e-7)


@pytest.mark.costly
@pytest.mark.parametrize(
    "wrap", [same, kf.gated, lambda step: kf.interacting([step] * 2, np.eye(2)), kf.batched]
)
def test_expect_and_the_wrappers(wrap, monkeypatch):
    monkeypatch.setattr(Halves, "_engines", ())  # which would take seconds to compile
    step, z = wrap(tracker()), READ.as_quat()
    prior = ([PRIOR[0]], [P]) if wrap is kf.batched else PRIOR
    expected = step.expect(prior)
    assert_allclose(np.ravel(expected.nis([z, z * np.nan])), [V @ np.linalg.solve(P + Z, V), 0])
    assert_allclose(expected.log_density([z]), DENSITY)
    state = reduce(step, [None, [z] if wrap is kf.batched else z], prior)
    assert_allclose(np.ravel(state.x), WANT, atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.fold(tracker(), [[0, 0, None, 1]], PRIOR, engine="plain"), "whole, or else"),
        (lambda: kf.fold(tracker(Z=np.eye(4)), [WANT], PRIOR, engine="plain"), "Z is for 4"),
        (lambda: kf.simulate(tracker(), 1, PRIOR, seed=0), "simulate adds noise to z"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(kf.KalmanError, match=message):
        call()


@pytest.fixture(scope="module")
def track():
    packets = [(0.01, READ.as_quat()), (0.02, WANT)]
    return kf.smooth(kf.varying(lambda dt: tracker(Xi=dt)), packets, PRIOR, engine="plain")


def test_nees_subtracts_as_the_filter_does(track):
    error = np.array([0.1, -0.2, 0.05])
    truth = [add(track.x[0], error), [np.nan] * 4]
    want = [error @ np.linalg.solve(track.P[0], error), np.nan]
    assert_allclose(kf.nees(track, truth), want)
    assert_allclose(kf.nees(track[:1], truth[:1]), want[:1])
    stored = pickle.loads(pickle.dumps(track))
    assert_allclose(kf.nees(stored, truth, state_residual=less), want)
    with pytest.raises(kf.KalmanError, match="give nees its state_residual"):
        kf.nees(stored, truth)


def test_nees_takes_an_angle_the_short_way_round():
    step = kf.kalman_extended(f=same, h=same, Xi=0, Z=1, state_residual=kf.wrapped(period=360))
    assert_allclose(kf.nees(kf.scan(step, [None], (179, 2), engine="plain"), [-179]), [2])


def test_the_plots_draw_the_spread_of_the_entries(track):
    x, y, z, w = track.x[0]
    slope = np.array([[w, -z, y], [z, w, -x], [-y, x, w], [-x, -y, -z]]) / 2
    spread = slope @ track.P[0] @ slope.T
    ax = kf.plot_estimate(track, component=3, ax=Figure().add_subplot())
    edge = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.ptp(edge[edge[:, 0] == 0, 1]), 2 * 1.959964 * spread[3, 3] ** 0.5, 1e-6)
    ellipse = kf.plot_path(track, components=(0, 3), ax=Figure().add_subplot()).patches[0]
    area = 4 * 5.991465 * np.linalg.det(spread[::3, ::3]) ** 0.5
    assert_allclose(ellipse.width * ellipse.height, area, 1e-6)


@pytest.mark.parametrize("keep", ["P", "variance"])
@pytest.mark.parametrize("heading", [170, 179.999, -180])
def test_a_band_keeps_its_width_where_state_add_wraps(heading, keep):
    chart = {"state_add": lambda x, dx: (x + dx + 180) % 360 - 180}
    step = kf.kalman_extended(
        f=same, h=same, Xi=0, Z=1, state_residual=kf.wrapped(period=360), **chart
    )
    track = kf.scan(step, [None] * 2, (heading, 4), keep=("x", keep), engine="plain")
    edge = kf.plot_estimate(track, ax=Figure().add_subplot()).collections[0].get_paths()[0]
    assert_allclose(np.ptp(edge.vertices[:, 1]), 4 * 1.959964, 1e-5)

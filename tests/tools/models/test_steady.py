import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from tests.support import tracker

pytest.importorskip("scipy")


@pytest.mark.parametrize("unit", [1e-40, 1, 1e40])
@pytest.mark.parametrize("q", [1e-10, 0.1, 1e8])
def test_the_local_level_has_a_closed_form(q, unit):
    steady = kf.steady_state(**kf.local_level(q * unit)(1), Z=unit)
    predicted = (q + np.sqrt(q * q + 4 * q)) / 2
    assert_allclose(steady.predicted_P, predicted * unit, rtol=1e-6)
    assert_allclose(steady.K, predicted / (predicted + 1), rtol=1e-6)
    assert_allclose(steady.D, (predicted + 1) * unit, rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        tracker(),
        tracker() | {"Z": 0},
        {"Phi": [[0.9j, 1], [0, 0.5]], "Xi": 1, "A": [1, 1j], "Z": 2},
        {"Phi": np.diag([1.1, 0.5]), "Xi": [1, 0], "A": [1, 1], "Z": 2},
    ],
    ids=["tracker", "exact sensor", "complex", "undisturbed state"],
)
def test_it_is_the_limit_of_the_full_filter(model, engine):
    steady = kf.steady_state(**model)
    n, b = steady.K.shape
    z = np.random.default_rng(5).normal(size=(400, b))
    full = kf.fold(kf.kalman_linear(**model), z, (np.zeros(n), 1))
    assert_allclose(steady.P, full.P, rtol=1e-9, atol=1e-12)
    track = kf.scan(steady, z, np.zeros(n), engine=engine)
    assert track.engine == engine, track.reason
    assert_allclose(track.last, full.x, rtol=1e-8, atol=1e-12)


def test_gaps_inputs_and_pickles():
    steady = pickle.loads(pickle.dumps(kf.steady_state(Phi=1, Xi=1, A=1, Z=2, Gamma=10)))
    assert_allclose([steady(1, (1, None)), steady(1, (1, 13))], [11, 12])


def test_x_keeps_its_shape_and_precision():
    x = kf.steady_state(**tracker())(np.zeros((4, 1), np.float32), [1, np.nan])
    assert (x.shape, x.dtype) == ((4, 1), np.float32)


@pytest.mark.parametrize(
    "model", [{"Phi": 1, "Xi": 0, "A": 1}, {"Phi": np.eye(2), "Xi": 1, "A": [1, 0]}]
)
def test_a_model_that_never_settles_is_refused(model):
    with pytest.raises(kf.KalmanError, match="no steady state"):
        kf.steady_state(**model, Z=1)


def test_a_bad_packet_is_refused():
    with pytest.raises(kf.KalmanError, match=r"z must be \(2,\)"):
        kf.steady_state(**tracker())(np.zeros(4), 1)

"""A packet with no rows, and sensors whose model is undefined where they have no reading."""

from functools import reduce

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose

import kalfold as kf

EYE, PRIOR = np.eye(2), ([1.0, 2.0], 1)


def still(**sensors):
    return kf.kalman_linear(**{"Phi": 1, "Xi": 0, "A": 1, "Z": 1} | sensors)


@pytest.mark.parametrize("part", ["A", "Z", "offset"])
def test_a_part_of_the_model_is_missing_with_the_reading(part, engine):
    step, usual = kf.varying(lambda u: still(**{part: u})), float(part != "offset")
    packets = kf.columns(np.array([usual, nan, usual]), np.array([2, nan, 4]))
    track = kf.scan(step, packets, (0, 1), engine=engine)
    assert_allclose(track.x[:, 0], [1, 1, 2])
    assert track.engine == engine
    assert_allclose(kf.smooth(step, packets, (0, 1), engine=engine).x, 2)
    with pytest.raises(kf.KalmanError, match=f"packet 1: {part} must be finite"):
        kf.fold(step, kf.columns(np.array([usual, nan]), np.array([2.0, 3])), (0, 1), engine=engine)


def test_nothing_is_expected_of_an_undefined_sensor(engine):
    packets = kf.columns(np.array([[[1.0], [nan]]] * 2), np.array([[2, nan], [nan, nan]]))
    track = kf.scan(kf.kalman_static(1), packets, (0, 1), keep="expected", engine=engine)
    assert_allclose(track.expected, [[0, nan], [1, nan]])


def test_the_other_sensors_still_count():
    step = kf.varying(lambda Z: kf.kalman_linear(Phi=EYE, Xi=0, A=[[1, 0], [nan, nan]], Z=Z))
    for Z in [1, nan], [[1, nan], [nan, nan]]:
        assert_allclose(step(([0, 0], 1), (Z, [2, nan])).x, [1, 0])


def test_a_model_that_is_given_once_is_judged_at_once():
    kf.varying(lambda A: still(A=A))((0, 1), (nan, nan))
    for part in "A", "Z", "offset":
        with pytest.raises(kf.KalmanError, match=f"{part} must be finite"):
            still(**{part: nan})


@pytest.mark.parametrize("A", [np.zeros((0, 2)), [], None])
@pytest.mark.parametrize("z", [np.zeros(0), []])
def test_no_rows_is_a_prediction(A, z, form):
    state = kf.kalman_dynamic(1, form=form)(PRIOR, (1, EYE, None, None, A, z))
    assert_allclose(state.x, [1, 2])
    assert_allclose(state.P, 2 * EYE)


def test_frames_with_any_number_of_landmarks(engine):
    step = kf.varying(lambda seen: kf.kalman_linear(Phi=EYE, Xi=0, A=EYE[seen], Z=1))
    packets = [([0, 1], [3.0, 4.0]), ([], []), ([1], [0.0])]
    track = kf.scan(kf.gated(step), packets, PRIOR, engine=engine)
    assert_allclose(track.x, [[2, 3], [2, 3], [2, 2]])
    assert (track.nis[1], track.log_likelihoods[1]) == (0, 0)
    assert_allclose(kf.smooth(step, packets, PRIOR, engine=engine).x, 2)
    assert_allclose(reduce(step, packets, PRIOR).x, 2)
    assert next(kf.updates(step, packets[1:], PRIOR)).innovation.shape == (0,)


def test_a_reading_with_no_rows_of_the_model_is_refused():
    with pytest.raises(kf.KalmanError, match="A has no rows, so z must be empty"):
        kf.kalman_static(1)(PRIOR, (np.zeros((0, 2)), [1.0]))

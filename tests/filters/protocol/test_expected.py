"""What a state expects, against scipy's Gaussian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm

import kalfold as kf

P = np.array([[2.0, 1], [1, 3]])
STEP = kf.kalman_linear(Phi=np.eye(2), Xi=0, A=np.eye(2), Z=1)
LAW, READINGS = multivariate_normal([1, 2], P + np.eye(2)), np.array([[0, 5.0], [3, -1], [1, 2]])


@pytest.mark.parametrize(
    "expected", [kf.Expected([1, 2], P + np.eye(2)), STEP.expect(([1, 2], P))], ids=["own", "ours"]
)
def test_readings_are_scored(expected):
    assert_allclose(expected.log_density(READINGS), LAW.logpdf(READINGS))
    assert_allclose(expected.nis(READINGS), 2 * (LAW.logpdf([1, 2]) - LAW.logpdf(READINGS)))
    assert np.shape(expected.nis(READINGS[0])) == np.shape(expected.log_density([0, 5])) == ()
    assert_allclose(expected.log_density([None, 5]), norm(2, 2).logpdf(5))
    z, D = expected
    assert_allclose(z, LAW.mean)
    assert_allclose(D, LAW.cov)


def test_each_track_scores_them():
    expected = kf.batched(STEP).expect(([[0, 0], [1, 2]], [P, P]))
    assert_allclose(expected.log_density(READINGS)[1], LAW.logpdf(READINGS))
    assert_allclose(expected.nis(READINGS[0]), expected.nis(READINGS)[:, 0])


def test_an_impossible_reading_has_no_density():
    exact = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=0)
    for expected in kf.Expected(1, 0), exact.expect((1, 0)):
        assert (expected.nis(2), expected.log_density(2)) == (np.inf, -np.inf)


@pytest.mark.parametrize(
    ("z", "D", "problem"),
    [([0, 0], [1, 1, 1], "D is for 3"), (0, -1, "negative"), (np.nan, 1, "must be finite")],
)
def test_bad_arguments(z, D, problem):
    with pytest.raises(kf.KalmanError, match=problem):
        kf.Expected(z, D)

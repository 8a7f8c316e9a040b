"""The filters whose state is more than x and P, under every driver, against `reduce`."""

from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from tests.drivers.ways import DRIVERS, level

Z, PRIOR = np.array([[2, 1], [np.nan, np.nan], [4, np.nan], [0, 3]]), (np.zeros(2), 1)
EYE = np.eye(2)
RUNS = {
    "interacting": (
        kf.interacting([level(n=2), level(n=2, Xi=2)], [[0.9, 0.1], [0.1, 0.9]]),
        Z,
        PRIOR,
    ),
    "batched": (kf.batched(level(n=2)), np.stack([Z, -Z], 1), (0 * EYE, np.stack([EYE, EYE]))),
    "rewinding": (
        kf.rewinding(kf.varying(lambda dt: level(n=2, Xi=dt)), history=2),
        list(zip([0, 2, 1, 3], Z)),
        PRIOR,
    ),
    "ensemble": (kf.kalman_ensemble(f=EYE, h=EYE, Xi=1, Z=1, members=5), Z, PRIOR),
    "variational": (kf.kalman_variational(Phi=EYE, A=EYE, Xi=1, Z=1), Z, PRIOR),
}


@pytest.mark.costly
@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_each_driver_gives_the_last_estimate_or_says_why_not(run):
    expected = reduce(*run).x
    for name, driver in DRIVERS.items():
        if name in ("fixed_lag", "smooth", "smooth_many") and run is not RUNS["interacting"]:
            with pytest.raises(kf.KalmanError, match=f"{name} needs"):
                driver(*run)
        else:
            assert_allclose(driver(*run).x, expected, 1e-12, err_msg=name)


def test_the_likelihood_of_a_batch_is_that_of_all_its_tracks():
    step, packets, prior = RUNS["batched"]
    both = 2 * kf.log_likelihood(level(n=2), Z, PRIOR)
    assert kf.log_likelihood(step, packets, prior) == pytest.approx(both)
    assert_allclose(kf.log_likelihood_many(step, [packets, []], prior), [both, 0])
    assert_allclose(next(kf.updates(step, packets, prior)).nis, [2.5, 2.5])

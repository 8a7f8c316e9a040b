import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf
from tests.support import tracker

PRIOR = np.zeros(4), 1


def assert_drawn_from(samples, covariance):
    """Each second moment is within 4.5 of its standard errors."""
    sigma = np.sqrt(np.diag(covariance))
    error = samples.T @ samples.conj() / len(samples) - covariance
    assert (abs(error) <= 4.5 * np.sqrt(2 / len(samples)) * np.outer(sigma, sigma)).all()


def test_the_noises_have_the_models_covariances():
    model = tracker(1)
    x, z = kf.simulate(kf.kalman_linear(**model), 5000, PRIOR, seed=1)
    assert_drawn_from(x[1:] - x[:-1] @ model["Phi"].T, model["Xi"])
    assert_drawn_from(z - x @ model["A"].T, model["Z"])


@pytest.mark.sweep
def test_the_first_state_comes_from_the_prior():
    step, P = kf.kalman_static(1), np.array([[4, 3], [3, 4]])
    draws = [kf.simulate(step, [([1, 0], None)], ([5, 6], P), seed=s)[0][0] for s in range(200)]
    assert_drawn_from(np.array(draws) - [5, 6], P)


def test_a_seed_repeats_whatever_the_form_or_gate(form):
    x, z = kf.simulate(kf.kalman_linear(**tracker()), 5, PRIOR, seed=7)
    again = kf.simulate(kf.gated(kf.kalman_linear(**tracker(), form=form)), 5, PRIOR, seed=7)
    assert_array_equal(np.hstack(again), np.hstack([x, z]))
    assert (kf.simulate(kf.kalman_linear(**tracker()), 5, PRIOR, seed=8)[1] != z).all()


def test_complex_noise_is_circular():
    x, z = kf.simulate(kf.kalman_linear(Phi=0, Xi=3, A=1j, Z=2), 4000, (0, 1), seed=2)
    assert_drawn_from(np.hstack([x.real, x.imag, z - 1j * x]), np.diag([1.5, 1.5, 2]))


def test_irregular_time_inputs_and_sensors_of_two_sizes():
    def build(u):
        dt, sensors = u
        return kf.kalman_linear(Phi=1, Xi=0, Gamma=dt, A=[[1]] * len(sensors), Z=0)

    packets = [((2.0, "a"), (3.0, None)), ((0.5, "ab"), (2.0, 99.0))]
    x, z = kf.simulate(kf.varying(build), iter(packets), (1, 0), seed=0)
    assert_array_equal(x, [[7], [8]])
    assert_array_equal(z, [[7, np.nan], [8, 8]])


@pytest.mark.parametrize("family", [kf.kalman_extended, kf.kalman_unscented])
@pytest.mark.sweep
def test_a_nonlinear_model_is_followed_exactly(family):
    step = family(f=np.cos, h=lambda x: x**2, Xi=0.04, Z=0.01)
    x, z = kf.simulate(step, 2000, ([0.3], 0.1), seed=3)
    assert_drawn_from(np.hstack([x[1:] - np.cos(x[:-1]), (z - x**2)[1:]]), np.diag([0.04, 0.01]))


def test_a_singular_noise_stays_in_its_subspace():
    step = kf.kalman_linear(Phi=np.eye(2), Xi=[[1, 2], [2, 4]], A=[1, 0], Z=1)
    x, _ = kf.simulate(step, 20, ([0, 0], 0), seed=0)
    assert_allclose(x[:, 1], 2 * x[:, 0])
    assert x.all()


@pytest.mark.parametrize(
    ("step", "packets", "prior", "cause"),
    [
        (kf.kalman_linear(**tracker()), 3, kf.diffuse(4), "not diffuse"),
        (kf.kalman_linear(**tracker()), -1, PRIOR, "must not be negative"),
        (kf.kalman_linear(**tracker()), 2.5, PRIOR, "a count or the packets"),
        (kf.kalman_static(1), 3, PRIOR, "needs its packets"),
        (kf.kalman_linear(Phi=1e200, Xi=0, A=1, Z=1), 3, (1, 0), "packet 1: "),
        (max, 3, PRIOR, "one of kalfold's filters"),
    ],
)
def test_bad_arguments(step, packets, prior, cause):
    with pytest.raises(kf.KalmanError, match=cause):
        kf.simulate(step, packets, prior, seed=0)

"""A reading that differs from what is known exactly is infinitely far, wherever it is scored."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf

KNOWN = ([3, 1], np.diag([0.0, 3]))


def half_exact(form="joseph"):
    return kf.kalman_linear(Phi=np.eye(2), Xi=0, A=np.eye(2), Z=[0, 1], form=form)


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_nis(form):
    scores = half_exact(form).expect(KNOWN).nis([[3, 5], [3.01, 1], [np.nan, 3], [4, np.nan]])
    assert_allclose(scores, [4, np.inf, 1, np.inf])


def test_nis_of_sensors_that_share_all_their_noise():
    step = kf.kalman_linear(Phi=1, Xi=0, A=[[1], [1]], Z=np.ones((2, 2)))
    assert_allclose(step.expect((0, 1)).nis([[2, 2], [2, 0]]), [2, np.inf])


def test_nis_beside_a_direction_that_is_unknown():
    step = half_exact()
    state = step(kf.diffuse(2), [3, np.nan])
    assert_allclose(step.expect(state).nis([[3, 9], [4, 9]]), [0, np.inf], atol=1e-20)


def test_nis_through_a_residual():
    step = kf.kalman_extended(f=lambda x: x, h=lambda x: x, Xi=0, Z=0, residual=kf.wrapped(0))
    assert_allclose(step.expect((1.0, 0)).nis([1 + 2 * np.pi, 2]), [0, np.inf], atol=1e-20)


def test_a_wide_prior_hides_no_disagreement():
    step = kf.kalman_linear(Phi=1, Xi=0, A=[[1], [1]], Z=1)
    assert_allclose(step.expect((0, 1e20)).nis([[0, 100]]), [5000])


def test_nis_of_many_tracks():
    tracks = np.array([KNOWN[0], [0, 1]]), np.array([KNOWN[1], np.diag([1.0, 3])])
    scores = kf.batched(half_exact()).expect(tracks).nis([[3, 5], [1, 1]])
    assert_allclose(scores, [[4, np.inf], [13, 1]])


@pytest.mark.parametrize("prior", [(0, 100), kf.diffuse(1)], ids=["plain", "diffuse"])
def test_a_gate_rejects_it(prior, engine):
    step = kf.gated(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=0))
    track = kf.scan(step, [3, 5, 3], prior, engine=engine)
    assert_array_equal(track.rejected, [False, True, False])
    assert_allclose([track.x[:, 0], track.nis], [[3, 3, 3], [track.nis[0], np.inf, 0]])
    assert np.isfinite(track.log_likelihood)


def test_a_gate_rejects_it_while_a_direction_is_unknown():
    track = kf.scan(kf.gated(half_exact()), [[3, np.nan], [4, 1], [3, 2]], kf.diffuse(2))
    assert_array_equal(track.rejected, [False, True, False])
    assert_allclose(track.x[-1], [3, 2])


def test_interacting_drops_only_the_models_that_rule_it_out(engine):
    models = [kf.kalman_linear(Phi=1, Xi=Xi, A=1, Z=0) for Xi in (0, 1, 4)]
    track = kf.scan(kf.interacting(models, np.eye(3)), [2], (0, 0), engine=engine)
    densities = np.array([0, np.exp(-2), np.exp(-0.5) / 2]) / np.sqrt(2 * np.pi)
    assert_allclose(track.weights[0], densities / densities.sum())
    assert_allclose([track.x[0, 0], track.log_likelihood], [2, np.log(densities.mean())])


def test_it_is_an_error_if_no_model_is_left():
    models = [kf.kalman_linear(Phi=1, Xi=Xi, A=1, Z=0) for Xi in (0, 1)]
    step = kf.interacting(models, np.eye(2), weights=[1, 0])
    with pytest.raises(kf.KalmanError, match="z contradicts"):
        step((0, 0), 2)
    assert kf.scan(kf.gated(step), [2], (0, 0)).rejected[0]

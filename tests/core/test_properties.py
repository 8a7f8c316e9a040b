"""What holds for every linear problem, and the papers' identities."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import inv
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import kalfold as kf
from tests.oracles import Answer, adjoint, assert_same, problem, textbook, trajectory, weighted
from tests.support import NATIVE

seeds = st.integers(0, 10**6)
sizes = {"n": st.integers(1, 4), "b": st.integers(1, 3), "is_complex": st.booleans()}
problems = st.builds(problem, seeds, steps=st.just(4), **sizes)
gappy = st.builds(problem, seeds, steps=st.just(4), gaps=st.just(0.3), **sizes)


def static(p, form, zs):
    step = kf.kalman_static(p.Z, form=form)
    return kf.fold(step, [(p.A, z) for z in zs], p.prior, engine="plain")


@pytest.mark.costly
@given(p=problems)
def test_the_fold_is_the_stacked_regression_in_any_order(form, p):
    A = np.vstack([np.eye(len(p.x)), *[p.A] * len(p.zs)])
    Z = block_diag(p.prior[1], *[p.Z] * len(p.zs))
    batch = Answer(*weighted(A, np.concatenate([p.x, *p.zs]), Z))
    assert_same(static(p, form, p.zs), batch)
    assert_same(static(p, form, p.zs[[2, 0, 3, 1]]), batch)


@given(p=problems)
def test_state_space_and_data_space_give_one_update(form, p):
    (x, P), A, Z, z = p.prior, p.A, p.Z, p.zs[0]
    state = static(p, form, [z])
    K = P @ adjoint(A) @ inv(A @ P @ adjoint(A) + Z)
    assert_same(state, Answer(x + K @ (z - A @ x), P - K @ A @ P))
    assert_allclose(inv(state.P), inv(P) + adjoint(A) @ inv(Z) @ A, atol=1e-9)
    assert_allclose(state.P @ adjoint(A) @ inv(Z), K, atol=1e-9)


@pytest.mark.parametrize("form", ["joseph", "canonical", "simple", "sqrt"])
@given(seed=seeds)
def test_the_correction_stays_in_the_range_of_a_singular_covariance(form, seed):
    p = problem(seed, n=4, P_root=2)
    correction = static(p, form, p.zs[:1]).x - p.x
    assert np.linalg.norm(correction) > 1e-3
    assert_allclose(p.P_root @ np.linalg.pinv(p.P_root) @ correction, correction, atol=1e-12)


@pytest.mark.costly
@given(p=gappy)
def test_the_smoother_is_the_most_probable_trajectory(form, p):
    track = kf.smooth(*p.linear(form), engine="plain")
    assert_same(track, trajectory(p))
    for P in (*track.P, *kf.scan(*p.linear(form), keep="P", engine="plain").P):
        assert_array_equal(P, adjoint(P))
        assert np.linalg.eigvalsh(P).min() > 0


@pytest.mark.costly
@given(
    seed=seeds, diffuse=st.booleans(), decades=st.lists(st.floats(-6, 6), min_size=5, max_size=5)
)
def test_units_only_rescale_the_answer(form, seed, diffuse, decades):
    p, (states, sensors) = (
        problem(seed, steps=4, diffuse=diffuse),
        np.split(10.0 ** np.array(decades), [3]),
    )
    track = kf.smooth(*p.in_units(states, sensors).linear(form), engine="plain")
    assert_same(track, trajectory(p), 1e-8, states)


@pytest.mark.parametrize("dtype", ["d", "D", "f", "F"])
def test_every_engine_and_form_gives_the_textbook_answer(engine, form, dtype):
    p = problem(1, n=2, gaps=0.3, is_complex=dtype in "DF")
    (filtered, _, likelihood), tolerance = textbook(p), 1e-11 if dtype in "dD" else 2e-5
    track = kf.scan(
        *p.astype(dtype).linear(form), keep=("x", "P", "log_likelihoods"), engine=engine
    )
    assert_same(track, filtered, tolerance)
    assert track.log_likelihood == pytest.approx(likelihood, rel=tolerance)
    assert track.x.dtype == track.P.dtype == track.last.x.dtype == dtype
    assert_array_equal(track.P, track.P.conj().transpose(0, 2, 1))


def test_a_model_in_the_packet_gives_the_textbook_answer(engine, form):
    p = problem(2, n=2, gaps=0.3)
    assert_same(kf.smooth(*p.dynamic(form), engine=engine), textbook(p)[1])


def test_agreement_with_filterpy(form):
    p = problem(3)
    peer = pytest.importorskip("filterpy.kalman").KalmanFilter(3, 2)
    peer.x, peer.P = p.prior
    peer.F, peer.Q, peer.B, peer.H, peer.R = p.Phi, p.Xi, p.Gamma, p.A, p.Z
    keep = ("x", "P", "predicted_x", "predicted_P", "innovations", "D", "nis", "log_likelihoods")
    track = kf.scan(*p.linear(form), keep=keep, engine="plain")
    for t, (u, z) in enumerate(zip(p.us, p.zs)):
        peer.predict(u)
        peer.update(z)
        theirs = peer.x, peer.P, peer.x_prior, peer.P_prior, peer.y, peer.S
        for name, value in zip(keep, (*theirs, peer.mahalanobis**2, peer.log_likelihood)):
            assert_allclose(getattr(track, name)[t], value, rtol=1e-9, err_msg=name)


@pytest.mark.sweep
@NATIVE
def test_a_million_single_precision_steps_of_an_ill_conditioned_tracker():
    dt, steps = 0.01, 10**6
    push = np.array([dt**3 / 6, dt**2 / 2, dt])
    model = {"Phi": [[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]], "Xi": np.outer(push, push) * 1e-4}
    model |= {"A": [1, 0, 0], "Z": 1e-6}
    zs = (np.random.default_rng(0).normal(size=steps) * 1e-3).astype("f")

    def track(dtype):
        step = kf.kalman_linear(**{k: np.asarray(v, dtype) for k, v in model.items()}, form="sqrt")
        return kf.scan(step, zs, (np.zeros(3, dtype), 1e4), keep=("x", "P"))

    single, double = track("f"), track("d")
    assert (single.engine, single.P.dtype) == ("native", np.float32)
    sigma = double.sigma
    assert (abs(single.x - double.x) < 0.01 * sigma).all()
    assert_allclose(single.sigma, sigma, rtol=0.01)
    some = np.r_[:100, 100:steps:97]
    correlation = single.P[some] / sigma[some, None] / sigma[some, :, None]
    assert np.linalg.eigvalsh(correlation).min() > -3 * np.finfo("f").eps

"""States that grow and shrink, against one joint Gaussian of all states and readings."""

from functools import reduce
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import kalfold as kf
from tests.filters.crossing import forms_and_engines

rng = np.random.default_rng(0)
SIZES = [2, 2, 3, 3, 1, 2, 2]
MODELS = [(rng.normal(size=(m, n)), rng.normal(size=(1, m))) for n, m in pairwise(SIZES)]
READINGS, PRIOR = rng.normal(size=len(MODELS)), ([0, 0], 1)
PACKETS = list(zip(MODELS, READINGS))


def jointly(count):
    """The x and P of each state given so many readings, padded with NaN; and their likelihood."""
    noise, maps = np.eye(sum(SIZES)), np.vsplit(np.eye(sum(SIZES)), np.cumsum(SIZES)[:-1])
    for t, (Phi, _) in enumerate(MODELS):
        maps[t + 1] = Phi @ maps[t] + maps[t + 1] * 0.5**0.5
    H = (block_diag(*[A for _, A in MODELS]) @ np.vstack(maps[1:]))[:count]
    D = H @ H.T + np.eye(count)
    K = np.linalg.solve(D, H).T
    x, P = np.full((len(MODELS), 3), np.nan), np.full((len(MODELS), 3, 3), np.nan)
    for t, G in enumerate(maps[1:]):
        x[t, : len(G)] = G @ K @ READINGS[:count]
        P[t, : len(G), : len(G)] = G @ (noise - K @ H) @ G.T
    return x, P, multivariate_normal.logpdf(READINGS[:count], cov=D)


def linear(form="joseph"):
    return kf.varying(lambda u: kf.kalman_linear(Phi=u[0], Xi=0.5, A=u[1], Z=1, form=form))


def nonlinear(build, **chart):
    return kf.varying(
        lambda u: build(f=lambda x: u[0] @ x, h=lambda x: u[1] @ x, Xi=0.5, Z=1, **chart)
    )


def assert_exact(step, packets=PACKETS, engine="plain"):
    track, smoothed = (run(step, packets, PRIOR, engine=engine) for run in (kf.scan, kf.smooth))
    for t in range(len(MODELS)):
        x, P, likelihood = jointly(t + 1)
        assert_allclose(track.x[t], x[t])
        assert_allclose(track.P[t], P[t])
    assert_allclose(track.log_likelihood, likelihood)
    assert_allclose(smoothed.x, x)
    assert_allclose(smoothed.P, P)


@pytest.mark.costly
@forms_and_engines
def test_a_linear_filter_and_its_smoother(form, engine):
    assert_exact(linear(form), engine=engine)


@pytest.mark.parametrize("build", [kf.kalman_extended, kf.kalman_unscented])
@pytest.mark.parametrize(
    "chart", [{}, {"state_add": np.add, "state_residual": np.subtract}], ids=["plain", "error"]
)
def test_a_nonlinear_one(build, chart):
    assert_exact(nonlinear(build, **chart))


def test_nees_of_a_state_that_holds_angles():
    step = nonlinear(kf.kalman_extended, state_residual=kf.wrapped(0, period=360))
    track = kf.scan(step, PACKETS[:2], PRIOR, engine="plain")
    found = kf.nees(track, track.x + np.array([361, 0, 0]))
    assert_allclose(found, [np.nan, np.linalg.inv(jointly(2)[1][1])[0, 0]])


def test_a_model_in_the_packet():
    assert_exact(kf.kalman_dynamic(1), [(0.5, Phi, None, None, A, z) for (Phi, A), z in PACKETS])


@pytest.mark.costly
def test_halves_a_batch_a_mixture_and_a_lag():
    def halves(state, packet):
        return step.update(step.predict(state, packet), packet)

    step, x = kf.gated(linear()), jointly(3)[0]
    assert_allclose(reduce(halves, PACKETS[:3], PRIOR).x, x[2])
    twins = kf.interacting([step, step], np.eye(2))
    assert_allclose(kf.smooth(twins, PACKETS[:3], PRIOR, engine="plain").x, x[:3])
    shared = [(tuple(map(kf.shared, model)), [[z]]) for model, z in PACKETS[:3]]
    assert_allclose(reduce(kf.batched(step), shared, ([[0, 0]], 1)).x, x[2:3])
    assert_allclose(next(kf.fixed_lag(step, PACKETS, PRIOR, lag=2)).x, x[0, :2])


@pytest.mark.parametrize(("x", "shape"), [(3, (2,)), ([3], (2,)), ([[3]], (2, 1))])
def test_a_clone_has_no_noise_of_its_own(x, shape):
    step = kf.kalman_linear(Phi=[[1], [1]], Gamma=[0, 1], Xi=0, A=[0, 1], Z=2)
    state = step((x, 2), (10, 17))
    assert type(state) is kf.Estimate and state.x.shape == shape
    assert_allclose([state.x.ravel(), *state.P], [[5, 15], [1, 1], [1, 1]])


def test_a_wide_prior_does_not_swallow_the_new_entrys_noise():
    step = kf.kalman_linear(Phi=[[1], [1]], Xi=[0, 0.5], A=[1, 0], Z=1)
    assert_allclose(step((0, 1e20), 4).P, [[1, 1], [1, 1.5]])


GROW = kf.kalman_linear(Phi=[[1], [1]], Xi=1, A=[0, 1], Z=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.fold(GROW, [1, 2], (0, 1)), r"packet 1: Phi has shape \(2, 1\), but x has 2"),
        (lambda: GROW(kf.diffuse(1), 1), "only once it is determined"),
        (lambda: kf.sample(linear(), PACKETS, PRIOR, draws=1, seed=0, engine="plain"), "its size"),
        (lambda: kf.simulate(GROW, 1, (0, 1), seed=0), "keeps its size"),
        (lambda: kf.export(GROW, (0, 1), 1.0, language="python"), "layout|shape"),
    ],
)
def test_what_needs_one_size_says_so(call, message):
    with pytest.raises(kf.KalmanError, match=message):
        call()

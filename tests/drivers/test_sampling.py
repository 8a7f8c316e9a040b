import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf
from kalfold._drivers import sampling
from tests.drivers.joint import joint
from tests.oracles import adjoint, problem

LEVEL = kf.kalman_linear(Phi=1, Xi=1, A=1, Z=1)
TWO_LEVELS = {"Phi": np.diag([1, 1, 0.5]), "A": [[1, 1, 0], [0, 0, 1]], "diffuse": True}
MOVING_AVERAGE = {"Phi": np.eye(3, k=1), "Xi_root": [[1], [0.6], [0.1]], "A": [[1, 0, 0]]}
CASES = {
    "gaps": {},
    "a diffuse start": {"diffuse": True},
    "singular noise and prior": {"Xi_root": 1, "P_root": 2},
    "no noise": {"Xi_root": 0, "diffuse": True},
    "an exact sensor": {"Z_root": 1},
    "complex": {"is_complex": True},
    "states that stay unknown": TWO_LEVELS,
    "a nearly singular prediction": MOVING_AVERAGE | {"Z_root": 0, "steps": 40, "gaps": 0.05},
}


def assert_exact(monkeypatch, p, arguments, engine):
    """A path is linear in its normals. With unit vectors for those, the paths are a root."""
    size, truth = len(p.zs) * len(p.x), joint(p)
    units = np.eye(size + 1, size).reshape(size + 1, len(p.zs), -1).swapaxes(0, 1)
    monkeypatch.setattr(sampling, "normal", lambda random, shape, like: units.astype(like.dtype))
    paths = kf.sample(*arguments, draws=size + 1, seed=0, engine=engine)
    known = truth.determined
    assert_array_equal(np.isnan(paths).any(0), ~known)
    assert_allclose(paths[-1][known], truth.mean[known], atol=1e-9)
    root, right = (paths[:-1] - paths[-1])[:, known].T, truth.root[known]
    assert_allclose(root @ adjoint(root), right @ adjoint(right), atol=1e-9)


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
@pytest.mark.parametrize("case", CASES)
def test_paths_have_the_joint_covariance_of_a_batch_solution(case, form, monkeypatch):
    p = problem(1, **{"gaps": 0.3} | CASES[case])
    assert_exact(monkeypatch, p, p.linear(form), "plain")


@pytest.mark.sweep
def test_so_they_have_on_every_engine(engine, monkeypatch):
    p = problem(2, n=2, b=1, gaps=0.3)
    assert_exact(monkeypatch, p, p.dynamic(), engine)


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_moments_of_real_draws(is_complex):
    p = problem(3, n=2, steps=3, is_complex=is_complex)
    paths, truth = (
        kf.sample(*p.linear("information"), draws=40_000, seed=1, engine="plain"),
        joint(p),
    )
    errors, root = (paths - truth.mean).reshape(-1, 6), truth.root.reshape(6, -1)
    white = errors @ np.linalg.inv(np.linalg.cholesky(root @ adjoint(root))).T
    assert_allclose(white.T @ white.conj() / 40_000, np.eye(6), atol=0.03)  # 4 standard errors
    assert_allclose(white.T @ white / 40_000, np.eye(6) * (not is_complex), atol=0.03)


def test_a_prior_for_the_first_reading(monkeypatch):
    p = problem(4, n=2, gaps=0.3)
    step, packets, _ = p.linear()
    first = step.predict(p.prior, (p.us[0], None))
    assert_exact(monkeypatch, p, (step, packets, kf.at_first_reading(first)), "plain")


def test_a_constant_state_is_one_draw_for_all_steps():
    paths = kf.sample(kf.kalman_static(1), [(1, 2), (1, 4), (1, 6)], (0, 1), draws=9999, seed=0)
    assert not np.ptp(paths, axis=1).any()
    assert_allclose([paths.mean(), paths.var()], [3, 1 / 4], atol=0.02)


def test_a_seed_repeats_and_the_precision_is_kept():
    z, prior = np.float32([1, 2, np.nan]), (np.float32(0), np.float32(1))
    a, b, c = (kf.sample(LEVEL, iter(z), prior, draws=2, seed=s, engine="plain") for s in (1, 1, 2))
    assert_array_equal(a, b)
    assert (a != c).all()
    assert (a.shape, a.dtype) == ((2, 3, 1), np.float32)


@pytest.mark.parametrize(("draws", "steps"), [(0, 2), (3, 0), (3, 1)])
def test_next_to_nothing(draws, steps):
    paths = kf.sample(LEVEL, [1] * steps, (0, 1), draws=draws, seed=0, engine="plain")
    assert paths.shape == (draws, steps, 1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"draws": 10**10}, "limit"),
        ({"draws": 6, "limit": 11}, "limit"),
        ({"draws": -1}, "draws must be"),
        ({"draws": 2.5}, "draws must be"),
        ({"seed": "a"}, "seed must be"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(kf.KalmanError, match=cause):
        kf.sample(LEVEL, [1, 2], (0, 1), **{"draws": 1, "seed": 0} | options)

"""Exact sensors and singular matrices give the right answer, and true breakdown an error."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from tests.oracles import assert_same, problem, textbook

HOLD_ZEROS = ["joseph", "canonical", "simple", "sqrt"]
NILPOTENT = np.eye(3, k=1)
CASES = {
    "singular P and Xi": problem(0, P_root=1, Xi_root=1, gaps=0.3),
    "no uncertainty at all": problem(1, P_root=0, Xi_root=0),
    "singular Phi": problem(2, Phi=NILPOTENT, Xi_root=np.diag([0, 0, 1.0])),
    "a state that dies out": problem(3, Phi=NILPOTENT, Xi_root=0),
    "exact sensors": problem(4, Z_root=0, gaps=0.3),
    "exact redundant sensors": problem(5, n=2, b=3, Z_root=0),
    "exact sensors read again": problem(18, n=4, b=3, Z_root=0, Xi_root=0, Phi=np.eye(4)),
    "noises that cancel": problem(1, n=1, Z_root=1, gaps=0.3),
    "complex noises that cancel": problem(14, n=1, b=3, Z_root=1, is_complex=True),
    "all singular": problem(16, Z_root=1, Xi_root=1, P_root=0),
    "noisy readings of a known state": problem(0, n=4, b=3, Z_root=2, Xi_root=0, P_root=3),
    "diffuse and exact": problem(6, Z_root=1, diffuse=True, gaps=0.3),
}


@cache
def last_mean(seed, **ranks):
    return textbook(problem(seed, n=4, Xi_root=0, **ranks))[0].x[-1]


@pytest.mark.costly
@pytest.mark.parametrize("name", CASES)
def test_singular_problems_in_any_units(name):
    p, rng = CASES[name], np.random.default_rng(18)
    filtered, smoothed, _ = textbook(p)
    for decades in (0, 6):
        states, sensors = (10 ** rng.uniform(-decades, decades, k) for k in p.A.T.shape)
        for form in HOLD_ZEROS:
            run = p.in_units(states, sensors).linear(form)
            for driver, expected in (kf.scan, filtered), (kf.smooth, smoothed):
                track = driver(*run, engine="plain")
                assert_same(track, expected, 1e-8, states)
                assert not np.signbit(track.variance).any()


@pytest.mark.parametrize("form", HOLD_ZEROS)
def test_singular_problems_on_every_engine(form, engine):
    p = problem(7, n=2, Z_root=1, Xi_root=1, P_root=1, gaps=0.3, steps=4)
    assert_same(kf.smooth(*p.linear(form), engine=engine), textbook(p)[1], 1e-8)


@pytest.mark.parametrize("form", HOLD_ZEROS)
def test_an_exact_sensor_that_is_read_again_adds_nothing(form):
    for seed in range(20):
        p = problem(seed, n=4, b=3, steps=3, Z_root=0, Xi_root=0, Phi=np.eye(4))
        track = kf.scan(*p.linear(form), engine="plain")
        assert_allclose(track.P[-1], track.P[0], atol=1e-10)


@pytest.mark.sweep
@pytest.mark.parametrize("form", HOLD_ZEROS)
@pytest.mark.parametrize("ranks", [{"b": 2, "Z_root": 0}, {"b": 3, "Z_root": 2, "P_root": 3}])
def test_a_run_goes_on_after_exact_sensors_have_fixed_the_state(form, ranks, engine):
    for seed in range(30):
        p = problem(seed, n=4, Xi_root=0, **ranks)
        x, P = kf.fold(*p.linear(form), engine=engine)
        assert_allclose(x, last_mean(seed, **ranks), atol=1e-8)
        assert_allclose(P, 0, atol=1e-8)


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_an_exact_sensor_leaves_a_small_variance_that_is_real(form, engine):
    step = kf.kalman_static(0, form=form)
    x, P = kf.fold(step, [([1, -1], 2)], ([0, 3], [1e20, 1]), engine=engine)
    assert_allclose(x, [5, 3])
    assert_allclose(P, np.ones((2, 2)))


@pytest.mark.parametrize("form", HOLD_ZEROS)
def test_a_constraint_holds_over_a_long_run(form):
    rule, steps = np.array([0.3, 0.7, -0.2]), 2000
    free = np.linalg.svd(rule[None])[2][1:].T
    zs = np.random.default_rng(0).normal(size=(steps, 2))
    A, Xi = [rule, [1, 0, 0], [0, 1, 0]], free @ free.T / 100
    bound = kf.kalman_linear(Phi=np.eye(3), Xi=Xi, A=A, Z=[0, 1, 1], form=form)
    reduced = kf.kalman_linear(Phi=np.eye(2), Xi=0.01, A=free[:2], Z=1)
    x, P = kf.fold(bound, np.c_[np.zeros(steps), zs], ([0, 0, 0], 1))
    y, Q = kf.fold(reduced, zs, ([0, 0], 1))
    assert_allclose(x, free @ y, rtol=1e-9)
    assert_allclose(P, free @ Q @ free.T, rtol=1e-9)


@pytest.mark.parametrize("form", HOLD_ZEROS)
def test_exact_readings_that_disagree_are_refused(form, engine):
    with pytest.raises(kf.KalmanError, match="packet 1: z contradicts") as caught:
        kf.fold(kf.kalman_static(0, form=form), [(1, 3), (1, 3.01)], (0, 1), engine=engine)
    assert tuple(caught.value.state) == (3, 0)


@pytest.mark.parametrize("form", HOLD_ZEROS)
def test_sensors_that_share_all_their_noise_must_agree(form):
    step = kf.kalman_static(np.ones((2, 2)), form=form)
    assert step((0, 0), ([[1], [1]], [2, 2])).x == 0
    with pytest.raises(kf.KalmanError, match="z contradicts"):
        step((0, 0), ([[1], [1]], [2, 0]))


@pytest.mark.parametrize(("Z", "P", "name"), [(0, 1, "Z"), (1, 0, "P")])
def test_the_information_form_refuses_what_is_exact(Z, P, name, engine):
    with pytest.raises(kf.KalmanError, match=f'{name} is singular.*form="sqrt"'):
        kf.fold(kf.kalman_static(Z, form="information"), [(1, 3)], (0, P), engine=engine)


@pytest.mark.parametrize("form", ["sqrt", "information"])
def test_factored_forms_keep_their_accuracy_through_the_smoother(form):
    p = problem(0, b=1, Phi=np.triu(np.ones((3, 3))))
    p.P_root = np.eye(3) * 1e8
    assert_same(kf.smooth(*p.linear(form), engine="plain"), textbook(p)[1], 1e-6)


def test_overflow_is_a_breakdown(form, engine):
    step = kf.kalman_linear(Phi=1e100, Xi=1, A=1, Z=1, form=form)
    with pytest.raises(kf.BreakdownError, match='form="sqrt"') as caught:
        kf.scan(step, [np.nan] * 5, (1, 1), engine=engine)
    assert caught.value.index == 1
    assert_allclose(tuple(caught.value.state), (1e100, 1e200))


@pytest.mark.parametrize("Z", [1, [1, 0]])
def test_a_sensor_that_overflows_is_not_skipped(form, Z):
    step, packet = kf.kalman_static(Z, form=form), ([[1e200, 0], [0, 1]], [1e200, 1])
    for prior in ([0, 0], 1), kf.diffuse(2):
        with pytest.raises(kf.KalmanError, match=r"breakdown|Z is singular"):
            kf.fold(step, [packet], prior, engine="plain")


@pytest.mark.parametrize("form", ["canonical", "simple"])
def test_a_variance_lost_to_a_huge_prior_is_a_breakdown(form, engine):
    with pytest.raises(kf.BreakdownError):
        kf.fold(kf.kalman_static(1, form=form), [(1, 1), (1, 3)], (0, 1e20), engine=engine)


@pytest.mark.parametrize(
    ("P0", "Z", "dtype"), [(1.1e20, 1.5, "d"), (1e19, 4e-6, "d"), (5e3, 4e-5, "f")]
)
def test_a_wide_prior_gives_the_right_answer(P0, Z, dtype):
    turn = [[1, 0, 0], [0, 0.8, 0.6], [0, -0.6, 0.8]]
    p = problem(0, steps=8, Phi=turn, A=[[1, 1, 0]], Xi_root=0, Z_root=[[Z**0.5]])
    p.P_root = np.eye(3) * P0**0.5
    filtered, smoothed, likelihood = textbook(p.astype(dtype).astype(float))
    run = p.astype(dtype).linear()
    for driver, expected in (kf.scan, filtered), (kf.smooth, smoothed):
        track, variance = driver(*run, engine="plain"), np.diagonal(expected.P, 0, 1, 2)
        assert (abs(track.x - expected.x) < 0.01 * variance**0.5).all()
        assert_allclose(track.variance, variance, rtol=0.01)
    assert kf.log_likelihood(*run, engine="plain") == pytest.approx(likelihood, abs=0.01)


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_an_exact_sensor_is_read_again_after_the_state_has_shrunk(form):
    """The first reading leaves round-off of the prior's size, which must not pass for news."""
    A, Z = np.array([[1e-4, 1e-4, 1], [0, 1, 1]]), [0, 0.01**2]
    root = np.array([[0.1, 0, 0], [0.5, 1, 0], [-100, 100, 100]])
    step, prior = kf.kalman_static(Z, form=form), (np.zeros(3), root @ root.T)
    thrice = kf.fold(step, [(A, [1, 2])] * 3, prior, engine="plain")
    once = kf.kalman_static([0, 0.01**2 / 3], form=form)(prior, (A, [1, 2]))
    assert_allclose(thrice.variance, once.variance, 1e-4)


@pytest.mark.parametrize("engine", ["plain", "python"])
def test_xi_is_not_lost_beside_a_huge_prior_and_an_exact_sensor(engine):
    step = kf.kalman_linear(Phi=[[2, 0], [1, 0.001]], Xi=[1, 0], A=[-1, 2], Z=0)
    want = kf.smooth(step, [1, 2, 3], kf.diffuse(2), engine="plain")
    found = kf.smooth(step, [1, 2, 3], ([0, 0], 1e14), engine=engine)
    assert_allclose(found.variance, want.variance, 1e-5)


@pytest.mark.parametrize("engine", ["plain", "python"])
@pytest.mark.parametrize("packed", ["linear", "dynamic"])
def test_nor_after_a_diffuse_start_that_a_faint_sensor_ends(packed, engine):
    """It leaves a singular P of 1e8, to which Xi adds 1e-8."""
    Phi, A = np.array([[1, 0.25], [0, 1]]), np.array([[1e-4, 0], [-1, 1]])
    roots = {"Xi_root": np.diag([0, 1e-4]), "Z_root": np.diag([1.0, 0])}
    p = problem(0, n=2, diffuse=True, Phi=Phi, A=A, **roots)
    found = kf.scan(*getattr(p, packed)("joseph"), engine=engine)
    assert_allclose(found.variance, np.diagonal(textbook(p)[0].P, 0, 1, 2), 1e-5)


# A, Z and the prior variances for a ratio r, and the variances that are left as r grows.
FAINT = {
    "a difference": ([[1, -1]], [0], lambda r: [r, 1], [1, 1]),
    "a chain": ([[1, -1, 0], [0, 1, -1]], [0, 0], lambda r: [r, r**0.5, 1], [1, 1, 1]),
    "a noisy sensor": ([[1, 0], [0, 1]], [0, 4], lambda r: [1, r], [0, 4]),
    "both": ([[1, -1], [0, 1]], [0, 1], lambda r: [r, 1], [0.5, 0.5]),
}


@pytest.mark.parametrize("case", FAINT)
@pytest.mark.parametrize(
    ("dtype", "ratio"), [(np.float32, 1e12), (np.float32, 1e20), (float, 1e30), (float, 1e50)]
)
def test_a_faint_variance_is_not_taken_for_zero(case, dtype, ratio):
    A, Z, P, left = FAINT[case]
    A, Z, P = (np.array(part, dtype) for part in (A, Z, P(ratio)))
    state = kf.kalman_static(Z)((P * 0, P), (A, Z * 0))
    assert_allclose(state.variance, left, 1e-3)


def test_nor_where_Xi_keeps_the_exact_sensor_from_repeating_itself():
    step = kf.kalman_linear(Phi=np.eye(2), Xi=[1, 1e-40], A=[0.3, -0.7], Z=0)
    assert_allclose(step(([0, 0], 0), 1).variance, [1e-40 * (0.7 / 0.3) ** 2, 1e-40], 1e-9)

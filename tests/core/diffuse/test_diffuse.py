"""The exact diffuse start, whether the data determine all of the state, a part of it or none."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import kalfold as kf
from tests.oracles import Answer, assert_same, problem, textbook, weighted
from tests.support import NATIVE

FORMS = ["joseph", "sqrt", "information"]
SWEEP = pytest.mark.sweep
TREND = np.triu(np.ones((3, 3)))


def diffuse(seed, Phi, A, **more):
    return problem(
        seed, len(Phi), Phi=np.array(Phi, float), A=np.array(A, float), diffuse=True, **more
    )


CASES = {
    "dense": problem(0, diffuse=True, gaps=0.3),
    "complex": problem(1, diffuse=True, is_complex=True),
    "one reading at a time": diffuse(2, TREND, [[1, 0, 0]], gaps=0.3),
    "two sensors see one direction": diffuse(3, TREND, [[1, 2, 0], [2, 4, 0]]),
    "only a sum is ever seen": diffuse(4, np.eye(2), [[1, 2]]),
    "the level is never seen": diffuse(5, TREND, [[0, 1, 0]]),
    "a hidden component": diffuse(10, [[-1, 1, -1], [0, -1, 1], [0, 1, 1]], [[0, 1, 0]]),
    "Phi drops a direction": diffuse(7, np.eye(3, k=1), [[1, 0, 0]], gaps=0.3),
    "Phi merges two": diffuse(
        2,
        [[-1, -1, 0, 0], [-1, -1, 1, -1], [-1, -1, 1, 0], [1, 1, -1, -1]],
        [[1, 1, 0, -1], [1, 0, -1, 0]],
    ),
    "no readings": problem(8, diffuse=True, gaps=1),
}


@pytest.mark.costly
@pytest.mark.parametrize("name", CASES)
def test_the_limit_of_an_ever_larger_prior_in_any_units(name):
    p = CASES[name]
    filtered, smoothed, likelihood = textbook(p)
    for form in FORMS:
        assert kf.log_likelihood(*p.linear(form), engine="plain") == pytest.approx(likelihood)
        for rng in map(np.random.default_rng, range(3)):
            states, sensors = (10 ** rng.uniform(-6, 6, k) for k in p.A.T.shape)
            run = p.in_units(states, sensors).linear(form)
            assert_same(kf.scan(*run, engine="plain"), filtered, 1e-8, states)
            assert_same(kf.smooth(*run, engine="plain"), smoothed, 1e-8, states)


@pytest.mark.parametrize("name", list(CASES)[2:7])
def test_agreement_with_statsmodels(name):
    smoother = pytest.importorskip("statsmodels.tsa.statespace.kalman_smoother").KalmanSmoother
    p = CASES[name]
    n, peer = len(p.x), smoother(*p.A.shape, tolerance=0)
    peer.bind(p.zs.copy())
    peer["design"], peer["obs_cov"], peer["transition"] = p.A, p.Z, p.Phi
    peer["selection"], peer["state_cov"] = np.eye(n), p.Xi
    peer.initialize_diffuse()
    theirs = peer.smooth()

    # Their prior describes the moment of the first reading, so ours must not move before it.
    moving = kf.kalman_linear(Phi=p.Phi, Xi=p.Xi, A=p.A, Z=p.Z)
    still = kf.kalman_linear(Phi=np.eye(n), Xi=0, A=p.A, Z=p.Z)
    step = kf.varying(lambda t: moving if t else still)
    run = step, list(enumerate(p.zs)), kf.diffuse(n)
    # They count a 2π term for a spent reading too.
    spent = (np.diagonal(theirs.forecasts_error_diffuse_cov) > 1e-9).sum(axis=1)
    expected = theirs.llf_obs + spent * np.log(2 * np.pi) / 2
    assert_allclose(kf.scan(*run, engine="plain").log_likelihoods, expected, atol=1e-9)
    track = kf.smooth(*run, engine="plain")
    known = np.isfinite(track.variance)
    assert_allclose(track.x[known], theirs.smoothed_state.T[known], rtol=1e-8)
    assert_allclose(track.variance[known], np.diagonal(theirs.smoothed_state_cov)[known], rtol=1e-8)


@SWEEP
def test_every_form_and_engine(form, engine):
    p = diffuse(0, TREND[:2, :2], [[1, 0]], gaps=0.3)
    assert_same(kf.smooth(*p.linear(form), engine=engine), textbook(p)[1])


def test_a_static_likelihood_does_not_depend_on_the_form(form):
    p = diffuse(0, np.eye(3), [[1, 2, 3], [0, 1, 1]], Xi_root=0)
    p.Gamma *= 0
    step, packets = kf.kalman_static(p.Z, form=form), [(p.A, z) for z in p.zs]
    total = kf.log_likelihood(step, packets, p.prior, engine="plain")
    assert total == pytest.approx(textbook(p)[2])


def test_what_is_not_yet_known_reads_as_infinite(form):
    packets = [([1, 0], 3), ([1, 0], 5), ([1, 1], 6)]
    track = kf.scan(kf.kalman_static(2, form=form), packets, kf.diffuse(2), engine="plain")
    assert_allclose(track.variance, [[2, np.inf], [1, np.inf], [1, 3]])
    assert_allclose(track.innovations[:, 0], [np.nan, 2, np.nan])
    assert_allclose(track.D[:, 0, 0], [np.inf, 4, np.inf])
    kinds = {"sqrt": kf.Factored, "information": kf.Information}
    assert type(track.last) is kinds.get(form, kf.Estimate)


@NATIVE
@SWEEP
@pytest.mark.parametrize("A", [[1, 0], [0, 1]], ids=["determined", "never determined"])
def test_a_long_series_stays_native(A):
    p = diffuse(0, TREND[:2, :2], [A], steps=300)
    track = kf.smooth(*p.linear())
    assert track.engine == "native"
    assert_same(track, kf.smooth(*p.linear(), engine="plain"))


@pytest.mark.parametrize("rate", [0.01, 100])
def test_an_unseen_component_stays_unknown_however_it_shrinks_or_grows(rate):
    step = kf.kalman_linear(Phi=np.diag([1, rate]), Xi=[1, 0], A=[1, 0], Z=1)
    state = kf.fold(step, np.ones(200), kf.diffuse(2), engine="plain")
    assert_allclose(state.variance, [(5**0.5 - 1) / 2, np.inf])


def test_a_covariance_form_waits_until_P_can_be_carried():
    years = 2000 + np.arange(8) / 8
    A, step = years[:, None] ** [0, 1], kf.kalman_static(1)
    state = kf.fold(step, kf.columns(A, A @ [3, 2]), kf.diffuse(2), engine="plain")
    assert_allclose(state.x, [3, 2], rtol=1e-8)
    assert type(step(state, ([1, 0], 3))) is kf.Estimate


@pytest.mark.sweep
def test_weekly_readings_of_a_trend_and_a_yearly_cycle():
    angles = 2 * np.pi / 52 * np.arange(1, 3)
    cycles = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
    Phi = block_diag(TREND[:2, :2], *cycles)
    p = diffuse(0, Phi, [[1, 0] * 3], steps=40, Xi_root=np.eye(6) / 100)
    filtered, _, likelihood = textbook(p)
    track = kf.scan(*p.linear(), engine="plain")
    assert_same(track.last, Answer(filtered.x[-1], filtered.P[-1]), 1e-7)
    assert track.log_likelihood == pytest.approx(likelihood, abs=1e-7)


def slow_season(seed):
    """A level, a cycle of hundreds of steps and perhaps a level that doubles the first."""
    rng = np.random.default_rng(seed)
    angle, n = 10 ** rng.uniform(-2.3, -1), 3 + seed % 2
    turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    A = np.outer(rng.integers(1, 3, 1 + seed % 3), [1, 1, 0, 3][:n])
    return diffuse(seed, block_diag(1, turn, 1)[:n, :n], A, steps=9, gaps=0.2)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(s, marks=SWEEP) for s in range(2, 12))])
def test_random_starts_that_are_barely_determined(seed):
    p = slow_season(seed)
    filtered, smoothed, likelihood = textbook(p)
    assert kf.log_likelihood(*p.linear(), engine="plain") == pytest.approx(likelihood, abs=1e-6)
    for driver, expected in (kf.scan, filtered), (kf.smooth, smoothed):
        track, variance = driver(*p.linear(), engine="plain"), np.diagonal(expected.P, 0, 1, 2)
        known = np.isfinite(variance)
        assert_allclose(track.variance, variance, rtol=1e-6)
        assert (abs(track.x - expected.x)[known] < 1e-6 * variance[known] ** 0.5).all()


@pytest.mark.parametrize("engine", ["plain", pytest.param(None, marks=SWEEP)])
def test_a_slow_season_is_one_regression(engine):
    model, t = kf.combine(kf.local_level(0), kf.seasonal(100, harmonics=4)), np.arange(1, 101)
    waves = [f(2 * np.pi * k * t / 100) for k in range(1, 5) for f in (np.cos, np.sin)]
    X, z = np.column_stack([np.ones(100), *waves]), np.random.default_rng(0).normal(size=100)
    (beta, P), run = weighted(X, z, np.eye(100)), (kf.kalman_linear(**model(1), Z=1), z)
    track = kf.smooth(*run, kf.diffuse(9), engine=engine)
    assert_allclose(track.x[:, 0], beta[0], atol=1e-8)
    assert_allclose(track.variance[:, 0], P[0, 0], rtol=1e-8)
    terms = 91 * np.log(2 * np.pi) - np.linalg.slogdet(P)[1] + ((z - X @ beta) ** 2).sum()
    assert kf.log_likelihood(*run, kf.diffuse(9), engine=engine) == pytest.approx(-terms / 2)


def test_a_regressor_that_is_zero_but_for_round_off_stays_unknown():
    t, z = np.arange(1, 13), np.random.default_rng(0).normal(size=12)
    A = np.column_stack([np.ones(12), np.sin(np.pi * t)])
    state = kf.fold(kf.kalman_static(1), kf.columns(A, z), kf.diffuse(2), engine="plain")
    assert_allclose(state.variance, [1 / 12, np.inf])
    assert state.x[0] == pytest.approx(z.mean())


def test_a_state_that_holds_readings_is_stored_whole():
    step, packets = kf.kalman_static(1), [([1, 1e8 + t], 2 * t) for t in range(4)]
    half = pickle.loads(pickle.dumps(kf.fold(step, packets[:2], kf.diffuse(2), engine="plain")))
    assert type(half) is kf.Diffuse
    state = kf.fold(step, packets[2:], half, engine="plain")
    assert_allclose([state.x[1], state.variance[1]], [2, 0.2], rtol=1e-6)


def test_a_prior_for_the_first_reading_is_not_moved():
    step, prior = kf.kalman_linear(Phi=2, Xi=7, A=1, Z=1), kf.at_first_reading((1, 1))
    track = kf.scan(step, [3, np.nan], pickle.loads(pickle.dumps(prior)), engine="plain")
    assert_allclose([track.x[:, 0], track.variance[:, 0]], [[2, 4], [0.5, 9]])


def test_a_size_that_no_matrix_can_have_is_refused():
    with pytest.raises(kf.KalmanError, match="kalman_ensemble"):
        kf.diffuse(10**6)
    with pytest.raises(kf.KalmanError, match="kalman_ensemble"):
        kf.fold(kf.kalman_static(1), [], (np.zeros(10**6), 1))


@pytest.mark.parametrize("dtype", ["f", "F", "D"])
def test_the_number_type_is_kept(form, dtype):
    step, packets = kf.kalman_static(1, form=form), [([1, 0], 1), ([1, 1], 3)]
    state = kf.fold(step, packets, kf.diffuse(2, dtype=dtype), engine="plain")
    assert_same(state, Answer([1, 2], [[1, -1], [-1, 2]]), 1e-6)
    assert state.x.dtype == state.P.dtype == dtype


def test_the_prior_itself():
    x, P = kf.diffuse(np.int64(2), dtype=int)
    assert x.dtype == float
    assert_array_equal(P, np.diag([np.inf, np.inf]))


@pytest.mark.parametrize("n", [0, -1, 1.5, True, "2"])
def test_a_bad_size_is_refused(n):
    with pytest.raises(kf.KalmanError, match="n must be a positive whole number"):
        kf.diffuse(n)


@pytest.mark.parametrize(("period", "harmonics", "count"), [(365, 20, 400), (120, 30, 150)])
def test_a_long_season_of_many_harmonics(period, harmonics, count):
    """Until a period has passed, the readings fix its terms only as differences of huge numbers."""
    model = kf.combine(kf.local_level(0.1), kf.seasonal(period, 0.001, harmonics=harmonics))
    z, t = np.random.default_rng(0).normal(size=count), np.arange(1, count + 1)
    found = kf.log_likelihood(kf.kalman_linear(**model(1), Z=1), z, model.prior(), engine="plain")

    # The same as one regression, whose errors are random walks that turn.
    rates = 2 * np.pi / period * np.arange(1, harmonics + 1)
    X = np.column_stack([np.ones(count), np.cos(np.outer(t, rates)), np.sin(np.outer(t, rates))])
    turned = np.cos(np.outer(t - 1, rates)).sum(1)[abs(t[:, None] - t)]
    root = np.linalg.cholesky(np.minimum(t[:, None], t) * (0.1 + 0.001 * turned) + np.eye(count))
    R = abs(np.linalg.qr(np.linalg.solve(root, np.column_stack([X, z])), "r").diagonal())
    constant = (count - X.shape[1]) * np.log(2 * np.pi)
    want = -(constant + R[-1] ** 2) / 2 - np.log(root.diagonal()).sum() - np.log(R[:-1]).sum()
    assert_allclose(found, want, 1e-9)

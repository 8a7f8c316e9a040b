import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf
from tests.support import tracker

sparse = pytest.importorskip("scipy.sparse")
linalg = pytest.importorskip("scipy.sparse.linalg")
problems = pytest.importorskip("benchmarks.large_models")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def still(**changes):
    return kf.kalman_ensemble(**{"f": np.array, "h": np.array, "Xi": 0, "Z": 1} | changes)


def test_it_approaches_the_linear_filter_as_members_are_added():
    model, prior = tracker(0.5), (np.zeros(4), 1)
    zs = np.random.default_rng(0).normal(size=(15, 2))
    exact = kf.scan(kf.kalman_linear(**model), zs, prior)
    functions = {"f": model.pop("Phi"), "h": model.pop("A")}
    few, many = (
        kf.scan(kf.kalman_ensemble(**functions, **model, members=N), zs, prior) for N in (16, 1600)
    )
    coarse, fine = (problems.rms((track.x - exact.x) / exact.sigma) for track in (few, many))
    assert fine < min(coarse / 5, 2 / 1600**0.5)  # sampling error falls as 1 / sqrt(N)
    assert_allclose(many.variance, exact.variance, rtol=0.1)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "tuning",
    [
        {"members": 40, "inflation": 1.02},
        {"members": 10, "inflation": 1.04, "localization": problems.ring_taper(40, 10)},
    ],
    ids=["global", "local"],
)
def test_lorenz96_settles_below_a_quarter(tuning):
    prior, truth, zs = problems.lorenz96_run(500)
    track = kf.scan(still(f=problems.lorenz96, vectorized=True, **tuning), zs, prior)
    assert problems.rms((track.x - truth)[100:]) < 0.25


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, sparse.coo_matrix])
@pytest.mark.parametrize("Z", [np.diag([1.0, 2, 3, 4]), np.diag([1.0, 2, 3, 4]) + 0.5])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_each_component_gets_the_exact_update_from_its_own_sensors(kind, Z, imaginary):
    random = np.random.default_rng(3)
    prior = kf.Ensemble(random.normal(size=(5, 7)) + imaginary * random.normal(size=(5, 7)))
    A, z = random.normal(size=(4, 7)), np.array([1, np.nan, 2, 3])
    taper = random.uniform(size=(7, 4)) * (random.uniform(size=(7, 4)) < 0.7)
    taper[2] = 0
    state = still(h=A.dot, Z=Z, localization=kind(taper))(prior, z)
    for i, weights in enumerate(taper):
        roots = np.sqrt(np.where(weights > 0, weights, 1))
        own = kf.kalman_static(Z / np.outer(roots, roots))
        packet = A, np.where(weights > 0, z, np.nan)
        x, P = kf.fold(own, [packet], (prior.x, np.cov(prior.members.T)), engine="plain")
        assert_allclose([state.x[i], state.variance[i]], [x[i], P[i, i]])


def test_inflation_widens_only_what_a_reading_reached():
    step = still(inflation=1.5, localization=np.eye(2))
    assert_allclose(step(([0, 0], 1), [2, np.nan]).variance, [0.5 * 1.5**2, 1])
    assert_allclose(step(([0, 0], 1), [2, np.nan]).x, [1, 0], atol=1e-12)
    assert_allclose(still(inflation=1.5)((0, 1), 2).variance, 0.5 * 1.5**2)
    assert_allclose(kf.forecast(still(inflation=1.5), 5, (0, 1)).variance, 1)


def test_a_localised_filter_pickles_and_refuses_a_likelihood():
    step, prior = still(localization=sparse.eye_array(2), Xi=1, seed=5), ([0, 0], 1)
    again = pickle.loads(pickle.dumps(step))
    assert_array_equal(again(prior, [1, 2]).members, step(prior, [1, 2]).members)
    with pytest.raises(kf.KalmanError, match="localised ensemble"):
        kf.log_likelihood(step, [[1, 2]], prior)


def test_the_seed_travels_in_the_state():
    noise = still(f=np.zeros_like, Xi=1, members=3)
    first = noise((np.zeros(9), 1), None)
    second = noise(first, None)
    assert not np.allclose(first.members, second.members)
    assert_array_equal(still(f=np.zeros_like, Xi=1, seed=9)(first, None).members, second.members)
    assert not np.allclose(still(seed=1)((0, 1), 1).members, still(seed=2)((0, 1), 1).members)


@pytest.mark.parametrize("length", [1, 6])
def test_draws_through_an_operator_are_those_through_its_matrix(length):
    operator = problems.heat(16, length, steps=1).prior[1]
    drawn, exact = (
        still(members=6)((np.zeros(256), P), None).members
        for P in (operator, operator @ np.eye(256))
    )
    assert problems.rms(drawn - exact) < 0.01 * problems.rms(exact)


def test_process_noise_has_its_covariance_with_fewer_members_than_states():
    Xi = sparse.diags_array([1.0, 3.0, 1.0], offsets=[-1, 0, 1], shape=(500, 500))
    members = still(Xi=Xi)((np.zeros(500), 0), None).members
    sample = np.cov(members.T)
    assert_allclose([sample.diagonal(k).mean() for k in range(3)], [3, 1, 0], atol=0.1)


def test_angles_are_averaged_the_short_way_round():
    def wrap(x):
        return (x + 180) % 360 - 180

    turn = kf.wrapped(period=360)
    state = still(f=wrap, h=wrap, Z=4, residual=turn, state_residual=turn)((179, 4), -179)
    assert_allclose([state.x % 360, *state.variance], [180, 2])


def test_a_mean_that_is_large_beside_the_spread():
    state = still()((1e9, 1), 1e9 + 2)
    assert_allclose([state.x - 1e9, *state.variance], [1, 0.5], rtol=1e-6)


@pytest.mark.parametrize("members", [5, 40])  # 40 is also the number of components
def test_a_model_of_all_members_at_once_equals_the_model_of_one(members):
    prior, _, zs = problems.lorenz96_run(3)
    calls = []

    def rate(x):
        calls.append(x.shape)
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8

    model = {"f": kf.integrated(rate, 0.05), "h": lambda x: x[..., 3], "members": members}
    together = kf.fold(still(**model, Xi=0.1, vectorized=True), zs[:, 3], prior)
    assert calls == [(members, 40)] * 12
    assert_allclose(together.members, kf.fold(still(**model, Xi=0.1), zs[:, 3], prior).members)


@pytest.mark.parametrize("Z", [1e3, 1, 1e-3, 1e-8])
def test_the_transform_is_the_symmetric_root_however_sharp_the_reading(Z):
    members = np.random.default_rng(0).normal(size=(12, 6))
    X = members - members.mean(0)
    left, sizes, right = np.linalg.svd(X, full_matrices=False)
    state = still(Z=Z)(kf.Ensemble(members), np.ones(6))
    expected = left * (sizes / np.sqrt(1 + sizes**2 / (11 * Z))) @ right
    assert_allclose(state.members - state.x, expected, atol=1e-10 * abs(expected).max())


@pytest.mark.parametrize(
    "source",
    [np.random.default_rng, np.random.RandomState, np.random.SeedSequence, np.random.PCG64],
)
def test_any_source_of_randomness_is_drawn_from_once(source):
    step, same, other = (still(Xi=1, seed=source(seed)) for seed in (1, 1, 2))
    first = step((0, 1), 1).members
    for again in step, same, pickle.loads(pickle.dumps(step)):
        assert_array_equal(again((0, 1), 1).members, first)
    assert not np.allclose(other((0, 1), 1).members, first)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
def test_a_taper_may_stray_by_round_off(kind):
    taper = kind([[1 + 2e-16, -3e-16], [-1e-7, 1]])
    assert_allclose(still(localization=taper)(([0, 0], 1), [2, 4]).x, [1, 2])


def test_more_members_than_fit_are_refused_before_they_are_drawn():
    with pytest.raises(kf.KalmanError, match=r"limit is 1,000,000,000\. Lower members"):
        still(members=10**6)((np.zeros(10**4), 1), None)


def test_a_function_may_reuse_its_result():
    buffer = np.empty(1)
    assert_allclose(still(f=lambda x: np.multiply(x, 2, out=buffer))(([1], 1), 7).x, [6])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda x: x[:1]}, r"the result of f has shape \(1,\)"),
        ({"f": lambda x: np.where(x > 1, np.nan, x)}, "the result of f must be finite"),
        ({"h": lambda x: x[: 1 + (x[0] > 0)]}, "the result of h has shape"),
        ({"h": lambda x: x[:1], "Z": [1, 1]}, r"the result of h has shape \(1,\)"),
        ({"h": lambda x: x * np.nan}, "the result of h must be finite"),
        ({"h": lambda x: x * 1j}, "the result of h is complex"),
        ({"f": np.eye(3)}, r"f has shape \(3, 3\), but must be \(2, 2\)"),
        ({"f": "sin"}, "f must hold numbers"),
        ({"vectorized": True, "h": np.sum}, "a row for each of the 40 members"),
        ({"vectorized": "yes"}, "vectorized must be True or False"),
        ({"members": 10**9}, "members must be .* at most 1,000,000"),
        ({"members": 1}, "members must be a whole number from 2 up"),
        ({"inflation": 0.02}, "inflation must be"),
        ({"seed": 0.5}, "seed must be a whole number"),
        ({"localization": np.ones((2, 3))}, r"localization has shape \(2, 3\)"),
        ({"localization": -np.eye(2)}, "localization must hold weights from 0 to 1"),
    ],
)
def test_a_bad_model_is_named(changes, message):
    with pytest.raises(kf.KalmanError, match=message):
        still(**changes)(([0, 0], 1), [1, 2])


@pytest.mark.parametrize("members", [1, [[1, 2]], [[1, 2], [np.nan, 2]], np.ones((3, 2, 2))])
def test_bad_members_are_refused(members):
    with pytest.raises(kf.KalmanError, match="members"):
        kf.Ensemble(members)


def lost_lorenz():
    prior, truth, zs = problems.lorenz96_run(60)
    return still(f=problems.lorenz96, vectorized=True, members=10), zs, prior, truth


def lost_linear(Phi, Xi, cells, **tuning):
    model, prior, truth, zs = problems.sensed(Phi, Xi, cells, 60)
    return still(f=Phi, h=model["A"], Xi=Xi, Z=model["Z"], **tuning), zs, prior, truth


LOST = {
    "chaos": lost_lorenz,
    "advection": lambda: lost_linear(problems.advection(200), 0, np.s_[::10]),
    "more sensors than members": lambda: lost_linear(problems.diffusion(100), 0.1, np.s_[:]),
    "localised": lambda: lost_linear(
        problems.waves(20), 0, np.s_[:20:4], members=4, localization=np.ones((40, 5))
    ),
}


@pytest.mark.parametrize("name", LOST)
def test_an_ensemble_that_loses_the_track_says_so(name):
    step, zs, prior, truth = LOST[name]()
    with pytest.warns(UserWarning, match="lost the track.*members="):
        track = kf.scan(step, zs, prior)
    assert problems.rms((track.x - truth)[-1] / track.sigma[-1]) > 2


def test_the_doubt_outlasts_a_pickle_a_gap_and_a_new_fold():
    step, zs, state, _ = lost_lorenz()
    with pytest.warns(UserWarning, match="lost the track"):
        for z in zs:
            state = pickle.loads(pickle.dumps(kf.fold(step, [z, None], state)))


@pytest.mark.parametrize(("members", "wild"), [(5, 10), (40, 60)])
def test_neither_a_burst_of_outliers_nor_a_wrong_model_is_blamed_on_the_members(members, wild):
    zs = np.r_[np.tile([1e6, -1e6], wild // 2), np.zeros(30)]
    assert abs(kf.fold(still(members=members), zs, (0, 1)).x) < 1e-6

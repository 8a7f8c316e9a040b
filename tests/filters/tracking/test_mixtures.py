"""`interacting` under the smoothers, and inside `batched`."""

import pickle
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import kalfold as kf
from tests.filters.crossing import forms_and_engines
from tests.filters.tracking.test_interacting import (
    LEVEL,
    PHI,
    PRIOR,
    SWITCH,
    XI,
    by_filterpy,
    flight,
    models,
)

EITHER = kf.interacting(models(), SWITCH, weights=[0.8, 0.2])


def by_enumeration(z, transition, first):
    """The exact smoother: one joint Gaussian of all states and readings for each run of models."""
    T, rows = len(z), []
    powers = [np.linalg.matrix_power(PHI, k) for k in range(T + 1)]
    G = np.block([[powers[t - s] * (s <= t) for s in range(T + 1)] for t in range(1, T + 1)])
    for path in product((0, 1), repeat=T):
        chance = (first @ transition)[path[0]] * np.prod(transition[path[:-1], path[1:]])
        if chance:
            noises = [PRIOR[1], *[XI * (0.01, 4)[model] for model in path]]
            C = sum(g @ Xi @ g.T for g, Xi in zip(np.hsplit(G, T + 1), noises))
            D = C[::2, ::2] + np.eye(T)
            K = np.linalg.solve(D, C[::2]).T
            P = (C - K @ C[::2]).reshape(T, 2, T, 2)[range(T), :, range(T)]
            weight = chance * multivariate_normal.pdf(z, cov=D)
            rows.append((weight, (K @ z).reshape(T, 2), P, np.eye(2)[list(path)]))
    weights, xs, Ps, paths = map(np.array, zip(*rows))
    x, chances = (np.average(part, 0, weights) for part in (xs, paths))
    return x, np.average(Ps + (xs - x)[..., None] * (xs - x)[..., None, :], 0, weights), chances


@pytest.mark.costly
@forms_and_engines
def test_smoothing_is_exact_if_models_never_switch(form, engine):
    z, first = np.array([0.2, 1.1, 0.4, 2.5, 5.0, 5.5]), np.array([0.8, 0.2])
    step = kf.interacting(models(form), np.eye(2), weights=first)
    track = kf.smooth(step, z, PRIOR, engine=engine)
    assert track.engine == engine and 0.05 < track.weights[0, 0] < 0.95
    for ours, exact in zip((track.x, track.P, track.weights), by_enumeration(z, np.eye(2), first)):
        assert_allclose(ours, exact, atol=1e-8)


def test_smoothing_a_long_flight_beats_filtering_and_any_one_model():
    rng, model, truth = np.random.default_rng(0), 0, [np.zeros(2)]
    for _ in range(300):
        model = rng.choice(2, p=SWITCH[model])
        truth.append(PHI @ truth[-1] + rng.multivariate_normal([0, 0], XI * (0.01, 4)[model]))
    truth = np.array(truth[1:])
    z = truth[:, 0] + rng.normal(size=300)
    ours = kf.smooth(EITHER, z, PRIOR, engine="plain")
    others = [kf.smooth(models(wild=q)[1], z, PRIOR) for q in (0.2, 0.6, 2)]
    best = np.min([np.std(other.x - truth, 0) for other in (*others, kf.scan(EITHER, z, PRIOR))], 0)
    assert (np.std(ours.x - truth, 0) < best).all() and 1.6 < kf.nees(ours, truth).mean() < 2.4


def test_gaps_at_the_end_change_nothing():
    z = list(flight(20)[14:])
    short, long = (kf.smooth(EITHER, z + [None] * k, PRIOR, engine="plain") for k in (0, 3))
    for name in "x", "P", "weights":
        assert_allclose(getattr(long, name)[:6], getattr(short, name), atol=1e-7)


def test_a_model_with_no_velocity():
    parked = kf.kalman_linear(Phi=np.diag([1, 0]), Xi=[0.01, 0], A=[1, 0], Z=1)
    step = kf.interacting([parked, models()[1]], SWITCH)
    track = kf.smooth(step, [0, 0, 0, 0, 5, 10, 15, 15, 15, 15], PRIOR, engine="plain")
    assert_array_equal(track.weights.argmax(1)[[1, 5, 8]], [0, 1, 0])
    assert abs(track.x[1]).max() < 0.3 and abs(track.x[8] - [15, 0]).max() < 0.3


@pytest.mark.parametrize("width", [1e8, 1e20])
def test_a_huge_prior_is_smoothed_through(width):
    steps = models()[0], kf.interacting(models()[:1] * 2, SWITCH)
    want, found = (kf.smooth(s, [1, 3, 4], ([0, 0], width), engine="plain") for s in steps)
    assert_allclose(found.x, want.x)
    assert_allclose(found.P, want.P, atol=1e-8)


def test_smoothing_comes_far_nearer_the_exact_answer_than_filtering():
    z = np.array([0.3, -0.5, 0.4, 0, 4, 9, 13, 17.5])
    x, _, weights = by_enumeration(z, SWITCH, np.array([0.8, 0.2]))
    ours, filtered = (run(EITHER, z, PRIOR, engine="plain") for run in (kf.smooth, kf.scan))
    assert abs(ours.x - x).mean() < abs(filtered.x - x).mean() / 5
    assert abs(ours.weights - weights).mean() < abs(filtered.weights - weights).mean() / 2


def test_weights_are_those_of_statsmodels_if_the_state_has_no_memory():
    z = np.random.default_rng(0).normal(size=30) + np.repeat([0, 3, 0], 10)
    levels = [kf.kalman_linear(Phi=0, Xi=0.5, A=1, Z=0.5, offset=mean) for mean in (0, 3)]
    step = kf.interacting(levels, SWITCH, weights=[6 / 7, 1 / 7])
    peer = MarkovRegression(z, 2).smooth([0.95, 0.3, 0, 3, 1]).smoothed_marginal_probabilities
    assert_allclose(kf.smooth(step, z, (0, 1), engine="plain").weights, peer, atol=1e-12)


@pytest.mark.parametrize("first", [kf.at_first_reading, tuple])
def test_twins_smooth_as_one_model_does(first):
    def one(dt):
        return kf.gated(kf.kalman_linear(Phi=1, Xi=dt, A=1, Z=1))

    packets, prior = [(1.0, 1.0), (2.0, None), (0.5, 99.0), (1.0, 3.0)], first((0, 1))
    want = kf.smooth(kf.varying(one), packets, prior, engine="plain")
    inside = kf.interacting([kf.varying(one)] * 2, SWITCH)
    for step in inside, kf.varying(lambda dt: kf.interacting([one(dt)] * 2, SWITCH)):
        track = kf.smooth(step, packets, prior, engine="plain")
        assert_allclose([track.x, track.variance], [want.x, want.variance])


def test_angles_smooth_the_short_way_round():
    def turning(rate, wrap, **angles):
        return kf.kalman_extended(f=lambda x: wrap(x + rate), h=wrap, Xi=1, Z=4, **angles)

    def compass(x):
        return (x + 180) % 360 - 180

    z = np.array([176, 179, 184, 183, 189.0])
    angles = dict.fromkeys(("residual", "state_residual"), kf.wrapped(period=360))
    steps = [turning(r, compass, **angles) for r in (0, 5)], [turning(r, abs) for r in (0, 5)]
    round_, straight = (
        kf.smooth(kf.interacting(some, SWITCH), z, (175, 4), engine="plain") for some in steps
    )
    assert_allclose(compass(round_.x - straight.x), 0, atol=1e-9)
    assert_allclose(round_.P, straight.P)


def test_a_singular_prediction_is_smoothed_through():
    flat = kf.kalman_linear(Phi=[[1, 1], [1, 1]], Xi=0, A=[1, 0], Z=1)
    steps = flat, kf.interacting([flat, flat], SWITCH)
    want, found = (kf.smooth(step, [1, 2, 5], PRIOR, engine="plain") for step in steps)
    assert_allclose(found.x, want.x)
    assert_allclose(found.P, want.P)


@pytest.mark.sweep
def test_the_other_smoothers():
    want = kf.smooth(EITHER, flight(9), PRIOR)
    lagged = list(kf.fixed_lag(EITHER, flight(9), PRIOR, lag=9))
    assert_allclose([state.weights for state in lagged], want.weights)
    many = kf.smooth_many(EITHER, [flight(9), flight(9)[:5]], PRIOR)
    assert_allclose(many[0].x, want.x)
    assert_allclose(many[1].weights, kf.smooth(EITHER, flight(9)[:5], PRIOR).weights)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda step: kf.sample(step, [1], (0, 1), draws=1, seed=0), "mixes several"),
        (
            lambda step: kf.sample(
                kf.varying(lambda _: step), [(0, 1)] * 2, (0, 1), draws=1, seed=0
            ),
            "mixes several",
        ),
        (lambda step: kf.smooth(step, [1], (0, 1), keep="expected"), "its own signal"),
    ],
)
def test_what_a_mixture_cannot_give(call, message):
    with pytest.raises(kf.KalmanError, match=message):
        call(kf.interacting([LEVEL], [[1]]))


@pytest.mark.costly
@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_each_track_of_a_batch_agrees_with_filterpy(form):
    step = kf.batched(kf.interacting(models(form), SWITCH, weights=[0.8, 0.2]))
    zs = np.stack([flight(), -2 * flight()], 1)
    track = kf.scan(step, zs[..., None], (np.zeros((2, 2)), 1))
    for s in 0, 1:
        found = track.x, track.P, track.weights, track.log_likelihoods
        for ours, theirs in zip(found, by_filterpy(zs[:, s])):
            assert_allclose(ours[:, s], theirs, rtol=1e-9, atol=1e-12)


def test_tracks_keep_their_models_through_births_deaths_and_pickles():
    step, z = kf.batched(EITHER), flight(20)[14:]
    batch = step((np.zeros((2, 2)), 1), [[9], z[:1]])
    with pytest.raises(kf.KalmanError, match=r"start the others with step.update"):
        batch.joined((np.zeros((1, 2)), 1))
    batch = batch[[False, True]].joined(step.update((np.zeros((1, 2)), 1), None))
    batch = step(pickle.loads(pickle.dumps(batch)), [z[1:2], z[2:3]])
    for s, readings in enumerate([z[:2], z[2:3]]):
        x, _, weights, _ = by_filterpy(readings)
        assert_allclose([batch.x[s], batch.weights[s]], [x[-1], weights[-1]])
    none = step(batch[[]], None)
    assert_array_equal(none.joined(batch).weights, batch.weights)

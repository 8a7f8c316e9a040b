import pickle

import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import kalfold as kf
from tests.filters.crossing import forms_and_engines

PHI, XI, A = np.array([[1, 1.0], [0, 1]]), np.array([[1 / 3, 0.5], [0.5, 1]]), np.eye(1, 2)
SWITCH, PRIOR = np.array([[0.95, 0.05], [0.3, 0.7]]), (np.zeros(2), np.eye(2))
LEVEL = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1)


def models(form="joseph", wild=4):
    return [kf.kalman_linear(Phi=PHI, Xi=XI * q, A=A, Z=1, form=form) for q in (0.01, wild)]


def levels(*noises):
    return [kf.kalman_linear(Phi=1, Xi=Xi, A=1, Z=1) for Xi in noises]


def flight(steps=40):
    rng = np.random.default_rng(0)
    pushes = rng.normal(size=steps) * np.where(np.arange(steps) % 20 < 14, 0.1, 2)
    return pushes.cumsum().cumsum() + rng.normal(size=steps)


def by_filterpy(zs, wild=4):
    filters = [KalmanFilter(2, 1), KalmanFilter(2, 1)]
    for k, q in zip(filters, (0.01, wild)):
        (k.x, k.P), k.F, k.Q, k.H = PRIOR, PHI, XI * q, A
    peer, rows = IMMEstimator(filters, np.array([0.8, 0.2]), SWITCH), []
    for z in zs:
        peer.predict()
        before = peer.cbar.copy()
        peer.update(z)
        rows.append(
            (peer.x.copy(), peer.P.copy(), peer.mu.copy(), np.log(before @ peer.likelihood))
        )
    return [np.array(column) for column in zip(*rows)]


@pytest.mark.costly
@forms_and_engines
def test_agrees_with_filterpy(form, engine):
    step = kf.interacting(models(form), SWITCH, weights=[0.8, 0.2])
    track = kf.scan(step, flight(), PRIOR, engine=engine)
    assert track.engine == engine and np.ptp(track.weights[:, 0]) > 0.8
    found = track.x, track.P, track.weights, track.log_likelihoods
    for ours, theirs in zip(found, by_filterpy(flight())):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


@pytest.mark.sweep
def test_fit_finds_the_peak_of_filterpys_likelihood():
    peak = minimize_scalar(lambda q: -by_filterpy(flight(), q)[3].sum(), bounds=(0.1, 20))
    found = kf.fit(
        lambda q: kf.interacting(models(wild=q), SWITCH, weights=[0.8, 0.2]),
        flight(),
        PRIOR,
        start={"q": 1},
    )
    assert found.params["q"] == pytest.approx(peak.x, rel=1e-3)
    assert found.log_likelihood == pytest.approx(-peak.fun)


def test_a_gap_only_switches():
    state = kf.interacting(levels(0, 2), SWITCH, weights=[1, 0])((3, 1), None)
    assert_allclose([*state, *state.weights], [3, 1.1, 0.95, 0.05])


def test_a_reading_that_every_model_finds_absurd():
    step = kf.interacting(levels(0, 2), np.eye(2))
    state = step((0, 1), 1e6)
    assert_allclose([*state.weights, state.x], [0, 1, 0.75e6])
    assert state.log_weights[0] == pytest.approx(-1e12 / 8)


def test_a_model_that_has_lost_by_any_margin_can_win_again():
    still = [kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1, offset=offset) for offset in (0, 100)]
    track = kf.scan(kf.interacting(still, np.eye(2)), [0, 100, 100], (0, 0), engine="plain")
    assert_allclose(track.weights, [[1, 0], [0.5, 0.5], [0, 1]])


def test_a_huge_prior_loses_no_digits():
    step, prior = kf.interacting(models()[:1] * 2, SWITCH), ([0, 0], 1e20)
    x, P = kf.fold(step, [1, 3], prior, engine="plain")
    assert_allclose([x, *P], [[3, 2], [1, 1], [1, 2 + 0.01 / 3]])


@pytest.mark.parametrize("build", [kf.kalman_extended, kf.kalman_unscented])
def test_angles_mix_the_short_way_round(build):
    def compass(x):
        return (x + 180) % 360 - 180

    def turning(rate):
        angles = dict.fromkeys(("residual", "state_residual"), kf.wrapped(period=360))
        return build(f=lambda x: compass(x + rate), h=compass, Xi=1, Z=4, **angles)

    z = np.array([176, 179, 184, 183, 189.0])
    track = kf.scan(kf.interacting([turning(0), turning(5)], SWITCH), compass(z), (175, 4))
    lines = [kf.kalman_extended(f=f, h=abs, Xi=1, Z=4) for f in (abs, lambda x: x + 5)]
    straight = kf.scan(kf.interacting(lines, SWITCH), z, (175, 4), engine="plain")
    assert_allclose(compass(track.x - straight.x), 0, atol=1e-10)
    for name in "P", "weights", "innovations", "D", "log_likelihoods":
        assert_allclose(getattr(track, name), getattr(straight, name))


def test_what_is_expected_holds_the_models_disagreement():
    both = [kf.kalman_linear(Phi=Phi, Xi=0, A=1, Z=1) for Phi in (1, 3)]
    step = kf.interacting(both, np.eye(2))
    expected = step.expect(step.predict((1, 0)))
    assert_allclose([expected.z.item(), expected.D.item(), *expected.nis([4])], [2, 2, 2])


def test_a_reading_that_every_gate_rejects_moves_no_weight():
    step = kf.interacting([kf.gated(model) for model in levels(0, 2)], np.eye(2))
    track = kf.scan(step, [99], (0, 1), engine="plain")
    assert track.rejected.item()
    assert_allclose(track.weights, [[0.5, 0.5]])


def test_pickles():
    step = kf.interacting(levels(0, 2), SWITCH)
    again, state = pickle.loads(stored := pickle.dumps((step, step((0, 1), 2))))
    assert b"_filters" not in stored and b"core" not in stored
    assert tuple(again(state, 3)) == tuple(step(step((0, 1), 2), 3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.interacting(models(), SWITCH.T), "row 0 of transition .* sum to 1"),
        (lambda: kf.interacting(models(), [[1, 0], [2, -1]]), "row 1 of transition"),
        (lambda: kf.interacting(models(), np.eye(3)), "there are 2 steps"),
        (lambda: kf.interacting(models(), SWITCH, weights=[1, 1]), "weights must be"),
        (lambda: kf.interacting(levels(0, 2), SWITCH)((0, 1), 1e200), "P overflowed"),
        (lambda: kf.interacting([], []), "steps must be a list"),
        (lambda: kf.interacting([models()[0], LEVEL], SWITCH)(PRIOR, 1), "one size|model 1: "),
        (lambda: kf.interacting([kf.batched(LEVEL)], [[1]]), "interacting needs one track"),
        (lambda: kf.interacting([LEVEL], [[1]])(kf.diffuse(1), 1), "not diffuse"),
        (
            lambda: kf.interacting([LEVEL, kf.varying(levels)], SWITCH)((0, 1), (1, 1)),
            "must return an accumulator",
        ),
        (
            lambda: kf.interacting([LEVEL, kf.varying(lambda _: LEVEL)], SWITCH)((0, 1), (1, 1)),
            "all must be varying, or none",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(kf.KalmanError, match=message):
        call()

"""The smoother where Phi shrinks a direction that Xi does not refill, so going back magnifies."""

from functools import cache

import numpy as np
import pytest

import kalfold as kf
from tests.oracles import assert_same, problem, textbook

TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])
FADING = TURN @ np.diag([1, 0.3]) @ TURN.T
CASES = {
    "ARMA(1, 1)": {"Phi": [[0.7, 1], [0, 0]], "Xi_root": [[1], [0.3]], "A": [[1, 0]], "Z_root": 0},
    "a damped trend": {"Phi": [[1, 1], [0, 0.3]], "Xi_root": 0, "A": [[1, 0]]},
    "a transient": {"Phi": FADING, "Xi_root": 0},
    "a transient beside a random walk": {"Phi": FADING, "Xi_root": TURN[:, :1]},
}


@cache
def solved(name):
    p = problem(0, n=2, b=1, steps=45, **CASES[name]).astype(float)
    return p, textbook(p)[1]


@pytest.mark.costly
@pytest.mark.parametrize("form", ["joseph", "sqrt"])
@pytest.mark.parametrize("name", CASES)
def test_half_of_the_digits_survive(name, form, engine):
    p, smoothed = solved(name)
    assert_same(kf.smooth(*p.linear(form), engine=engine), smoothed, 1e-6)


def test_the_information_form_stops_when_a_component_is_known_to_its_last_digit(engine):
    p, _ = solved("a damped trend")
    with pytest.raises(kf.KalmanError, match=r'last digit.*form="sqrt"') as caught:
        kf.scan(*p.linear("information"), engine=engine)
    so_far, rooted = caught.value.track, kf.scan(*p.linear("sqrt"), engine="plain")
    assert (abs(so_far.x - rooted.x[: len(so_far)]) < 0.5 * so_far.sigma).all()


@pytest.mark.sweep
def test_the_information_form_stops_when_a_variance_underflows(engine):
    fading = kf.kalman_linear(Phi=0.5, Xi=0, A=1, Z=1, form="information")
    with pytest.raises(kf.KalmanError, match='form="sqrt"') as caught:
        kf.scan(fading, np.ones(1100), (1, 1), engine=engine)
    assert (np.diff(caught.value.track.variance[:, 0]) < 0).all()


def moving_average(Z):
    """An MA(3) series with gaps, and its states' smoothed covariances by dense conditioning."""
    weights, Phi, steps = np.array([1, 0.6, 0.3, 0.1]), np.eye(4, k=1), 60
    rng = np.random.default_rng(11)
    z = np.where(rng.random(steps) < 0.1, np.nan, rng.normal(size=steps))
    sources, roots = np.eye(4, 4 + steps), []
    for t in range(steps):
        sources = Phi @ sources + np.outer(weights, np.eye(4 + steps)[4 + t])
        roots.append(sources)
    seen = np.array(roots)[~np.isnan(z), 0]
    left = np.eye(4 + steps) - seen.T @ np.linalg.solve(seen @ seen.T + Z * np.eye(len(seen)), seen)
    step = kf.kalman_linear(Phi=Phi, Xi=np.outer(weights, weights), A=np.eye(4)[0], Z=Z)
    return step, z, (np.zeros(4), 1), [root @ left @ root.T for root in roots]


@pytest.mark.costly
@pytest.mark.parametrize("Z", [0, 1e-13])
def test_a_covariance_form_smooths_through_a_nearly_singular_prediction(Z, engine):
    step, z, prior, expected = moving_average(Z)
    wrapped = kf.varying(lambda _: kf.gated(step, probability=1 - 1e-15))
    for P in (
        kf.smooth(step, z, prior, engine=engine).P,
        kf.smooth(wrapped, zip(z * 0 + 1, z), prior, engine=engine).P,
        kf.smooth_many(step, [z, z], prior, engine=engine).P[1],
    ):
        np.testing.assert_allclose(P, expected, atol=1e-8)


def test_a_moving_average_needs_no_root_of_P():
    step, z, prior, _ = moving_average(0)
    assert {type(state) for state in kf.estimates(step, z, prior)} == {kf.Estimate}


@pytest.mark.parametrize("lag", [25, 60])
def test_so_does_a_fixed_lag(lag):
    step, z, prior, expected = moving_average(0)
    states = list(kf.fixed_lag(step, z, prior, lag=lag))
    assert [type(state) for state in states] == [kf.Estimate] * len(z)
    np.testing.assert_allclose([P for _, P in states[-lag:]], expected[-lag:], atol=1e-8)

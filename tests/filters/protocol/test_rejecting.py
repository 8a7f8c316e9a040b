"""A gate that a user writes is held against the same filter on readings blanked by hand."""

import pickle
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from tests.embedded.exported import module

PRIOR = (0.0, 4.0)
Z = np.random.default_rng(0).normal(size=60).cumsum() * 0.3 + np.resize([0.4, -0.4, 0.1], 60)
Z[[5, 20, 21]], Z[30] = (40, -25, 90), np.nan
FAR = abs(Z) > 20
BLANKED = np.where(FAR, np.nan, Z)


def level(Xi=0.1, Z=0.2):
    return kf.kalman_linear(Phi=1, Xi=Xi, A=1, Z=Z)


def ten_metres_out(state, news):
    return not abs(news.innovation[0]) < 10  # which a gap's NaN is too


def gate(step):
    return kf.accumulator(reject=ten_metres_out, like=step)


@pytest.mark.parametrize("driver", [kf.scan, kf.smooth])
def test_a_rejected_reading_is_a_gap(driver, engine):
    got, want = driver(gate(level()), Z, PRIOR, engine=engine), driver(level(), BLANKED, PRIOR)
    assert_allclose([got.x, got.variance], [want.x, want.variance])
    assert got.engine == engine


def test_the_verdicts_and_the_likelihood(engine):
    track = kf.scan(gate(level()), Z, PRIOR, engine=engine)
    assert list(track.rejected) == list(FAR)
    assert_allclose(track.log_likelihoods.sum(), kf.log_likelihood(level(), BLANKED, PRIOR))


def test_fit_leaves_out_what_it_rejects():
    start = {"Xi": 1, "Z": 1}
    got = kf.fit(lambda Xi, Z: gate(level(Xi, Z)), Z, PRIOR, start=start)
    assert_allclose(got.log_likelihood, kf.fit(level, BLANKED, PRIOR, start=start).log_likelihood)


def test_it_goes_round_every_wrapper():
    want = kf.fold(level(), BLANKED, PRIOR).x
    varying = kf.varying(lambda dt: level())
    late = [(t, Z[t]) for t in np.arange(60).reshape(-1, 2)[:, ::-1].ravel()]
    found = [
        kf.fold(gate(varying), kf.columns(Z * 0, Z), PRIOR).x,
        kf.fold(gate(kf.interacting([level(), level()], np.eye(2))), Z, PRIOR).x,
        kf.fold(gate(kf.batched(level())), np.tile(Z[:, None], 2), ([[0], [0]], 4)).x[1, 0],
        kf.fold(gate(kf.rewinding(varying, history=2, start=-1)), late, PRIOR).x,
        kf.fold(pickle.loads(pickle.dumps(gate(level()))), Z, PRIOR).x,
    ]
    assert_allclose(found, want)
    file = module(gate(level()), PRIOR, 0.0)
    assert_allclose(file["estimate"](reduce(file["kalman"], Z.tolist(), file["PRIOR"]))[0], want)


def test_what_it_is_told(engine):
    def reject(state, news):
        return False, {"told": np.array([*news.innovation, *news.D[0], news.nis, news.dof])}

    pair = kf.kalman_linear(Phi=1, Xi=1, A=[[1], [2]], Z=1)
    step = kf.accumulator(reject=reject, fields={"told": np.zeros(6)}, like=pair)
    last = kf.fold(step, [[4, None]], (1, 1), engine=engine)
    assert_allclose(last.told, [3, np.nan, 3, 4, 3, 1])


def test_it_judges_an_update_of_ones_own():
    step = kf.accumulator(update=level().update, reject=ten_metres_out, like=level())
    assert_allclose(kf.smooth(step, Z, PRIOR).x, kf.smooth(level(), BLANKED, PRIOR).x)


@pytest.mark.parametrize(
    ("act", "problem"),
    [
        (lambda: kf.accumulator(reject=3, like=level()), "reject must be"),
        (lambda: gate(kf.accumulator(update=level().update)), "give accumulator an expect"),
        (lambda: gate(kf.associating(kf.batched(level()), clutter=1)), "a gate needs one track"),
        (lambda: kf.accumulator(reject=lambda *_: None, like=level())(PRIOR, 1), "True or False"),
        (lambda: kf.accumulator(reject=lambda _, n: n.D > 0, like=level())(PRIOR, 1), "True or"),
    ],
)
def test_bad_input(act, problem):
    with pytest.raises(kf.KalmanError, match=problem):
        act()

"""Many series at once."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf
from tests.drivers.ways import level
from tests.oracles import assert_same, problem, textbook

FIRST = problem(0, n=2, b=1, steps=4)
OWN = [problem(seed, n=2, b=1, steps=4, gaps=0.3) for seed in range(3)]
GAPLESS = [problem(seed, n=2, b=1, steps=4) for seed in range(3)]
KINDS = {
    "shared model": [replace(FIRST, us=p.us, zs=p.zs) for p in GAPLESS],
    "own gaps": [replace(FIRST, zs=p.zs) for p in OWN],
    "own models": OWN,
    "diffuse": [replace(FIRST, zs=p.zs, P_root=None) for p in OWN],
}


def arguments(problems, form="joseph"):
    steps, _, priors = zip(*[p.linear(form) for p in problems])
    packets = kf.columns(np.array([p.us for p in problems]), np.array([p.zs for p in problems]))
    if problems is OWN:
        return kf.each(steps), packets, kf.each(priors)
    return steps[0], packets, priors[0]


def check(problems, form, engine):
    drivers = kf.scan_many, kf.smooth_many, kf.log_likelihood_many
    filtered, smoothed, totals = (f(*arguments(problems, form), engine=engine) for f in drivers)
    for s, answers in enumerate(map(textbook, problems)):
        assert_same(filtered[s], answers[0])
        assert_same(smoothed[s], answers[1])
        assert totals[s] == pytest.approx(answers[2])
        assert_same(filtered.last[s], filtered[s][-1])
    return filtered


@pytest.mark.parametrize("kind", KINDS)
def test_each_series_gets_its_own_answer(kind, engine):
    track = check(KINDS[kind], "joseph", engine)
    assert track.x.shape == (3, 4, 2)
    assert track.engine == engine


@pytest.mark.parametrize("form", ["canonical", "simple", "sqrt", "information"])
def test_every_form(form):
    check(OWN, form, None)


def test_threads_do_not_change_a_bit():
    zs = np.random.default_rng(0).normal(size=(37, 50))
    zs[zs > 1] = np.nan
    one, three = (kf.scan_many(level(Xi=1), zs, (0, 1), threads=count) for count in (1, 3))
    assert_array_equal(one.x, three.x)
    assert_array_equal(one.P, three.P)


def test_a_run_goes_on_from_its_stored_last_states(engine):
    stored = pickle.dumps(kf.scan_many(level(), [[2], [4]], (0, 1), engine=engine).last)
    assert b"kalfold." not in stored
    track = kf.scan_many(level(), [[4], [5]], pickle.loads(stored), engine=engine)
    assert_allclose(track.x[:, 0, 0], [2, 3])


def test_series_may_differ_in_form_and_kind_of_prior():
    steps, priors = kf.each([level("sqrt"), level(Z=0)]), kf.each([(0, 1), kf.diffuse(1)])
    assert_allclose(kf.scan_many(steps, [[2, 4], [3, 3]], priors).x[..., 0], [[1, 2], [3, 3]])


def test_only_the_likelihood_takes_series_of_unequal_length():
    expected = [kf.log_likelihood(level(), zs, (0, 1)) for zs in ([2], [2, 4])]
    assert_allclose(kf.log_likelihood_many(level(), [[2], [2, 4]], (0, 1)), expected)
    with pytest.raises(kf.KalmanError, match="pad them with gaps"):
        kf.scan_many(level(), [[2], [2, 4]], (0, 1))


@pytest.mark.parametrize("driver", [kf.scan_many, kf.smooth_many, kf.log_likelihood_many])
def test_an_error_names_its_series(driver, engine):
    with pytest.raises(kf.KalmanError, match="series 2, packet 1: z holds infinity") as caught:
        driver(level(), np.array([[1, 1], [1, 1], [2, np.inf]]), (0, 1), engine=engine)
    assert (caught.value.series, caught.value.index, caught.value.state.x) == (2, 1, 1)


def test_a_step_of_your_own(engine):
    track = kf.scan_many(
        lambda total, z: total + z, np.array([[1.0, 2], [3, 4]]), 0.0, engine=engine
    )
    assert_array_equal(track.x[..., 0], [[1, 3], [3, 7]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"packets": np.ones(2)}, "series on axis 0"),
        ({"packets": [1, 2]}, "series on axis 0"),
        ({"packets": {"a": [1], "b": [2]}}, "series on axis 0"),
        ({"packets": []}, "at least one series"),
        ({"packets": kf.columns(np.ones((2, 2)), np.ones((2, 3)))}, "of one length"),
        ({"prior": kf.each([(0, 1)])}, "prior is for 1 series, but there are 2"),
        ({"step": kf.each([level()] * 3)}, "step is for 3 series"),
        ({"threads": 0}, "threads must be"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(kf.KalmanError, match=message):
        kf.scan_many(**{"step": level(), "packets": np.ones((2, 2)), "prior": (0, 1), **changes})

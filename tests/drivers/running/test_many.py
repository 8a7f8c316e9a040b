"""Many series at once."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf
from tests.drivers.ways import level
from tests.oracles import assert_same, problem, textbook

DRIVERS = kf.scan_many, kf.smooth_many, kf.log_likelihood_many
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
    filtered, smoothed, totals = (f(*arguments(problems, form), engine=engine) for f in DRIVERS)
    for s, answers in enumerate(map(textbook, problems)):
        assert_same(filtered[s], answers[0])
        assert_same(smoothed[s], answers[1])
        assert totals[s] == pytest.approx(answers[2])
        assert_same(filtered.last[s], filtered[s][-1])
    return filtered


@pytest.mark.parametrize(
    "kind",
    [kind if "own" in kind else pytest.param(kind, marks=pytest.mark.sweep) for kind in KINDS],
)
def test_each_series_gets_its_own_answer(kind, engine):
    track = check(KINDS[kind], "joseph", engine)
    assert track.x.shape == (3, 4, 2)
    assert track.engine == engine


@pytest.mark.parametrize("form", ["canonical", "simple", "sqrt", "information"])
@pytest.mark.sweep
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


LENGTHS = [4, 0, 3, 1, 4]


@pytest.mark.costly
@pytest.mark.parametrize("diffuse", [False, True])
def test_series_of_unequal_length(diffuse, engine):
    whole = [replace(FIRST, zs=p.zs, P_root=None if diffuse else FIRST.P_root) for p in OWN * 2]
    problems = [replace(p, us=p.us[:T], zs=p.zs[:T]) for p, T in zip(whole, LENGTHS)]
    step, _, prior = whole[0].linear("joseph")
    run = step, [kf.columns(p.us, p.zs) for p in problems], prior
    filtered, smoothed, totals = (driver(*run, engine=engine) for driver in DRIVERS)
    assert (filtered.engine, smoothed.engine) == (engine, engine)
    assert (filtered.x.shape, list(smoothed.lengths)) == ((5, 4, 2), LENGTHS)
    assert np.isnan(filtered.x[2, 3]).all()
    assert (len(filtered[1]), totals[1]) == (0, 0)
    for s in 0, 2, 3, 4:
        answers = textbook(problems[s])
        assert_same(filtered[s], answers[0])
        assert_same(smoothed[s], answers[1])
        assert totals[s] == pytest.approx(answers[2])
        for track in filtered, smoothed:
            assert_same(track.last[s], filtered[s][-1])


@pytest.mark.parametrize("series", [[[2, 4], [6, None]], [[2, 4, 6], [6, None, 0], [6, 3]]])
def test_a_state_that_changes_its_structure_stays_in_the_loop(series, monkeypatch):
    """With Xi = 1 a prediction before the first reading would show."""
    monkeypatch.setattr("kalfold._drivers.running.run.Run.over", None)  # so none can run alone
    run = level(Xi=1), series, kf.at_first_reading((0, 1))
    assert_allclose(kf.scan_many(*run).x[:2, :2, 0], [[1, 2.8], [3, 3]])
    first = [kf.smooth_many(*run).x[s, 0, 0] for s in range(len(series))]
    for z, found in zip(series, first):
        seen = [t for t, reading in enumerate(z) if reading is not None]
        covariance = 1 + np.minimum.outer(seen, seen) + np.eye(len(seen))
        assert found == pytest.approx(np.linalg.solve(covariance, [z[t] for t in seen]).sum())


@pytest.mark.parametrize("packets", [np.zeros((0, 5)), [], np.zeros((3, 0)), [[], []]], ids=repr)
def test_no_series_or_no_packets(packets):
    shape = (*np.shape(packets), 0)[:2]
    for driver in DRIVERS[:2]:
        track = driver(level(), packets, (0, 1))
        assert (track.x.shape, track.P.shape) == ((*shape, 1), (*shape, 1, 1))
        assert len(track.last) == shape[0]
    assert_array_equal(kf.log_likelihood_many(level(), packets, (0, 1)), np.zeros(shape[0]))


def test_series_may_be_streams_and_share_a_buffer():
    def reusing():
        buffer = np.zeros(2)
        for buffer[:] in [2, 4], [6, 6]:
            yield buffer

    for packets in reusing(), [iter([2, 4]), iter([6, 6])]:
        assert_allclose(kf.scan_many(level(), packets, (0, 1)).x[..., 0], [[1, 2], [3, 4]])


@pytest.mark.parametrize("driver", DRIVERS)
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
        ({"time": "t"}, "needs by too"),
        ({"packets": kf.columns(np.ones((2, 2)), np.ones((2, 3)))}, "of one length"),
        ({"prior": kf.each([(0, 1)])}, "prior is for 1 series, but there are 2"),
        ({"step": kf.each([level()] * 3)}, "step is for 3 series"),
        ({"threads": 0}, "threads must be"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(kf.KalmanError, match=message):
        kf.scan_many(**{"step": level(), "packets": np.ones((2, 2)), "prior": (0, 1), **changes})

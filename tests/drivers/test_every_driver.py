"""All the drivers give one answer, one error, and a state to go on from."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf
from tests.drivers.ways import DRIVERS, FOLDS, PATHS, level
from tests.oracles import Answer, assert_same, problem, textbook

WAYS = FOLDS | DRIVERS
PROBLEMS = [problem(0, n=1, steps=4, gaps=0.3, diffuse=start) for start in (False, True)]
ANSWERS = [textbook(p)[0] for p in PROBLEMS]


@pytest.mark.costly
@pytest.mark.parametrize("way", WAYS)
def test_the_last_estimate(way, form):
    for p, answer in zip(PROBLEMS, ANSWERS):
        step, packets, prior = p.linear(form)
        assert_same(WAYS[way](step, packets, prior), Answer(answer.x[-1], answer.P[-1]))


@pytest.mark.parametrize("way", [*DRIVERS, "log_likelihood"])
@pytest.mark.parametrize("bad", [np.inf, "four"])
def test_an_error_has_the_index_and_the_last_good_state(way, bad):
    with pytest.raises(kf.KalmanError, match="packet 1: z ") as caught:
        DRIVERS.get(way, kf.log_likelihood)(level(), [2.0, bad, 4.0], (0, 1))
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.index == 1
    assert_allclose(tuple(kf.fold(level(), [4.0], error.state)), (2, 1 / 3))


def test_an_error_late_in_a_run_keeps_the_track_so_far(engine):
    zs = np.r_[np.ones(300), np.inf]
    with pytest.raises(kf.KalmanError) as caught:
        kf.scan(level(), zs, (0, 1), engine=engine)
    assert caught.value.index == 300
    assert_allclose(caught.value.track.x[:, 0], 1 - 1 / np.arange(2, 302))


@pytest.mark.parametrize("run", PATHS)
@pytest.mark.parametrize(
    "start", [0, pytest.param(1, marks=pytest.mark.sweep)], ids=["proper", "diffuse"]
)
def test_a_fold_that_is_split_and_pickled_gives_the_same_bits(form, run, start):
    step, packets, prior = PROBLEMS[start].linear(form)
    packets = list(packets)
    whole = run(step, packets, prior)
    step, state = pickle.loads(pickle.dumps((step, run(step, packets[:2], prior))))
    for resumed, expected in zip(run(step, packets[2:], state), whole):
        assert_array_equal(resumed, expected)


@pytest.mark.parametrize("empty", [[], iter(()), np.empty((0, 2))])
def test_no_packets(empty, form, engine):
    run = level(form, 2), empty, ([0, 0], 1)
    assert kf.fold(*run, engine=engine) is run[2]
    assert kf.log_likelihood(*run, engine=engine) == 0
    for driver in kf.scan, kf.smooth:
        track = driver(*run, engine=engine)
        assert (len(track), track.x.shape, track.P.shape) == (0, (0, 2), (0, 2, 2))
    assert list(kf.estimates(*run)) == list(kf.fixed_lag(*run, lag=2)) == []


def test_one_vector_reading_is_one_packet(engine):
    assert_allclose(kf.scan(level(n=2), [[2, 4]], ([0, 0], 1), engine=engine).x, [[1, 2]])


def test_the_likelihood_has_its_constant(form, engine):
    assert round(kf.log_likelihood(level(form), [2, None], (0, 1), engine=engine), 5) == -2.26551


def reusing(values):
    buffer = np.zeros(1)
    for buffer[0] in values:
        yield buffer, buffer


def test_a_source_may_reuse_its_buffer(engine):
    step, values = level(Gamma=1, Xi=1), [1.0, 5, 2]
    copies = [(value, value) for value in values]
    for driver in kf.scan, kf.smooth:
        assert_same(
            driver(step, reusing(values), (0, 1), engine=engine), driver(step, copies, (0, 1))
        )
    lagged = [x for x, _ in kf.fixed_lag(step, reusing(values), (0, 1), lag=3)]
    assert_allclose(lagged, kf.smooth(step, copies, (0, 1)).x[:, 0])

    def latest(_, packet):
        return packet[0]

    assert_array_equal(list(kf.estimates(latest, reusing(values), None)), [[1], [5], [2]])
    assert_array_equal(
        kf.scan(latest, reusing(values), np.zeros(1), engine=engine).x, [[1], [5], [2]]
    )


def test_a_step_of_your_own(engine):
    def fade(mean, z):
        return mean + (z - mean) / 2

    track = kf.scan(fade, np.array([[2.0, 4], [3, 0]]), np.zeros(2), engine=engine)
    assert_array_equal(track.x, [[1, 2], [2, 1]])
    assert track.engine == engine

    def twice(state, z):
        return level()(level()(state, z), z)

    assert_same(kf.scan(twice, [3.0], (0.0, 1.0), engine=engine), Answer([[2]], [[[1 / 3]]]))


def test_a_count_beside_a_sum_is_no_estimate(engine):
    track = kf.scan(lambda s, z: (s[0] + 1, s[1] + z), [2.0, 4.0], (0, 0.0), engine=engine)
    assert_array_equal(track.states, [[1, 2], [2, 6]])
    assert not hasattr(track, "x")


def test_a_step_that_cannot_be_traced_still_runs():
    track = kf.scan(lambda seen, z: {*seen, z}, [1, 2, 1], set())
    assert (track.states, track.engine) == ([{1}, {1, 2}, {1, 2}], "plain")
    assert track.reason


def test_your_own_error_is_located_too(engine):
    with pytest.raises(KeyError) as caught:
        kf.fold(lambda total, key: total + {"a": 1}[key], ["a", "b"], 0, engine=engine)
    assert (caught.value.index, caught.value.state) == (1, 1)


@pytest.mark.parametrize("driver", [kf.fold, kf.scan, kf.smooth, kf.estimates, kf.updates])
@pytest.mark.parametrize("packets", [{1: 2}, {1, 2}, "12", 5, np.float64(5)])
def test_what_has_no_time_order_is_refused(driver, packets):
    with pytest.raises(kf.KalmanError, match="packets must be a sequence or stream"):
        driver(level(), packets, (0, 1))


def test_bad_options_are_refused():
    with pytest.raises(kf.KalmanError, match='"native", "python" or "plain"'):
        kf.fold(level(), [1], (0, 1), engine="gpu")
    with pytest.raises(kf.KalmanError, match="keep is 'K'"):
        kf.scan(level(), [1], (0, 1), keep="K")
    with pytest.raises(kf.KalmanError, match="step must be an accumulator"):
        kf.fold([1], level(), (0, 1))
    for driver in kf.smooth, kf.log_likelihood:
        with pytest.raises(kf.KalmanError, match="needs one of kalfold's filters"):
            driver(lambda state, z: state, [1], (0, 1))

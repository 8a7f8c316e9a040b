"""The lazy drivers, the smoothers and forecasts."""

import asyncio
import gc
import weakref
from itertools import count, islice, repeat

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from tests.drivers.ways import level
from tests.oracles import Answer, assert_same, problem, textbook


@pytest.mark.parametrize(
    ("driver", "ahead"),
    [(kf.estimates, 0), (kf.updates, 0), (lambda *run: kf.fixed_lag(*run, lag=3), 3)],
)
def test_an_endless_source_is_not_read_ahead(driver, ahead):
    read = []
    states = driver(level(), (read.append(t) or 1.0 for t in count()), (0, 1))
    assert read == []
    for taken in range(1, 5):
        next(states)
        assert len(read) == taken + ahead


def test_an_asynchronous_source_is_not_read_ahead():
    read = []

    async def sensor():
        for z in count(2, 2):
            read.append(z)
            yield z

    async def first_two():
        states = kf.aestimates(level(), sensor(), (0, 1))
        return [((await anext(states)).x, len(read)) for _ in range(2)]

    assert_allclose(asyncio.run(first_two()), [(1, 1), (2, 2)])


def test_a_pusher_goes_on_after_a_bad_packet():
    push = kf.pusher(level(), (0, 1))
    push(2)
    with pytest.raises(kf.KalmanError, match="packet 1"):
        push(np.inf)
    assert push.state.x == 1
    assert push(4).x == push.state.x == pytest.approx(2)


def test_updates_report_each_innovation(form):
    first, gap = kf.updates(level(form), [2, None], (0, 1))
    assert_allclose([*first.innovation, first.nis, first.log_likelihood], [2, 2, -2.265512], 1e-6)
    assert (np.isnan(gap.innovation[0]), gap.log_likelihood, gap.rejected) == (True, 0, False)


def test_control_input_is_smoothed(form, engine):
    track = kf.smooth(level(form, Gamma=1), [(1, 1), (1, 2)], (0, 1), engine=engine)
    assert_same(track, Answer([[1], [2]], [[[1 / 3]], [[1 / 3]]]))


def test_a_static_state_smooths_to_its_last_estimate(form, engine):
    track = kf.smooth(kf.kalman_static(1, form=form), [(1, 2), (1, 4)], (0, 1), engine=engine)
    assert_same(track, Answer([[2], [2]], [[[1 / 3]], [[1 / 3]]]))


@pytest.mark.costly
@pytest.mark.parametrize("lag", [0, 2, 5, 99])
@pytest.mark.parametrize("diffuse", [False, True])
def test_a_fixed_lag_smooths_over_the_packets_so_far(lag, diffuse):
    def first(steps):
        p = problem(0, n=2, b=1, steps=5, diffuse=diffuse, is_complex=not diffuse)
        p.zs[1] = np.nan
        p.us, p.zs = p.us[:steps], p.zs[:steps]
        return p

    answers = [textbook(first(t + lag + 1))[1] for t in range(5)]
    for form in "joseph", "sqrt", "information":
        states = list(kf.fixed_lag(*first(5).linear(form), lag=lag))
        assert len(states) == 5
        for t, state in enumerate(states):
            assert_same(state, Answer(answers[t].x[t], answers[t].P[t]))


@pytest.mark.sweep
def test_a_fixed_lag_holds_no_packet_but_the_last():
    class Label:
        pass

    alive, step = weakref.WeakSet(), level()

    def source():
        while True:
            alive.add(label := Label())
            yield label, 1.0

    states = kf.fixed_lag(kf.varying(lambda _: step), source(), (0, 1), lag=3)
    list(islice(states, 50))
    gc.collect()
    assert len(alive) == 1


def test_a_fixed_lag_pays_what_it_owes_before_it_raises():
    states = kf.fixed_lag(level(), [2, 4, np.inf], (0, 1), lag=5)
    assert_allclose([next(states).x, next(states).x], [2, 2])
    with pytest.raises(kf.KalmanError, match="packet 2"):
        next(states)


@pytest.mark.parametrize("lag", [-1, 1.5, None])
def test_a_bad_lag_is_refused(lag):
    with pytest.raises(kf.KalmanError, match="lag must be a whole number"):
        kf.fixed_lag(level(), [], (0, 1), lag=lag)


def test_a_forecast_ignores_the_readings(form, engine):
    p = problem(0, n=2, steps=3)
    step, packets, prior = p.linear(form)
    track = kf.forecast(step, list(packets), prior, engine=engine)
    p.zs = p.zs * np.nan
    ahead = textbook(p)[0]
    assert_same(track, ahead)
    assert_allclose(track.expected, ahead.x @ p.A.T)
    assert_allclose(track.D, p.A @ ahead.P @ p.A.T + p.Z)


def test_a_forecast_by_count():
    track = kf.forecast(level(n=2, Xi=[1, 2]), 3, ([1, 2], 1))
    assert_allclose(track.variance, [[2, 3], [3, 5], [4, 7]])
    assert len(kf.forecast(level(), 0, (0, 1))) == 0
    assert kf.forecast(level(), 1, kf.diffuse(1)).D[0, 0, 0] == np.inf
    with pytest.raises(kf.KalmanError, match="ahead must not be negative"):
        kf.forecast(level(), -1, (0, 1))
    with pytest.raises(kf.KalmanError, match=r"future packets.*\(u, z\)"):
        kf.forecast(level(Gamma=1), 2, (0, 1))


def test_columns_are_like_zip():
    packets = kf.columns(repeat("a"), None, kf.columns(np.arange(2), iter([3, 4])))
    assert list(packets) == [("a", None, (0, 3)), ("a", None, (1, 4))]


def test_columns_of_unequal_length_are_refused(engine):
    with pytest.raises(kf.KalmanError, match=r"lengths \[2, 3\]"):
        kf.columns(np.ones(2), [1, 2, 3])
    with pytest.raises(kf.KalmanError, match="column 0 ended first") as caught:
        kf.fold(kf.kalman_static(1), kf.columns(iter([1]), [2, 4]), (0, 1), engine=engine)
    assert (caught.value.index, caught.value.state.x) == (1, 1)


def test_a_constant_column_must_be_marked():
    with pytest.raises(kf.KalmanError, match=r"column 0 .* itertools\.repeat"):
        kf.columns(1, [2, 4])
    with pytest.raises(kf.KalmanError, match="must come to an end"):
        kf.fold(level(), repeat(1), (0, 1))

import pickle
from datetime import datetime, timedelta
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf


def coasting(dt):
    """Xi is not additive, so a gap at a packet's time changes what follows."""
    return kf.kalman_linear(Phi=[[1, dt], [0, 1]], Xi=[0, dt * dt], A=[1, 0], Z=1)


STEP, PRIOR = kf.varying(coasting), ([0, 0], 4)


def arrivals(count=30, late=3):
    """Some share a time, and there is a gap and a run of outliers."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.integers(0, 3 * count, count)) / 3
    z = times + rng.normal(size=count)
    z[5], z[10::4] = np.nan, 99
    order = np.argsort(np.arange(count) + rng.uniform(0, late + 1, count))
    return list(zip(times[order].tolist(), z[order].tolist()))


def in_order(packets, start=None):
    return kf.with_intervals(sorted(packets, key=lambda pair: pair[0]), start=start)


@pytest.mark.parametrize("start", [None, -1])
def test_every_state_is_that_of_the_fold_in_order(start):
    packets, step = arrivals(), kf.gated(kf.rewinding(STEP, history=3, start=start))
    assert packets != sorted(packets)
    for k, state in enumerate(kf.estimates(step, packets, PRIOR), 1):
        x, P = reduce(kf.gated(STEP), in_order(packets[:k], start), PRIOR)
        assert_array_equal([state.x, *state.P], [x, *P])
        assert state.time == max(packets[:k])[0]


@pytest.mark.parametrize("step", [STEP, kf.gated(STEP)], ids=["bare", "gated"])
def test_the_likelihood_is_that_of_the_packets_in_order(step):
    total = kf.log_likelihood(kf.rewinding(step, history=3), arrivals(), PRIOR)
    wanted = kf.log_likelihood(step, in_order(arrivals()), PRIOR, engine="plain")
    assert total == pytest.approx(wanted, rel=1e-12)


def test_the_halves_take_a_late_packet_at_its_own_time():
    step, state = kf.rewinding(STEP, history=3), PRIOR
    for packet, update in zip(arrivals(), kf.updates(step, arrivals(), PRIOR)):
        state = step.predict(state, (packet[0], None))
        assert_allclose(packet[1] - step.expect(state, packet).z, update.innovation)
        state = step.update(state, packet)
        assert_allclose([state.x, *state.P], [update.state.x, *update.state.P])
    with pytest.raises(kf.KalmanError, match="not been moved to time 99: predict first"):
        step.update(state, (99, 1))


def test_two_updates_at_one_time_both_outlast_a_late_packet():
    step = kf.rewinding(STEP, history=3)
    state = step.update(step.update(step.predict(PRIOR, (2, None)), (2, 5)), (2, 6))
    assert_allclose(step(state, (1, 4)).x, reduce(STEP, [(0, 4), (1, 5), (0, 6)], PRIOR).x)


def test_too_late_is_an_error_that_loses_nothing():
    step, packets = (
        kf.rewinding(STEP, history=2),
        [(1, 1.0), (3, 3.0), (4, 4.0), (2, 2.0), (1.5, 9)],
    )
    with pytest.raises(
        kf.KalmanError, match=r"packet 4: .* time 1.5 .* more than 2 later"
    ) as caught:
        kf.scan(step, packets, PRIOR)
    error = caught.value
    assert (error.late, len(error.track)) == ((1.5, 9), 4)
    wanted = reduce(STEP, in_order([*packets[:4], (5, 5)]), PRIOR)
    assert_allclose(step(error.state, (5, 5)).x, wanted.x)


def test_memory_is_bounded_and_the_state_pickles():
    step, packets = kf.rewinding(STEP, history=3), arrivals(200)
    stored = [pickle.dumps((step, kf.fold(step, packets[:k], PRIOR))) for k in (20, 200)]
    assert len(stored[1]) < len(stored[0]) * 1.05 and b"_filters" not in stored[0]
    again, state = pickle.loads(stored[0])
    assert_array_equal(kf.fold(again, packets[20:], state).x, pickle.loads(stored[1])[1].x)


def test_a_state_may_be_used_again_and_keeps_nothing_of_the_callers():
    step, z, prior = (
        kf.rewinding(STEP, history=3),
        np.array([3.0]),
        kf.Estimate(np.zeros(2), np.eye(2)),
    )
    wanted = reduce(STEP, [(0, 1), (1, 3)], prior)
    state = step(prior, (2, z))
    z[:] = prior.x[:] = 77
    step(state, (1.5, 50))
    assert_allclose(step(state, (1, 1)).x, wanted.x)


def test_dates_give_seconds():
    noon = datetime(2024, 5, 1, 12)
    packets = [(noon + timedelta(seconds=seconds), seconds) for seconds in (2, 0.5)]
    state = kf.fold(kf.rewinding(STEP, history=1, start=noon), packets, PRIOR)
    assert_allclose(state.x, reduce(STEP, [(0.5, 0.5), (1.5, 2)], PRIOR).x)


def test_a_diffuse_start():
    state = kf.fold(kf.rewinding(STEP, history=1), [(3, 7), (1, 3)], kf.diffuse(2))
    assert_allclose(state.x, [7, 2])


LATE = kf.rewinding(STEP, history=1, start=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.rewinding(STEP, history=0), "history must be"),
        (lambda: kf.rewinding(STEP, history=1, start="noon"), "start must be"),
        (lambda: kf.rewinding(LATE, history=1), "rewinding already"),
        (lambda: kf.batched(LATE), "batched needs packets in time order"),
        (lambda: LATE(PRIOR, 1), r"\(time, packet\)"),
        (lambda: LATE(PRIOR, (np.nan, 1)), "time must be a finite"),
        (lambda: LATE(PRIOR, (-1, 1)), "before the start, 0"),
        (lambda: LATE(PRIOR, (datetime(2024, 5, 1), 1)), "the first time was a number"),
        (lambda: kf.varying(lambda _: LATE)(PRIOR, (0, (1, 1))), "put varying inside it"),
        (lambda: kf.smooth(LATE, [(1, 1)], PRIOR), "sort them"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(kf.KalmanError, match=message):
        call()

"""Lists whose gaps and whole numbers fall anywhere share one compiled step."""

import random
from functools import reduce

import numpy as np
import pytest

import kalfold as kf
from kalfold._engine.binding import call
from tests.support import tracker

A = np.random.default_rng(0).normal(size=(6, 4))
PRIOR = np.zeros(4), np.eye(4)


def sensors(Xi=1, **more):
    return kf.kalman_linear(Phi=tracker()["Phi"], Xi=Xi, A=A, Z=1, **more)


def mixed(count, width, kinds=(float, int, lambda _: None), seed=0):
    draw = random.Random(seed)
    return [[draw.choice(kinds)(draw.gauss(0, 3)) for _ in range(width)] for _ in range(count)]


READINGS, INPUTS = mixed(60, 6), mixed(60, 4, (float, int), 1)
DENSE = np.array(READINGS, float)
ONES = [1.0] * 60
# A step and its prior, with packets as a user has them, and the same as arrays.
RUNS = {
    "lists": (sensors(), PRIOR, READINGS, DENSE),
    "tuples": (sensors(), PRIOR, list(map(tuple, READINGS)), DENSE),
    "columns": (sensors(), PRIOR, [[[z] for z in row] for row in READINGS], DENSE),
    "numpy's": (sensors(), PRIOR, [[z if z == z else None for z in row] for row in DENSE], DENSE),
    "masked": (kf.gated(sensors()), PRIOR, list(np.ma.masked_invalid(DENSE)), DENSE),
    "inputs": (
        sensors(Gamma=np.eye(4)),
        PRIOR,
        list(zip(INPUTS, READINGS)),
        kf.columns(np.array(INPUTS), DENSE),
    ),
    "varying": (kf.varying(sensors), PRIOR, list(zip(ONES, READINGS)), kf.columns(ONES, DENSE)),
    "statistics": (kf.running_variance, (np.zeros(6, int), *np.zeros((2, 6))), READINGS, DENSE),
}


@pytest.mark.costly
@pytest.mark.parametrize(("step", "prior", "packets", "arrays"), RUNS.values(), ids=RUNS)
def test_every_mix_runs_the_same_code(step, prior, packets, arrays, monkeypatch):
    emitted, emit = [], call._emit
    monkeypatch.setattr(call, "_emit", lambda *given: emitted.append(1) or emit(*given))
    fast = kf.compiled(step)
    state = reduce(fast, packets, prior)
    assert len(emitted) <= 4
    assert fast.engine != "plain"
    for got, expected in zip(state, kf.fold(step, arrays, prior, engine="plain"), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-10, atol=1e-12)


def test_each_entry_keeps_its_say_in_the_precision():
    step = kf.kalman_linear(Phi=1, Xi=1, A=[[1], [1]], Z=1)
    prior = np.zeros(1, "f"), np.eye(1, dtype="f")
    readings = [1, None], [np.float32(1), None], [np.float64(1), None], [1.5, None]
    assert [step(prior, z).x.dtype.char for z in readings] == list("ffdf")


@pytest.mark.parametrize(
    "wrong", ["1.5", 10**400, float("inf"), [1.0]], ids=lambda v: type(v).__name__
)
def test_what_is_no_number_is_still_refused(wrong):
    step = sensors()
    state = reduce(step, READINGS[:5], PRIOR)
    with pytest.raises(kf.KalmanError, match="z "):
        step(state, [None, 1, 2.0, wrong, 3, 4])


def test_a_field_that_is_none_is_no_gap():
    step = kf.kalman_dynamic(1)
    assert reduce(step, [(1, 1, None, None, 1, 4.0)] * 2, (0, 1)).x == pytest.approx(3.5)


def test_the_users_own_code_sees_what_was_sent():
    def absent(state, z):
        return kf.Estimate(state.x + (z[0] is None), state.P)

    level = kf.kalman_linear(Phi=1, Xi=0, A=[[0], [0]], Z=1)
    step = kf.varying(lambda u: level if u > 0 else absent)
    packets = [(u, [z, 1.0]) for u in (1.0, -1.0) for z in (None, 2, None, 3.0)]
    prior = kf.Estimate(np.zeros(1), np.eye(1))
    assert reduce(step, packets, prior).x == kf.fold(step, packets, prior).x == 2

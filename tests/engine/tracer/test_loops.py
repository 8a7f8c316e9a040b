"""Loops that end on a value: a few turns compile at once, and more as packets need them."""

import math
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from kalfold._engine import budget
from kalfold._engine.running.call import Call
from kalfold._engine.tracer import recording


@pytest.fixture
def runs(monkeypatch, fresh_engine):
    """The ways through a function that are traced from here on."""
    made, start = [], recording.Path.__init__
    monkeypatch.setattr(recording.Path, "__init__", lambda *given: made.append(1) or start(*given))
    yield made
    recording.earned_turns.clear()


@pytest.fixture
def plain(monkeypatch):
    """The packets that are left to Python from here on."""
    left, run = [], Call.plain
    monkeypatch.setattr(Call, "plain", lambda *given: left.append(1) or run(*given))
    return left


def newton(_, mean):
    angle = mean
    for _ in range(50):
        angle -= (change := (angle - 0.3 * math.sin(angle) - mean) / (1 - 0.3 * math.cos(angle)))
        if abs(change) < 1e-12:
            break
    return angle


def endless(_, mean):
    angle = mean
    while True:
        angle -= (change := (angle - 0.3 * math.sin(angle) - mean) / (1 - 0.3 * math.cos(angle)))
        if abs(change) < 1e-12:
            return angle


@pytest.mark.parametrize("solve", [newton, endless])
def test_a_solver_is_traced_for_the_turns_that_it_is_likely_to_take(solve, runs, plain):
    step = kf.compiled(solve)
    for mean in 0.0, 0.5, 3.0:
        angle = step(0.0, mean)
        assert angle - 0.3 * math.sin(angle) == pytest.approx(mean, abs=1e-14)
    assert len(runs) < 25 and not plain


def test_a_search_through_a_table_compiles_whole(runs, plain):
    def place(_, z):
        for k in range(40):
            if z < k:
                return z * k
        return 0.0

    assert kf.compiled(place)(0.0, 38.5) == 38.5 * 39 and not plain


def creep(total, mean):
    angle, change = mean, 1
    while abs(change) > 1e-12:  # which takes a dozen turns
        angle += (change := mean + 0.1 * math.sin(angle) - angle)
    return total + angle


@pytest.mark.parametrize("driver", [lambda step, *rest: reduce(kf.compiled(step), *rest), kf.fold])
def test_packets_that_keep_needing_more_turns_earn_them(driver, runs, plain, monkeypatch):

    monkeypatch.setattr(budget, "PACKETS_PER_PROGRAM", 10)
    means, zero = np.linspace(0.5, 1, 200), np.float64(0)
    assert_allclose(driver(creep, means, zero), reduce(creep, means, zero), 1e-14)
    assert 10 <= len(plain) < 50


def test_a_file_has_every_turn_of_a_loop_with_a_last_one(runs):
    def slow(_, mean):
        angle = mean
        for _ in range(16):
            angle += (change := mean + 0.1 * math.sin(angle) * math.cos(mean) - angle)
            if abs(change) < 1e-12:
                break
        return angle

    exec(kf.export(slow, 0.0, 0.0), scope := {})
    assert scope["kalman"](0.0, 0.2) == pytest.approx(slow(0.0, 0.2), 1e-15)

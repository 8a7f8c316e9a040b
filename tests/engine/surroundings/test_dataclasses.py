"""Dataclasses as states and packets, and states that keep a history."""

from collections import deque
from dataclasses import dataclass, field, replace
from functools import reduce
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf

SCALE = [1.0]


@dataclass(frozen=True)
class Fix:
    z: float
    sigma: float

    @property
    def variance(self):
        return (self.sigma * SCALE[0]) ** 2


@dataclass
class Belief:
    x: np.ndarray
    P: np.ndarray
    _count: int = 0

    def given(self, fix):
        if fix.z > 50:
            return self
        K = self.P[0] / (self.P[0] + fix.variance)
        return replace(
            self, x=self.x + K * (fix.z - self.x), P=self.P * (1 - K), _count=self._count + 1
        )


def prior():
    return Belief(np.zeros(1), np.ones((1, 1)))


def in_place(belief, fix):
    after = belief.given(fix)
    belief.x, belief.P[:] = after.x, after.P
    return belief


FIXES = [Fix(3.0, 1.0), Fix(99.0, 1.0), Fix(6.0, 0.5)]
MEANS, VARIANCES = [3 / 2, 3 / 2, 27 / 6], [1 / 2, 1 / 2, 1 / 6]  # weighted by 1 / sigma²


@pytest.mark.parametrize("step", [Belief.given, in_place])
def test_a_scan_lists_each_state_as_it_was(step):
    track = kf.scan(step, FIXES, prior())
    assert (track.engine == "plain") == (step is in_place)
    assert_allclose([state.x[0] for state in track.states], MEANS)
    assert_allclose(track.x[:, 0], MEANS)
    assert_allclose(track.P[:, 0, 0], VARIANCES)


def test_what_their_methods_read_is_current():
    step = kf.compiled(Belief.given)
    assert reduce(step, FIXES, prior())._count == 2
    try:
        SCALE[0] = 2.0
        assert_allclose(step(prior(), FIXES[0]).x, 3 / 5)
    finally:
        SCALE[0] = 1.0
    assert step.engine != "plain"


def test_a_packet_can_carry_one_to_build():
    step = kf.varying(lambda fix: kf.kalman_linear(Phi=1, Xi=0, A=1, Z=fix.variance))
    track = kf.smooth(step, [(fix, fix.z) for fix in FIXES[::2]], (0, 1))
    assert track.engine != "plain"
    assert_allclose(track.x, MEANS[-1])


def test_a_write_to_a_packet_is_kept():
    def step(total, belief):
        belief._count += 1
        return total + belief.x

    packets = [prior(), prior()]
    kf.fold(step, packets, np.zeros(1))
    assert [packet._count for packet in packets] == [1, 1]


def test_one_that_counts_by_identity_still_does():
    @dataclass(eq=False)
    class Sensor:
        gain: float

    known, other = Sensor(1.0), Sensor(1.0)
    offsets = {known: 5.0}
    assert kf.fold(lambda total, s: total + offsets.get(s, 0.0), [known, other], 0.0) == 5


@dataclass
class Linked:
    total: float
    earlier: object = None
    later: list = field(default_factory=list)


def cyclic(state, z):
    state.later.append(after := Linked(state.total + z, state))
    return after


@pytest.mark.parametrize(
    ("step", "first", "total"),
    [
        (lambda s, z: (s[0] + z, s), (0.0, None), lambda s: s[0]),
        (lambda s, z: (s[0] + z, [*s[1], z]), (0.0, []), lambda s: s[0]),
        (lambda s, z: Linked(s.total + z, s), Linked(0.0), lambda s: s.total),
        (cyclic, Linked(0.0), lambda s: s.total),
    ],
)
def test_a_state_that_holds_its_history_runs_plainly(step, first, total):
    assert total(reduce(quick := kf.compiled(step), [1.0] * 1200, first)) == 1200
    assert "its arguments" in quick.reason


@pytest.mark.parametrize(
    ("outside", "expected"), [([1.0, 2.0], 2), (deque([1.0, 2.0]), 2), ({0: 1, 1: 2}, 0), ("ab", 0)]
)
def test_match_takes_apart_what_python_would(outside, expected):
    def step(state, packet):
        match state, packet, outside:
            case (x, P), ("shift", z), (_, gain):
                return kf.Estimate(x + gain * z, P)
        return state

    quick, first = kf.compiled(step), kf.Estimate(np.zeros(1), np.eye(1))
    for packet, x in (("shift", 1.0), expected), (("other", 1.0), 0), (np.ones(2), 0):
        assert quick(first, packet).x == x
    assert quick.engine != "plain", quick.reason


def test_a_scan_keeps_each_x_of_any_object_that_is_changed_in_place():
    def step(tracker, z):
        tracker.x += z
        return tracker

    track = kf.scan(step, [1.0, 2, 3], SimpleNamespace(x=np.zeros(1)))
    assert track.x.tolist() == [[1], [3], [6]]

"""States and purity."""

import copy
import pickle
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf
from tests.drivers.ways import PATHS, level
from tests.oracles import assert_same, problem, textbook


def arrays(state):
    parts = state if isinstance(state, tuple) else vars(state).values()
    return [part for part in parts if isinstance(part, np.ndarray)]


def test_a_state_is_a_pair(form):
    state = level(form, 2)(([0, 0], 1), [2, 4])
    x, P = state
    assert len(state) == 2
    for found, expected in (x, state.x), (state[0], x), (P, state.P), (state[-1], P):
        assert_array_equal(found, expected)
    assert_array_equal(state.variance, np.diag(P))
    assert isinstance(state, tuple) == (form not in ("sqrt", "information"))
    assert (state == "no__default") is False


@pytest.mark.parametrize("later", ["joseph", "sqrt", "information"])
@pytest.mark.parametrize("diffuse", [False, True])
def test_any_state_is_a_prior_for_any_form(form, later, diffuse):
    p = problem(0, b=1, diffuse=diffuse)
    (step, packets, prior), rest = p.linear(form), p.linear(later)[0]
    state = kf.fold(step, list(packets)[:2], prior, engine="plain")
    track = kf.scan(rest, list(packets)[2:], state, engine="plain")
    filtered = textbook(p)[0]
    assert_same(track, type(filtered)(filtered.x[2:], filtered.P[2:]))


@pytest.mark.parametrize("run", PATHS[1:])
@pytest.mark.parametrize("z", [2.0, np.nan], ids=["a reading", "a gap"])
def test_a_step_changes_and_shares_nothing(form, run, z):
    step, packet = kf.kalman_static(1, form=form), (np.eye(2), np.full(2, z))
    for prior in (np.zeros(2), np.eye(2)), kf.fold(step, [packet], ([0, 0], 1), engine="plain"):
        given = [*packet, *arrays(prior)]
        before = copy.deepcopy(given)
        first, again = run(step, [packet], prior), run(step, [packet], prior)
        np.testing.assert_equal(given, before)
        np.testing.assert_equal(arrays(first), arrays(again))
        for result in arrays(first):
            assert not any(np.shares_memory(result, other) for other in given + arrays(again))


def test_the_same_call_gives_the_same_bits_after_many_others(form):
    step, packets, prior = problem(0, n=2).linear(form)
    packet = next(iter(packets))
    first = step(prior, packet)
    reduce(step, list(packets) * 50, prior)
    np.testing.assert_equal(arrays(step(prior, packet)), arrays(first))


def test_an_accumulator_keeps_its_own_copy_of_the_model(form):
    model = {name: np.ones((1, 1)) for name in ("Phi", "Xi", "A", "Z", "Gamma")}
    step, untouched = level(form, **model), level(form, Xi=1, Gamma=1)
    for matrix in model.values():
        matrix += 1
    assert tuple(step((0, 1), (1, 4))) == tuple(untouched((0, 1), (1, 4)))


def _of_each_kind(z):
    level = {"Phi": np.eye(2), "Xi": 1, "A": [1, 0], "Z": 1}
    step, prior = kf.kalman_linear(**level), ([0, 0], 1)
    large = {"f": np.eye(2), "h": np.eye(1, 2), "Xi": 1, "Z": 1}
    return [
        *[kf.kalman_linear(**level, form=f)(prior, z) for f in ("joseph", "sqrt", "information")],
        step(kf.diffuse(2), z),
        kf.interacting([step, step], np.eye(2))(prior, z),
        kf.batched(step)(([[0, 0]], 1), [[z]]),
        kf.rewinding(kf.varying(lambda dt: step), history=1)(prior, (np.datetime64("2020"), z)),
        kf.at_first_reading((np.array([z, 0]), np.eye(2))),
        kf.kalman_ensemble(**large, members=5)(prior, z),
        kf.kalman_variational(**large, Phi=large["f"], A=large["h"])(prior, z),
    ]


def test_every_state_is_a_value():
    for state, again, other in zip(*map(_of_each_kind, (1.0, 1.0, 2.0)), strict=True):
        assert (state == again, state != again, state == other) == (True, False, False), state
        assert state == pickle.loads(pickle.dumps(state))
        assert state not in (None, 3, "text", (1, 2, 3))
        match state:
            case (x, _):
                assert_allclose(x, state.x)
            case _:
                pytest.fail(f"{state} is no pair")

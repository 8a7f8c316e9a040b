"""What spares work or compiling changes no answer: settling, zeros, shared sizes, kept kernels."""

import threading
from functools import reduce

import numpy as np
import pytest

import kalfold as kf
from kalfold._engine.native import jit
from tests.engine.differential import ENGINES
from tests.support import NATIVE, tracker


def textbook(x, P, Phi, Xi, A, Z, z):
    x, P, seen = Phi @ x, Phi @ P @ Phi.T + Xi, ~np.isnan(z)
    A, Z = A[seen], Z[np.ix_(seen, seen)]
    K = P @ A.T @ np.linalg.inv(A @ P @ A.T + Z)
    return x + K @ (z[seen] - A @ x), P - K @ A @ P


def assert_agrees(state, expected):
    for found, wanted in zip(state, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-11)


def companion(n):
    """Most of Phi is zeros, and P settles within a hundred steps."""
    Phi, rng = np.eye(n, k=-1) * 0.7, np.random.default_rng(n)
    Phi[0] = rng.normal(size=n) / n
    return {"Phi": Phi, "Xi": np.eye(n), "A": rng.normal(size=(3, n)), "Z": np.eye(3) + 0.2}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("n", [3, 37])
def test_a_gap_unsettles_the_covariance(n, engine):
    model, zs = companion(n), np.random.default_rng(0).normal(size=(300, 3))
    zs[150], zs[280, 1] = np.nan, np.nan
    state = np.zeros(n), np.eye(n)
    track = kf.scan(kf.kalman_linear(**model), zs, state, keep=("x", "P"), engine=engine)
    assert track.engine == engine and np.array_equal(track.P[148], track.P[149])
    for z, *found in zip(zs, track.x, track.P):
        assert_agrees(found, state := textbook(*state, **model, z=z))


@NATIVE
def test_unrolled_python_and_machine_code_give_the_same_bits():
    """So a short job may stay in Python, and a later one need not."""
    step, zs = kf.kalman_linear(**companion(4)), np.random.default_rng(1).normal(size=(200, 3))
    zs[::70, 1] = np.nan
    a, b = (kf.scan(step, zs, (np.zeros(4), 1), engine=engine) for engine in ENGINES)
    for name in "x", "P", "log_likelihoods":
        assert getattr(a, name).tobytes() == getattr(b, name).tobytes()


def changing_sizes(step):
    """The state after each packet, as the state grows and the count of sensors varies."""
    rng, state, states = np.random.default_rng(2), (np.zeros(5), np.eye(5)), []
    for n in 5, 8, 9, 16, 17, 40:
        x, P = np.zeros(n), np.eye(n)
        x[: len(state[0])], P[: len(state[0]), : len(state[0])] = state
        state = x, P
        for b in 2, 7, 8, 9, 23:
            A, z = rng.normal(size=(b, n)), rng.normal(size=b)
            z[1:2] = np.nan if b % 2 else 0
            expected = textbook(*state, np.eye(n), 0, A, 2 * np.eye(b), z)
            assert_agrees(state := tuple(step(state, (A, z))), expected)
            states.append(b"".join(part.tobytes() for part in state))
    return states


@NATIVE
def test_one_program_serves_every_size_and_keeps_its_bits_when_optimised(monkeypatch, fresh_engine):
    loaded, load = [], jit._loaded
    monkeypatch.setattr(jit, "_BASELINE_SECONDS", 1e-9)
    monkeypatch.setattr(jit, "_loaded", lambda *given: loaded.append(len(given[0])) or load(*given))
    changing_sizes(kf.kalman_static(2))
    for thread in threading.enumerate():
        if thread.name == "kalfold":
            thread.join()
    optimised = changing_sizes(kf.kalman_static(2))
    assert loaded == [2, 1]  # the baseline has its hot parts in a file of their own
    fresh_engine()
    monkeypatch.setattr(jit, "_BASELINE_SECONDS", np.inf)
    assert changing_sizes(kf.kalman_static(2)) == optimised
    assert loaded == [2, 1, 2]


def test_every_size_on_numpy(monkeypatch):
    step = kf.kalman_static(2)
    monkeypatch.setattr(step, "_engines", ("python",))
    changing_sizes(step)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_filter_is_run_again_on_other_priors_and_series(engine):
    """Its kept kernel assumes the zeros of the first prior, and a reading for each step."""
    model = tracker() | {"Z": np.eye(2)}
    step, zs = kf.kalman_linear(**model), np.random.default_rng(3).normal(size=(9, 2))
    for P in np.eye(4), 2 * np.eye(4), np.eye(4) + 0.5, np.eye(4):
        for series in zs, zs[:0:-2], np.broadcast_to(zs[0], (5, 2)), zs.astype(np.float32):
            prior = np.arange(4.0), P
            expected = reduce(lambda state, z: textbook(*state, **model, z=z), series, prior)
            assert_agrees(kf.fold(step, series, prior, engine=engine), expected)

"""Without machine code, many series run side by side on numpy's arrays."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from kalfold._engine.native import llvm
from kalfold._engine.python.lanes import LanesLoop
from tests.support import tracker


@pytest.fixture
def calls(monkeypatch):
    made, call = [], LanesLoop.__call__
    monkeypatch.setattr(LanesLoop, "__call__", lambda *given: made.append(1) or call(*given))
    monkeypatch.setattr(llvm, "why_unavailable", lambda: "llvmlite is not installed")
    return made


def readings(*shape):
    zs = np.random.default_rng(0).normal(size=(*shape, 2))
    return np.where(zs > 1.2, np.nan, zs)


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_each_series_is_smoothed_as_it_is_alone(form, calls):
    step, zs, prior = kf.kalman_linear(**tracker(), form=form), readings(120, 5), (np.ones(4), 2)
    track = kf.smooth_many(step, zs, prior)
    assert calls
    for s in 0, 57, 119:
        alone = kf.smooth(step, zs[s], prior, engine="plain")
        assert_allclose(track.x[s], alone.x, 1e-9)
        assert_allclose(track.P[s], alone.P, 1e-9, 1e-13)


def test_each_track_of_a_batch_is_its_own_filter(calls):
    step, zs, x = kf.kalman_linear(**tracker()), readings(6), np.arange(24.0).reshape(6, 4)
    batch = kf.batched(step)((x, 2), zs)
    assert calls
    for s, z in enumerate(zs):
        alone = kf.fold(step, [z], (x[s], 2), engine="plain")
        assert_allclose(batch.x[s], alone.x, 1e-9)
        assert_allclose(batch.P[s], alone.P, 1e-9, 1e-13)

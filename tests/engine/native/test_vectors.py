"""Series side by side give what each gives alone, for any count of series and width of vector."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from kalfold._engine.native import jit
from tests.support import NATIVE


@pytest.fixture(params=[2, 4, 8])
def lanes(request, monkeypatch, fresh_engine):
    """LLVM splits or pads vectors that the processor does not have."""
    monkeypatch.setattr(jit, "vector_bytes", lambda: 8 * request.param)


@NATIVE
@pytest.mark.parametrize("n", [2, pytest.param(12, marks=pytest.mark.sweep)])
@pytest.mark.parametrize("form", ["information", "joseph", "sqrt"])
@pytest.mark.costly
def test_each_series_reads_its_own_model(lanes, form, n, monkeypatch):
    model, prior = {"Phi": np.eye(n) / 2, "Xi": 0.3, "A": [0.7] * n}, (np.zeros(n), 2.0)
    steps = [kf.kalman_linear(**model, Z=2.0 + i, form=form) for i in range(17)]
    z = np.random.default_rng(0).normal(size=(17, 6))
    want = [kf.scan(step, row, prior, engine="plain") for step, row in zip(steps, z)]
    # A series that fails a check is run again alone, which would hide a fault.
    monkeypatch.setattr("kalfold._drivers.many.scan", lambda *_, **__: pytest.fail("alone"))
    for count in range(2, 18):
        keep = "x", "P", "log_likelihoods"
        got = kf.scan_many(kf.each(steps[:count]), z[:count], prior, keep=keep, engine="native")
        for name in keep:
            right = [getattr(track, name) for track in want[:count]]
            assert_allclose(getattr(got, name), right, atol=1e-12)

"""The stored format. `small_format_1.json` is never rewritten: every release must open it."""

import base64
import copy
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf

X, ROOT = np.array([1.0, 2.0]), np.array([[2.0, 1.0], [0.0, 1.0]])
STATES = {
    "Estimate": kf.Estimate(X, ROOT.T @ ROOT),
    "Estimate of scalars": kf.Estimate(np.float32(1), np.float32(2)),
    "Estimate, complex": kf.Estimate(X * 1j, np.array([[2, 1j], [-1j, 2]])),
    "Factored": kf.Factored(X, ROOT),
    "Information": kf.Information(ROOT, X, np.float64(3)),
    "Diffuse": kf.Diffuse(X, ROOT, np.diag([0.0, 1.0]), "sqrt", np.diag([0.0, 0.5])),
}
# Each accumulator, with a packet that takes the prior (0, 1) to x = 1.
STEPS = {
    "kalman_static": (kf.kalman_static(2, form="sqrt"), (1, 3)),
    "kalman_static without Z": (kf.kalman_static(), (2, 1, 3)),
    "kalman_dynamic": (kf.kalman_dynamic([[2]], form="simple"), (1, 1, None, None, 1, 2)),
    "kalman_linear": (kf.kalman_linear(Phi=2, Xi=4, A=0.5, Z=2, Gamma=-1), (1, 1.5)),
    "recursive_least_squares": (kf.recursive_least_squares(forgetting=0.5, Z=2), (1, 2)),
    "varying": (kf.varying(kf.kalman_static), (2, (1, 3))),
    "compiled": (kf.compiled(kf.kalman_static(2)), (1, 3)),
}
STORED = json.loads(Path(__file__).with_name("small_format_1.json").read_text())


class OnlyRestore(pickle.Unpickler):
    """Opens a pickle that names nothing but kalfold's public names and its one entry point."""

    def find_class(self, module, name):
        assert module == "kalfold"
        assert name == "_restore" or name in kf.__all__
        return super().find_class(module, name)


def copies(name, value):
    for content in base64.b64decode(STORED[name]), pickle.dumps(value):
        yield OnlyRestore(io.BytesIO(content)).load()
    yield copy.copy(value)
    yield copy.deepcopy(value)


@pytest.mark.parametrize("name", STATES)
def test_states(name):
    state = STATES[name]
    for restored in copies(name, state):
        assert type(restored) is type(state)
        for field in "x", "P", "rss", "form", "metric":
            found, expected = getattr(restored, field, None), getattr(state, field, None)
            assert type(found) is type(expected)
            assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("name", STEPS)
def test_accumulators(name):
    step, packet = STEPS[name]
    for restored in copies(name, step):
        state = restored((0, 1), packet)
        assert type(state) is type(step((0, 1), packet))
        assert_allclose(state.x, 1)


@pytest.mark.parametrize(("Z", "dtype"), [(1, "f"), (np.float32(1), "f"), (np.float64(1), "d")])
def test_an_accumulator_remembers_its_precision(Z, dtype):
    step = pickle.loads(pickle.dumps(kf.kalman_static(Z)))
    assert step((np.float32(0), np.float32(1)), (1, 2)).x.dtype == dtype


def test_a_later_format_asks_for_an_upgrade():
    restore, (_, *content) = kf.kalman_static(1).__reduce__()
    with pytest.raises(kf.KalmanError, match="format 2; upgrade kalfold"):
        restore(2, *content)

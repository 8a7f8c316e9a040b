"""Every public thing opens from each release's file, and from today's pickle.

What opens must do all that one made today does. The files are never rewritten.
"""

import base64
import copy
import io
import json
import pickle
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from tests.stored import samples
from tests.support import ROOT

FILES = [Path(__file__).with_name(f"everything_{name}.json") for name in ("f6c382b", "fd2d621")]
STORED = {
    file: {name: base64.b64decode(text) for name, text in json.loads(file.read_text()).items()}
    for file in FILES
}
each_file = pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
accumulators, states = cache(samples.accumulators), cache(samples.states)
models, results = cache(samples.models), cache(samples.results)


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("kalfold"):
            assert module == "kalfold"
            assert name == "_restore" or name in kf.__all__
        return super().find_class(module, name)


def copies(name, thing):
    yield from (pickle.loads(stored[name]) for stored in STORED.values())
    yield PublicOnly(io.BytesIO(pickle.dumps(thing))).load()
    yield copy.deepcopy(thing)


def assert_alike(found, expected, rtol=1e-9):
    if isinstance(expected, (tuple, list)) or hasattr(expected, "variance"):
        assert type(found) is type(expected)
        for pair in zip(found, expected, strict=True):
            assert_alike(*pair, rtol)
    elif hasattr(expected, "toarray"):
        assert_alike(found.toarray(), expected.toarray(), rtol)
    else:
        assert_allclose(found, expected, rtol, 1e-12, strict=True)


@each_file
def test_the_file_has_every_sample(file):
    assert set(STORED[file]) == {
        *accumulators(),
        *states(),
        *models(),
        *results(),
        "every public name",
    }


@pytest.mark.parametrize("name", accumulators())
def test_an_accumulator(name):
    step, prior, packet = accumulators()[name]
    for restored in copies(name, step):
        assert_alike(restored(prior, packet), step(prior, packet))


@pytest.mark.parametrize("name", states())
def test_a_state_folds_on(name):
    state, step, packet = states()[name]
    for restored in copies(name, state):
        assert type(restored) is type(state)
        assert_alike(restored.variance, state.variance)
        assert_alike(step(restored, packet), step(state, packet))


@pytest.mark.parametrize("name", models())
def test_a_model(name):
    model = models()[name]
    for restored in copies(name, model):
        assert restored.names == model.names
        assert_alike(list(restored(0.5).values()), list(model(0.5).values()))
        assert_alike(restored.prior().variance, model.prior().variance)


def test_a_model_keeps_the_names_of_its_sensors():
    model = pickle.loads(pickle.dumps(models()["constant_velocity"]))
    step = kf.kalman_linear(**model(1), Z=0)
    assert_allclose(step((np.zeros(4), 1), {"north": 20, "east": 2}).x[::2], [2, 20])


def fields(*names):
    return lambda thing: [getattr(thing, name) for name in names]


USES = {
    "Track": fields("x", "P", "innovations", "D", "nis", "log_likelihood", "rejected", "last"),
    "Track, smoothed": fields("x", "sigma", "last"),
    "Track of many": lambda track: [track.x, track[1].P, track.last[0]],
    "Track of one's own step": fields("states", "last"),
    "Update": list,
    "Diagnosis": fields("ok", "nis", "residuals"),
    "each": lambda steps: kf.scan_many(steps, [[1], [2]], (0, 1)).x,
    "columns": lambda packets: [(a, b) for a, (b, _) in packets],
    "pusher": lambda push: copy.copy(push)(5),
    "integrated": lambda f: f([1, 2]),
    "operator P": lambda P: P @ [1, 2],
}


@pytest.mark.parametrize("name", USES)
def test_a_result(name):
    thing, use = results()[name], USES[name]
    for restored in copies(name, thing):
        assert type(restored) is type(thing)
        assert_alike(use(restored), use(thing))


def test_a_fit():
    found = results()["Fit"]
    for restored in copies("Fit", found):
        assert restored.converged
        assert "q = " in repr(restored)
        assert restored.params == pytest.approx(found.params, rel=1e-3)
        assert restored.standard_errors == pytest.approx(found.standard_errors, rel=1e-2)
        assert kf.log_likelihood(restored.step, samples.READINGS, kf.diffuse(1)) == pytest.approx(
            restored.log_likelihood
        )


@pytest.mark.parametrize(
    "name", ["KalmanError", "BreakdownError", "an error of the information form"]
)
def test_an_error(name):
    error = results()[name]
    for restored in copies(name, error):
        assert isinstance(restored, kf.KalmanError)
        assert isinstance(restored, kf.BreakdownError) == (name == "BreakdownError")
        assert restored.index == error.index
        assert str(restored)[:20] == str(error)[:20]
        if error.state is not None:
            assert_alike(restored.state, error.state)


def test_every_public_function_and_class():
    today = {name: getattr(kf, name) for name in kf.__all__}
    for restored in copies("every public name", today):
        assert len(restored) >= 70
        assert all(thing is today[name] for name, thing in restored.items())


@each_file
def test_they_open_before_kalfold_is_imported(file):
    program = (
        "import base64, json, pickle, sys\n"
        "for text in reversed(json.load(open(sys.argv[1])).values()):\n"
        "    print(type(pickle.loads(base64.b64decode(text))).__name__)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, file], cwd=ROOT, text=True)
    assert printed.split()[::-1] == [type(pickle.loads(s)).__name__ for s in STORED[file].values()]


@each_file
def test_a_stored_model_cannot_be_edited_in_place(file):
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(STORED[file]["kalman_linear"]).Phi[0, 0] = np.pi

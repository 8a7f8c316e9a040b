"""Folds that fd2d621 stored open whole, and go on to the values that it gave."""

import base64
import json
import pickle
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from tests.stored.resumed import described

STORED = json.loads(Path(__file__).with_name("resumed_fd2d621.json").read_text())


def assert_holds(found, stored):
    """A state may have gained attributes since, but has lost none."""
    if isinstance(stored, list):
        for pair in zip(found, stored, strict=True):
            assert_holds(*pair)
    elif not isinstance(stored, dict):
        assert found == stored
    elif "values" in stored:
        assert found["type"] == stored["type"]
        rtol = 1e-5 if stored["type"] == "float32" else 1e-9
        assert_allclose(np.array(found["values"]), stored["values"], rtol, 1e-12, strict=True)
    else:
        for name in stored:
            assert_holds(found[name], stored[name])


@pytest.mark.parametrize("driver", [reduce, kf.fold])
@pytest.mark.parametrize("name", STORED)
def test_it_opens_whole_and_goes_on(name, driver):
    step, state, packets = pickle.loads(base64.b64decode(STORED[name]["pickle"]))
    assert_holds(described(state), STORED[name]["stopped"])
    assert_holds(described(driver(step, packets, state)), STORED[name]["resumed"])

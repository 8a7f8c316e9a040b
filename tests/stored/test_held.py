"""A diffuse state that fd2d621 stored with readings held apart goes on as if never stored."""

import base64
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from tests.oracles import Answer, assert_same, textbook
from tests.stored.held import PROBLEMS

STORED = json.loads(Path(__file__).with_name("held_format_1.json").read_text())


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_goes_on(name):
    (p, count), state = PROBLEMS[name], pickle.loads(base64.b64decode(STORED[name]))
    (step, packets, _), want = p.linear(), textbook(p)[0]
    assert_allclose(state.variance, np.diag(want.P[count - 1]), rtol=1e-6)
    track = kf.scan(step, list(packets)[count:], state, engine="plain")
    assert_same(track, Answer(want.x[count:], want.P[count:]), 1e-6)
    assert_allclose(track.log_likelihoods, want.log_likelihoods[count:], atol=1e-6)

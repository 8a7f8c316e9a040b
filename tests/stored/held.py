"""Diffuse states that hold readings apart. `python -m tests.stored.held` prints their pickles."""

import base64
import json
import pickle

import numpy as np

import kalfold as kf
from tests.oracles import problem

SLOW = np.eye(3) + np.array([[0, 3, 1], [-2, 0, 1], [1, 4, 0]]) / 10_000
TWINS = np.eye(4) + np.diag([0, 1, 3, 0]) / 10_000
# Each with the number of packets after which it is stored.
PROBLEMS = {
    "one direction open": (problem(0, 3, steps=9, Phi=SLOW, A=[[1, 2, 1]], diffuse=True), 2),
    "none open": (problem(1, 3, steps=9, Phi=SLOW, A=[[1, 2, 1]], diffuse=True), 3),
    "one never seen": (problem(2, 4, steps=9, Phi=TWINS, A=[[1, 1, 1, 3]], diffuse=True), 5),
}

if __name__ == "__main__":
    stored = {}
    for name, (p, count) in PROBLEMS.items():
        step, packets, prior = p.linear()
        state = kf.fold(step, list(packets)[:count], prior, engine="plain")
        assert state.held.any()
        stored[name] = base64.b64encode(pickle.dumps(state, 4)).decode()
    print(json.dumps(stored, indent=0))

"""Folds that are stopped and stored, with what the release that stored them went on to give.

`python -m tests.stored.resumed FILE`, run with a release installed, writes them.
"""

import base64
import json
import pickle
import sys
from functools import reduce
from pathlib import Path

import numpy as np

import kalfold as kf
from tests.stored.samples import LINE, PRIOR, READINGS, accumulators, drift, first, level, line

FORMS = "joseph", "canonical", "simple", "sqrt", "information"
ATTRIBUTES = "x P variance root rss weights states members seed rest factor time"
GAPPY = [*READINGS[:4], None, *READINGS[5:]]
ROWS = [([1, t], z) for t, z in enumerate(READINGS)]


def growing(x):
    return 1 + x[0] ** 2


def turned(x, dx):
    return np.array([[np.cos(dx[0]), -np.sin(dx[0])], [np.sin(dx[0]), np.cos(dx[0])]]) @ x


def angle_between(a, b):
    return np.array([np.arctan2(b[0] * a[1] - b[1] * a[0], a @ b)])


def runs():
    """Each is a step, a prior, the packets before the stop, and those after it."""
    made = {
        name: (step, prior, [packet], [packet] * 2)
        for name, (step, prior, packet) in accumulators().items()
        if name not in ("wrapped", "euler", "heun", "midpoint", "rk4")  # which are not folded
    }

    def add(name, step, prior, packets=GAPPY, stop=3):
        made[name] = step, prior, packets[:stop], packets[stop:]

    for form in FORMS:
        step = kf.kalman_linear(**LINE, offset=0.5, form=form)
        add(form, step, PRIOR)
        add(f"{form}, half known", step, kf.diffuse(2), stop=1)
    linear, static = kf.kalman_linear(**LINE), kf.kalman_static(1, form="information")
    add("diffuse", linear, kf.diffuse(2), stop=0)
    add("wide", linear, ([0, 0], 1e14), stop=1)
    add("at_first_reading", linear, kf.at_first_reading(PRIOR), stop=0)
    add("at_first_reading, diffuse", linear, kf.at_first_reading(kf.diffuse(2)), stop=0)
    add("undetermined", static, kf.diffuse(2), ROWS, stop=1)
    add("regression", static, kf.diffuse(2), ROWS)
    add("float32", level(1), (np.float32(0), np.float32(1)))
    add("complex", kf.kalman_linear(Phi=0.9j, Xi=1, A=1, Z=2), (1j, 1))
    add("noise of x", kf.kalman_linear(**LINE | {"Z": growing}), PRIOR)
    add("gated", kf.gated(linear, probability=0.9), PRIOR, [1, 2, 50, 3, 60, 4])
    add("variational, low rank", kf.kalman_variational(**LINE, rank=1), PRIOR)
    add("ensemble", kf.kalman_ensemble(f=drift, h=first, Xi=1, Z=2, inflation=1.1, seed=1), PRIOR)
    add("sliding_window", kf.sliding_window(4), (0, 0, 0, 0))
    on_a_circle = {"state_add": turned, "state_residual": angle_between}
    step = kf.kalman_extended(f=np.positive, h=first, Xi=0.1, Z=1, **on_a_circle)
    add("error state", step, ([0.6, 0.8], 0.1), [0.5, 0.4, 0.7, 0.2, 0.1])
    model = kf.combine(kf.arima(1, ar=[0.5], ma=[0.2], d=1), kf.cycle(5, 1, damping=0.9))
    add("ready models", kf.kalman_linear(**model(1), Z=0), model.prior())
    step = kf.interacting([level(0.1), level(9)], [[0.9, 0.1], [0.2, 0.8]], weights=[0.7, 0.3])
    add("interacting", step, (0, 1))
    pairs = [np.array([z, -z]) for z in READINGS]
    add("batched", kf.batched(linear), (np.eye(2), 1), pairs)
    late = list(zip([1, 2, 5, 3, 4, 7, 6, 8], READINGS, strict=True))
    add("rewinding", kf.rewinding(kf.varying(line), history=3, start=0), PRIOR, late)
    return made


def described(thing):
    """All that a user can read from a state, as JSON holds it."""
    if hasattr(thing, "toarray"):
        return described(thing.toarray())
    if hasattr(thing, "P"):
        names = [name for name in ATTRIBUTES.split() if hasattr(thing, name)]
        kind = type(thing).__name__ if type(thing).__name__ in kf.__all__ else None
        return {"type": kind} | {name: described(getattr(thing, name)) for name in names}
    if isinstance(thing, (tuple, list)):
        return [described(part) for part in thing]
    if thing is None or type(thing) is int:
        return thing
    array = np.asarray(thing)
    parts = [array.real, array.imag] if array.dtype.kind == "c" else array
    return {"type": array.dtype.name, "values": np.asarray(parts).tolist()}


def stored(step, prior, before, after):
    state = reduce(step, before, prior)
    return {
        "pickle": base64.b64encode(pickle.dumps((step, state, after))).decode(),
        "stopped": described(state),
        "resumed": described(reduce(step, after, state)),
    }


if __name__ == "__main__":
    from tests.stored import resumed  # so that the pickles name this module, and not __main__

    lines = [f'"{name}": {json.dumps(stored(*run))}' for name, run in resumed.runs().items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")

"""One of every public thing that can be pickled, made through the public names alone.

`python -m tests.stored.samples FILE`, run with a release installed, stores them for its format.
"""

import base64
import json
import pickle
import sys
from itertools import repeat
from pathlib import Path

import numpy as np

import kalfold as kf

READINGS = [1.0, 3.0, 2.0, 5.0, 4.0, 7.0, 5.5, 8.0]
LINE = {"Phi": [[1, 1], [0, 1]], "Xi": [0.5, 0.1], "A": [1, 0], "Z": 2}
PRIOR = ([0.5, 0.25], [[2, 0.5], [0.5, 1]])


def drift(x):
    return np.array([x[0] + x[1], 0.9 * x[1]])


def drift_slope(x):
    return [[1, 1], [0, 0.9]]


def first(x):
    return x[:1]


def level(q, Z=1.0):
    return kf.kalman_linear(Phi=1, Xi=q, A=1, Z=Z)


def line(dt):
    return kf.kalman_linear(**kf.constant_velocity(1)(dt), Z=1)


def fading(dt):
    return {**kf.discretize(-0.5, 1, dt), "A": 1}


def total(state, z):
    return state + z


def caught(call):
    try:
        call()
    except kf.KalmanError as error:
        return error
    raise AssertionError("it did not raise")


def accumulators():
    """Each with a prior and a packet."""
    model = {"f": drift, "h": first, "Xi": 0.5, "Z": 2}
    angles = {"residual": kf.wrapped(), "state_residual": kf.wrapped(0, period=360)}
    linear = kf.kalman_linear(**LINE)
    return {
        "kalman_static": (kf.kalman_static(2), PRIOR, ([1, 2], 3)),
        "kalman_dynamic": (kf.kalman_dynamic(), PRIOR, (2, 1, LINE["Phi"], None, None, [1, 0], 3)),
        "kalman_linear": (kf.kalman_linear(**LINE, Gamma=[0, 1], form="sqrt"), PRIOR, (1, 3)),
        "recursive_least_squares": (kf.recursive_least_squares(forgetting=0.9), PRIOR, ([1, 2], 3)),
        "kalman_extended": (kf.kalman_extended(**model, Phi=drift_slope, iterations=2), PRIOR, 3),
        "kalman_unscented": (kf.kalman_unscented(**model, **angles, alpha=0.5), PRIOR, 3),
        "kalman_variational": (kf.kalman_variational(**LINE, rank=2), PRIOR, 3),
        "kalman_ensemble": (kf.kalman_ensemble(**model, members=8, seed=3), PRIOR, 3),
        "varying": (kf.varying(line), PRIOR, (0.5, 3)),
        "gated": (kf.gated(linear, probability=0.9), PRIOR, 30),
        "compiled": (kf.compiled(linear), PRIOR, 3),
        "compiled, a step of one's own": (kf.compiled(total), 1.0, 3.0),
        "steady_state": (kf.steady_state(**LINE), [0, 1], 3),
        "sliding_window": (kf.sliding_window(2), (0, 0, 0, 0), 3),
        "running_count": (kf.running_count, 0, 3),
        "running_mean": (kf.running_mean, (0, 0), 3),
        "running_variance": (kf.running_variance, (0, 0, 0), 3),
        "running_covariance": (kf.running_covariance, (0, 0, 0), [3, 4]),
        "wrapped": (kf.wrapped(0, period=360), [179, 2], [-179, 1]),
        **{
            rule.__name__: (rule(drift), [1, 2], 0.1)
            for rule in (kf.euler, kf.heun, kf.midpoint, kf.rk4)
        },
    }


def states():
    """Each with a filter that goes on from it, and a packet."""
    steps = {
        form: kf.kalman_linear(**LINE, form=form) for form in ("joseph", "sqrt", "information")
    }
    steps |= {name: accumulators()[f"kalman_{name}"][0] for name in ("variational", "ensemble")}
    made = {f"state, {name}": (step(PRIOR, 1), step, 3) for name, step in steps.items()}
    for form in "joseph", "sqrt", "information":
        made[f"diffuse, {form}"] = steps[form](kf.diffuse(2), 1), steps[form], 3
    static = kf.kalman_static(1, form="information")
    made["undetermined"] = static(kf.diffuse(2), ([1, 1], 2)), static, ([1, 2], 3)
    made["diffuse"] = kf.diffuse(2), steps["joseph"], 3
    made["diffuse, float32"] = kf.diffuse(1, dtype=np.float32), level(1), 3
    return made


def models():
    return {
        "local_level": kf.local_level(2, axes=2),
        "local_trend": kf.local_trend(1, 0.1),
        "seasonal": kf.seasonal(7, 0.1, harmonics=2),
        "constant_velocity": kf.constant_velocity(1, axes=["east", "north"]),
        "constant_acceleration": kf.constant_acceleration(3),
        "combine": kf.combine(kf.local_level(1), kf.seasonal(4)),
        "Model": kf.Model(["heat"], fading),
    }


def results():
    step, push = kf.kalman_linear(**LINE), kf.pusher(level(1), (0, 1))
    track = kf.scan(kf.gated(step), READINGS, PRIOR)
    push(2)
    return {
        "Track": track,
        "Track, smoothed": kf.smooth(step, READINGS, PRIOR),
        "Track of many": kf.scan_many(step, [READINGS, READINGS[::-1]], PRIOR),
        "Track of one's own step": kf.scan(total, READINGS, 0.0),
        "Update": next(kf.updates(step, READINGS, PRIOR)),
        "Fit": kf.fit(level, READINGS, kf.diffuse(1), start={"q": 1}),
        "Diagnosis": kf.diagnose(track),
        "each": kf.each([level(1), level(2)]),
        "columns": kf.columns(np.arange(3.0), kf.columns([1, 2, 3], None)),
        "pusher": push,
        "integrated": kf.integrated(drift, 0.5, method=kf.heun, substeps=2),
        "operator P": states()["state, variational"][0].P,
        "KalmanError": caught(lambda: kf.scan(step, [1, np.inf], PRIOR)),
        "BreakdownError": caught(lambda: kf.kalman_static(1, form="canonical")((0, 1e20), (1, 2))),
        "an error of the information form": caught(
            lambda: kf.fold(kf.kalman_static(0, form="information"), zip(repeat(1), [2]), (0, 1))
        ),
    }


def everything():
    return {
        **{name: sample[0] for name, sample in (accumulators() | states()).items()},
        **models(),
        **results(),
        "every public name": {name: getattr(kf, name) for name in kf.__all__},
    }


if __name__ == "__main__":
    from tests.stored import samples  # so that the pickles name this module, and not __main__

    stored = {
        name: base64.b64encode(pickle.dumps(thing)).decode()
        for name, thing in samples.everything().items()
    }
    Path(sys.argv[1]).write_text(json.dumps(stored, indent=1) + "\n")

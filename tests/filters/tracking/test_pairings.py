"""Each wrapper, with `varying` and `gated` on either side, under every driver that filters."""

from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from kalfold import batched, gated, interacting, rewinding, varying

Z, PRIOR, SWITCH = [1.0, np.nan, 2.5, 99.0, 2.0], ([0.0], 1), [[0.9, 0.1], [0.2, 0.8]]
STEPS = [(0.5 + k, z) for k, z in enumerate(Z)]
TIMED = [(time, Z[k]) for k, time in [(1, 2), (0, 0.5), (2, 4.5), (4, 12.5), (3, 8)]]
FRAMES, TRACKS = [(dt, np.array([[z], [z]])) for dt, z in STEPS], ([[0.0], [0.0]], 1)


def level(dt):
    return kf.kalman_linear(Phi=1, Xi=dt, A=1, Z=1)


def on_a_circle(dt):
    """The level is an angle of a hundredth of its size, which x holds as a unit vector."""

    def add(x, dx):
        c, s = np.cos(dx[0] / 100), np.sin(dx[0] / 100)
        return [c * x[0] - s * x[1], s * x[0] + c * x[1]]

    def less(a, b):
        return [100 * np.arctan2(b[0] * a[1] - b[1] * a[0], a[0] * b[0] + a[1] * b[1])]

    chart = {"state_add": add, "state_residual": less}
    return kf.kalman_extended(f=lambda x: x, h=lambda x: less(x, [1, 0]), Xi=dt, Z=1, **chart)


def twins(step):
    return interacting([step, step], SWITCH)


# All come to the same as `gated(varying(level))`.
PAIRINGS = {
    "gated batched varying": (gated(batched(varying(level))), FRAMES, TRACKS),
    "batched varying gated": (batched(varying(lambda dt: gated(level(dt)))), FRAMES, TRACKS),
    "gated varying batched": (gated(varying(lambda dt: batched(level(dt)))), FRAMES, TRACKS),
    "gated interacting varying": (gated(twins(varying(level))), STEPS, PRIOR),
    "varying interacting gated": (varying(lambda dt: twins(gated(level(dt)))), STEPS, PRIOR),
    "gated rewinding": (gated(rewinding(varying(level), history=1, start=0)), TIMED, PRIOR),
    "rewinding interacting": (
        rewinding(gated(twins(varying(level))), history=1, start=0),
        TIMED,
        PRIOR,
    ),
    "gated error state": (gated(varying(on_a_circle)), STEPS, ([1.0, 0.0], 1)),
    "interacting error states": (gated(twins(varying(on_a_circle))), STEPS, ([1.0, 0.0], 1)),
    "batched error states": (batched(gated(varying(on_a_circle))), FRAMES, ([[1.0, 0.0]] * 2, 1)),
}


def in_halves(step, packets, prior):
    return reduce(lambda state, p: step.update(step.predict(state, p), p), packets, prior)


DRIVERS = {
    "reduce": reduce,
    "halves": in_halves,
    "compiled": lambda step, *rest: reduce(kf.compiled(step), *rest),
    "fold": kf.fold,
    "scan": lambda *given: kf.scan(*given).last,
    "estimates": lambda *given: list(kf.estimates(*given))[-1],
    "updates": lambda *given: list(kf.updates(*given))[-1].state,
    "scan_many": lambda step, packets, prior: kf.scan_many(step, [packets] * 2, prior)[1].last,
}


def swept(names, quick):
    return [pytest.param(n, marks=[] if n in quick else pytest.mark.sweep) for n in names]


@pytest.mark.parametrize("driver", swept(DRIVERS, ["reduce"]))
@pytest.mark.parametrize("pairing", PAIRINGS)
def test_the_last_state(pairing, driver):
    mean, variance = 0, 1
    for dt, z in STEPS:
        variance += dt
        if abs(z) < 9:
            mean, variance = (mean + variance * z) / (1 + variance), variance / (1 + variance)
    x, P = DRIVERS[driver](*PAIRINGS[pairing])
    assert_allclose(100 * np.arctan2(x[..., 1], x[..., 0]) if x.shape[-1] == 2 else x, mean)
    assert_allclose(P, variance)


@pytest.mark.sweep
@pytest.mark.parametrize("pairing", PAIRINGS)
def test_a_forecast_and_a_prior_at_the_first_reading(pairing):
    step, packets, prior = PAIRINGS[pairing]
    packet = packets[1] if packets is TIMED else packets[0]
    assert_allclose(kf.forecast(step, [packet], prior).D, 2.5)
    assert_allclose(step(kf.at_first_reading(prior), packet).P, 0.5)

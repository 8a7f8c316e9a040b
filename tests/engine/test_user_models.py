"""Models as users write them compile whole, and agree with a textbook filter in plain Python."""

import math
from datetime import datetime
from functools import reduce
from xml.etree import ElementTree

import numpy as np
import pytest

import kalfold as kf
from tests.engine.differential import BEST
from tests.engine.user_models import MODELS

pytestmark = pytest.mark.filterwarnings("error")


def flat(function, x):
    return np.ravel(function(np.array(x, float))).astype(float)


def slope(function, x, sigma):
    """By a five-point rule, whose error is far below the tolerances here."""
    columns = []
    for h in np.diag(sigma * 1e-3):
        near, far = (flat(function, x + k * h) - flat(function, x - k * h) for k in (1, 2))
        columns.append((8 * near - far) / (12 * h.sum()))
    return np.transpose(columns)


def full(cov, n):
    return cov if np.ndim(cov) == 2 else np.eye(n) * cov


def textbook(state, z, f, h, Xi, Z, residual=np.subtract):
    """One step of the extended filter, and the prediction and Jacobian that a smoother needs."""
    x, P = state[:2]
    F = slope(f, x, np.sqrt(np.diag(P)))
    x, P = flat(f, x), F @ P @ F.T + full(Xi, len(x))
    H = slope(h, x, np.sqrt(np.diag(P)))
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + full(Z, len(z)))
    return x + K @ residual(z, flat(h, x)), P - K @ H @ P, x, P, F


def assert_close(found, expected, P, tolerance):
    assert np.max(abs(found - expected) / np.sqrt(np.diagonal(P, 0, -2, -1))) < tolerance


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.__name__)
def test_model(model):
    start, sigma, control = MODELS[model]
    rng, truth, packets = np.random.default_rng(0), start, []
    expected = prior = np.array(start, float), np.eye(len(start)) * np.square(sigma)
    for u in map(control, range(25)):
        parts = model(u)
        z = flat(parts["h"], truth := flat(parts["f"], truth))
        packets.append((u, z + rng.multivariate_normal(0 * z, full(parts["Z"], len(z)))))
        expected = textbook(expected, packets[-1][1], **parts)

    step = kf.varying(lambda u: kf.kalman_extended(**model(u)))
    track = kf.scan(step, packets, prior, keep="x", engine=BEST)
    assert track.engine == BEST and "line" not in (track.reason or "")
    assert_close(track.x[-1], *expected[:2], 1e-5)


def drive(x, dt):
    """Constant speed and turn rate."""
    heading, v, w = x[2], x[3], x[4]
    out = x.copy()
    if abs(w) < 1e-6:
        out[0] += v * dt * math.cos(heading)
        out[1] += v * dt * math.sin(heading)
    else:
        out[0] += v / w * (math.sin(heading + w * dt) - math.sin(heading))
        out[1] += v / w * (math.cos(heading) - math.cos(heading + w * dt))
    out[2] += w * dt
    return out


def drive_smoothly(x, dt):
    """The same with no singularity, by the chord of the arc."""
    chord, middle = x[3] * dt * np.sinc(x[4] * dt / 2 / np.pi), x[2] + x[4] * dt / 2
    return x + np.array([chord * np.cos(middle), chord * np.sin(middle), x[4] * dt, 0, 0])


def car(dt, move=drive):
    Xi = np.diag([10, 10, 0.02, 1, 1e-5]) * dt
    return {"f": lambda x: move(x, dt), "h": lambda x: x[:2], "Xi": Xi, "Z": 9}


def test_a_real_car_is_filtered_and_smoothed(reference_data):
    points = ElementTree.parse(reference_data / "gps" / "around-visnjan-with-car.gpx")
    points = points.findall(".//{*}trkpt")
    degrees = np.array([[float(point.get(name)) for name in ("lon", "lat")] for point in points])
    zs = np.radians(degrees - degrees[0]) * 6_371_000 * [np.cos(np.radians(degrees[0, 1])), 1]
    times = [datetime.fromisoformat(point.find("{*}time").text[:19]) for point in points]
    dts = np.array([0, *[gap.total_seconds() for gap in np.diff(times)]])
    prior = np.array([0.0, 0, 0, 1, 0]), np.diag([9, 9, 3, 25, 0.01])  # its turn rate starts at 0

    def forwards(states, packet):
        return [*states, textbook(states[-1], packet[1], **car(packet[0], drive_smoothly))]

    filtered = reduce(forwards, zip(dts, zs), [prior])[1:]
    smoothed = [filtered[-1][0]]
    for (x, P, *_), (_, _, ahead, P_ahead, F) in zip(filtered[-2::-1], filtered[:0:-1]):
        smoothed.insert(0, x + P @ F.T @ np.linalg.solve(P_ahead, smoothed[0] - ahead))

    step, packets = kf.varying(lambda dt: kf.kalman_extended(**car(dt))), kf.columns(dts, zs)
    for driver, expected in (kf.scan, [state[0] for state in filtered]), (kf.smooth, smoothed):
        track = driver(step, packets, prior, engine=BEST)
        assert track.engine == BEST
        assert_close(track.x, expected, track.P, 1e-3)
    assert np.sqrt(np.mean(np.sum((track.x[:, :2] - zs) ** 2, axis=1))) < 5  # metres

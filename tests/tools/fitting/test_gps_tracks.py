"""Real tracks with irregular time: fit, smooth, and compare on the points that were held out."""

import math
from functools import reduce
from xml.etree import ElementTree

import numpy as np
import pytest

import kalfold as kf
from tests.engine.differential import BEST
from tests.engine.surroundings.test_user_models import assert_close, textbook

pytest.importorskip("scipy")

EARTH_RADIUS = 6_371_000


def read_gpx(path):
    """The times, and metres east and north of the first point."""
    points = list(ElementTree.parse(path).iterfind(".//{*}trkpt"))
    times = np.array([point.findtext("{*}time").rstrip("Z") for point in points], "datetime64")
    angles = np.radians([[float(point.get(name)) for name in ("lon", "lat")] for point in points])
    return times, (angles - angles[0]) * [np.cos(angles[0, 1]), 1] * EARTH_RADIUS


def build(q, Z):
    model = kf.constant_velocity(q, axes=2)
    return kf.varying(lambda dt: kf.kalman_linear(**model(dt), Z=Z))


def trial(path):
    """The fit, its diagnosis, and the RMS errors of smoothing and of linear interpolation."""
    times, places = read_gpx(path)
    dts, held = kf.intervals(times), np.arange(len(times)) % 5 == 2
    packets = kf.columns(dts, np.where(held[:, None], np.nan, places))
    found = kf.fit(build, packets, kf.diffuse(4), start={"q": 1, "Z": 1})
    smoothed = kf.smooth(found.step, packets, kf.diffuse(4)).x[held, ::2]
    t = dts.cumsum()
    straight = np.transpose([np.interp(t[held], t[~held], axis) for axis in places[~held].T])
    errors = [np.sqrt(((p - places[held]) ** 2).sum(1).mean()) for p in (smoothed, straight)]
    return found, kf.diagnose(kf.scan(found.step, packets, kf.diffuse(4))), errors


@pytest.mark.sweep
def test_on_the_car_track_smoothing_beats_interpolation(reference_data):
    found, diagnosis, errors = trial(reference_data / "gps" / "around-visnjan-with-car.gpx")
    assert errors == pytest.approx([3.3, 6.3], abs=0.1)
    assert found.converged
    assert found.at_bound == {"Z": 0}
    assert diagnosis.problems == ("correlation", "outliers", "variance")


@pytest.mark.sweep
def test_on_the_lake_track_the_model_loses_and_is_flagged(reference_data):
    found, diagnosis, errors = trial(reference_data / "gps" / "cerknicko-jezero.gpx")
    assert errors == pytest.approx([21.5, 15.4], abs=0.1)
    assert found.converged
    assert not diagnosis.ok
    assert diagnosis.problems == ("correlation", "outliers", "variance")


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
    times, zs = read_gpx(reference_data / "gps" / "around-visnjan-with-car.gpx")
    dts = kf.intervals(times)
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

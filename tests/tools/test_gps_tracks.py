"""Real tracks with irregular time: fit, smooth, and compare on the points that were held out."""

from xml.etree import ElementTree

import numpy as np
import pytest

import kalfold as kf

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


def test_on_the_car_track_smoothing_beats_interpolation(reference_data):
    found, diagnosis, errors = trial(reference_data / "gps" / "around-visnjan-with-car.gpx")
    assert errors == pytest.approx([3.3, 6.3], abs=0.1)
    assert found.converged
    assert found.at_bound == {"Z": 0}
    assert diagnosis.problems == ("correlation", "outliers")


def test_on_the_lake_track_the_model_loses_and_is_flagged(reference_data):
    found, diagnosis, errors = trial(reference_data / "gps" / "cerknicko-jezero.gpx")
    assert errors == pytest.approx([21.5, 15.4], abs=0.1)
    assert found.converged
    assert not diagnosis.ok
    assert diagnosis.problems == ("correlation", "outliers")

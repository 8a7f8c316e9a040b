"""The worked example, on a desktop, on MicroPython and in single precision."""

import io
import sys

import numpy as np
import pytest

from scripts.runtimes import ROOT, output, run_native
from tests.embedded.rehearsed import rehearsed

SCRIPT = ROOT / "examples/tilt.py"


def table(printed):
    return np.loadtxt(io.StringIO(printed))


def test_it_finds_the_roll_and_the_bias_on_every_runtime(source, tmp_path):
    t, random = np.arange(300) / 100, np.random.default_rng(0)
    roll, rows = 20 * np.sin(2 * t), np.zeros((300, 7))
    rows[:, 1] = np.diff(roll, prepend=0) * 100 + 1.5
    rows[:, 5], rows[:, 6] = np.sin(np.radians(roll)), np.cos(np.radians(roll))
    rows[:, 4:] += random.normal(0, 0.005, (300, 3))
    rows[100:130, 5] += 0.8  # a shove, which is no tilt
    np.savetxt(path := tmp_path / "imu.csv", rows, delimiter=",", header="a title")

    desk = table(output([sys.executable, SCRIPT, path], cwd=ROOT))
    assert np.all(abs(desk[:, 1] - roll[::10]) < 3 * desk[:, 2])
    assert abs(desk[-1, 3] - 1.5) < 0.2
    for printed in run_native(source, SCRIPT, path), rehearsed(SCRIPT, path):
        np.testing.assert_allclose(table(printed), desk, atol=0.0011)


@pytest.mark.sweep
def test_a_real_recording(source, reference_data):
    """Wherever the sensor has lain still for a second, gravity alone gives the roll."""
    path = reference_data / "imu/sensor_data.csv"
    data = np.loadtxt(path, delimiter=",", skiprows=1)
    seconds = np.lib.stride_tricks.sliding_window_view(data, 101, axis=0)[::10]
    still = abs(seconds[:, 1:4]).max(axis=(1, 2)) < 10
    truth = np.degrees(np.arctan2(*seconds[:, 5:7].mean(axis=2).T))
    error = abs(table(run_native(source, SCRIPT, path))[10:, 1] - truth)[still]
    assert np.ptp(truth[still]) > 90
    assert np.median(error) < 0.2 and error.max() < 2

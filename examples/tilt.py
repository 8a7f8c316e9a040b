"""Tilt from a gyroscope and an accelerometer at 100 Hz, on a desktop or a board.

`tilt.py RECORDING.csv` prints, ten times a second: the time, the roll and its sigma in degrees, and
the gyroscope's bias. On a board, let `samples` read the sensor instead.
"""

import math
import sys

import kalfold as kf

DT = 0.01
# x is (roll, bias). The gyroscope's rate drives it, and gravity's direction is the reading.
step = kf.kalman_linear(Phi=[[1, -DT], [0, 1]], Gamma=[DT, 0], Xi=[1e-3, 1e-7], A=[1, 0], Z=1)
prior = [0, 0], [900, 1]


def samples(path):
    """Rows of time, three rates in degrees a second, and three accelerations in g."""
    with open(path) as lines:
        lines.readline()
        for line in lines:
            yield [float(field) for field in line.split(",")[:7]]


def packet(sample):
    _, rate, _, _, ax, ay, az = sample
    is_gravity = abs(math.sqrt(ax * ax + ay * ay + az * az) - 1) < 0.05  # or else it is a gap
    return rate, math.degrees(math.atan2(ay, az)) if is_gravity else None


for k, (x, P) in enumerate(kf.estimates(step, map(packet, samples(sys.argv[1])), prior)):
    if k % 10 == 0:
        print("%.1f %.3f %.3f %.3f" % (k * DT, x[0], math.sqrt(P[0][0]), x[1]))

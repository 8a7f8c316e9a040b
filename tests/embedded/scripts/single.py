"""What goes wrong in single precision. It prints a line of JSON for each case."""

import json
import math

import kalfold as kf

FORMS = "joseph", "sqrt", "information"


def report(name, run, *arguments):
    try:
        print(json.dumps([name, run(*arguments)]))
    except kf.KalmanError as error:
        print(json.dumps([name, str(error)]))


def arithmetic():
    cell, made = [1.0], {}
    cell[0] += 2.0**-24
    exec("lost = 1.0 + 2.0**-24", made)
    return [cell[0], made["lost"], sum([1.0, 2.0**-24, 2.0**-24]), 2**24 + 1 - 2.0**24, math.pi]


def distance(x, east, north):
    return math.sqrt((x[0] - east) ** 2 + (x[1] - north) ** 2)


def slopes(h):
    """`A P` for P = σ² I is what a reading with an innovation of 1 and a huge Z adds to x."""
    step = kf.kalman_extended(f=lambda x: x, h=h, Xi=0, Z=1e4)
    x = step.update(([0, 0], 4e-4), h([0.0, 0.0]) + 100).x
    return (x * (1e4 / 4e-4 / 100)).tolist()


def average(form, origin):
    step = kf.kalman_static(0.04, form=form)
    packets = [(1, origin + (k * 37 % 11 - 5) / 16) for k in range(110)]
    return list(kf.fold(step, packets, (origin + 1, 4)))


report("arithmetic", arithmetic)
for far in 30, 1000, 30000:
    report("range %d" % far, slopes, lambda x, far=far: distance(x, 0.6 * far, 0.8 * far))
report("delay", slopes, lambda x: distance(x, 3000, 4000) - distance(x, -4000, 3000))
report("kink", slopes, lambda x: 100 + abs(x[0] - 0.01) + 2 * x[1])
report("ripple", slopes, lambda x: 300 + math.sin(x[0]))
for form in FORMS:
    report("far " + form, average, form, 101325)
    report("near " + form, average, form, 0)
report("mean", kf.fold, kf.running_mean, [1e5 + k % 2 for k in range(600)], (0, 0))
report("variance", kf.fold, kf.running_variance, [1e5 + k % 7 / 32 for k in range(99)], (0, 0, 0))
beacon = kf.kalman_extended(f=lambda x: x, h=lambda x: distance(x, 6e6, 8e6), Xi=1, Z=4e-4)
report("satellite", beacon, ([0, 0], 1), 1e7)
close = kf.kalman_unscented(f=lambda x: x, h=lambda x: x + 1e4, Xi=0, Z=1, alpha=1e-3)
report("sigma points", close, (0, 1), 1e4)

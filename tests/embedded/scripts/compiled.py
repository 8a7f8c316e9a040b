"""Compiled steps beside plain ones, on a board. It prints a line of JSON for each case."""

import json
import math
import sys

import kalfold as kf

NAN, INF = float("nan"), float("inf")
PHI, A = [[1, 0.1], [0, 1]], [[1, 0], [1, 1]]
calls, buffer, rate = [], [0.0, 0.0], [0.1]


def f(x):
    """It reads what changes, writes to its argument, and returns the same list each time."""
    calls.append(x.tolist())
    x[0] += rate[0] * x[1]
    buffer[0], buffer[1] = x
    return buffer


def h(x):
    calls.append(x.tolist())
    if rate[0] > 1:
        raise KeyError("the sensor is unplugged")
    return [math.sqrt(x[0] ** 2 + 9), x[1]] if rate[0] else (1, 2)


def Z(x):
    calls.append(x.tolist())
    return 1 + x[0] ** 2


def linear(**options):
    return kf.kalman_linear(Phi=PHI, Xi=0.1, A=A, **dict({"Z": [[1, 0.2], [0.2, 2]]}, **options))


def extended(**options):
    return kf.kalman_extended(f=f, h=h, Xi=0.1, Z=1, **options)


def coupled(x):
    """Its slopes have zeros that do not last."""
    return [x[0] + (rate[0] > 0.135) * x[1], x[1] * (1 + (rate[0] > 0.16))]


def coupling(x):
    return [[1.0, float(rate[0] > 0.135)], [0.0, 1.0 + (rate[0] > 0.16)]]


def halves(step):
    return lambda state, z: step.update(step.predict(state), z)


CASES = {
    "linear": linear,
    "sqrt": lambda: linear(form="sqrt"),
    "information": lambda: linear(form="information"),
    "noise by state": lambda: linear(Z=Z),
    "gated": lambda: kf.gated(linear()),
    "dynamic": lambda: kf.kalman_dynamic(1),
    "extended": extended,
    "angles": lambda: extended(Phi=lambda x: PHI, residual=kf.wrapped(1), iterations=2),
    "unscented": lambda: kf.kalman_unscented(f=f, h=h, Xi=0.1, Z=1),
    "zeros": lambda: kf.kalman_extended(f=coupled, h=lambda x: x, Xi=0.1, Z=1),
    "given zeros": lambda: kf.kalman_extended(f=coupled, Phi=coupling, h=h, Xi=0.1, Z=1),
    "overflow": lambda: kf.kalman_extended(
        f=lambda x: x * [1e12, 1], h=lambda x: x * [0, 1], Xi=1, Z=1
    ),
    "halves": extended,
}
ODD = {6: None, 8: [NAN, 1], 9: [1, INF], 10: [1, 2, 3], 11: [900, 1], 12: "z", 16: None}


def history(name, step):
    del calls[:]
    state, found = ([1, 0], 1), []
    run = halves(step) if name == "halves" else step
    for k in range(20):
        rate[0], z = {13: 2, 14: 0}.get(k, 0.1 + k / 100), ODD.get(k, [3 + k / 7, k % 3])
        if k == 18:
            state.x[0] += 1  # which moves it, unless x is worked out on request
        try:
            state = run(state, (k / 9, PHI, None, None, A, z) if name == "dynamic" else z)
            found.append([state.x.tolist(), state.P.tolist()])
        except (kf.KalmanError, KeyError) as error:
            found.append(repr(error))
    return found, calls[:]


for name in sys.argv[1:]:
    quick, plain = CASES[name](), CASES[name]()
    plain._calls = 3  # past the call that would compile it
    ours, theirs = history(name, quick), history(name, plain)
    errors = len([state for state in theirs[0] if type(state) is str])
    print(json.dumps([name, ours == theirs, len(quick._programs.programs), errors]))

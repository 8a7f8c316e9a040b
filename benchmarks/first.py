"""Whole processes beside the same job in numpy, and the longest wait in a live stream."""

import math
import os
import tempfile
import time
from functools import partial, reduce
from importlib import import_module

import numpy as np

from .timing import clocked, duration, elsewhere, line, require_agreement, table, times
from .workloads import dense, prior, readings, tracker


def _model(n):
    return tracker() if n == 4 else dense(n, n // 3)


def _corrected(x, P, v, A, Z):
    K = np.linalg.solve(A @ P @ A.T + Z, A @ P).T
    rest = np.eye(len(x)) - K @ A
    return x + K @ v, rest @ P @ rest.T + K @ Z @ K.T


def _filtered(model, zs):
    (x, P), (Phi, Xi, A, Z) = prior(model), (model[name] for name in ("Phi", "Xi", "A", "Z"))
    for z in zs:
        x, P = Phi @ x, Phi @ P @ Phi.T + Xi
        yield (state := _corrected(x, P, z - A @ x, A, Z))
        x, P = state


def _short(n, kf):
    zs = readings(model := _model(n), 300)
    if kf:
        return reduce(kf.kalman_linear(**model), zs, (np.zeros(n), 10)).x
    return list(_filtered(model, zs))[-1][0]


def _smoothed(kf):
    zs = readings(model := tracker(), 1000)
    if kf:
        return kf.smooth(kf.kalman_linear(**model), zs, prior(model)).x[0]
    *states, (smooth, _) = _filtered(model, zs)
    Phi, Xi = model["Phi"], model["Xi"]
    for x, P in states[::-1]:
        smooth = x + (Phi @ P).T @ np.linalg.solve(Phi @ P @ Phi.T + Xi, smooth - Phi @ x)
    return smooth


def _beacons(kf):
    rng, x, P = np.random.default_rng(1), np.zeros(3), np.eye(3)
    places = rng.normal(size=(14, 3)) * 100

    def ranges(heard):
        return lambda x: np.linalg.norm(x - heard, axis=1)

    for b in rng.integers(4, 15, 3000):
        h = ranges(places[:b])
        z = h(np.ones(3)) + rng.normal(size=b)
        if kf:
            x, P = kf.kalman_extended(f=lambda x: x, h=h, Xi=0.1, Z=1)((x, P), z)
        else:
            A = (x - places[:b]) / (expected := h(x))[:, None]
            x, P = _corrected(x, P + 0.1 * np.eye(3), z - expected, A, np.eye(b))
    return x


def _map(kf):
    rng, x, P = np.random.default_rng(2), np.zeros(2), np.eye(2)

    def distance(i):
        return lambda x: math.hypot(x[i] - x[0], x[i + 1] - x[1])

    for sighting in range(1000):
        if sighting % 25 == 0:
            x, P = np.append(x, rng.normal(30, 5, 2)), np.pad(P, (0, 2))
            P[-1, -1] = P[-2, -2] = 1
        h = distance(i := 2 * int(rng.integers(1, len(x) // 2)))
        z = h(x) + rng.normal()
        if kf:
            x, P = kf.kalman_extended(f=lambda x: x, h=h, Xi=0, Z=1).update((x, P), z)
        else:
            A, towards = np.zeros((1, len(x))), (x[i : i + 2] - x[:2]) / h(x)
            A[0, :2], A[0, i : i + 2] = -towards, towards
            x, P = _corrected(x, P, np.array([z - h(x)]), A, np.eye(1))
    return x


JOBS = {
    "300 packets of the tracker": partial(_short, 4),
    "300 packets, dense, n = 12": partial(_short, 12),
    "`smooth` 1,000 points": _smoothed,
    "ranges to 4 to 14 beacons, 3,000 times": _beacons,
    "a map that grows to 40 landmarks": _map,
}


def job(name, is_ours):
    return JOBS[name](import_module("kalfold") if is_ours else None).tolist()


def slowest(n, form):
    """After the first packet. A gap, a partial gap and a list come later."""
    zs = list(readings(model := _model(n), 30_000))
    zs[10_000], zs[11_000][0], zs[12_000] = None, np.nan, [1] * len(zs[0])
    step = import_module("kalfold").kalman_linear(**model, form=form)
    state, longest = step(prior(model), zs[0]), 0
    for z in zs[1:]:
        began = time.perf_counter()
        state = step(state, z)
        longest = max(longest, time.perf_counter() - began)
    return [longest]


def _timed(name, is_ours, cache):
    before, os.environ["KALFOLD_CACHE"] = os.environ.get("KALFOLD_CACHE", "off"), cache
    try:
        return min(clocked(partial(elsewhere, job, name, is_ours)) for _ in range(3))
    finally:
        os.environ["KALFOLD_CACHE"] = before


def report():
    table("A whole process", "numpy", "Nothing cached", "Cached")
    for name in JOBS:
        with tempfile.TemporaryDirectory() as cache:
            peer, *ours = (_timed(name, *w) for w in ((False, "off"), (True, "off"), (True, cache)))
        require_agreement([found for _, found in ours], [peer[1]] * 2, 1e-6, "numpy")
        line(name, duration(peer[0]), *[times(peer[0] / taken) for taken, _ in ours])
    table("A live stream", "The slowest packet after the first")
    for name, given in {"the tracker": (4, "joseph"), "n = 15, sqrt form": (15, "sqrt")}.items():
        line(name, duration(min(elsewhere(slowest, *given)[0] for _ in range(3))))

"""The particle filter beside the same filter written by hand, for numba and for numpy."""

import math
from functools import reduce
from time import process_time

import numpy as np

import kalfold as kf

from .timing import duration, line, table, times

PHI, SIGMA, STEPS = 0.97, 0.17, 500
SPREAD = SIGMA / math.sqrt(1 - PHI**2)


def density(x, z):
    """Stochastic volatility: z is normal, and x is the logarithm of its variance."""
    return -0.5 * (x + z * z * math.exp(-x) + math.log(2 * math.pi))


def returns():
    random, x = np.random.default_rng(0), [0.0]
    for _ in range(STEPS):
        x.append(PHI * x[-1] + SIGMA * random.normal())
    return np.exp(np.array(x[1:]) / 2) * random.normal(size=STEPS)


def in_loops(readings, count, random):
    x, weights = SPREAD * random.standard_normal(count), np.full(count, 1 / count)
    drawn, means, total = np.empty(count), np.empty(len(readings)), 0.0
    for t, z in enumerate(readings):
        for i in range(count):
            x[i] = PHI * x[i] + SIGMA * random.standard_normal()
        mass = squares = moment = 0.0
        for i in range(count):
            w = weights[i] * math.exp(-0.5 * (x[i] + z * z * math.exp(-x[i])))
            weights[i], mass, squares, moment = w, mass + w, squares + w * w, moment + w * x[i]
        weights *= 1 / mass
        means[t], total = moment / mass, total + math.log(mass / math.sqrt(2 * math.pi))
        if 2 * mass**2 < count * squares:
            parent, end = 0, weights[0] * count + random.random()
            for i in range(count):
                while end < i + 1 and parent < count - 1:
                    parent += 1
                    end += weights[parent] * count
                drawn[i] = x[parent]
            x, drawn = drawn, x
            weights[:] = 1 / count
    return total, means


def on_arrays(readings, count, random):
    x, weights = SPREAD * random.standard_normal(count), np.full(count, 1 / count)
    means, total = np.empty(len(readings)), 0.0
    for t, z in enumerate(readings):
        x = PHI * x + SIGMA * random.standard_normal(count)
        weights *= np.exp(-0.5 * (x + z * z * np.exp(-x)))
        weights /= (mass := weights.sum())
        means[t], total = weights @ x, total + math.log(mass / math.sqrt(2 * math.pi))
        if count * (weights @ weights) > 2:
            points = (np.arange(count) + random.random()) / count
            x = x[weights.cumsum()[:-1].searchsorted(points)]
            weights[:] = 1 / count
    return total, means


def clocked(run):
    start = process_time()
    run()
    return process_time() - start


def race(count, engine, source, peer):
    """Each one's best processor time for a particle and a packet, which counts every thread."""
    step = kf.particle_filter(
        f=lambda x: PHI * x, Xi=SIGMA**2, log_density=density, particles=count
    )
    readings = returns()[: 13_000_000 // count]

    def ours():
        track = kf.scan(step, source(readings), (0, SPREAD**2), engine=engine)
        return track.log_likelihood, track.x[:, 0]

    def theirs():
        return peer(readings, count, np.random.default_rng(1))

    # They draw different numbers, so they agree only as well as so many particles can.
    if any(np.abs(a - b).max() > 30 / count**0.5 for a, b in zip(ours(), theirs())):
        raise SystemExit(f"the particle filter differs from its peer with {count} particles")
    rounds = [
        (clocked(ours), clocked(theirs))
        for _ in range(15 if source is np.array and count < 10**4 else 3)
    ]
    return np.min(rounds, 0) / (count * len(readings))


def bootstrap(move, log_density, packets, x, random):
    """The last mean, by functions that take the whole cloud (N, n)."""
    weights = np.full(count := len(x), 1 / count)
    for u, z in packets:
        if count * (weights @ weights) > 2:
            x = x[weights.cumsum()[:-1].searchsorted((np.arange(count) + random.random()) / count)]
            weights[:] = 1 / count
        x = move(x, u, random)
        weights *= np.exp(log_density(x, z))
        weights /= weights.sum()
    return weights @ x


def terrain(count):
    """An altimeter with heavy tails over a map, both of them scipy's."""
    from scipy import interpolate, stats

    grid, speed = np.linspace(-20, 80, 201), np.array([0.2, 0.1])
    hills = 9 * np.sin(grid / 2)[:, None] * np.cos(grid / 3)
    height = interpolate.RegularGridInterpolator((grid, grid), hills)
    readings = height(np.arange(1, 201)[:, None] * speed)

    def log_density(x, z):
        return stats.t.logpdf(z, 4, loc=height(x))

    def move(x, _, random):
        return x + speed + 0.05 * random.standard_normal(x.shape)

    def by_hand():
        random, packets = np.random.default_rng(1), [(None, z) for z in readings]
        return bootstrap(move, log_density, packets, random.normal(size=(count, 2)), random)

    step = kf.particle_filter(
        f=lambda x: x + speed, Xi=0.0025, log_density=log_density, particles=count
    )
    return lambda: kf.fold(step, readings, ([0, 0], 1)).x, by_hand


def rover(count):
    """Ranges to three beacons. Each packet has a turn, and so a filter of its own."""
    beacons, turns = np.array([[0, 0], [5, 1], [2, 7.0]]), 0.05 + 0.01 * np.sin(np.arange(300))
    headings = turns.cumsum() - turns
    path = 0.1 * np.column_stack([np.cos(headings), np.sin(headings)]).cumsum(0)
    packets = list(zip(turns.tolist(), np.linalg.norm(path[:, None] - beacons, axis=2)))

    def build(turn):
        return kf.particle_filter(
            f=lambda x: [x[0] + 0.1 * math.cos(x[2]), x[1] + 0.1 * math.sin(x[2]), x[2] + turn],
            h=lambda x: [math.dist(x[:2], beacon) for beacon in beacons],
            Xi=4e-4,
            Z=0.25,
            particles=count,
        )

    def move(x, turn, random):
        way = np.column_stack([0.1 * np.cos(x[:, 2]), 0.1 * np.sin(x[:, 2]), np.full(count, turn)])
        return x + way + 0.02 * random.standard_normal(x.shape)

    def log_density(x, z):
        ranges = np.hypot(x[:, :1] - beacons[:, 0], x[:, 1:2] - beacons[:, 1])
        return -2 * ((ranges - z) ** 2).sum(1)

    def by_hand():
        random = np.random.default_rng(1)
        return bootstrap(move, log_density, packets, random.normal(0, 0.1, (count, 3)), random)

    step = kf.varying(build)
    return lambda: reduce(step, packets, (np.zeros(3), 0.01)).x, by_hand


def report():
    from numba import njit

    table("Readings", "Engine", "Particles", "A particle", "Peer", "Ratio")
    compiled = njit(fastmath=True, error_model="numpy")(in_loops)
    for readings, source, engine, name, peer in (
        ("an array", np.array, "native", "numba", compiled),
        ("a stream", iter, "native", "numba", compiled),
        ("an array", np.array, "python", "numpy", on_arrays),
    ):
        for count in 1000, 100_000:
            mine, other = race(count, engine, source, peer)
            line(readings, engine, f"{count:,}", duration(mine), name, times(other / mine))

    table("Workload", "Particles", "Peer", "Ratio")
    for name, work in ("terrain, by scipy", terrain), ("a rover, by `varying`", rover):
        for count in 1000, 20_000:
            ours, theirs = work(count)
            if abs(ours() - theirs()).max() > 10 / count**0.5:
                raise SystemExit(f"{name} differs from its peer with {count} particles")
            mine, other = np.min([(clocked(ours), clocked(theirs)) for _ in range(3)], 0)
            line(name, f"{count:,}", "numpy", times(other / mine))

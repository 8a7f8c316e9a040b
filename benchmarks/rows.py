"""The workloads that are timed by the step: kalfold's run, and each peer's."""

from collections.abc import Callable
from functools import partial, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

import kalfold as kf

from . import peers
from .workloads import dense, local_level, many_sensors, prior, range_and_bearing, readings, tracker


class Peer(NamedTuple):
    name: str
    prepare: Callable


class Row(NamedTuple):
    title: str
    steps: int
    run: Callable
    peers: list[Peer]
    tolerance: float = 1e-8
    settles: str = "no"
    rounds: int = 5


def _pair(driver, *arguments):
    def run():
        result = driver(*arguments)
        return result.x, result.P

    return run


def _setting(model, *shape, gaps=False):
    """kalfold's arguments, and the same for a peer."""
    zs = readings(model, *shape, gaps=gaps)
    return (kf.kalman_linear(**model), zs, prior(model)), (model, prior(model), zs)


def small_reduce():
    for gaps in False, True:
        ours, theirs = _setting(tracker(), 5000, gaps=gaps)
        filterpy = Peer("filterpy", partial(peers.filterpy, *theirs))
        title, run = "`reduce`, tracker" + ", gaps" * gaps, _pair(reduce, *ours)
        yield Row(title, 5000, run, [filterpy], settles="no" if gaps else "yes")

    rng, start = np.random.default_rng(4), prior(tracker())
    packets = list(zip(rng.normal(size=(5000, 1, 4)), rng.normal(size=(5000, 1))))
    filterpy = Peer("filterpy", partial(peers.filterpy_static, 0.5, start, packets))
    run = _pair(reduce, kf.kalman_static(0.5), packets, start)
    yield Row("`reduce`, `kalman_static`, n = 4", 5000, run, [filterpy])


def packet_at_a_time():
    # Short, because OpenCV's P loses its symmetry, and then its value, within 2,000 steps.
    (step, zs, start), theirs = _setting(tracker(), 500)
    step, packets, start = kf.compiled(step), list(zs), kf.Estimate(*start)

    def run():
        state = start
        for z in packets:
            x, P = state = step(state, z)
        return x, P

    others = [
        Peer("OpenCV", partial(peers.opencv, *theirs)),
        Peer("filterpy", partial(peers.filterpy, *theirs)),
        Peer("fast-kalman", partial(peers.fast_kalman, *theirs, False)),
    ]
    yield Row("`compiled`, a packet at a time", len(zs), run, others)


def fold():
    ours, theirs = _setting(tracker(), 10**6)
    other = Peer("fast-kalman", partial(peers.fast_kalman, *theirs, True))
    yield Row("`fold`, tracker", 10**6, _pair(kf.fold, *ours), [other], settles="yes", rounds=3)


def scan():
    ours, theirs = _setting(tracker(), 10**5, gaps=True)
    other = Peer("statsmodels", partial(peers.statsmodels, *theirs))
    yield Row("`scan`, tracker, gaps", 10**5, _pair(kf.scan, *ours), [other], rounds=3)
    ours, theirs = _setting(tracker(), 10**5)
    others = [
        Peer("kalman-py (JAX)", partial(peers.kalman_py, *theirs)),
        Peer("dynamax", partial(peers.dynamax, *theirs)),
    ]
    # dynamax adds 1e-9 to the diagonal before it solves.
    yield Row("`scan`, tracker, no gaps", 10**5, _pair(kf.scan, *ours), others, 1e-7, "yes", 3)


def smooth():
    ours, theirs = _setting(tracker(), 10**5, gaps=True)
    other = Peer("statsmodels", partial(peers.statsmodels, *theirs, smooth=True))
    yield Row("`smooth`, tracker, gaps", 10**5, _pair(kf.smooth, *ours), [other])


def many_with_gaps():
    ours, theirs = _setting(tracker(), 2000, 200, gaps=True)
    other = Peer("simdkalman", partial(peers.simdkalman, *theirs))
    yield Row("`scan_many`, 2,000 × 200, gaps", 400_000, _pair(kf.scan_many, *ours), [other])


def many_without_gaps():
    ours, theirs = _setting(tracker(), 2000, 200)
    other = Peer("dynamax (`vmap`)", partial(peers.dynamax, *theirs))
    run = _pair(kf.scan_many, *ours)
    yield Row("`scan_many`, 2,000 × 200, no gaps", 400_000, run, [other], 1e-7, "yes")


def large_states():
    for n, b, steps in (15, 6, 20_000), (50, 10, 3000), (200, 20, 200):
        ours, theirs = _setting(dense(n, b), steps, gaps=True)
        other = Peer("statsmodels", partial(peers.statsmodels, *theirs))
        yield Row(
            f"`scan`, dense n = {n}, b = {b}, gaps",
            steps,
            _pair(kf.scan, *ours),
            [other],
            settles="between gaps",
        )


def extended():
    Z, start, zs = range_and_bearing(20_000)
    model = tracker() | {"Z": Z}
    Phi = model["Phi"]
    step = kf.kalman_extended(
        f=lambda x: Phi @ x,
        h=lambda x: np.array([np.hypot(x[0], x[2]), np.arctan2(x[2], x[0])]),
        Xi=model["Xi"],
        Z=Z,
    )
    others = [
        Peer("filterpy", partial(peers.filterpy_extended, model, start, zs)),
        Peer("kalman-py (JAX)", partial(peers.kalman_py, model, start, zs, True)),
    ]
    yield Row(
        "`scan`, range and bearing, extended", len(zs), _pair(kf.scan, step, zs, start), others
    )


def fit():
    zs = local_level(10_000)

    def run():
        def build(Z, Xi):
            return kf.kalman_linear(Phi=1, Xi=Xi, A=1, Z=Z)

        params = kf.fit(build, zs, kf.diffuse(1), start={"Z": 1, "Xi": 1}).params
        return (np.array([params["Z"], params["Xi"]]),)

    other = Peer("statsmodels", partial(peers.statsmodels_fit, zs))
    # Two optimisers agree only as far as their stopping rules take them.
    yield Row("`fit`, local level", len(zs), run, [other], 1e-3, "yes", 3)


def dense_reduce():
    for n, gaps in product((4, 8, 12, 30, 100), (False, True)):
        ours, theirs = _setting(dense(n, max(1, n // 3)), 300, gaps=gaps)
        filterpy = Peer("filterpy", partial(peers.filterpy, *theirs))
        title, run = f"`reduce`, dense n = {n}" + ", gaps" * gaps, _pair(reduce, *ours)
        yield Row(title, 300, run, [filterpy], settles="between gaps" if gaps else "yes")


def plain_engine():
    for n in 4, 12, 40:
        ours, theirs = _setting(dense(n, max(1, n // 3)), 300, gaps=True)
        filterpy = Peer("filterpy", partial(peers.filterpy, *theirs))
        run = _pair(partial(kf.fold, engine="plain"), *ours)
        yield Row(f'`engine="plain"`, dense n = {n}, gaps', 300, run, [filterpy])


def _likelihood(title, model, zs, settles):
    step, start = kf.kalman_linear(**model), prior(model)
    other = Peer("statsmodels", partial(peers.statsmodels_likelihood, model, start, zs))
    title = f"`log_likelihood`, {title}"
    return Row(title, len(zs), lambda: [kf.log_likelihood(step, zs, start)], [other], 1e-7, settles)


def settled():
    for n, b in (4, 2), (15, 6), (50, 10), (100, 20):
        model = dense(n, b)
        yield _likelihood(f"dense n = {n}, no gaps", model, readings(model, 5000), "yes")


def sensors():
    for b in 50, 200, 1000:
        model = many_sensors(b)
        zs = readings(model, 100)
        zs[np.random.default_rng(b).random(zs.shape) < 0.05] = np.nan
        yield _likelihood(f"n = 4, {b:,} independent sensors, gaps", model, zs, "no")


PARTS = {
    "packets": [packet_at_a_time],
    "series": [fold, scan, smooth, large_states, extended, settled, sensors, fit],
    "many": [many_with_gaps, many_without_gaps],
    "dense": [dense_reduce],
    "plain": [plain_engine],
}
WITHOUT_FAST = {"packets": [small_reduce], "dense": [dense_reduce]}

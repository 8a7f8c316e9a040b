"""The rows of the speed table: kalfold's run, and each peer's with the ratio that is aimed for."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

import kalfold as kf

from . import peers
from .workloads import dense, local_level, prior, range_and_bearing, readings, tracker


class Peer(NamedTuple):
    name: str
    prepare: Callable
    target: float | None = None


class Row(NamedTuple):
    title: str
    steps: int
    run: Callable
    peers: list[Peer]
    tolerance: float = 1e-8


def _means_and_covariances(result):
    return result.x, result.P


def _pair(driver, *arguments):
    def run():
        result = driver(*arguments)
        assert getattr(result, "engine", "native") == "native", result.reason
        return _means_and_covariances(result)

    return run


def _setting(model, *shape, gaps=False):
    """kalfold's arguments, and the same for a peer."""
    zs = readings(model, *shape, gaps=gaps)
    return (kf.kalman_linear(**model), zs, prior(model)), (model, prior(model), zs)


def plain_reduce():
    ours, theirs = _setting(tracker(), 20_000)
    filterpy = Peer("filterpy", partial(peers.filterpy, *theirs), 3)
    yield Row("`reduce`, tracker, no extras", 20_000, _pair(reduce, *ours), [filterpy])

    rng, start = np.random.default_rng(4), prior(tracker())
    packets = list(zip(rng.normal(size=(20_000, 1, 4)), rng.normal(size=(20_000, 1))))
    filterpy = Peer("filterpy", partial(peers.filterpy_static, 0.5, start, packets), 3)
    run = _pair(reduce, kf.kalman_static(0.5), packets, start)
    yield Row("`reduce`, `kalman_static`, n = 4, no extras", 20_000, run, [filterpy])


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
        Peer("OpenCV", partial(peers.opencv, *theirs), 2),
        Peer("filterpy", partial(peers.filterpy, *theirs)),
        Peer("fast-kalman", partial(peers.fast_kalman, *theirs, False)),
    ]
    yield Row("`compiled`, a packet at a time", len(zs), run, others)


def fold():
    ours, theirs = _setting(tracker(), 10**6)
    other = Peer("fast-kalman", partial(peers.fast_kalman, *theirs, True), 10)
    yield Row("`fold`, tracker", 10**6, _pair(kf.fold, *ours), [other])


def scan():
    ours, theirs = _setting(tracker(), 10**5, gaps=True)
    other = Peer("statsmodels", partial(peers.statsmodels, *theirs), 30)
    yield Row("`scan`, tracker, gaps", 10**5, _pair(kf.scan, *ours), [other])
    ours, theirs = _setting(tracker(), 10**5)
    others = [
        Peer("kalman-py (JAX)", partial(peers.kalman_py, *theirs)),
        Peer("dynamax", partial(peers.dynamax, *theirs)),
    ]
    # dynamax adds 1e-9 to the diagonal before it solves.
    yield Row("`scan`, tracker, no gaps", 10**5, _pair(kf.scan, *ours), others, 1e-7)


def smooth():
    ours, theirs = _setting(tracker(), 10**5, gaps=True)
    other = Peer("statsmodels", partial(peers.statsmodels, *theirs, smooth=True), 15)
    yield Row("`smooth`, tracker, gaps", 10**5, _pair(kf.smooth, *ours), [other])


def many_with_gaps():
    ours, theirs = _setting(tracker(), 2000, 200, gaps=True)
    other = Peer("simdkalman", partial(peers.simdkalman, *theirs), 40)
    yield Row("`scan_many`, 2,000 × 200, gaps", 400_000, _pair(kf.scan_many, *ours), [other])


def many_without_gaps():
    ours, theirs = _setting(tracker(), 2000, 200)
    other = Peer("dynamax (`vmap`)", partial(peers.dynamax, *theirs), 2)
    run = _pair(kf.scan_many, *ours)
    yield Row("`scan_many`, 2,000 × 200, no gaps", 400_000, run, [other], 1e-7)


def large_states():
    for n, b, steps, target in (15, 6, 20_000, 1.5), (50, 10, 3000, 1), (200, 20, 200, None):
        ours, theirs = _setting(dense(n, b), steps, gaps=True)
        other = Peer("statsmodels", partial(peers.statsmodels, *theirs), target)
        yield Row(f"`scan`, dense n = {n}, b = {b}, gaps", steps, _pair(kf.scan, *ours), [other])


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
        Peer("filterpy", partial(peers.filterpy_extended, model, start, zs), 50),
        Peer("kalman-py (JAX)", partial(peers.kalman_py, model, start, zs, True), 5),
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

    other = Peer("statsmodels", partial(peers.statsmodels_fit, zs), 10)
    # Two optimisers agree only as far as their stopping rules take them.
    yield Row("`fit`, local level", len(zs), run, [other], 1e-3)


def slow_paths():
    """Where kalfold runs on numpy calls, and makes more of them than a peer that checks nothing."""
    ours, theirs = _setting(dense(15, 6), 1000)
    filterpy = Peer("filterpy", partial(peers.filterpy, *theirs))
    title = "`fold`, dense n = 15, without `fast`"
    yield Row(title, 1000, lambda: kf.fold(*ours, engine="python"), [filterpy])

    def h(x):
        return [math.hypot(x[0], x[2]), math.atan2(x[2], x[0])]

    Z, start, zs = range_and_bearing(300)
    model = tracker() | {"Z": Z}
    step = kf.kalman_extended(f=lambda x: model["Phi"] @ x, h=h, Xi=model["Xi"], Z=Z)
    filterpy = Peer("filterpy", partial(peers.filterpy_extended, model, start, zs))
    title = "`scan`, extended, h written with `math`, so differences"
    yield Row(title, len(zs), lambda: _means_and_covariances(kf.scan(step, zs, start)), [filterpy])


ROWS = dict(
    enumerate(
        (
            *(plain_reduce, packet_at_a_time, fold, scan, smooth),
            *(many_with_gaps, many_without_gaps, large_states, extended, fit, slow_paths),
        ),
        1,
    )
)

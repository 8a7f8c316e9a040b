"""Every way to run a filter, as a function from `(step, packets, prior)` to the last `x, P`."""

import asyncio
import itertools
from functools import partial, reduce

import pytest
import toolz

import kalfold as kf
from tests.support import NATIVE


def _asynchronously(step, packets, prior):
    async def source():
        for packet in packets:
            yield packet

    async def drain():
        return [state async for state in kf.aestimates(step, source(), prior)]

    return asyncio.run(drain())[-1]


def _pushed(step, packets, prior):
    push = kf.pusher(step, prior)
    for packet in packets:
        push(packet)
    return push.state


def _track(driver, engine):
    return lambda *run: driver(*run, engine=engine)[-1]


def _many(driver):
    return lambda step, packets, prior: driver(step, [packets, packets], prior)[1][-1]


# These know nothing of a packet's place, so their errors have no index.
FOLDS = {
    "reduce": reduce,
    "itertools": lambda step, packets, x: toolz.last(
        itertools.accumulate(packets, step, initial=x)
    ),
    "toolz": lambda *run: toolz.last(toolz.accumulate(*run)),
    "compiled": lambda step, packets, prior: reduce(kf.compiled(step), packets, prior),
}
DRIVERS = {
    "estimates": lambda *run: toolz.last(kf.estimates(*run)),
    "aestimates": _asynchronously,
    "pusher": _pushed,
    "updates": lambda *run: toolz.last(kf.updates(*run)).state,
    "fixed_lag": lambda *run: toolz.last(kf.fixed_lag(*run, lag=1)),
    "fold": kf.fold,
    "fold of a stream": lambda step, packets, prior: kf.fold(step, iter(packets), prior),
    "scan": _track(kf.scan, None),
    "smooth": _track(kf.smooth, None),
    "scan_many": _many(kf.scan_many),
    "smooth_many": _many(kf.smooth_many),
}
# One way for each path that input takes into the equations.
PATHS = [
    pytest.param(reduce, id="reduce"),
    pytest.param(partial(kf.fold, engine="plain"), id="plain"),
    pytest.param(partial(kf.fold, engine="python"), id="python"),
    pytest.param(partial(kf.fold, engine="native"), id="native", marks=NATIVE),
]


def level(form="joseph", n=1, **changes):
    """The filter with Phi = A = Z = I and Xi = 0."""
    identity = [[float(i == j) for j in range(n)] for i in range(n)]
    return kf.kalman_linear(
        **{"Phi": identity, "Xi": 0, "A": identity, "Z": 1, **changes}, form=form
    )

"""`predict` and `update` beside the whole step, and beside filterpy's two halves."""

from functools import reduce

import numpy as np
from filterpy.kalman import KalmanFilter

import kalfold as kf

from .timing import best, duration, elsewhere, line, require_agreement, table, times
from .workloads import dense, tracker


def _filters():
    """Each one's title, its step, how to pack a reading, and its model if filterpy has its like."""
    small, large, plain = tracker(), dense(30, 10), lambda z: z
    linear = kf.kalman_linear(**small)
    by_time = kf.varying(lambda dt: kf.kalman_linear(**small | {"Xi": small["Xi"] * dt}))
    curved = {"f": lambda x: small["Phi"] @ x, "h": lambda x: np.arctan(x[::2]), "Xi": 0.1, "Z": 1}
    yield "tracker", linear, plain, small
    yield "the same, sqrt form", kf.kalman_linear(**small, form="sqrt"), plain, small
    yield (
        "the same, `compiled(gated(varying))`",
        kf.compiled(kf.gated(by_time)),
        lambda z: (1.0, z),
        None,
    )
    yield "the same, extended", kf.kalman_extended(**curved), plain, None
    yield "dense n = 30, b = 10", kf.kalman_linear(**large), plain, large
    yield "the same, variational", kf.kalman_variational(**large), plain, large


def _peer(model, zs):
    peer = KalmanFilter(*model["A"].T.shape)
    peer.F, peer.Q, peer.H, peer.R = model.values()
    peer.x = np.zeros(len(peer.F))
    for z in zs:
        peer.predict()
        peer.update(None if np.isnan(z).any() else z)
    return peer.x


def _row(title, step, packed, model):
    b, n = (model or tracker())["A"].shape
    zs = np.random.default_rng(1).normal(size=(500, b))
    zs[7::13] = np.nan  # so that P never settles
    packets, prior = list(map(packed, zs)), (np.zeros(n), np.eye(n))

    def whole():
        return reduce(step, packets, prior).x

    def halves():
        return reduce(lambda state, p: step.update(step.predict(state, p), p), packets, prior).x

    runs = [whole, halves, *[lambda: _peer(model, zs)] * bool(model)]
    for run in runs[1:]:
        require_agreement([whole()], [run()], 1e-8, title)
    one, two, *peer = best(*runs) / len(zs)
    return title, duration(one), duration(two), times(peer[0] / two) if peer else ""


def measured():
    return (_row(*each) for each in _filters())


def report():
    table("Filter", "Whole step", "Both halves", "Ratio to filterpy")
    for cells in measured():
        line(*cells)
    for title, *cells in elsewhere(measured, fast=False)[::4]:
        line(title + ", without `fast`", *cells)

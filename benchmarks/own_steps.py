"""Filters as users write them on numpy, under `fold` and under `reduce`, once in a new process."""

import logging
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from .timing import clocked, require_agreement, typical
from .workloads import prior, readings, tracker

Phi, Xi, A, Z = tracker().values()
XI_ROOT, Z_ROOT = (np.linalg.cholesky(M + 1e-12 * np.eye(len(M))).T for M in (Xi, Z))
log = logging.getLogger(__name__)


def predicted(x, P):
    return Phi @ x, Phi @ P @ Phi.T + Xi


def updated(x, P, A, z, Z):
    D = A @ P @ A.T + Z
    K = np.linalg.solve(D, A @ P).T
    P = P - K @ D @ K.T
    return x + K @ (z - A @ x), (P + P.T) / 2


def square_root(state, z):
    x, root = Phi @ state[0], np.linalg.qr(np.vstack([state[1] @ Phi.T, XI_ROOT]), "r")
    R = np.linalg.qr(np.block([[Z_ROOT, np.zeros((2, 4))], [root @ A.T, root]]), "r")
    return x + R[:2, 2:].T @ np.linalg.solve(R[:2, :2].T, z - A @ x), R[2:, 2:]


def masking(state, z):
    (x, P), seen = predicted(*state), ~np.isnan(z)
    return updated(x, P, A[seen], z[seen], Z[np.ix_(seen, seen)]) if seen.any() else (x, P)


@dataclass
class Belief:
    x: np.ndarray
    P: np.ndarray


def gating(belief, z):
    x, P = predicted(belief.x, belief.P)
    if (v := z - A @ x) @ np.linalg.solve(A @ P @ A.T + Z, v) > 14:
        log.debug("dropped %s", z)
        return Belief(x, P)
    return Belief(*updated(x, P, A, z, Z))


def repairing(state, z):
    x, P = updated(*predicted(*state), A, z, Z)
    sizes, axes = np.linalg.eigh(P)
    return x, axes * np.maximum(sizes, 1e-9) @ axes.T


def raced(name):
    step, zs, first = globals()[name], readings(tracker(), 50_000), prior(tracker())
    if step is masking:
        zs[np.random.default_rng(0).random(zs.shape) < 0.1] = np.nan
    first = Belief(*first) if step is gating else first

    def ours():
        import kalfold as kf

        return kf.fold(step, zs, first)

    times, states = zip(clocked(partial(reduce, step, zs, first)), clocked(ours), strict=True)
    theirs, mine = (state.x if step is gating else state[0] for state in states)
    require_agreement([mine], [theirs], 1e-8, "reduce")
    return [times[0] / times[1]]


ROWS = {
    (name, "`reduce`"): partial(typical, raced, step.__name__)
    for name, step in {
        "a square-root filter, by `qr`": square_root,
        "gaps dropped by a mask": masking,
        "a dataclass, and a gate that logs": gating,
        "P repaired by `eigh`, which runs in Python": repairing,
    }.items()
}

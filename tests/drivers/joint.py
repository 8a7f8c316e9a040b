"""The smoothed distribution of a whole path, by conditioning one Gaussian on all readings."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from tests.oracles import adjoint


class Joint(NamedTuple):
    """A path is `mean + root @ normals + unknown @ anything`. Each has time first."""

    mean: np.ndarray
    root: np.ndarray
    unknown: np.ndarray

    def seen(self, A):
        return Joint((A @ self.mean[..., None])[..., 0], A @ self.root, A @ self.unknown)

    @property
    def determined(self):
        return abs(self.unknown).sum(-1) < 1e-9

    @property
    def P(self):
        return self.root @ self.root.conj().mT


def joint(p):
    """That of an `oracles.Problem`. The unknowns are the start, then each step's two noises."""
    n, steps, (q, r) = len(p.x), len(p.zs), (p.Xi_root.shape[1], p.Z_root.shape[1])
    start = np.eye(n) if p.P_root is None else p.P_root
    unknowns = np.eye(start.shape[1] + steps * (q + r))
    noises = unknowns[start.shape[1] :].reshape(steps, q + r, len(unknowns))
    x, X, xs, Xs = p.x, start @ unknowns[: start.shape[1]], [], []
    for u, noise in zip(p.us, noises):
        x, X = p.Phi @ x + p.Gamma @ u, p.Phi @ X + p.Xi_root @ noise[:q]
        xs.append(x)
        Xs.append(X)
    xs, Xs, seen = np.array(xs), np.array(Xs), ~np.isnan(p.zs)
    read, news = (p.A @ Xs + p.Z_root @ noises[:, q:])[seen], (p.zs - xs @ p.A.T)[seen]
    priced = unknowns[n:] if p.P_root is None else unknowns
    fits, free = np.linalg.lstsq(read, news, rcond=1e-12)[0], null_space(read, 1e-12)
    U, sizes, V = np.linalg.svd(priced @ free)
    rank = int((sizes > 1e-9).sum())
    root, flat = free @ adjoint(V[:rank]) / sizes[:rank], free @ adjoint(V[rank:])
    best = fits - root @ adjoint(U[:, :rank]) @ priced @ fits
    return Joint(xs + Xs @ best, Xs @ root, Xs @ flat)

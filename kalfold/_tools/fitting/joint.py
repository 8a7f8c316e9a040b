"""The joint law of all the readings of a short series, for noises that are a weighted sum of parts.

The *contrasts* are the combinations of the readings that no unknown state enters. Their density is
the marginal likelihood (Harville 1974), and their covariance is the same weighted sum.
"""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop import lapack
from ..._engine import UntraceableError
from ..._filters.desktop.augmented import Split
from .lanes import FAINT

_AT_ONCE = 1 << 13  # numbers in the matrices of one call; malloc maps larger arrays anew each time
# Pivots above this share of the readings' variance leave a likelihood the seven decimals that its
# differences need.
LEAST_PIVOT = 1e-8


class Joint:
    """For the readings that are `seen` (T, b). Each of the `noises` has blocks Xi, first P and Z.

    Those readings less their `mean`, times the `basis`, are the contrasts. `variances` is the
    largest that each part gives a reading.
    """

    def __init__(self, Phi: Array, A: Array, noises: Array, start: Split, seen: Array) -> None:
        view, V = _moments(Phi, A, noises, start, len(seen))
        rows = np.flatnonzero(seen)
        V, X = V[:, rows[:, None], rows], view[rows] @ start.U
        Q, R = np.linalg.qr(X := X[:, X.any(0)], "complete")
        sizes = abs(R.diagonal())
        if len(rows) <= X.shape[1] or not (sizes > FAINT * np.linalg.norm(X, axis=0)).all():
            raise UntraceableError("the readings hardly determine the state")
        self.mean, self.design_term = view[rows] @ start.x, np.log(sizes).sum()
        self.basis, self.variances = Q[:, len(sizes) :], V.diagonal(0, 1, 2).max(1)
        self._parts = self.basis.T @ V @ self.basis
        if np.count_nonzero(self.variances) <= 2:
            self._diagonalise()

    def _diagonalise(self) -> None:
        """One basis makes two parts diagonal, after which no weights need a factorisation."""
        shares = self._parts / np.where(self.variances, self.variances, 1)[:, None, None]
        root = lapack.lower(shares.sum(0))
        if root.diagonal().min() ** 2 > LEAST_PIVOT:
            inverse = lapack.inverse(root).T
            turn = inverse @ lapack.eigh(inverse.T @ shares[self.variances.argmax()] @ inverse)[1]
            turn *= np.exp(np.log(root.diagonal()).mean())  # so that it keeps volumes
            self.basis, self._parts = self.basis @ turn, (self._parts @ turn * turn).sum(1).clip(0)

    def factored(self, weights: Array, contrasts: Array) -> tuple[Array, Array]:
        """For K rows of weights: the covariance's pivots (K, m), and the NIS (K,)."""
        parts, m = self._parts, len(contrasts)
        if parts.ndim == 2:
            return (pivots := weights @ parts), (1 / pivots) @ (contrasts * contrasts)
        # With the contrasts as a last row, and a corner that dwarfs them, a factor whitens them.
        bordered = np.empty((some := _AT_ONCE // m**2 + 1, m + 1, m + 1))
        bordered[:, m, :m], bordered[:, m, m] = contrasts, 1e300
        roots, white = np.empty((2, len(weights), m))
        for k in range(0, len(weights), some):
            sums = (weights[k : k + some] @ parts.reshape(len(parts), -1)).reshape(-1, m, m)
            bordered[: len(sums), :m, :m] = sums
            L = lapack.lower(bordered[: len(sums)])
            roots[k : k + some], white[k : k + some] = L.diagonal(0, 1, 2)[:, :m], L[:, m, :m]
        return roots * roots, np.vecdot(white, white)


def _moments(Phi: Array, A: Array, noises: Array, start: Split, T: int) -> tuple[Array, Array]:
    """How all the readings see the first state, and their covariance for each of the noises."""
    views, power = A[None], Phi  # A Phiᵗ, by doubling
    while len(views) <= T:
        views, power = np.concatenate([views, views @ power]), power @ power
    (b, n), skip = A.shape, int(start.is_prediction)
    view = views[1 - skip :][:T].reshape(-1, n)
    moves = np.concatenate([views[:skip] * 0, views])[:T].reshape(-1, n)
    V = moves @ noises[:, :n, :n] @ moves.T
    V[:, :b, :b] += noises[:, 2 * n :, 2 * n :]
    for lag in b << np.arange((T - 1).bit_length()):  # a running sum down each diagonal
        V[:, lag:, lag:] += V[:, :-lag, :-lag]
    return view, V + view @ noises[:, n : 2 * n, n : 2 * n] @ view.T

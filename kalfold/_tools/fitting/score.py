"""The likelihood's derivative by the matrices of a linear model, from the `augmented` filter."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array, column
from ..._filters.desktop.augmented import MATRICES, Arrays, Packet, informed, unless_still, unmoved


def back(model: Arrays, later: Arrays, kept: Arrays, packet: Packet) -> tuple[Arrays, Arrays]:
    """One step back, and the derivative of the marginal log-likelihood by each of its matrices.

    `kept` has the whitened residuals F and the orthonormal design Q. If it has the state before the
    step, that is P, the mean's columns Y, and W in the basis of Q.
    """
    Phi, A = model["Phi"], model["A"]
    R, N, u, doubt, KN = informed(A, kept, later["R"], later["N"])
    S = later["S"] + A.T @ kept["Q"]
    by = {"push": R[:, 0], "Xi": (R @ R.T - N) / 2, "z": -u[:, 0], "Z": (u @ u.T - doubt) / 2}
    if "P" in kept:
        P, Y, W = kept["P"], kept["Y"], kept["W"]
        by["Phi"] = R @ (Y + P @ (Phi.T @ R)).T - N @ (Phi @ P) + S @ W.T
        P = unless_still(packet, Phi @ P @ Phi.T + model["Xi"], P)
        Y = unless_still(packet, Phi @ Y + column(model["push"]) * np.eye(1, Y.shape[1]), Y)
        W = unless_still(packet, Phi @ W, W)
        by["A"] = u @ (Y + P @ R).T - (doubt @ A - KN) @ P + kept["Q"] @ W.T
    by |= {name: unless_still(packet, by[name], 0.0) for name in MATRICES[:3] if name in by}
    S = unless_still(packet, Phi.T @ S, S) if "P" in kept else later["S"]
    return unmoved(Phi, packet, R, N) | {"S": S}, by


class DiffuseRegression:
    """The regression on β in each of s series, from the records (s, T, ...) of `ahead`.

    `marginal` and `diffuse` are the total log-likelihoods. They are NaN if too few digits are left.
    `is_clear` says that no direction of β is so faint that round-off might have made or hidden it.
    """

    def __init__(self, records: Arrays) -> None:
        self._records, (s, _, _, k) = records, records["E"].shape
        design = _rows(records["design"])
        design = design[:1] if records["design"].strides[0] == 0 else design
        _, sizes, turn = np.linalg.svd(_triangle(design, np.zeros((k, k))))
        shown = sizes > 1e-11 * sizes[:, :1]
        unread = (~design.any(1)).sum(1)
        self.is_clear = bool(((sizes <= 1e-7 * sizes[:, :1]).sum(1) == unread).all())
        self._basis = turn.mT * np.where(shown, 1 / sizes, 0)[:, None]
        self._both = np.concatenate([_rows(records["E"]) @ self._basis, _rows(records["e"])], 2)
        hidden = np.eye(k + 1) * np.append(~shown, np.zeros((len(shown), 1)), 1)[:, None]
        self._R = R = _triangle(self._both, hidden)

        pivots, lengths = abs(R.diagonal(0, 1, 2)), np.linalg.norm(R, axis=1)
        self.squares = float((pivots[:, k] ** 2).sum())
        self.readings = int(records["seen"].sum()) - int(np.broadcast_to(shown, (s, k)).sum())
        spent = int(records["seen"].sum()) - self.readings
        terms = records["terms"].sum() - spent * np.log(2 * np.pi) + self.squares
        self.marginal = float(-terms / 2 - np.log(pivots[:, :k]).sum())
        if not (pivots + np.eye(k + 1)[k] > 1e-9 * lengths).all():
            self.marginal = np.nan
        self.diffuse = self.marginal - np.log(sizes[shown]).sum() * (s // len(shown))

    def kept(self) -> Arrays:
        """What `back` takes."""
        records, R, basis = self._records, self._R, self._basis
        spread = np.linalg.inv(R[:, :-1, :-1])
        mix = np.concatenate([spread @ R[:, :-1, -1:], spread], 2)  # the best β, and its root
        F = -self._both[..., :-1] @ mix
        F[..., 0] += self._both[..., -1]
        kept = {
            "F": F.reshape(*records["e"].shape, -1),
            "Q": _times(records["design"], basis),
            "M": records["M"],
            "K": records["K"],
        }
        if "P" in records:
            kept |= {"P": records["P"], "W": _times(records["W"], basis)}
            kept["Y"] = _times(records["X"], basis @ mix)
            kept["Y"][..., 0] += records["x"]
        return kept


def _rows(record: Array) -> Array:
    """A record (s, T, b) or (s, T, b, k) with all the readings of a series as rows."""
    return record.reshape(len(record), record.shape[1] * record.shape[2], -1)


def _times(record: Array, right: Array) -> Array:
    return (_rows(record) @ right).reshape(*record.shape[:3], -1)


def _triangle(rows: Array, more: Array) -> Array:
    """The R of each series' rows, with more rows below them."""
    below = np.broadcast_to(more, (len(rows), *more.shape[-2:]))
    return np.asarray(np.linalg.qr(np.concatenate([rows, below], 1), "r"))

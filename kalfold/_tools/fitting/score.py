"""The likelihood's derivative by the matrices of a linear model: one pass forward, one back.

The unknown part of the prior is carried beside the mean, as in de Jong's augmented filter: the
state is `x + X β`, and the whitened innovation is `e - E β`. The columns W move as X does but are
never corrected, so `A W` is the design of the regression on β. The way back is the disturbance
smoother, with a column for the best β and one for each direction of its uncertainty. It inverts
neither Xi nor Z.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arrays import INF, Array, column, roundoff, xp
from ..._arrays.errors import KalmanError
from ..._arrays.linalg import eliminate, forward
from ..._engine import UntraceableError
from ..._filters.filter import Filter
from ..._filters.kalman import Kalman, Layout
from ..._filters.linear.fixed import Linear
from ..._filters.linear.packets import Dynamic, StaticFilter
from ..._filters.noises import NoiseModel
from ...core.covariance import Estimate
from ...core.desktop.convergence import converged
from ...core.exact import excited
from ...core.innovation import count, log_product
from ...core.noise import Measurement, Noise, Transition, observed
from .likelihood import ungated

Arrays = dict[str, Array]
Names = tuple[str, ...]
MATRICES = ("push", "Phi", "Xi", "A", "z", "Z")


class Packet(NamedTuple):
    """A user's packet. Each flag is None if it is true throughout."""

    given: object
    present: Array | None  # false in the padding of a shorter series
    moves: Array | None  # false at a first reading that the prior is for


def lines(step: Filter, packet: object, x: Array) -> tuple[Transition, Measurement]:
    """How the packet's filter moves x, and reads it."""
    step, packet = ungated(step, packet)
    noises = [part for part in vars(step).values() if isinstance(part, NoiseModel)]
    if not isinstance(step, Kalman) or type(step) not in (Linear, StaticFilter, Dynamic):
        raise UntraceableError("it is not a linear filter")
    if any(noise.function for noise in noises):
        raise UntraceableError("its noise depends on the state")
    state = Estimate(x, np.eye(len(x)))
    layout = Layout(state, step.kind | xp.kind(packet))
    motion, reading = step._motion(state, packet, layout), step._measurement(state, packet, layout)
    if reading is None or np.dtype(layout.dtype).kind == "c":
        raise UntraceableError("its readings are empty or complex")
    return motion or Transition(x, np.eye(len(x)), Noise(np.zeros(len(x)))), reading


def matrices(step: Filter, packet: object, n: int) -> Arrays:
    """The model as `x ← Phi x + push + noise(Xi)` and `z = A x + noise(Z)`."""
    motion, reading = lines(step, packet, np.zeros(n))
    found = motion.x, motion.Phi, motion.Xi.matrix(), reading.A, reading.z, reading.noise.matrix()
    return dict(zip(MATRICES, found, strict=True))


def _unless_still(packet: Packet, moved: Array, still: Array | float) -> Array:
    return moved if packet.moves is None else np.where(packet.moves, moved, still)


def ahead(step: Filter, moving: Names, state: Arrays, packet: Packet) -> tuple[Arrays, Arrays]:
    """The view of one step forward. It records what the derivatives by the `moving` ones need."""
    before = Estimate(state["x"], state["P"])
    motion, reading = lines(step, packet.given, before.x)
    Phi, A, Z = motion.Phi, reading.A, excited(reading.noise, motion.Xi, True)
    z = reading.z if packet.present is None else np.where(packet.present, reading.z, np.nan)
    moved = (*before._predict(motion), Phi @ state["X"], Phi @ state["W"])
    x, P, X, W = (_unless_still(packet, M, state[name]) for M, name in zip(moved, "xPXW"))
    predicted, seen = Estimate(x, P), observed(z)
    after, innovation = predicted._correct(A, z, seen, Z, "joseph")
    after = converged(before, predicted, after, lambda: motion)

    D = innovation.D()
    U, d = eliminate(D + np.diag(np.where(seen, 0, INF)), xp.diagonal(D) * roundoff(D))
    xp.require(xp.all((d < INF) == seen), KalmanError, "a reading is known exactly")
    M = forward(U, np.eye(len(z))) / column(np.sqrt(d))  # so that `Mᵀ M` is D⁻¹
    gain, E = (M @ (A @ P)).T, M @ (A @ X)
    X = X - gain @ E
    record = {
        "e": M @ np.where(seen, innovation.v(), 0),
        "E": E,
        "design": np.where(column(seen), A @ W, 0),
        "terms": log_product(d) + count(seen, d) * np.log(2 * np.pi),
        "seen": count(seen, d),
        "M": M,
        "K": gain @ M,
    }
    # What has faded is made 0, since arithmetic on subnormal numbers is a hundred times as slow.
    X, W = (np.where(abs(C) < 1e-150, 0, C) for C in (X, W))
    kept = state if "Phi" in moving or "A" in moving else {}
    return {"x": after.x, "P": after.P, "X": X, "W": W}, record | kept


def back(model: Arrays, later: Arrays, kept: Arrays, packet: Packet) -> tuple[Arrays, Arrays]:
    """One step back, and the derivative of the marginal log-likelihood by each of its matrices.

    `kept` has the whitened residuals F and the orthonormal design Q. If it has the state before the
    step, that is P, the mean's columns Y, and W in the basis of Q.
    """
    Phi, A, M, K = model["Phi"], model["A"], kept["M"], kept["K"]
    R, N, S = later["R"], later["N"], later["S"]
    u, KN, precision = M.T @ kept["F"] - K.T @ R, K.T @ N, M.T @ M
    doubt = xp.hermitian(precision + KN @ K)
    half = (doubt @ A / 2 - KN).T @ A
    R, N, S = R + A.T @ u, xp.hermitian(N + half + half.T), S + A.T @ kept["Q"]
    by = {"push": R[:, 0], "Xi": (R @ R.T - N) / 2, "z": -u[:, 0], "Z": (u @ u.T - doubt) / 2}
    if "P" in kept:
        P, Y, W = kept["P"], kept["Y"], kept["W"]
        by["Phi"] = R @ (Y + P @ (Phi.T @ R)).T - N @ (Phi @ P) + S @ W.T
        P = _unless_still(packet, Phi @ P @ Phi.T + model["Xi"], P)
        Y = _unless_still(packet, Phi @ Y + column(model["push"]) * np.eye(1, Y.shape[1]), Y)
        W = _unless_still(packet, Phi @ W, W)
        by["A"] = u @ (Y + P @ R).T - (doubt @ A - KN) @ P + kept["Q"] @ W.T
    by |= {name: _unless_still(packet, by[name], 0.0) for name in MATRICES[:3] if name in by}
    earlier = {
        "R": _unless_still(packet, Phi.T @ R, R),
        "N": _unless_still(packet, xp.hermitian(Phi.T @ N @ Phi), N),
        "S": _unless_still(packet, Phi.T @ S, S) if "P" in kept else later["S"],
    }
    return earlier, by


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

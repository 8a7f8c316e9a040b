"""The filtered estimates of the `augmented` filter: its state, with what is known of β put in.

Each reading either bears on a direction of β that was *open*, and is *spent* on it, or it does not.
That is a question of rank. It is answered only where the answer is plain, and else this gives up.
"""

from __future__ import annotations

import numpy as np

from ..._arrays import Array, xp
from ..._arrays.errors import KalmanError
from ...core.diffuse.unknown import chopped, chopped_sensors, rank_tolerance
from ...core.innovation import log_density
from ...core.soundness import DIGITS_AT_RISK
from ..filter import Filter
from .augmented import Arrays, Packet, ahead, moved_on, own_steps

FAINT = "the readings show some unknown direction too faintly"
GIVEN = "x", "P", "variance", "expected", "innovations", "D", "nis", "log_likelihoods"
_ROUNDOFF = rank_tolerance(np.zeros(1))
_PLAIN = np.finfo(float).eps ** DIGITS_AT_RISK  # the least share of a row that is surely not 0


def filtering(
    step: Filter, names: tuple[str, ...], state: Arrays, packet: Packet
) -> tuple[Arrays, Arrays]:
    """The view forward, whose record is what `Collapse` takes."""
    own_steps(step, packet.given)
    motion, reading, (x, P, X, W) = moved_on(step, state, packet)
    A = chopped_sensors(reading.A, np.ones(len(x)))
    for M in map(abs, (chopped(motion.Phi), A)):  # or a unit could hide a direction from `_seen`
        is_plain = (M == 0) | (M.sum(1, keepdims=True) * _PLAIN < M)
        xp.require(xp.all(is_plain), KalmanError, FAINT)
    after, record = ahead(step, False, state, packet)
    record |= {
        "expected": A @ x + (0 if reading.offset is None else reading.offset),
        "innovations": reading.z - A @ x,
        "D": xp.hermitian(A @ P @ A.T + reading.noise.matrix()),
        "AX": A @ X,
        "AW": A @ W,
    }
    return after, record | after | ({} if "P" in names else {"P": xp.diagonal(after["P"])})


class Collapse:
    """The regression on β as it grows, in the orthonormal columns of `_basis`.

    The first `spent` of them are the directions that the readings have borne on.
    """

    def __init__(self, k: int, names: tuple[str, ...]) -> None:
        self._basis, self.spent, self._names = np.eye(k), 0, names
        self._R, self._log_volume = np.zeros((0, 1)), 0.0
        self._mean, self._root = np.zeros(k), np.zeros((k, 0))

    def fields(self, kept: Arrays) -> Arrays:
        """The named fields of the next step, from its record."""
        unknown, errors = self._seen(kept["AW"]), kept["AX"] @ self._root
        shift = np.where(unknown.any(1), np.nan, kept["AX"] @ self._mean)
        found = {"expected": kept["expected"] + shift, "innovations": kept["innovations"] - shift}
        found["D"] = _unless_unknown(kept["D"] + errors @ errors.T, unknown)

        before, volume = self.spent, self._log_volume
        for row in kept["design"]:
            self._spend(row)
        found["nis"] = nis = self._absorb(kept["E"], kept["e"])
        log_det = kept["terms"] + 2 * (self._log_volume - volume)
        found["log_likelihoods"] = log_density(nis, before - self.spent, log_det, False)

        found["x"] = kept["x"] + kept["X"] @ self._mean
        if "P" in self._names or "variance" in self._names:
            unknown, errors, P = self._seen(kept["W"]), kept["X"] @ self._root, kept["P"]
            variance = (P.diagonal() if P.ndim > 1 else P) + np.vecdot(errors, errors)
            found["variance"] = np.where(unknown.any(1), np.inf, variance)
            if P.ndim > 1:
                found["P"] = _unless_unknown(P + errors @ errors.T, unknown)
        return {name: found[name] for name in self._names if name in found}

    def _seen(self, rows: Array) -> Array:
        """The open directions as each row sees them, with zeros if that is just round-off."""
        seen = rows @ self._basis[:, self.spent :]
        size, whole = np.sqrt(np.vecdot(seen, seen)), np.sqrt(np.vecdot(rows, rows))
        is_seen = size > whole * _PLAIN
        xp.require(bool((is_seen | (size <= whole * _ROUNDOFF)).all()), KalmanError, FAINT)
        return np.asarray(seen * is_seen[:, None])

    def _spend(self, row: Array) -> None:
        """Reflect the open directions so that the row sees the first of them alone."""
        if (seen := self._seen(row[None])[0]).any():
            seen[0] += np.copysign(np.sqrt(seen @ seen), seen[0])
            rest = self._basis[:, self.spent :]
            rest -= np.outer(rest @ seen, seen * (2 / (seen @ seen)))
            self.spent += 1

    def _absorb(self, E: Array, e: Array) -> Array:
        """Take in the whitened innovations `e - E β`, and give the square of their misfit."""
        r, old, spent = self.spent, len(self._R), self._basis[:, : self.spent]
        rows = np.zeros((old + len(e) + 1, r + 1))
        rows[:old, :old], rows[:old, r] = self._R[:, :-1], self._R[:, -1]
        rows[old:-1, :r], rows[old:-1, r] = E @ spent, e
        R = np.asarray(np.linalg.qr(rows, "r"))
        xp.require(bool(R.diagonal()[:r].all()), KalmanError, FAINT)
        self._R, inverse = R[:r], np.linalg.inv(R[:r, :r])
        condition = abs(inverse).max(initial=0) * abs(R[:r, :r]).max(initial=0)
        xp.require(bool(condition * _PLAIN < 1), KalmanError, FAINT)
        self._root, self._log_volume = spent @ inverse, np.log(abs(R.diagonal()[:r])).sum()
        self._mean = self._root @ R[:r, r]
        return np.square(R[r, r])  # type: ignore[no-any-return]


def _unless_unknown(P: Array, unknown: Array) -> Array:
    """The limit of `P + κ unknown unknownᵀ`."""
    shared = unknown @ unknown.T
    sizes = np.sqrt(shared.diagonal() * _ROUNDOFF)
    return np.where(abs(shared) > sizes[:, None] * sizes, np.copysign(np.inf, shared), P)

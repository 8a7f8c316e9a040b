"""The filtered estimates of the `augmented` filter: its state, with what is known of β put in.

Each reading either bears on a direction of β that was *open*, and is *spent* on it, or it does not.
That is a question of rank. It is answered only where the answer is plain, and else this gives up.

The state gains the projector on the `open` directions, and for the others β's `mean` and a `root`
of its covariance. `squares` are those of the regression's columns.
"""

from __future__ import annotations

import numpy as np

from ..._arrays import INF, NAN, Array, column, outer, xp
from ..._arrays.desktop.symbolic import Swept
from ..._arrays.errors import KalmanError
from ...core.diffuse.unknown import chopped, chopped_sensors, rank_tolerance
from ...core.innovation import log_density
from ...core.roots import column_squares
from ...core.soundness import DIGITS_AT_RISK
from ..filter import Filter
from .augmented import Arrays, Packet, moved_on, own_steps, taken_in

FAINT = "the readings show some unknown direction too faintly"
GIVEN = "x", "P", "variance", "expected", "innovations", "D", "nis", "log_likelihoods"
_ROUNDOFF = rank_tolerance(np.zeros(1))
_PLAIN = np.finfo(float).eps ** DIGITS_AT_RISK  # the least share of a row that is surely not 0
_OF_BETA = "open", "mean", "root"


def unread(k: int) -> Arrays:
    """That part of the state, before any reading."""
    zeros = np.zeros(k)
    return {"open": np.eye(k), "mean": zeros, "root": np.zeros((k, k)), "squares": zeros}


def filtering(step: Filter, state: Arrays, packet: Packet) -> tuple[Arrays, Arrays]:
    """One step forward. Its record is that of `ahead`, with the fields that are `GIVEN`."""
    own_steps(step, packet.given)
    motion, reading, (x, P, X, W) = moved = moved_on(step, state, packet)
    A = chopped_sensors(reading.A, np.ones(len(x)))
    for M in map(abs, (chopped(motion.Phi), A)):  # or a unit could hide a direction from `_seen`
        is_plain = (M == 0) | (M.sum(1, keepdims=True) * _PLAIN < M)
        xp.require(xp.all(is_plain), KalmanError, FAINT)
    after, record = taken_in(state, packet, *moved)

    unknown, errors = _seen(A @ W, state["open"]), A @ X @ state["root"]
    signal = np.where(xp.sum(abs(unknown), 1) > 0, NAN, A @ x + A @ X @ state["mean"])
    D = A @ P @ A.T + reading.noise.matrix() + errors @ errors.T
    record["expected"] = signal + (0 if reading.offset is None else reading.offset)
    record |= {"innovations": reading.z - signal, "D": _unless_unknown(D, unknown)}

    rows = record["design"], record["E"], record["e"]
    known, (is_plain, spent, nis, log_det) = xp.sweep(_regress, [state[n] for n in _OF_BETA], rows)
    after |= dict(zip(_OF_BETA, known, strict=True))
    after["squares"] = state["squares"] + column_squares(record["E"])
    condition = xp.max(column_squares(after["root"])) * xp.max(after["squares"])
    xp.require(xp.all(is_plain > 0) & (condition * _PLAIN**2 < 1), KalmanError, FAINT)
    record["nis"], log_det = xp.sum(nis), record["terms"] + xp.sum(log_det)
    record["log_likelihoods"] = log_density(record["nis"], -xp.sum(spent), log_det, False)

    unknown, errors = _seen(after["W"], after["open"]), after["X"] @ after["root"]
    variance = xp.diagonal(after["P"]) + column_squares(errors.T)
    return after, record | {
        "x": after["x"] + after["X"] @ after["mean"],
        "variance": np.where(xp.sum(abs(unknown), 1) > 0, INF, variance),
        "P": _unless_unknown(after["P"] + errors @ errors.T, unknown),
    }


def _regress(
    _: int, open_: Array, mean: Array, root: Array, design: Array, E: Array, e: Array
) -> Swept:
    """Take in one whitened innovation `e - E β`: by Potter's update, unless it is spent."""
    seen = design @ open_ @ open_  # twice, as Gram-Schmidt must be to stay orthogonal
    is_spent, is_plain = _verdict(seen @ seen, design @ design)
    direction = np.where(is_spent, seen, 0) / np.sqrt(np.where(is_spent, seen @ seen, 1))
    f, misfit = E @ root, e - E @ mean
    pivot, spread = np.where(is_spent, E @ direction, 1), np.where(is_spent, 1, 1 + f @ f)
    gain = np.where(is_spent, direction / pivot, root @ f / spread)
    root = root + outer(gain, direction - f / np.where(is_spent, 1, 1 + 1 / np.sqrt(spread)))
    flags = np.where(is_plain, 1.0, 0), np.where(is_spent, 1.0, 0)
    terms = np.where(is_spent, 0, misfit * misfit / spread), np.log(pivot * pivot * spread)
    return (open_ - outer(direction, direction), mean + gain * misfit, root), (*flags, *terms)


def _verdict(seen: Array, whole: Array) -> tuple[Array, Array]:
    """Whether a row sees an open direction, and whether that is plain, from squared lengths."""
    is_seen = seen > whole * _PLAIN**2
    return is_seen, is_seen | (seen <= whole * _ROUNDOFF**2)


def _seen(rows: Array, open_: Array) -> Array:
    """The open directions as each row sees them, with zeros if that is just round-off."""
    seen = rows @ open_
    is_seen, is_plain = _verdict(column_squares(seen.T), column_squares(rows.T))
    xp.require(xp.all(is_plain), KalmanError, FAINT)
    return np.where(column(is_seen), seen, 0)


def _unless_unknown(P: Array, unknown: Array) -> Array:
    """The limit of `P + κ unknown unknownᵀ`."""
    shared = xp.hermitian(unknown @ unknown.T)
    sizes = np.sqrt(xp.diagonal(shared) * _ROUNDOFF)
    infinite = np.where(shared > 0, INF, -INF)
    return np.where(abs(shared) > outer(sizes, sizes), infinite, xp.hermitian(P))

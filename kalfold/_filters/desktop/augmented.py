"""A linear filter run as if the unknown part of its prior were known: de Jong's augmented filter.

The state is `x + X β`, and the whitened innovation is `e - E β`, so all the readings make one
regression on β. No step asks a question of rank, and none factors a matrix of the state's size. The
columns W move as X does but are never corrected, so `A W` is the design of that regression.

The way back is the disturbance smoother, with a column for the best β and one for each direction of
its uncertainty. It inverts neither P, Xi nor Z.
"""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import numpy as np

from ..._arrays import INF, Array, column, roundoff, xp
from ..._arrays.desktop.input import COMPLEX
from ..._arrays.errors import KalmanError
from ..._arrays.linalg import eliminate, forward
from ..._engine import UntraceableError
from ...core.covariance import Estimate
from ...core.desktop.convergence import converged
from ...core.diffuse.augmented import Diffuse
from ...core.exact import excited
from ...core.innovation import count, log_product
from ...core.noise import Measurement, Noise, Transition, observed
from ...core.soundness import LOST, max_ratio
from ...core.state import COVARIANCE_FORMS, State
from ..filter import Filter
from ..kalman import Layout
from ..linear.fixed import Linear
from ..linear.packets import StaticFilter
from ..priors import checked_state

Arrays = dict[str, Array]
LinearFilter = Linear | StaticFilter  # what one that `_is_linear` offers, for annotations
MATRICES = ("push", "Phi", "Xi", "A", "z", "Z")


class Split(NamedTuple):
    """A prior as `x + U β + noise(P)`, with nothing known of β. U has a column at least."""

    x: Array
    P: Array
    U: Array
    is_prediction: bool


def split(prior: Any, is_checked: bool = False) -> Split:
    state = prior._given() if is_checked else checked_state(prior)._recast(None, float)
    none = np.zeros((len(state.x), 1))
    x, P, U = state._split() if isinstance(state, Diffuse) else (state.x, state.P, none)
    if isinstance(U, np.ndarray):  # and not traced
        U = U[:, U.any(0)] if U.any() else none
    return Split(x, P, U, isinstance(prior, State) and prior._is_prediction)


def ungated(step: Filter, packet: object) -> tuple[Filter, object]:
    """The filter that the packet selects, out of any gates, and the packet as it takes it."""
    step, packet = step._select(packet)
    return step._ungated(), packet


class Packet(NamedTuple):
    """A user's packet. Each flag is None if it is true throughout."""

    given: object
    present: Array | None  # false in the padding of a shorter series
    moves: Array | None  # false at a first reading that the prior is for


def halves(step: Filter, packet: object, x: Array) -> tuple[Transition, Measurement | None]:
    """How a filter that `_is_linear` moves x, and reads it."""
    linear, state = cast(LinearFilter, step), Estimate(x, np.eye(len(x)))
    layout = Layout(state, linear.kind | xp.kind(packet))
    motion = linear._motion(state, packet, layout)
    motion = motion or Transition(x, np.eye(len(x)), Noise(np.zeros(len(x))))
    return motion, linear._measurement(state, packet, layout)


def lines(step: Filter, packet: object, x: Array) -> tuple[Transition, Measurement]:
    """The same for the packet's filter, if `ahead` can stand for it."""
    step, packet = ungated(step, packet)
    if not step._is_linear:
        raise UntraceableError("it is not a linear filter")
    if cast(LinearFilter, step)._has_state_noise:
        raise UntraceableError("its noise depends on the state")
    motion, reading = halves(step, packet, x)
    if reading is None or (cast(LinearFilter, step).kind | xp.kind(packet)) & COMPLEX:
        raise UntraceableError("its readings are empty or complex")
    return motion, reading


def matrices(step: Filter, packet: object, n: int) -> Arrays:
    """The model as `x ← Phi x + push + noise(Xi)` and `z = A x + noise(Z)`."""
    motion, reading = lines(step, packet, np.zeros(n))
    found = motion.x, motion.Phi, motion.Xi.matrix(), reading.A, reading.z, reading.noise.matrix()
    return dict(zip(MATRICES, found, strict=True))


def unless_still(packet: Packet, moved: Array, still: Array | float) -> Array:
    return moved if packet.moves is None else np.where(packet.moves, moved, still)


def moved_on(
    step: Filter, state: Arrays, packet: Packet
) -> tuple[Transition, Measurement, list[Array]]:
    """The packet's lines, and the predicted x, P, X and W."""
    before = Estimate(state["x"], state["P"])
    motion, reading = lines(step, packet.given, before.x)
    moved = (*before._predict(motion), motion.Phi @ state["X"], motion.Phi @ state["W"])
    return motion, reading, [unless_still(packet, M, state[name]) for M, name in zip(moved, "xPXW")]


def ahead(step: Filter, keeps: bool, state: Arrays, packet: Packet) -> tuple[Arrays, Arrays]:
    """The view of one step forward. If it `keeps` the state that it met, that is in the record."""
    after, record = taken_in(state, packet, *moved_on(step, state, packet))
    return after, record | (state if keeps else {})


def taken_in(
    state: Arrays, packet: Packet, motion: Transition, reading: Measurement, moved: list[Array]
) -> tuple[Arrays, Arrays]:
    """The rest of that step, from what `moved_on` gave."""
    (x, P, X, W), before = moved, Estimate(state["x"], state["P"])
    A, Z = reading.A, excited(reading.noise, motion.Xi, True)
    z = reading.z if packet.present is None else np.where(packet.present, reading.z, np.nan)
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
    return {"x": after.x, "P": after.P, "X": X, "W": W}, record


def informed(A: Array, kept: Arrays, R: Array, N: Array) -> tuple[Array, ...]:
    """The costates R and their covariance N, from after a reading to before it.

    `kept` has the reading's M and K, and its whitened residuals F. The last three results are the
    reading's own costates, their covariance, and `Kᵀ N`.
    """
    M, K = kept["M"], kept["K"]
    u, KN = M.T @ kept["F"] - K.T @ R, K.T @ N
    doubt = xp.hermitian(M.T @ M + KN @ K)
    half = (doubt @ A / 2 - KN).T @ A
    return R + A.T @ u, xp.hermitian(N + half + half.T), u, doubt, KN


def unmoved(Phi: Array, packet: Packet, R: Array, N: Array) -> Arrays:
    """The same from after a motion to before it."""
    R, N = unless_still(packet, Phi.T @ R, R), unless_still(packet, Phi.T @ N @ Phi, N)
    return {"R": R, "N": xp.hermitian(N)}


def own_steps(step: Filter, packet: object) -> None:
    """Refuse a filter whose own steps are not those of `ahead`."""
    chosen = step._select(packet)[0]
    if chosen is not chosen._ungated() or getattr(chosen, "form", None) not in COVARIANCE_FORMS:
        raise UntraceableError("it has a gate, or a factored form")


def behind(step: Filter, later: Arrays, packet: Packet, kept: Arrays) -> tuple[Arrays, Arrays]:
    """The costates a step earlier, and the smoothed fields of the state that is `kept`.

    That also has the step's record, the best β and its root as the columns of `mix`, and a mask of
    the states that stay `unknown`.
    """
    P, R, N, mix, unknown = kept["P"], later["R"], later["N"], kept["mix"], kept["unknown"]
    motion, reading = lines(step, packet.given, kept["x"])
    columns, is_mean = kept["X"] @ mix + P @ R, np.arange(len(mix.T)) == 0
    x, errors = kept["x"] + columns[:, 0], np.where(is_mean, 0, columns)
    V = xp.hermitian(P - P @ N @ P + errors @ errors.T)
    terms = xp.diagonal(P) + xp.squared(abs(P) @ np.sqrt(abs(xp.diagonal(N))))
    xp.require(xp.all(xp.diagonal(V) * max_ratio(V) >= terms), KalmanError, LOST)

    A, is_blind = reading.A, (reading.A != 0) @ np.where(unknown, 1.0, 0) > 0
    expected, D = A @ x + (0 if reading.offset is None else reading.offset), A @ V @ A.T
    D = xp.hermitian(np.where(np.eye(len(D), dtype=bool) & (D < 0), 0, D))  # for an exact sensor
    V = V + np.diag(np.where(unknown, INF, 0))
    fields = {"x": x, "P": V, "variance": xp.diagonal(V), "expected": expected, "D": D}
    is_plain = xp.finite(expected) & ~xp.any(is_blind)
    xp.require(is_plain, KalmanError, "a reading that is missing has no finite signal")

    F = np.where(is_mean, column(kept["e"]), 0) - kept["E"] @ mix
    return unmoved(motion.Phi, packet, *informed(A, kept | {"F": F}, R, N)[:2]), fields

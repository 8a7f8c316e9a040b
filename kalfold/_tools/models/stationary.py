"""Whole steps of a linear motion, taken many at a time, and where they lead in the long run."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array, adjoint, checks, xp
from ..._arrays.desktop.symbolic import Swept
from ..._arrays.errors import KalmanError

Move = tuple[Array, Array]  # Phi and Xi
# A root nearer than this to the unit circle counts as on it. Others fade within 2**40 steps.
_MARGIN, _DOUBLINGS = 1e-10, 40
# Compiled code cannot count the digits of dt. It leaves a longer step to plain code, and so
# too a motion that fades more slowly.
_TRACED_BITS, _TRACED_DOUBLINGS = 6, 16


def _then(first: Move, second: Move) -> Move:
    Phi, Xi = second
    return Phi @ first[0], xp.hermitian(Xi + Phi @ first[1] @ adjoint(Phi))


def repeated(move: Move, count: Array) -> Move:
    """The motion of `count` steps, from those of 1, 2, 4, ... steps."""
    xp.require(count == np.floor(count), KalmanError, "dt must be a whole number of steps")
    if isinstance(count, float):
        if count == 1:
            return move
        bits = int(count).bit_length()
    else:
        bits = _TRACED_BITS
        xp.usually(count < 2**bits, "dt is too long for the compiled powers")
    total: Move = np.eye(len(move[0])), np.zeros(move[0].shape)
    with np.errstate(all="ignore"):
        for bit in range(bits):
            move, odd = _then(move, move) if bit else move, np.floor(count / 2**bit) % 2 == 1
            Phi, Xi = _then(total, move) if bit else move
            total = np.where(odd, Phi, total[0]), np.where(odd, Xi, total[1])
    sound = xp.finite(total[0]) & xp.finite(total[1])
    xp.require(sound, KalmanError, "the state overflows within dt: the model grows too fast")
    return total


def long_run(Phi: Array, Xi: Array, drifting: int) -> tuple[Array, Array]:
    """P with `P = Phi P Phiᴴ + Xi` among the stationary states, 0 elsewhere; and their mask."""
    known, stationary = isinstance(Phi, np.ndarray), np.arange(len(Phi)) >= drifting
    if known:
        stationary[drifting:] = _fading(checks.finite(Phi, "Phi")[drifting:, drifting:])
    kept = np.outer(stationary, stationary)
    move = np.where(kept, Phi, 0), np.where(kept, Xi, 0)

    def double(_: Array, Phi: Array, Xi: Array, __: Array) -> Swept:
        return _then((Phi, Xi), (Phi, Xi)), ()

    def faded(Phi: Array) -> Array:
        return xp.all(abs(Phi) < 1e-30)

    if known:
        with np.errstate(all="ignore"):
            for _ in range(_DOUBLINGS):
                move = _then(move, move)
                if faded(move[0]):
                    break
    else:
        Phi, Xi = xp.sweep(double, move, (np.zeros(_TRACED_DOUBLINGS),))[0]
        move = Phi, Xi
    xp.require(faded(move[0]), KalmanError, "the model is too nearly unstable to have a prior")
    return move[1], stationary


def _fading(Phi: Array) -> Array:
    """Which states forget their start: those that no lasting or growing motion feeds."""

    def is_stable(among: Array) -> bool:
        return bool(abs(np.linalg.eigvals(Phi[np.ix_(among, among)])).max() < 1 - _MARGIN)

    everything = np.ones(len(Phi), bool)
    if is_stable(everything):
        return everything
    feeds = (Phi != 0) | np.eye(len(Phi), dtype=bool)
    for _ in range(len(Phi).bit_length()):
        feeds = feeds.astype(float) @ feeds > 0
    sources, places = np.unique(feeds, axis=0, return_inverse=True)
    return np.array([is_stable(among) for among in sources])[places.ravel()]

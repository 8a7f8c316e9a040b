"""Whole steps of a linear motion, taken many at a time, and where they lead in the long run."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array, adjoint, checks, xp
from ..._arrays.desktop.symbolic import Swept
from ..._arrays.errors import KalmanError
from ...core.noise import Noise
from ...core.roots import column_squares, divided, gram, root_of, triangular

Move = tuple[Array, Array]  # Phi and Xi
# A root nearer than this to the unit circle counts as on it. Others fade within 2**40 steps.
_MARGIN, _DOUBLINGS = 1e-10, 40
# Compiled code cannot count the digits of dt. It leaves a longer step to plain code, and so
# too a motion that fades more slowly.
_TRACED_BITS, _TRACED_DOUBLINGS = 6, 16
# Squaring Phi costs digits where its powers grow before they fade, which `|Phi[i, j] Phi[j, i]|`
# measures in any units. Up to this, eight digits are left.
_MOST_OVERSHOOT = 1e4
_UNSTABLE = "the model is too nearly unstable to have a prior: difference it, or use diffuse(n)"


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


def long_run(Phi: Array, Xi: Array, drifting: int) -> tuple[Noise, Array]:
    """P with `P = Phi P Phiᴴ + Xi` among the stationary states, 0 elsewhere; and their mask.

    P comes with a root where it cannot hold all its digits itself.
    """
    known, stationary = isinstance(Phi, np.ndarray), np.arange(len(Phi)) >= drifting
    if known:
        stationary[drifting:] = _fading(checks.finite(Phi, "Phi")[drifting:, drifting:])
    kept = np.outer(stationary, stationary)
    move = np.where(kept, Phi, 0), np.where(kept, Xi, 0)

    def double(_: Array, Phi: Array, Xi: Array, __: Array) -> Swept:
        return _then((Phi, Xi), (Phi, Xi)), (xp.max(abs(Phi * Phi.T)),)

    with np.errstate(all="ignore"):
        if known:
            power, P, overshoot = *move, np.zeros(())
            for _ in range(_DOUBLINGS):
                (power, P), (loop,) = double(P, power, P, P)
                overshoot = np.fmax(overshoot, loop)
                if _has_faded(power):
                    break
        else:
            (power, P), (loops,) = xp.sweep(double, move, (np.zeros(_TRACED_DOUBLINGS),))
            overshoot = xp.max(loops)
        if not xp.usually(overshoot < _MOST_OVERSHOOT, "it is unstable, or has close roots"):
            return _by_schur(*move), stationary
    xp.require(_has_faded(power), KalmanError, _UNSTABLE)
    return Noise(P), stationary


def _has_faded(power: Array) -> Array:
    return xp.all(abs(power) < 1e-30)


def _schur(Phi: Array) -> tuple[Array, Array]:
    """A unitary Q and a triangular T with `Phi = Q T Qᴴ`, which numpy has no routine for."""
    Q, T = np.eye(len(Phi), dtype=complex), Phi.astype(complex)
    for k in range(len(Phi) - 1):
        turn = np.linalg.qr(np.linalg.eig(T[k:, k:])[1][:, :1], "complete")[0]
        T[k:], Q[:, k:] = adjoint(turn) @ T[k:], Q[:, k:] @ turn
        T[:, k:] = T[:, k:] @ turn
    return Q, np.triu(T)


def _by_schur(Phi: Array, Xi: Array) -> Noise:
    """The long run, unless it hangs on the last digit of Phi."""
    noise, spread = root_of(Xi), abs(Phi) / abs(np.linalg.eigvals(abs(Phi))).max()
    unit = abs(noise).sum(0)  # the size of each state, which is 0 if no noise reaches it
    for _ in Phi:
        unit = np.maximum(unit, spread @ unit)
    into, out = np.diag(unit)[unit > 0], np.diag(divided(unit > 0, unit))[unit > 0]
    root, shaken = (
        _triangular_long_run(out @ M @ into.T, noise @ out.T) @ into
        for M in (Phi, Phi * (1 + np.finfo(float).eps))
    )
    variances = column_squares(root)
    firm = abs(column_squares(shaken) - variances) <= variances / 1000
    xp.require(xp.all(firm), KalmanError, _UNSTABLE)
    rows = root if np.iscomplexobj(Phi + Xi) else np.vstack([root.real, root.imag])
    return Noise(gram(rows), root=triangular(rows))


def _triangular_long_run(Phi: Array, noise: Array) -> Array:
    """A root of P, by squaring Phi in the basis where it is triangular, so that no root moves."""
    Q, T = _schur(Phi)
    root = noise @ Q
    for _ in range(_DOUBLINGS):
        root, T = np.asarray(np.linalg.qr(np.vstack([root, root @ adjoint(T)]), "r")), T @ T
        if _has_faded(T):
            return root @ adjoint(Q)  # type: ignore[no-any-return]
    raise KalmanError(_UNSTABLE)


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

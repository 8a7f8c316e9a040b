"""The exact step of a continuous linear model."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import Array, adjoint, checks, xp
from ..._arrays.desktop.frames import library
from ..._arrays.desktop.names import square_by_name
from ..._arrays.desktop.symbolic import Swept
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_number
from ..._filters import noises

if TYPE_CHECKING:
    from ..._arrays.basics import Numbers

# With `rate * h` up to _REACH, this many terms of the series give every digit.
_REACH, _TERMS = 0.25, 14
# Compiled code cannot count how many doublings dt needs. It leaves a longer step to plain code.
_TRACED_DOUBLINGS = 16


def discretize(F: Numbers, Q: Numbers, dt: Numbers, *, G: Numbers | None = None) -> dict[str, Any]:
    """`Phi` and `Xi` (n, n) for a step `dt` of `dx/dt = F x + G u + noise`, in a dict.

    F is (n, n), and Q is the white noise's spectral density: a matrix (n, n), its diagonal or a
    number. With G (n, m) the dict also holds `Gamma` (n, m), for a u that is held over the step.
    These are Van Loan's integrals, summed over a short step that is then doubled, so stiff models
    and long steps do not overflow. It compiles under `varying`.

    >>> discretize([[0, 1], [0, 0]], [0, 1], 3)["Xi"]
    array([[9. , 4.5],
           [4.5, 3. ]])

    See also: `Model`.
    """
    dtype = xp.working_type((F, Q, G, dt), 0)
    dt, F = time_step(dt), checks.finite(checks.matrix(F, "F", float), "F")
    n = len(checks.shaped(F, "F", (len(F), len(F)), "it must be square"))
    Q = covariance_matrix(Q, "Q", n, "x")
    inputs = np.zeros((n, 1)) if G is None else checks.matrix(G, "G", float, True)
    checks.shaped(checks.finite(inputs, "G"), "G", (n, inputs.shape[1]), f"F is {F.shape}")

    with np.errstate(all="ignore"):
        Phi, Xi, Gamma = (xp.cast(M, dtype) for M in _integrals(F, Q, inputs, dt))
        sound = xp.finite(Phi) & xp.finite(Xi) & xp.finite(Gamma)
    xp.require(sound, KalmanError, "the state overflows within dt: F makes it grow too fast")
    return {"Phi": Phi, "Xi": Xi} | ({} if G is None else {"Gamma": Gamma})


def time_step(dt: object) -> Array:
    if "timedelta" in type(dt).__name__.lower():
        raise KalmanError(f"dt must be a number, but is {dt!r}; intervals makes numbers of times")
    number = checked_number(dt, "dt", float)
    xp.require(number >= 0, KalmanError, "dt is negative, but time must not run backwards")
    return number


def covariance_matrix(
    value: object, name: str, size: int, owner: str, names: tuple[str, ...] = ()
) -> Array:
    """A covariance that is given as a number, a diagonal or a matrix: checked, and in full."""
    value = square_by_name(value, names, name) if library(value) or type(value) is dict else value
    return noises.fitted(noises.noise(value, name), name, size, owner, None).matrix()


def _rate(F: Array) -> Array:
    """A bound on how fast the state turns or decays. If F is known, no unit of x affects it."""
    if isinstance(F, np.ndarray):
        return np.asarray(abs(np.linalg.eigvals(abs(F))).max())
    return abs(F).sum(1).max()


def _doublings(span: Array) -> int:
    """How often to halve a step so that `span`, which is `rate * dt`, comes within reach."""
    if isinstance(span, float):
        return max(math.frexp(span / _REACH)[1], 0)
    xp.usually(span <= _REACH * 2**_TRACED_DOUBLINGS, "dt is too long for the compiled series")
    return _TRACED_DOUBLINGS


def _integrals(F: Array, Q: Array, G: Array, dt: Array) -> tuple[Array, Array, Array]:
    """Phi, Xi and Gamma. Phi is carried as `E = Phi - I`, so slow changes keep their digits."""
    n, rate = len(F), _rate(F)
    ends = xp.decided(rate == 0) is True  # a chain of integrators, whose series is finite
    doublings = 0 if ends else _doublings(rate * dt)
    h = dt * 0.5**doublings
    Fh, Qh, Gh = F * h, Q * h, G * h

    def horner(_: int, E: Array, Xi: Array, Gamma: Array, k: Array) -> Swept:
        moved = Fh @ Xi
        return (Fh + Fh @ E / k, Qh + (moved + adjoint(moved)) / k, Gh + Fh @ Gamma / k), ()

    def double(_: int, E: Array, Xi: Array, Gamma: Array, __: Array) -> Swept:
        Phi = E + np.eye(n)
        return (E + E + E @ E, Xi + Phi @ Xi @ adjoint(Phi), Gamma + Phi @ Gamma), ()

    divisors = np.arange(2.0 * n + (0 if ends else _TERMS), 1, -1)
    sums = xp.sweep(horner, (Fh, Qh, Gh), (divisors,))[0]
    E, Xi, Gamma = xp.sweep(double, sums, (np.zeros(doublings),))[0] if doublings else sums
    return E + np.eye(n), xp.hermitian(Xi), Gamma

"""Map each bounded parameter to the whole line, so that a step of 1 means the same in any unit."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..._arrays import Array, checks
from ..._arrays.errors import KalmanError
from ..models.stationary import long_run

# How near a partial autocorrelation comes to 1, which leaves a model its stationary prior.
_NEAREST = 1 - 1e-8


class Scale(ABC):
    """Some entries of a parameter as a function of `len(first)` coordinates, which start there.

    A change in the data's unit would move the coordinates that are marked `together` alike. The
    methods take many points at once, along leading axes.
    """

    first: Array
    together: Array

    @property
    def size(self) -> int:
        """How many entries it gives."""
        return len(self.first)

    @abstractmethod
    def values(self, t: Array) -> Array:
        """The entries, flat."""

    @abstractmethod
    def bound(self, t: Array, sides: Array) -> Array:
        """The bound reached, or NaN. `sides` is ±1 where a coordinate is level to that end."""

    def slopes(self, t: Array) -> Array:
        """The derivative of `values`."""
        steps, t = np.eye(t.shape[-1]) * 1e-5, t[..., None, :]
        return np.asarray((self.values(t + steps) - self.values(t - steps)).mT / 2e-5)


def _pointwise(function: Callable[[Array], object], t: Array) -> Array:
    return np.asarray(function(t) if t.ndim == 1 else np.apply_along_axis(function, -1, t))


class Interval(Scale):
    """One number, whose distance from a bound counts by its logarithm.

    With no bound, the distance is from 0 and is linear up to about the size of the guess.
    """

    def __init__(self, guess: float, low: float, high: float) -> None:
        self.low, self.high, self.unit = low, high, abs(guess) or 1.0
        self.is_open = math.isinf(low) and math.isinf(high)
        # A bound itself has no place, and gets one well inside.
        above, below = (
            0.0 if math.isinf(gap) else math.log(gap or min(high - low, self.unit) / 50)
            for gap in (guess - low, high - guess)
        )
        self.first = np.array([math.asinh(guess / self.unit) if self.is_open else above - below])
        self.together = np.array([(low, high) == (0, math.inf)])

    def values(self, t: Array) -> Array:
        low, high = self.low, self.high
        if self.is_open:
            return np.asarray(self.unit * np.sinh(t))
        if math.isinf(low) or math.isinf(high):
            value = low + np.exp(t) if math.isinf(high) else high - np.exp(-t)
        else:
            gap = (high - low) / (1 + np.exp(abs(t)))
            value = np.where(t < 0, low + gap, high - gap)
        return np.minimum(np.maximum(value, math.nextafter(low, high)), math.nextafter(high, low))

    def slopes(self, t: Array) -> Array:
        if self.is_open:
            return np.asarray(self.unit * np.cosh(t)[..., None])
        value = self.values(t)[..., None]
        return 1 / (1 / (value - self.low) + 1 / (self.high - value))

    def bound(self, t: Array, sides: Array) -> Array:
        return np.array([np.nan, self.high, self.low])[sides[..., 0]]


class CovarianceScale(Scale):
    """The logarithms of the variances, then the angles of the rows of the correlations' root.

    A singular matrix thus lies at an ordinary point, which a search can reach and leave.
    """

    def __init__(self, guess: Array, name: str) -> None:
        n = len(np.atleast_1d(guess))
        if guess.size != n * n:
            raise KalmanError(f"{name} has shape {guess.shape}, but a covariance is square")
        guess = checks.covariance(guess.reshape(n, n), name)
        try:
            root = np.linalg.cholesky(guess)
        except np.linalg.LinAlgError:
            raise KalmanError(f"{name} must be positive definite, but is singular") from None
        rest = np.sqrt(np.cumsum(root[:, ::-1] ** 2, 1)[:, ::-1] - root**2)
        self.below = np.tri(n, k=-1, dtype=bool)
        angles = np.arctan2(root, rest)[self.below]
        self.first = np.concatenate([np.log(guess.diagonal()), angles])
        self.together = np.arange(len(self.first)) < n

    @property
    def size(self) -> int:
        return self.below.size

    def _correlations(self, t: Array) -> Array:
        n = len(self.below)
        sines, cosines = np.eye(n), np.ones((n, n))
        sines[self.below], cosines[self.below] = np.sin(t[n:]), np.cos(t[n:])
        root = sines * np.insert(np.cumprod(cosines, 1)[:, :-1], 0, 1, axis=1)
        return np.asarray(root @ root.T)

    def values(self, t: Array) -> Array:
        sigma = np.exp(t[..., None, : len(self.below)] / 2)
        return np.reshape(_pointwise(self._correlations, t) * sigma.mT * sigma, (*t.shape[:-1], -1))

    def bound(self, t: Array, sides: Array) -> Array:
        singular = np.linalg.eigvalsh(_pointwise(self._correlations, t))[..., 0] < 1e-6
        return np.where(singular | (sides[..., self.together] < 0).any(-1), 0, np.nan)


def partial_autocorrelations(terms: Array) -> Array | None:
    """Of AR coefficients, by Levinson's recursion; None unless they are stationary."""
    partials = np.zeros(len(terms))
    while len(terms):
        last, terms = terms[-1], terms[:-1]
        if not abs(last) < 1:
            return None
        partials[len(terms)], terms = last, (terms + last * terms[::-1]) / (1 - last**2)
    return partials


def lag_coefficients(t: Array) -> Array:
    """The AR coefficients whose partial autocorrelations are `tanh(t)`."""
    terms: Array = np.tanh(t) * _NEAREST
    for k in range(1, t.shape[-1]):
        terms[..., :k] -= terms[..., k, None] * terms[..., k - 1 :: -1]
    return terms


class Polynomial(Scale):
    """Stationary AR coefficients, by their partial autocorrelations; MA ones if `sign` is -1."""

    def __init__(self, guess: Array, sign: int, fault: str) -> None:
        if (partials := partial_autocorrelations(sign * guess.ravel())) is None:
            raise KalmanError(fault)
        self.sign, self.first, self.together = (
            sign,
            np.arctanh(partials),
            np.zeros(guess.size, bool),
        )

    def values(self, t: Array) -> Array:
        return self.sign * lag_coefficients(t)

    def bound(self, t: Array, sides: Array) -> Array:
        return np.where(sides.any(-1), 1, np.nan)


class Stable(Scale):
    """A matrix Phi with no root outside the unit circle, as `X = Phi C`.

    C is the triangular root of the P that unit noise leads to, and that P is `I + X Xᵀ`.
    """

    def __init__(self, guess: Array, fault: str) -> None:
        self.n = len(guess)
        P, stationary = long_run(guess, np.eye(self.n), 0)
        if not stationary.all():
            raise KalmanError(fault)
        self.first = np.arcsinh(guess @ np.linalg.cholesky(P.cov)).ravel()
        self.together = np.zeros(guess.size, bool)

    def values(self, t: Array) -> Array:
        return _pointwise(self._matrix, t)

    def _matrix(self, t: Array) -> Array:
        X = np.sinh(t).reshape(self.n, self.n)
        upper = np.linalg.qr(np.vstack([X.T, np.eye(self.n)])).R
        return np.linalg.solve(upper * np.sign(upper.diagonal())[:, None], X.T).T.ravel() * _NEAREST

    def bound(self, t: Array, sides: Array) -> Array:
        roots = np.linalg.eigvals(self.values(t).reshape(*t.shape[:-1], self.n, self.n))
        return np.where(sides.any(-1) | (abs(roots).max(-1) > 1 - 1e-6), 1, np.nan)

"""Map each bounded parameter to the whole line, so that a step of 1 means the same in any unit."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from ..._arrays import Array, checks
from ..._arrays.errors import KalmanError
from ..models.stationary import long_run

# How near a partial autocorrelation comes to 1, which leaves a model its stationary prior.
_NEAREST = 1 - 1e-8


class Scale(ABC):
    """Some entries of a parameter as a function of `len(first)` coordinates, which start there.

    A change in the data's unit would move the coordinates that are marked `together` alike.
    """

    first: Array
    together: Array

    @abstractmethod
    def values(self, t: Array) -> Array:
        """The entries, flat."""

    @abstractmethod
    def bound(self, t: Array, sides: Array) -> float | None:
        """The bound that it has reached. `sides` is ±1 where a coordinate is level to that end."""

    def slopes(self, t: Array) -> Array:
        """The derivative of `values`."""
        steps = np.eye(len(t)) * 1e-5
        return np.array([(self.values(t + h) - self.values(t - h)) / 2e-5 for h in steps]).T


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
        low, high, place = self.low, self.high, float(t[0])
        if self.is_open:
            return np.array([self.unit * math.sinh(place)])
        if math.isinf(low) or math.isinf(high):
            value = low + math.exp(place) if math.isinf(high) else high - math.exp(-place)
        else:
            gap = (high - low) / (1 + math.exp(abs(place)))
            value = low + gap if place < 0 else high - gap
        return np.array([min(max(value, math.nextafter(low, high)), math.nextafter(high, low))])

    def slopes(self, t: Array) -> Array:
        if self.is_open:
            return np.array([[self.unit * math.cosh(t[0])]])
        value = self.values(t)[None]
        return 1 / (1 / (value - self.low) + 1 / (self.high - value))

    def bound(self, t: Array, sides: Array) -> float | None:
        return None if not sides[0] else self.low if sides[0] < 0 else self.high


class Covariance(Scale):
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

    def _correlations(self, t: Array) -> Array:
        n = len(self.below)
        sines, cosines = np.eye(n), np.ones((n, n))
        sines[self.below], cosines[self.below] = np.sin(t[n:]), np.cos(t[n:])
        root = sines * np.insert(np.cumprod(cosines, 1)[:, :-1], 0, 1, axis=1)
        return np.asarray(root @ root.T)

    def values(self, t: Array) -> Array:
        sigma = np.exp(t[: len(self.below)] / 2)
        return np.ravel(self._correlations(t) * np.outer(sigma, sigma))

    def bound(self, t: Array, sides: Array) -> float | None:
        singular = np.linalg.eigvalsh(self._correlations(t))[0] < 1e-6
        return 0.0 if singular or (sides[self.together] < 0).any() else None


class Polynomial(Scale):
    """Stationary AR coefficients, by their partial autocorrelations; MA ones if `sign` is -1."""

    def __init__(self, guess: Array, sign: int, fault: str) -> None:
        self.sign, terms, partials = sign, sign * guess.ravel(), []
        while len(terms):
            last, terms = terms[-1], terms[:-1]
            if not abs(last) < 1:
                raise KalmanError(fault)
            partials.append(last)
            terms = (terms + last * terms[::-1]) / (1 - last**2)
        self.first, self.together = np.arctanh(partials[::-1]), np.zeros(guess.size, bool)

    def values(self, t: Array) -> Array:
        terms = np.tanh(t) * _NEAREST
        for k in range(1, len(terms)):
            terms[:k] -= terms[k] * terms[k - 1 :: -1]
        return np.asarray(self.sign * terms)

    def bound(self, t: Array, sides: Array) -> float | None:
        return 1.0 if sides.any() else None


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
        X = np.sinh(t).reshape(self.n, self.n)
        upper = np.linalg.qr(np.vstack([X.T, np.eye(self.n)])).R
        return np.linalg.solve(upper * np.sign(upper.diagonal())[:, None], X.T).T.ravel() * _NEAREST

    def bound(self, t: Array, sides: Array) -> float | None:
        radius = abs(np.linalg.eigvals(self.values(t).reshape(self.n, self.n))).max()
        return 1.0 if sides.any() or radius > 1 - 1e-6 else None

"""The two large test problems: the heat equation on a square grid, and Lorenz-96."""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator


class Heat(NamedTuple):
    model: dict
    prior: tuple
    truth: Any
    readings: Any


def _field(side, variance, length):
    """A random field's covariance, and a function that draws the field. Length 0 is white.

    Its correlation over a distance r is `exp(-r² / 2 length²)`, and wraps round the edges.
    """
    n = side * side
    if not length:
        return variance, lambda random: variance**0.5 * random.standard_normal(n)
    bell = np.exp(-2 * (np.pi * length * np.fft.fftfreq(side)) ** 2)
    spectrum = variance * np.outer(bell, bell)[:, : side // 2 + 1] / bell.mean() ** 2

    def filtered(vector, gains):
        return fft.irfft2(fft.rfft2(vector.reshape(side, side)) * gains, (side, side)).ravel()

    cov = LinearOperator((n, n), lambda vector: filtered(vector, spectrum), dtype=float)
    cov.diagonal = lambda: np.full(n, variance)
    return cov, lambda random: filtered(random.standard_normal(n), np.sqrt(spectrum))


def heat(side, length, steps=50, seed=0):
    """Explicit steps at diffusion number 0.2 with cold edges, and a sensor in one cell of 16.

    The first field (variance 1) and each step's random heating (0.01) are correlated over `length`
    cells. Each sensor's noise has variance 0.01.
    """
    line = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    Phi = (sparse.eye_array(side * side) + 0.2 * sparse.kronsum(line, line)).tocsr()
    every_fourth = sparse.eye_array(side).tocsr()[2::4]
    A = sparse.kron(every_fourth, every_fourth).tocsr()
    (P, first), (Xi, heating) = _field(side, 1.0, length), _field(side, 0.01, length)

    random = np.random.default_rng(seed)
    x, truth = first(random), np.empty((steps, side * side))
    for t in range(steps):
        x = truth[t] = Phi @ x + heating(random)
    readings = (A @ truth.T).T + 0.1 * random.standard_normal((steps, A.shape[0]))
    model = {"Phi": Phi, "Xi": Xi, "A": A, "Z": 0.01}
    return Heat(model, (np.zeros(side * side), P), truth, readings)


def dense(matrix):
    """A sparse matrix or an operator as an array; a number as it is."""
    return matrix if np.isscalar(matrix) else matrix @ np.eye(matrix.shape[1])


def lorenz96(x):
    """One classical Runge-Kutta step of 0.05, with forcing 8."""

    def rate(x):
        ring = np.concatenate([x[-2:], x, x[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - x + 8

    a = rate(x)
    b = rate(x + 0.025 * a)
    c = rate(x + 0.025 * b)
    return x + 0.05 / 6 * (a + 2 * b + 2 * c + rate(x + 0.05 * c))


def lorenz96_run(steps, seed=0, n=40):
    """A prior, the truth on the attractor, and readings of every variable with unit noise."""
    random = np.random.default_rng(seed)
    states = [8 + random.standard_normal(n)]
    for _ in range(500 + steps):
        states.append(lorenz96(states[-1]))
    truth = np.array(states[501:])
    prior = states[500] + random.standard_normal(n), 1.0
    return prior, truth, truth + random.standard_normal(truth.shape)


def ring_taper(n, radius):
    """Weights that fall smoothly from 1 to 0 at `radius` places round a ring."""
    apart = abs(np.arange(n)[:, None] - np.arange(n))
    return np.maximum(1 - (np.minimum(apart, n - apart) / radius) ** 2, 0) ** 2


def rms(errors):
    """The root mean square over components, averaged over time."""
    return float(np.sqrt(np.mean(np.square(errors), -1)).mean())

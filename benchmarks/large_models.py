"""The large test problems: heat, drift and waves, with their exact filter, and Lorenz-96."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator


class Problem(NamedTuple):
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
    Phi = diffusion(side, side)
    every_fourth = sparse.eye_array(side).tocsr()[2::4]
    A = sparse.kron(every_fourth, every_fourth).tocsr()
    (P, first), (Xi, heating) = _field(side, 1.0, length), _field(side, 0.01, length)

    random = np.random.default_rng(seed)
    x, truth = first(random), np.empty((steps, side * side))
    for t in range(steps):
        x = truth[t] = Phi @ x + heating(random)
    readings = (A @ truth.T).T + 0.1 * random.standard_normal((steps, A.shape[0]))
    model = {"Phi": Phi, "Xi": Xi, "A": A, "Z": 0.01}
    return Problem(model, (np.zeros(side * side), P), truth, readings)


def _second_differences(*sides):
    lines = [sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(m, m)) for m in sides]
    return reduce(sparse.kronsum, lines)


def diffusion(*sides):
    """Phi for explicit steps at diffusion number 0.2, with cold edges."""
    second = _second_differences(*sides)
    return (sparse.eye_array(second.shape[0]) + 0.2 * second).tocsr()


def advection(n):
    """Phi for Lax-Wendroff steps round a ring, at Courant number 0.5."""
    shift = sparse.eye_array(n, k=-1) + sparse.eye_array(n, k=n - 1)
    return (0.75 * sparse.eye_array(n) + 0.375 * shift - 0.125 * shift.T).tocsr()


def waves(*sides, damping=0.99):
    """Phi for all the heights and then all the speeds of a string or a drum."""
    second = _second_differences(*sides)
    eye = sparse.eye_array(second.shape[0])
    return damping * sparse.block_array([[eye + second / 4, eye / 2], [second / 2, eye]]).tocsr()


def sensed(Phi, Xi, cells, steps, seed=0):
    """A white first field of variance 1, read at these cells with noise of variance 0.01."""
    n, random = Phi.shape[0], np.random.default_rng(seed)
    A = sparse.eye_array(n).tocsr()[cells]
    x, truth = random.standard_normal(n), np.empty((steps, n))
    for t in range(steps):
        x = truth[t] = Phi @ x + Xi**0.5 * random.standard_normal(n)
    readings = (A @ truth.T).T + 0.1 * random.standard_normal((steps, A.shape[0]))
    return Problem({"Phi": Phi, "Xi": Xi, "A": A, "Z": 0.01}, (np.zeros(n), 1.0), truth, readings)


def exact(problem):
    """The means and the variances, each (steps, n), of the textbook filter."""
    (x, P), Phi, A = problem.prior, problem.model["Phi"], problem.model["A"]
    P, Xi = (
        M @ np.eye(len(x)) if hasattr(M, "shape") else M * np.eye(len(x))
        for M in (P, problem.model["Xi"])
    )
    Z, means, variances = problem.model["Z"] * np.eye(A.shape[0]), [], []
    for z in problem.readings:
        x, P = Phi @ x, Phi @ (Phi @ P).T + Xi
        K = np.linalg.solve(A @ (A @ P).T + Z, A @ P).T
        x, P = x + K @ (z - A @ x), P - K @ (A @ P)
        P = (P + P.T) / 2
        means.append(x)
        variances.append(P.diagonal().copy())
    return np.array(means), np.array(variances)


def lorenz96(x):
    """One classical Runge-Kutta step of 0.05, with forcing 8, for one state or a row of each."""

    def rate(x):
        ring = np.concatenate([x[..., -2:], x, x[..., :1]], -1)
        return (ring[..., 3:] - ring[..., :-3]) * ring[..., 1:-2] - x + 8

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

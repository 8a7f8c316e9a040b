"""The particle filter against the Kalman filter, and against quadrature on a grid.

A mean of N draws is wrong by sigma / √N, and resampling makes that a few times more. So with
N = 20,000 a mean must be within a twentieth of sigma, and a covariance within a tenth.
"""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kalfold as kf

N = 20_000
PHI, XI = np.array([[1, 0.5], [-0.1, 0.9]]), np.array([[0.3, 0.1], [0.1, 0.2]])
A, Z = np.array([[1, 0.2], [0.4, -1]]), np.array([[1.5, 0.6], [0.6, 2.4]])
PRIOR = np.array([1.0, -2]), np.array([[2, 0.5], [0.5, 1]])
KALMAN = kf.kalman_linear(Phi=PHI, Xi=XI, A=A, Z=Z)
LINEAR = {"f": lambda x: PHI @ x, "Xi": XI, "h": lambda x: A @ x, "Z": Z}
READINGS = np.array(
    [[0, 2], [-1.5, 1], [np.nan] * 2, [-2, np.nan], [-3, 0.5], [np.nan, 0], [-2, -1]]
)


def assert_near(found, exact, mean="x", cov="P"):
    sigma = np.sqrt(np.diagonal(getattr(exact, cov), 0, -2, -1))
    assert np.abs((getattr(found, mean) - getattr(exact, mean)) / sigma).max() < 0.05
    scale = sigma[..., None] * sigma[..., None, :]
    assert np.abs((getattr(found, cov) - getattr(exact, cov)) / scale).max() < 0.1


def test_on_a_linear_model_it_is_the_kalman_filter():
    step = kf.particle_filter(**LINEAR, particles=N)
    keep = "x", "P", "predicted_x", "predicted_P", "expected", "D", "innovations", "nis"
    found, exact = (kf.scan(s, READINGS, PRIOR, keep=keep) for s in (step, KALMAN))
    for names in keep[:2], keep[2:4], keep[4:6]:
        assert_near(found, exact, *names)
    assert_allclose(found.innovations, exact.innovations, atol=0.1)
    assert_allclose(found.nis, exact.nis, atol=0.1)
    found, exact = (kf.scan(s, READINGS, PRIOR) for s in (step, KALMAN))
    assert_allclose(found.log_likelihoods, exact.log_likelihoods, atol=0.03)
    ahead = kf.forecast(step, 3, found), kf.forecast(KALMAN, 3, exact)
    assert_near(*ahead)
    assert_near(*ahead, "expected", "D")


def test_and_its_smoothers_are_the_kalman_smoothers():
    step = kf.particle_filter(**LINEAR, particles=N)
    assert_near(kf.smooth(step, READINGS, PRIOR), kf.smooth(KALMAN, READINGS, PRIOR))
    for pair in zip(
        *[kf.fixed_lag(s, READINGS, PRIOR, lag=2) for s in (step, KALMAN)], strict=True
    ):
        assert_near(*pair)


def test_with_no_density_of_a_move_the_parents_smooth():
    Xi = np.outer([0.2, 0.5], [0.2, 0.5])
    exact = kf.smooth(kf.kalman_linear(Phi=PHI, Xi=Xi, A=A, Z=Z), READINGS, PRIOR)
    by_move = {"move": lambda x, random: PHI @ x + np.array([0.2, 0.5]) * random.normal()}
    for motion in {"f": LINEAR["f"], "Xi": Xi}, by_move:
        step = kf.particle_filter(**motion, h=LINEAR["h"], Z=Z, particles=N)
        assert_near(kf.smooth(step, READINGS, PRIOR), exact)


def test_a_long_smoothing_does_not_come_down_to_one_ancestor():
    z = np.random.default_rng(0).normal(size=300).cumsum()
    step = kf.particle_filter(f=lambda x: x, Xi=1, h=lambda x: x, Z=2)
    found = kf.smooth(step, z, (0, 1), keep=("x", "P", "ess"))
    exact = kf.smooth(kf.kalman_linear(Phi=1, Xi=1, A=1, Z=2), z, (0, 1))
    assert np.median(found.ess[:50]) > 100
    assert np.std((found.x - exact.x) / exact.sigma) < 0.1  # as from 100 draws
    assert np.mean(found.P / exact.P) == pytest.approx(1, abs=0.05)


def by_quadrature(grid, prior, moves, densities):
    """The log-likelihood, the filtered weights and the smoothed ones. `moves` is (to, from)."""
    moves, weights, total, filtered = moves / moves.sum(0), prior / prior.sum(), 0, []
    for density in densities:
        weights = moves @ weights * density
        total += np.log(weights.sum())
        filtered.append(weights := weights / weights.sum())
    smoothed = filtered[-1:]
    for weights in filtered[-2::-1]:
        smoothed.insert(0, weights * (moves.T @ (smoothed[0] / (moves @ weights + 1e-300))))
    means = np.array([filtered, smoothed]) @ grid
    variances = np.array([filtered, smoothed]) @ grid**2 - means**2
    return total, *[kf.Estimate(x[:, None], P[:, None, None]) for x, P in zip(means, variances)]


GRID, norm = np.linspace(-10, 10, 801), stats.norm.pdf


def jumpy(x, random):
    if random.uniform() < 0.2:
        return random.normal(0, 1.5)
    return 0.8 * x + 0.3 * random.normal() + 0.4 * random.normal()


def count(x, z):
    return z * x - math.exp(x) - math.lgamma(z + 1)


MODELS = {
    "jumps and counts": (
        {"move": jumpy, "log_density": count},
        0.2 * norm(GRID[:, None], 0, 1.5) + 0.8 * norm(GRID[:, None], 0.8 * GRID, 0.5),
        lambda z: stats.poisson.pmf(z, np.exp(GRID)),
    ),
    "two answers, and noises by state": (
        {"f": math.sin, "Xi": lambda x: 1 + x * x / 9, "h": abs, "Z": lambda x: 2 + math.cos(x)},
        norm(GRID[:, None], np.sin(GRID), np.sqrt(1 + GRID**2 / 9)),
        lambda z: norm(z, abs(GRID), np.sqrt(2 + np.cos(GRID))),
    ),
}


@pytest.mark.parametrize(("model", "moves", "density"), MODELS.values(), ids=MODELS)
def test_against_quadrature(model, moves, density):
    """Rare jumps make the smoothed variance scatter by 8% over seeds, so it takes 10 N."""
    z, step = [1, 0, 3, None, 4, 2, 0], kf.particle_filter(**model, particles=10 * N)
    densities = [1 if reading is None else density(reading) for reading in z]
    total, filtered, smoothed = by_quadrature(GRID, norm(GRID, 0.5), moves, densities)
    track = kf.scan(step, z, (0.5, 1))
    assert track.engine != "plain"
    assert track.log_likelihood == pytest.approx(total, abs=0.05)
    assert_near(track, filtered)
    assert_near(kf.smooth(step, z, (0.5, 1)), smoothed)


def test_an_angle_is_followed_across_its_seam():
    def turned(x):
        return (x + 0.1 + math.pi) % math.tau - math.pi

    angles = {"residual": kf.wrapped(), "state_residual": kf.wrapped()}
    step = kf.particle_filter(f=turned, Xi=0.01, h=lambda x: x, Z=0.04, **angles, particles=N)
    z = np.array([3.0, 3.3, 3.1, 3.4, 3.5])
    line = kf.kalman_linear(Phi=1, Gamma=1, Xi=0.01, A=1, Z=0.04)
    for driver in kf.scan, kf.smooth:
        found = driver(step, kf.wrapped()(z, 0 * z), (2.9, 0.04))
        exact = driver(line, [(0.1, reading) for reading in z], (2.9, 0.04))
        assert_near(kf.Estimate(found.x % math.tau, found.P), exact)


DRAWS = {
    "normal": (lambda x, r: r.normal([1, -1], 2), stats.norm(-1, 2)),
    "uniform": (lambda x, r: r.uniform(1, 4, size=2), stats.uniform(1, 3)),
    "exponential": (lambda x, r: [r.exponential(), r.exponential(3)], stats.expon(0, 3)),
    "standard_t": (lambda x, r: r.standard_t(2.5, (2,)), stats.t(2.5)),
}


@pytest.mark.parametrize(("move", "law"), DRAWS.values(), ids=DRAWS)
def test_draws_follow_their_law_and_nothing_else(move, law):
    step = kf.particle_filter(move=move, h=lambda x: x, Z=1, particles=N)
    first = step(([0, 0], 0), None)
    a, b = first.particles, step(first, None).particles
    assert stats.kstest(a[:, 1], law.cdf).pvalue > 0.001
    # Between components, steps and neighbours; in size as well as in sign.
    columns = np.column_stack([a, b, np.roll(a, 1, 0)])
    for values in columns, abs(columns - np.median(columns, 0)):
        assert np.abs(stats.spearmanr(values).statistic - np.eye(6)).max() < 4 / N**0.5

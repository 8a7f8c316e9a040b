"""scipy's functions inside a particle's own: one call for the cloud, against one for each."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf

interpolate = pytest.importorskip("scipy.interpolate")
special, stats = map(pytest.importorskip, ("scipy.special", "scipy.stats"))
pytestmark = pytest.mark.filterwarnings("error")

GRID = np.linspace(-9, 9, 19)
HILLS = np.sin(GRID)[:, None] + np.cos(GRID / 2)
MAP = interpolate.RegularGridInterpolator((GRID, GRID), HILLS)
NEAR = interpolate.RegularGridInterpolator((GRID / 9, GRID / 9), HILLS)
SURFACE = interpolate.RectBivariateSpline(GRID, GRID, HILLS)
CURVE, PAIR = (interpolate.CubicSpline(GRID, y) for y in (HILLS[0], HILLS[:, :2]))
GLINT, BOTH = stats.t(3, scale=[1, 2]), stats.multivariate_normal([0, 1], [[2, 1], [1, 2]])
R, LOGPDF = np.array([[2, 0.5], [0.5, 1]]), stats.laplace.logpdf
READINGS, PRIOR = np.array([[1.0, 0], [2, 1], [0, 1]]), ([0, 0], 1)

WHOLE = {
    "a law": lambda x, z: stats.t.logpdf(z, 4, loc=x, scale=2).sum(),
    "a bound method": lambda x, z: LOGPDF(z[0] - x[0]),
    "counts": lambda x, z: stats.poisson.logpmf(z[0], math.exp(x[0] / 2)),
    "of z alone": lambda x, z: stats.norm.logcdf(z[0]) - x[0] ** 2,
    "frozen outside": lambda x, z: GLINT.logpdf(z - x).sum(),
    "frozen inside": lambda x, z: math.log(stats.cauchy(x[1], scale=2).pdf(z[1])),
    "normal, frozen outside": lambda x, z: BOTH.logpdf(z - x),
    "a map": lambda x, z: MAP(x)[0] + MAP((x[1], z[0])) + MAP([x, z], method="nearest")[1],
    "a map, in one arm": lambda x, z: NEAR(x)[0] if max(abs(x)) < 1 else -2.0,
    "a map, in no arm": lambda x, z: NEAR(x)[0] if x[0] > 99 else 0.0,
    "a surface": lambda x, z: SURFACE.ev(*x, dx=1) + SURFACE(x[0], z[0])[0, 0],
    "a spline": lambda x, z: CURVE(x).sum() + CURVE(x[0], 1),
    "a ufunc": lambda x, z: special.log_ndtr(x[0] - z[0]) + special.xlogy(z[1], 2),
    "math": lambda x, z: math.erf(x[0]) - math.gamma(2 + math.tanh(x[1])),
}
COMPILED = {
    "normal": lambda x, z: stats.multivariate_normal.logpdf(z, mean=x, cov=R),
    "normal, frozen inside": lambda x, z: stats.multivariate_normal(x, [2, 3]).logpdf(z),
    "its own cov": lambda x, z: stats.multivariate_normal.logpdf(z, x, 1 + x[0] ** 2),
    "norm": lambda x, z: (
        stats.norm(x[0], 2).pdf(z[0]) + stats.norm.logpdf(z, scale=1 + x * x).sum()
    ),
    "softmax": lambda x, z: special.softmax(x)[0] - special.logsumexp([x, z], axis=1)[0],
    "gammaln": lambda x, z: z[0] * x[0] - math.exp(x[0]) - special.gammaln(z[0] + 1),
    "logsumexp": lambda x, z: special.logsumexp([-(x[0] ** 2), -math.inf, -abs(z[0] - x[1])]),
}
SINGLY = {
    "a spline of pairs": lambda x, z: PAIR(x[0]).sum(),
    "a slope": lambda x, z: kf.kalman_extended(f=np.sin, h=CURVE, Xi=1, Z=1)((x[0], 1), z[0]).x,
}


def scanned(log_density, engine=None):
    step = kf.particle_filter(f=lambda x: x, Xi=0.1, log_density=log_density, particles=41)
    return kf.scan(step, READINGS, PRIOR, engine=engine)


@pytest.mark.parametrize("name", WHOLE | COMPILED | SINGLY)
def test_it_gives_what_a_call_for_each_particle_gives(name, monkeypatch):
    log_density = (WHOLE | COMPILED | SINGLY)[name]
    expected = scanned(log_density, "plain")
    if name not in SINGLY:
        monkeypatch.delattr("kalfold._engine.running.across.Across._singly")
    found = scanned(log_density)
    assert ("takes whole arrays" in str(found.reason)) == (name not in COMPILED) or name in SINGLY
    assert_allclose(found.last.weights, expected.last.weights, 1e-9)
    assert_allclose(found.log_likelihoods, expected.log_likelihoods, 1e-9, 1e-12)


def test_a_particle_off_the_map_raises_the_error_of_the_map():
    with pytest.raises(ValueError, match="out of bounds") as caught:
        scanned(lambda x, z: NEAR(x)[0])
    assert caught.value.index == 0


def test_a_map_is_read_as_it_is_now():
    def flat(height):
        return interpolate.RegularGridInterpolator(([-99, 99],), np.full(2, height))

    level = flat(3.0)
    step = kf.particle_filter(f=lambda x: x, Xi=0, log_density=lambda x, z: level((x,)))
    assert kf.log_likelihood(step, [0], (0, 1)) == pytest.approx(3)
    level = flat(1.0)
    assert kf.log_likelihood(step, [0], (0, 1)) == pytest.approx(1)
    level.values[:] = 2
    assert kf.log_likelihood(step, [0], (0, 1)) == pytest.approx(2)


def test_a_law_of_ones_own_is_called_for_each_particle():
    class Counted(stats.rv_continuous):
        def _logpdf(self, x):
            calls.append(x.size)
            return -abs(x)

    calls, law = [], Counted()
    assert "subclass" in scanned(lambda x, z: law.logpdf(x[0])).reason
    assert calls == [1] * 41 * len(READINGS)


def test_a_draw_that_random_lacks_is_named():
    step = kf.particle_filter(move=lambda x, random: random.gamma(2), h=lambda x: x, Z=1)
    with pytest.raises(AttributeError, match=r"random has no gamma: .* normal, uniform"):
        step((0, 1), 1)

import cmath
import math
import operator

import numpy as np
import pytest

import kalfold as kf
from kalfold.core.nonlinear.differences import differenced


def slope_and_calls(function, x, sigma, residual=operator.sub, dtype=float):
    """The Jacobian, and the calls that it took for each column."""
    calls, x = [], np.array(x, dtype, ndmin=1)

    def counted(at):
        calls.append(at)
        return np.array(function(*at.tolist()), dtype, ndmin=1)

    value = counted(x)
    slope = differenced([counted], residual, x, value, np.full(x.shape, sigma, dtype))
    return slope, (len(calls) - 1) / len(x)


FAR = 1e7
# The function, x, sigma, the slope, and the most calls allowed.
CASES = {
    "linear": (lambda x: 3 * x + 1, 2, 1, 3, 2),
    "constant": (lambda x: 5, 2, 1, 0, 4),
    "quadratic": (lambda x: x * x, 3, 1, 6, 2),
    "smooth": (math.exp, 1, 0.1, math.e, 2),
    "at zero and certain": (math.sin, 0, 0, 1, 2),
    "zero but for round-off": (math.exp, 1e-20, 1, 1, 2),
    "tiny units": (lambda x: math.sin(x * 1e12), 1e-12, 1e-13, 1e12 * math.cos(1), 2),
    "huge units": (lambda x: math.sin(x / 1e12), 1e12, 1e11, 1e-12 * math.cos(1), 2),
    "tiny spread": (math.exp, 1, 1e-30, math.e, 2),
    "near a landmark": (lambda x: math.hypot(x - FAR, 4), FAR + 3, 1, 0.6, 2),
    "a narrow bump far out": (
        lambda x: math.exp(-((x - FAR) ** 2)),
        FAR + 0.5,
        0.1,
        -math.exp(-0.25),
        16,
    ),
    "angle under a huge prior": (math.sin, 0.3, 1e6, math.cos(0.3), 22),
    "ripple under a huge prior": (lambda x: x + math.sin(x), 0, 1e10, 2, 30),
    "on a jump": (lambda x: x % 6, 0, 1, 1, 50),
    "at a peak": (lambda x: 1 - x * x, 0, 1, 0, 10),
    "on a kink": (lambda x: 5 + max(x, 0), 0, 1, 0.5, 16),
    "a kink in a guard": (lambda x: x + max(x, 2 * x) * (abs(x) > 1e-9), 0, 0.01, 2.5, 18),
    "inside a guard": (lambda x: 0 if abs(x) < 1e-2 else x, 0, 1, 1, 4),
    "overflow under a huge prior": (math.exp, 1, 1e6, math.e, 22),
    "edge of the domain": (math.log, 1e-9, 1, 1e9, 26),
    "beside a kink": (abs, 1e-6, 1, 1, 16),
    "flat beside a kink": (lambda x: max(x, 0), -1e-6, 1, 0, 16),
    "beside a jump": (lambda x: x + (x > 1.0001), 1, 1, 1, 12),
}


@pytest.mark.parametrize("case", CASES)
def test_awkward_scales_in_few_calls(case):
    function, x, sigma, expected, most = CASES[case]
    slope, calls = slope_and_calls(function, x, sigma)
    assert slope.item() == pytest.approx(expected, rel=2e-6, abs=0 if expected else 1e-10)
    assert calls <= most


def test_a_staircase_has_the_slope_of_its_banister():
    """Each end of a step of σ/4 is off by half a tread at most."""
    slope, calls = slope_and_calls(lambda x: round(x, 6), 0.3, 1e-3)
    assert slope.item() == pytest.approx(1, abs=1e-6 / (1e-3 / 4))
    assert calls <= 12


@pytest.mark.parametrize(("x", "step"), [(0, 2**-10.4), (FAR, FAR * 2**-31.2)])
def test_the_error_is_that_of_a_parabola(x, step):
    slope, calls = slope_and_calls(lambda at: math.sin(at - x), x, 1)
    assert (1 - slope.item(), calls) == (pytest.approx(0.618 * step**2 / 6, rel=1e-3), 2)


@pytest.mark.parametrize(
    "rounded", [lambda y: float(np.float32(y)), lambda y: (y + 1e9) - 1e9, lambda y: round(y, 7)]
)
def test_a_function_that_rounds_inside_is_not_taken_for_flat(rounded):
    for x in np.random.default_rng(0).uniform(0.3, 1.2, 100):
        slope, _ = slope_and_calls(lambda x: rounded(math.sin(x)), x, 0.1)
        assert abs(slope.item() - math.cos(x)) < 1.2e-7 / (0.618 * 0.1 * 2**-10.4)  # one quantum


def test_angles_under_any_prior():
    rng = np.random.default_rng(1)
    for x, sigma in zip(rng.uniform(-3, 3, 300), 10 ** rng.uniform(-12, 12, 300)):
        slope, _ = slope_and_calls(lambda x: [math.sin(x), math.cos(x)], x, sigma)
        step, longest = max(sigma * 2**-10.4, abs(x) * 2**-31.2), max(abs(x), 1) / 16
        error = 2e-6 + 2**-52 / step + 0.618 * (step if step < longest else longest / 15) ** 2 / 6
        np.testing.assert_allclose(slope[:, 0], [math.cos(x), -math.sin(x)], atol=error)


def test_each_entry_finds_its_own_step():
    slope, _ = slope_and_calls(lambda a, b: [math.sin(1e4 * a), 1e6 + a + b * b], [1, 2], 1)
    np.testing.assert_allclose(slope, [[1e4 * math.cos(1e4), 0], [1, 4]], rtol=1e-6)


def test_on_the_cut_of_a_bearing():
    slope, calls = slope_and_calls(lambda x, y: math.atan2(y, x), [-5, 0], 1, kf.wrapped())
    np.testing.assert_allclose(slope, [[0, -0.2]], atol=1e-9)
    assert calls == 2


def test_single_precision():
    slope, calls = slope_and_calls(math.exp, 1, 1, dtype=np.float32)
    assert slope.dtype == np.float32
    assert slope.item() == pytest.approx(math.e, rel=(2**-4.6) ** 2 / 6)
    assert calls == 4  # a longer step is tried, and bends too much


def turn_rate(x, lib):
    east, north, heading, v, w = x
    ahead = heading + w * 0.1
    return [
        east + v / w * (lib.sin(ahead) - lib.sin(heading)),
        north + v / w * (lib.cos(heading) - lib.cos(ahead)),
        ahead,
    ]


def radar(x, lib):
    distance = lib.sqrt(x[0] ** 2 + x[1] ** 2)
    return [distance, lib.atan(x[1] / x[0]), (x[0] * x[2] + x[1] * x[3]) / distance]


def drag(x, lib):
    return [x[1] + 0.1 * 32.2 * (0.0034 * lib.exp(-x[0] / 22_000) * x[1] ** 2 / 1000 - 1)]


def pseudorange(x, lib):
    return [lib.sqrt((x[0] - 1.5e7) ** 2 + (x[1] + 2.1e7) ** 2) + x[2]]


def battery(x, lib):
    return [3.7 + 0.3 * x[0] - 0.9 * lib.exp(-35 * x[0]) + 0.02 * lib.log(x[0]) - x[1]]


# Each model, the range of its states, and their largest sigmas.
MODELS = {
    turn_rate: ([-1e3, -1e3, -100, 1, 0.01], [1e3, 1e3, 100, 30, 1], [10, 10, 1, 3, 0.3]),
    radar: ([10, -1e4, -300, -300], [1e4, 1e4, 300, 300], [100, 100, 30, 30]),
    drag: ([0, -6000], [2e5, -100], [1000, 100]),
    pseudorange: ([-6e6, -6e6, -100], [6e6, 6e6, 100], [1000, 1000, 1000]),
    battery: ([0.01, -0.1], [1, 0.1], [0.1, 0.01]),
}


@pytest.mark.parametrize("points", [200, pytest.param(20_000, marks=pytest.mark.sweep)])
@pytest.mark.parametrize("model", MODELS)
def test_real_models_against_exact_slopes(model, points):
    """The error that a slope puts into a result, as a share of that result's standard deviation."""
    rng, (low, high, widest) = np.random.default_rng(0), MODELS[model]
    xs = rng.uniform(low, high, (points, len(low)))
    sigmas = widest * 10 ** rng.uniform(-3, 0, xs.shape)
    worst, cost = 0, 0
    for x, sigma in zip(xs, sigmas):
        slope, calls = slope_and_calls(lambda *x: model(x, math), x, sigma)
        steps = (x + np.eye(len(x)) * 1e-100j).tolist()  # complex steps cancel nothing
        exact = np.imag([model(step, cmath) for step in steps]).T * 1e100
        worst = max(worst, (abs(slope - exact) @ sigma / (abs(exact) @ sigma)).max())
        cost += calls / points
    assert worst < 1e-5
    assert cost < 2.01

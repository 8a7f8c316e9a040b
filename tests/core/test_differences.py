import math
import operator

import numpy as np
import pytest

import kalfold as kf
from kalfold.core.differences import jacobian


def differenced(function, x, sigma, residual=operator.sub, dtype=float):
    """The Jacobian, its estimated error, and the calls that it took for each column."""
    calls, x = [], np.array(x, dtype, ndmin=1)

    def counted(at):
        calls.append(at)
        return np.array(function(*at.tolist()), dtype, ndmin=1)

    value = counted(x)
    slope, doubt = jacobian(counted, residual, x, value, np.full(x.shape, sigma, dtype))
    return slope, doubt, (len(calls) - 1) / len(x)


FAR = 1e7
# The function, x, sigma, the slope, and the most calls allowed.
CASES = {
    "linear": (lambda x: 3 * x + 1, 2, 1, 3, 4),
    "constant": (lambda x: 5, 2, 1, 0, 4),
    "quadratic": (lambda x: x * x, 3, 1, 6, 4),
    "smooth": (math.exp, 1, 0.1, math.e, 6),
    "at zero and certain": (math.sin, 0, 0, 1, 6),
    "zero but for round-off": (math.exp, 1e-20, 1, 1, 6),
    "tiny units": (lambda x: math.sin(x * 1e12), 1e-12, 1e-13, 1e12 * math.cos(1), 6),
    "huge units": (lambda x: math.sin(x / 1e12), 1e12, 1e11, 1e-12 * math.cos(1), 6),
    "tiny spread": (math.exp, 1, 1e-30, math.e, 6),
    "near a landmark": (lambda x: math.hypot(x - FAR, 4), FAR + 3, 1, 0.6, 14),
    "a narrow bump far out": (
        lambda x: math.exp(-((x - FAR) ** 2)),
        FAR + 0.5,
        0.1,
        -math.exp(-0.25),
        16,
    ),
    "an odd bump far out": (lambda x: (x - FAR) * math.exp(-((x - FAR) ** 2)), FAR, 1, 1, 16),
    "angle under a huge prior": (math.sin, 0.3, 1e6, math.cos(0.3), 22),
    "ripple under a huge prior": (lambda x: x + math.sin(x), 0, 1e10, 2, 30),
    "overflow under a huge prior": (math.exp, 1, 1e6, math.e, 22),
    "edge of the domain": (math.log, 1e-9, 1, 1e9, 26),
    "beside a kink": (abs, 1e-6, 1, 1, 16),
    "flat beside a kink": (lambda x: max(x, 0), -1e-6, 1, 0, 16),
    "beside a jump": (lambda x: x + (x > 1.0001), 1, 1, 1, 12),
}


@pytest.mark.parametrize("case", CASES)
def test_awkward_scales_in_few_calls(case):
    function, x, sigma, expected, most = CASES[case]
    slope, doubt, calls = differenced(function, x, sigma)
    assert slope.item() == pytest.approx(expected, rel=1e-6, abs=0)
    assert abs(slope.item() - expected) <= 4 * doubt.item()
    assert calls <= most


@pytest.mark.parametrize(
    "rounded", [lambda y: float(np.float32(y)), lambda y: (y + 1e9) - 1e9, lambda y: round(y, 7)]
)
def test_a_function_that_rounds_inside_is_not_taken_for_flat(rounded):
    for x in np.random.default_rng(0).uniform(0.3, 1.2, 100):
        slope, _, _ = differenced(lambda x: rounded(math.sin(x)), x, 0.1)
        assert slope.item() == pytest.approx(math.cos(x), rel=1e-3)


def test_angles_under_any_prior():
    rng = np.random.default_rng(1)
    for x, sigma in zip(rng.uniform(-3, 3, 300), 10 ** rng.uniform(-12, 12, 300)):
        slope, _, _ = differenced(lambda x: [math.sin(x), math.cos(x)], x, sigma)
        np.testing.assert_allclose(slope[:, 0], [math.cos(x), -math.sin(x)], atol=1e-7)


def test_each_entry_finds_its_own_step():
    slope, _, _ = differenced(lambda a, b: [math.sin(1e4 * a), 1e6 + a + b * b], [1, 2], 1)
    np.testing.assert_allclose(slope, [[1e4 * math.cos(1e4), 0], [1, 4]], rtol=1e-6)


def test_on_the_cut_of_a_bearing():
    slope, _, calls = differenced(lambda x, y: math.atan2(y, x), [-5, 0], 1, kf.wrapped())
    np.testing.assert_allclose(slope, [[0, -0.2]], atol=1e-9)
    assert calls <= 6


def test_single_precision():
    slope, _, calls = differenced(math.exp, 1, 1, dtype=np.float32)
    assert slope.dtype == np.float32
    assert slope.item() == pytest.approx(math.e, rel=1e-4)
    assert calls <= 6

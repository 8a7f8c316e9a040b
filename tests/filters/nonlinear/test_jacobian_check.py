import math

import numpy as np
import pytest

import kalfold as kf

traced_or_not = pytest.mark.parametrize("lib", [np, math], ids=["traced", "differences"])


def polar(lib):
    angle = np.arctan2 if lib is np else math.atan2
    return lambda x: [lib.hypot(x[0], x[1]), angle(x[1], x[0])]


def polar_slope(x):
    r = math.hypot(*x)
    return np.array([[x[0] / r, x[1] / r], [-x[1] / r**2, x[0] / r**2]])


@traced_or_not
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_finds_one_wrong_entry_in_any_unit(lib, unit):
    x = np.array([3.0, 4.0]) * unit
    assert kf.check_jacobian(polar(lib), polar_slope, x) is None
    with pytest.raises(kf.KalmanError, match=r"wrong in 1 entry: \[1, 0\] is -"):
        kf.check_jacobian(polar(lib), lambda x: polar_slope(x) * [[1, 1], [1.0001, 1]], x)


@traced_or_not
def test_a_zero_that_comes_of_cancelling_passes(lib):
    def function(x):
        return x[1] * (lib.sin(x[0]) ** 2 + lib.cos(x[0]) ** 2) + lib.log(lib.exp(x[0])) - x[0]

    for angle in np.linspace(0.1, 3, 10):
        assert kf.check_jacobian(function, lambda x: [0, 1], [angle, 3]) is None


def test_on_the_cut_with_a_residual():
    assert kf.check_jacobian(polar(math), polar_slope, [-5, 0], residual=kf.wrapped(1)) is None


def test_single_precision_passes_a_right_jacobian():
    for x in np.random.default_rng(0).uniform(1, 30, 20).astype(np.float32):
        assert (
            kf.check_jacobian(lambda x: np.tanh(x / 9), lambda x: np.cosh(x / 9) ** -2 / 9, x)
            is None
        )


def test_tolerance():
    assert kf.check_jacobian(np.sin, lambda x: 1, 0.01, tolerance=1e-3) is None
    with pytest.raises(kf.KalmanError, match=r"is 1.0 but should be 0.99995"):
        kf.check_jacobian(np.sin, lambda x: 1, 0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.sin, None, 1), "jacobian must be a function"),
        ((np.sin, np.cos, [1, 2]), r"result of jacobian has shape \(1, 2\).* must be \(2, 2\)"),
        ((np.sin, lambda x: np.nan, 1), "result of jacobian must be finite"),
        ((np.sin, np.cos, np.nan), "x must be finite"),
        ((math.sqrt, lambda x: 1, 0), "Jacobian of function cannot be found"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(kf.KalmanError, match=message):
        kf.check_jacobian(*arguments)

"""The exact gradient, against differences of the likelihood that the filter's own steps give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from kalfold._drivers.sources.series import read_series
from kalfold._engine.derivatives.reverse import gradient
from kalfold._engine.graph import UntraceableError
from kalfold._filters.desktop.augmented import split
from kalfold._tools.fitting.parameters import Parameters
from kalfold._tools.fitting.problem import Problem

RANDOM = np.random.default_rng(0)
Z, U, DT = RANDOM.normal(size=(16, 2)), RANDOM.normal(size=(16, 2)), RANDOM.uniform(0.5, 2, 16)
Z[[0, 5], 0] = Z[[5, 9], 1] = np.nan
FREE = None, None
START = {"Phi": [[0.9, 0.3], [-0.2, 0.7]], "A": [[1, 0.5], [0.2, 1]], "Xi": np.eye(2) + 0.3}
START |= {"Z": np.eye(2) - 0.2, "offset": [0.1, 0.2]}
BOUNDS = {"Phi": "stationary", "A": FREE, "Xi": "covariance", "Z": "covariance", "offset": FREE}
CALLS = []


def opaque(**given):
    CALLS.append(1)
    return kf.kalman_linear(**given)


def steered(**given):
    return kf.kalman_linear(**given, Gamma=given["A"].T)


def timed(Xi, A, **given):
    return kf.varying(lambda dt: kf.kalman_linear(Xi=Xi * dt, A=A / dt, **given))


def own_prior(Xi, offset, **_):
    return kf.at_first_reading((offset**2, 3 * Xi))


def airline(q, ar, ma):
    return kf.arima(q, ar=ar, seasonal_ma=ma, d=1, period=2)


def regressed(q, tau):
    model = kf.combine(kf.cycle(tau, q, damping=0.8), kf.regression(["a", "b", "twin"]))
    return kf.varying(lambda u: kf.kalman_linear(**model(1, regressors=u), Z=1))


UNDEFINED = np.where(np.isnan(Z[:, :1]), np.nan, U[:, [0, 1, 1]])
CASES = {
    "every matrix": (kf.kalman_linear, [Z], kf.diffuse(2), START, BOUNDS),
    "a build that runs in Python": (opaque, [Z], kf.diffuse(2), START, BOUNDS),
    "unequal series": (kf.kalman_linear, [Z, Z[2:], Z[:5], Z[:1]], kf.diffuse(2), START, BOUNDS),
    "a prior of the parameters": (kf.kalman_linear, [Z], own_prior, START, BOUNDS),
    "an input": (steered, [kf.columns(U, Z)], ([1, 2], 3), START, BOUNDS),
    "time steps": (timed, [kf.columns(DT, Z)], kf.at_first_reading(kf.diffuse(2)), START, BOUNDS),
    "an exact sensor": (
        lambda **given: kf.kalman_linear(**airline(**given)(1), Z=0),
        [Z[:, 1]],
        lambda **given: airline(**given).prior(),
        {"q": 2, "ar": [0.5, -0.2], "ma": 0.4},
        {"ar": "stationary", "ma": "invertible"},
    ),
    "regressors that repeat, and are undefined at gaps": (
        regressed,
        [kf.columns(UNDEFINED, Z[:, 0])],
        kf.diffuse(5),
        {"q": 2, "tau": 5},
        None,
    ),
    "rows in the packet": (
        lambda Z: kf.kalman_static(Z),
        [kf.columns(U, Z[:, 0])],
        kf.diffuse(2),
        {"Z": 2},
        None,
    ),
}


@pytest.mark.costly
@pytest.mark.parametrize("case", CASES)
def test_it_is_the_slope_of_the_filters_own_likelihood(case):
    build, series, prior, start, bounds = CASES[case]
    parameters = Parameters(start, bounds)
    problem = Problem(build, prior, parameters, int, is_lone=len(series) == 1)
    problem.use(read_series(series))
    at, ways = parameters.first, np.random.default_rng(1).normal(size=(2, len(parameters.first)))
    with np.errstate(all="ignore"):
        assert problem.exact_cost(at) == pytest.approx(problem.cost(at), rel=1e-10), problem.error
        rises = [problem.cost(at + 1e-5 * way) - problem.cost(at - 1e-5 * way) for way in ways]
        assert_allclose(ways @ problem.exact_slope(at), np.divide(rises, 2e-5), rtol=1e-6)


def spread_of(x):
    model = kf.combine(kf.local_level(1), kf.arima(x[0], ar=x[1:3], ma=x[3:]))
    return np.sum(split(model.prior()).P * np.arange(16).reshape(4, 4))


def pieces(x):
    M = np.outer(x, x[::-1])
    safe = np.where(x[2] > 0, np.sqrt(x[2]), x[2] ** 2)  # the root is undefined, and not taken
    return safe + np.prod(x) + M.max(0) @ np.minimum(x, 0.4) + np.interp(x[1], [0, 1, 2], x[:3])


def solved(x):
    return np.linalg.solve(np.eye(5) + np.outer(x, x**2), np.sin(x))[1] if x[0] > 1 else x[0]


@pytest.mark.parametrize("function", [spread_of, pieces, solved])
def test_a_trace_run_backwards_gives_the_slope(function):
    x = np.array([1.3, 0.5, -0.2, 0.3, 0.1])
    with np.errstate(invalid="ignore"):
        rises = [function(x + h) - function(x - h) for h in np.eye(5) * 1e-6]
        found = gradient(function, x)
    assert_allclose(found, np.divide(rises, 2e-6), rtol=1e-6)


def test_a_trace_whose_check_fails_gives_no_slope():
    with pytest.raises(UntraceableError, match="unstable"), np.errstate(all="ignore"):
        gradient(spread_of, np.array([1.3, 1.5, 0.2, 0.3, 0.1]))

"""ARIMA, cycles, regressions and a model's own prior."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import kalfold as kf


def fixed(model, Z=0):
    return kf.kalman_linear(**model(1), Z=Z)


def arma_density(w, q, ar, ma):
    """The Gaussian log-density of w, from the ARMA's weights on its last 3,000 shocks."""
    weights = np.zeros(3000)
    weights[: len(ma)] = ma
    for t in range(1, len(weights)):
        k = min(t, len(ar) - 1)
        weights[t] -= ar[1 : k + 1] @ weights[t - k : t][::-1]
    covariances = q * np.array([weights[k:] @ weights[: len(weights) - k] for k in range(len(w))])
    V = covariances[abs(np.subtract.outer(*[np.arange(len(w))] * 2))]
    return -(np.linalg.slogdet(2 * np.pi * V)[1] + w @ np.linalg.solve(V, w)) / 2


def polynomial(terms, sign, lag=1):
    return np.append(1, np.kron(sign * np.array(terms, float), np.eye(lag)[-1]))


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"ar": [0.5, -0.3]},
        {"ma": [0.4, 0.2], "d": 1},
        {"ar": [0.9], "ma": [-1.5], "d": 2},
        {"ma": [-0.4], "d": 1, "seasonal_ma": [-0.6], "seasonal_d": 1},
        {"ar": [0.3], "seasonal_ar": [0.5, 0.2], "seasonal_ma": [0.3], "seasonal_d": 1},
    ],
    ids=str,
)
def test_an_arima_has_the_likelihood_of_its_differences(given):
    z = w = np.random.default_rng(0).normal(size=24).cumsum()
    for lag in [1] * given.get("d", 0) + [4] * given.get("seasonal_d", 0):
        w = w[lag:] - w[:-lag]
    ar, ma = (
        np.convolve(
            polynomial(given.get(name, []), sign),
            polynomial(given.get("seasonal_" + name, []), sign, 4),
        )
        for name, sign in (("ar", -1), ("ma", 1))
    )
    model = kf.arima(1.7, period=4, **given)
    found = kf.log_likelihood(fixed(model), z, model.prior(), engine="plain")
    assert found == pytest.approx(arma_density(w, 1.7, ar, ma), rel=1e-9)


@pytest.mark.costly
def test_a_long_step_of_an_arima_is_a_run_of_gaps(engine):
    model, dts = kf.arima(2, ar=[0.5], ma=[0.3]), [1, 3, 0, 70, 6, 1]
    z = np.random.default_rng(1).normal(size=6)
    z[2] = np.nan
    step = kf.varying(lambda dt: kf.kalman_linear(**model(dt), Z=0.1))
    track = kf.scan(step, kf.columns(dts, z), model.prior(), engine=engine)
    assert track.engine == engine, track.reason
    padded = np.full(sum(dts), np.nan)
    padded[np.delete(np.cumsum(dts) - 1, 2)] = np.delete(z, 2)
    each = kf.scan(fixed(model, 0.1), padded, model.prior(), engine="plain")
    assert_allclose(track.x, each.x[np.cumsum(dts) - 1], atol=1e-13)
    assert_allclose(track.P, each.P[np.cumsum(dts) - 1], atol=1e-13)
    with pytest.raises(kf.KalmanError, match="whole number"):
        kf.fold(step, kf.columns([1.0, 1.5], z[:2]), model.prior(), engine=engine)


def test_a_cycle_has_a_damped_cosine_for_its_autocovariance():
    model = kf.cycle(7.5, 0.3, damping=0.9)
    for lag in 0, 1, 2.5, 11:
        covariance = (model(lag)["Phi"] @ model.prior().P)[0, 0]
        assert covariance == pytest.approx(0.3 / 0.19 * 0.9**lag * np.cos(2 * np.pi * lag / 7.5))


def test_a_cycle_that_is_not_damped_is_a_season():
    model = kf.cycle(5, 0.3, damping=1)
    for name, matrix in kf.seasonal(5, 0.3)(1.7).items():
        assert_allclose(model(1.7)[name], matrix)
    assert np.isinf(model.prior().variance).all()


@pytest.mark.parametrize(
    ("Phi", "variances"),
    [
        ([[0.5, 0], [0, 0]], [4, 3]),
        ([[1, 1], [0, 0.5]], [np.inf, 4]),
        ([[0.5, 1], [0, 1]], [np.inf, np.inf]),
        ([[0.5, 0], [0, -1.2]], [4, np.inf]),
        ([[2, 1], [-1, 0]], [np.inf, np.inf]),
        ([[1 - 1e-7, 0], [0, 1]], [3 / (1 - (1 - 1e-7) ** 2), np.inf]),
    ],
)
def test_the_prior_of_ones_own_model(Phi, variances):
    model = kf.Model(["a", "b"], lambda dt: {"Phi": Phi, "Xi": 3, "A": [1, 1]})
    assert_allclose(model.prior().variance, variances, rtol=1e-7)


def test_the_prior_of_a_spring_shares_its_energy_equally():
    F = [[0, 1], [-4, -0.3]]
    spring = kf.Model(["stretch", "rate"], lambda dt: kf.discretize(F, [0, 6], dt) | {"A": [1, 0]})
    assert_allclose(spring.prior().P, np.diag([10 / 4, 10]), atol=1e-12)


@pytest.mark.costly
def test_regressions_are_least_squares_and_skip_undefined_rows(engine):
    rng = np.random.default_rng(2)
    X, z = rng.normal(size=(20, 3)), rng.normal(size=20)
    X[[0, 7], 1] = z[[0, 7]] = np.nan
    inner = kf.combine(kf.local_level(0), kf.regression(["c"]))
    model = kf.combine(kf.regression(["a", "b"]), inner)
    step = kf.varying(lambda row: kf.kalman_linear(**model(1, regressors=row), Z=1))
    track = kf.scan(step, kf.columns(X, z), model.prior(), engine=engine)
    assert track.engine == engine, track.reason
    design = np.insert(X, 2, 1, axis=1)[~np.isnan(z)]
    assert_allclose(track.x[-1], np.linalg.lstsq(design, z[~np.isnan(z)])[0])
    with pytest.raises(kf.KalmanError, match="packet 7: A must be finite"):
        kf.scan(step, kf.columns(X, np.where(np.arange(20) == 7, 1, z)), (np.zeros(4), 1))


def test_regressors_are_found_by_name():
    model = kf.regression(["price", "rain"], q=[1, 2])
    assert_array_equal(model(3, regressors={"rain": 5, "other": "", "price": 4})["A"], [[4, 5]])
    assert_array_equal(model(3, regressors=[4, 5])["Xi"], [[3, 0], [0, 6]])
    pd = pytest.importorskip("pandas")
    assert_array_equal(model(1, regressors=pd.Series({"rain": 5, "price": 4}))["A"], [[4, 5]])
    assert_array_equal(model(1, regressors=pd.Series([4, 5]))["A"], [[4, 5]])


def test_a_whole_model_pickles():
    arima = kf.arima(2, ar=[0.5], seasonal_ma=[0.2], d=1, period=3)
    model = kf.combine(arima, kf.cycle(9, 1, damping=0.8), kf.regression(["a"], 0.1))
    again = pickle.loads(pickle.dumps(model))
    assert again.names == model.names
    for name, matrix in model(2, regressors=[3]).items():
        assert_array_equal(again(2, regressors=[3])[name], matrix)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: kf.arima(-1), "q must be positive semi-definite"),
        (lambda: kf.arima(1, ar=[np.nan]), "ar must be finite"),
        (lambda: kf.arima(1, ma=[[1, 2], [3, 4]]), "ma has shape"),
        (lambda: kf.arima(1, d=-1), "d must be a whole number"),
        (lambda: kf.arima(1, seasonal_d=1), "need a period"),
        (lambda: kf.arima(1, seasonal_d=1, period=365.25), "period must be a whole number"),
        (lambda: kf.arima(1, seasonal_d=1, period=10**6), "combine it with seasonal"),
        (lambda: kf.arima(1, d=10**9), "at most 5000"),
        (lambda: kf.arima(1, ar=[2])(1e6), "overflows"),
        (lambda: kf.seasonal(7, harmonics=10**9), "harmonics would make"),
        (lambda: kf.local_level(1, axes=10**9), "axes would make"),
        (lambda: kf.cycle(5, 1, damping=1.1), "damping must be"),
        (lambda: kf.regression("price"), "names must be a list"),
        (lambda: kf.regression(["a"])(1), r"model\(dt, regressors=row\)"),
        (lambda: kf.regression(["a"])(1, regressors=[1, 2]), "for a, but has 2"),
        (lambda: kf.regression(["a", "b"])(1, regressors={"a": 1, "c": 2}), "has no b"),
        (lambda: kf.local_level(1)(1, regressors=[1]), "no regression"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(kf.KalmanError, match=cause):
        call()


@pytest.mark.parametrize(("root", "count"), [(0.9, 6), (0.9, 8), (-0.8, 7), (0.99, 4), (0.5, 12)])
def test_the_long_run_with_roots_close_together(root, count):
    response = np.eye(1, 8000)[0]
    for _ in range(count):
        response = lfilter([1], [1, -root], response)
    model = kf.arima(2, ar=-np.poly([root] * count)[1:])
    assert model.prior().variance[0] == pytest.approx(2 * response @ response, rel=1e-5)
    both = kf.combine(kf.local_level(1), model).prior().variance
    assert both[:2] == pytest.approx([np.inf, 2 * response @ response], rel=1e-5)
    # The first `count` readings fix the state, after which only a shock is left to be foretold.
    step = kf.kalman_linear(**model(1), Z=0)
    track = kf.scan(step, np.zeros(count + 1), model.prior(), engine="plain")
    assert track.D[-1] == pytest.approx(2, rel=1e-5)


def test_a_long_run_that_hangs_on_the_last_digit_is_refused():
    with pytest.raises(kf.KalmanError, match="too nearly unstable"):
        kf.arima(1, ar=-np.poly([0.9] * 12)[1:]).prior()

"""An ARIMA in one call."""

import pickle
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from kalfold._tools.fitting.arima import maxima, orders
from kalfold._tools.fitting.arima.likelihood import NAMES, Likelihood
from kalfold._tools.nile import FLOWS

pd = pytest.importorskip("pandas")
NILE = np.array(FLOWS, float)
pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def dense(y, ar, ma, lags):
    """Minus the log-likelihood at the best q, from the covariance matrix of the differences."""
    for lag in lags:
        y = y[lag:] - y[:-lag]
    psi = np.pad(ma * 1.0, (0, 3000 - len(ma)))
    for t in range(1, 3000):
        psi[t] -= ar[1 : t + 1] @ psi[t - 1 :: -1][: len(ar) - 1]
    t = np.arange(len(y))
    V = np.array([psi[k:] @ psi[: 3000 - k] for k in t])[abs(t - t[:, None])]
    q = y @ np.linalg.solve(V, y) / len(y)
    return (len(y) * np.log(2 * np.pi * np.e * q) + np.linalg.slogdet(V)[1]) / 2


@pytest.mark.parametrize("length", [9, 60])
@pytest.mark.parametrize("counts", [(2, 0, 0, 0), (0, 2, 0, 1), (1, 3, 0, 0), (2, 1, 2, 1)])
def test_the_likelihood_is_that_of_the_covariance_matrix(counts, length):
    y, terms = noise(length).cumsum(), maxima.terms_at(noise((1, sum(counts)), 1) / 2, counts)
    ar, ma = (
        np.convolve([1, *sign * terms[k][0]], np.kron([1, *sign * terms[k + 2][0]], [1, 0, 0, 0]))
        for k, sign in enumerate((-1, 1))
    )
    found = Likelihood(y, np.zeros((length, 0)), 1, 1, 4).costs(terms)
    assert found == pytest.approx([dense(y, ar, ma, [1, 4])], abs=1e-8)


@pytest.mark.parametrize("gaps", [[0, 2, 20, 21, 39], slice(0, None, 4)], ids=["some", "a season"])
def test_through_gaps_it_is_the_filters(gaps):
    y, terms = noise(40).cumsum(), maxima.terms_at(np.array([[0.5, -0.3, 0.4]]), (1, 1, 0, 1))
    y[gaps] = np.nan
    likelihood = Likelihood(y, np.zeros((40, 0)), 0, 1, 4)
    best, named = likelihood.best(terms), dict(zip(NAMES, [part[0] for part in terms]))
    model = kf.arima(best.q[0] * likelihood.unit**2, **named, seasonal_d=1, period=4)
    step = kf.kalman_linear(**model(1), Z=0)
    assert -best.cost == pytest.approx([kf.log_likelihood(step, y, model.prior(), engine="plain")])


def test_the_nile_is_a_local_level():
    """Durbin and Koopman's variances, 15099 and 1469.1, as an MA term and a shock."""
    y = pd.Series(NILE, pd.date_range("1871", periods=100, freq="YS"))
    made, ratio = kf.fit_arima(y, order=(0, 1, 1)), 1469.1 / 15099
    ma = (np.sqrt(ratio**2 + 4 * ratio) - 2 - ratio) / 2
    level = kf.fit(
        lambda q, Z: kf.kalman_linear(Phi=1, Xi=q, A=1, Z=Z),
        y,
        kf.diffuse(1),
        start={"q": 1, "Z": 1},
    )
    for found in made, pickle.loads(pickle.dumps(made)):
        assert (found.params["ma"][0], found.params["q"]) == pytest.approx((ma, -15099 / ma), 1e-3)
        assert (found.aic, found.bic) == pytest.approx((level.aic, level.bic))
        assert found.scan().log_likelihood == pytest.approx(found.log_likelihood)
        assert found.forecast(3).index[-1] == pd.Timestamp("1973")
        assert "ARIMA(0, 1, 1)" in repr(found)


@pytest.mark.sweep
@pytest.mark.parametrize(("order", "mean"), [((1, 0, 1), None), ((1, 1, 0), True)])
def test_regressors_and_a_mean_against_statsmodels(order, mean):
    SARIMAX = pytest.importorskip("statsmodels.tsa.api").SARIMAX
    X = pd.DataFrame(noise((103, 2)), columns=["price", "q"])
    y = pd.Series(NILE / 100 + X.price[:100] + np.arange(100) / 50)
    y[[10, 11, 60]] = np.nan
    found = kf.fit_arima(y, order=order, regressors=X[:100], mean=mean)
    assert list(found.params)[-4:] == ["q", "mean", "price", "q_2"]
    exog = np.column_stack([np.arange(103) ** order[1], X])
    theirs = SARIMAX(y.to_numpy(), exog[:100], order, use_exact_diffuse=True)
    theirs = theirs.fit(
        theirs.fit(disp=0).params, method="bfgs", gtol=1e-8, disp=0, cov_type="approx"
    )
    places = np.roll(np.arange(len(theirs.params)), -3)
    assert_allclose(
        (found.to_frame().estimate - theirs.params[places]) / theirs.bse[places], 0, atol=0.01
    )
    sizes = np.outer(theirs.bse[places], theirs.bse[places])
    assert_allclose(
        found.covariance / sizes, theirs.cov_params()[places][:, places] / sizes, atol=0.01
    )
    ours, ahead = found.forecast(X[100:][["q", "price"]]), theirs.get_forecast(3, exog=exog[100:])
    assert_allclose(np.hstack(ours.interval()), ahead.conf_int(), atol=0.005)
    assert found.scan().log_likelihood == pytest.approx(found.log_likelihood)


def test_a_forecast_needs_no_diffuse_start():
    X = noise((103, 1))
    y = pd.Series(NILE + 90 * X[:100, 0], pd.period_range("2000", periods=100, freq="Q"))
    found = kf.fit_arima(
        y, order=(1, 0, 0), seasonal=(0, 1, 1), period=4, regressors=X[:100], mean=True
    )
    past = kf.scan(found.step, kf.columns(X[:100], y), found.prior, engine="plain")
    assert past.log_likelihood == pytest.approx(found.log_likelihood)
    ours, usual = found.forecast(X[100:]), kf.forecast(found.step, kf.columns(X[100:], None), past)
    assert_allclose(ours.interval(), usual.interval())
    assert ours.index.equals(usual.index)
    assert_allclose(found.diagnose().residuals, kf.diagnose(past).residuals, atol=1e-9)


def test_a_diffuse_start_too_long_to_wait_for_is_refused():
    found = kf.fit_arima(noise(900), order=(0, 0, 0), seasonal=(0, 1, 0), period=820)
    with pytest.raises(kf.KalmanError, match="at most 800"):
        found.smooth()


@pytest.mark.sweep
def test_a_search_that_runs_into_the_unit_circle_leaves_a_filter_that_agrees():
    y = pytest.importorskip("statsmodels.datasets.danish_data").load_pandas().data.lpy.to_numpy()
    found = kf.fit_arima(y, order=(3, 0, 3))
    assert found.scan().log_likelihood == pytest.approx(found.log_likelihood, abs=1e-3)


def test_standard_errors_hold_near_a_unit_root():
    """Against the curvature of an AR(2)'s textbook likelihood, in 50 digits."""
    mp = pytest.importorskip("mpmath").mp.clone()
    mp.dps, y = 50, (noise(80) + 2).cumsum()
    found = kf.fit_arima(y, order=(2, 0, 0)).to_frame()

    def cost(a, b, q, mean):
        u = [v - mean for v in y.tolist()]
        squares = (1 - b * b) * (u[0] ** 2 + u[1] ** 2) - 2 * a * (1 + b) * u[0] * u[1]
        squares += sum((u[t] - a * u[t - 1] - b * u[t - 2]) ** 2 for t in range(2, 80))
        return (80 * mp.log(q) - mp.log((1 + b) ** 2 * ((1 - b) ** 2 - a * a)) + squares / q) / 2

    at, axes = list(found.estimate), np.eye(4, dtype=int)
    hessian = mp.matrix([[mp.diff(cost, at, (i + j).tolist()) for i in axes] for j in axes])
    assert_allclose(
        found.standard_error, [float((hessian**-1)[k, k]) ** 0.5 for k in range(4)], 2e-3
    )


def test_no_order_ends_below_one_that_it_contains():
    y = NILE[:60]
    reached = {(p, q): kf.fit_arima(y, order=(p, 0, q)) for p, q in product(range(3), repeat=2)}
    for (p, q), (less, fewer) in product(reached, repeat=2):
        gain = reached[p, q].log_likelihood - reached[less, fewer].log_likelihood
        assert gain > -1e-5 or less > p or fewer > q
    maxima._remembered._values.clear()
    again = kf.fit_arima(y, order=(2, 0, 2))
    assert (again.aic, again.evaluations) == (reached[2, 2].aic, reached[2, 2].evaluations)


@pytest.mark.parametrize(("unit", "offset"), [(1e-40, 0), (1e40, 0), (1, 1e10)])
def test_odd_units(unit, offset):
    found, usual = (kf.fit_arima(y, order=(1, 0, 1)) for y in (NILE * unit + offset, NILE))
    assert_allclose(found.params["ar"], usual.params["ar"], rtol=1e-4)
    assert found.standard_errors["mean"] / unit == pytest.approx(
        usual.standard_errors["mean"], 1e-3
    )


def test_it_finds_the_orders_of_an_airline_model():
    w = np.convolve(noise(400), np.convolve([1, -0.5], np.r_[1, np.zeros(11), -0.5]), "valid")
    y = w[:240].cumsum().reshape(-1, 12).cumsum(0).ravel()
    found = kf.fit_arima(y, period=12)
    assert (found.order[1], found.seasonal[1]) == (1, 1)
    assert found.aic <= kf.fit_arima(y, order=(0, 1, 1), seasonal=(0, 1, 1), period=12).aic + 1e-3
    assert next(iter(found.tried.items())) == ((found.order, found.seasonal), found.aic)
    assert sorted(found.tried.values()) == list(found.tried.values())
    held = kf.fit_arima(y, order=(1, 1, 0), period=12).tried
    assert len(held) > 1
    assert {order for order, _ in held} == {(1, 1, 0)}


def test_the_tests_for_differencing():
    y = noise(200)
    assert [orders.differences(z) for z in (y, y.cumsum(), y.cumsum().cumsum())] == [0, 1, 2]
    seasons = y, y.cumsum(), y + np.resize([3, 0, -1, -2], 200), np.arange(200.0)
    assert [orders.seasonal_differences(z, 4) for z in seasons] == [0, 0, 1, 0]


@pytest.mark.parametrize("y", [[5] * 25, [0] * 25, list(range(25))])
def test_a_series_with_no_noise_is_not_converged_but_goes_on(y):
    found = kf.fit_arima(y[:-1])
    assert not found.converged
    assert found.forecast(1).expected[0, 0] == pytest.approx(y[-1])


@pytest.mark.parametrize("shift", [0, 0.25])
def test_a_build_is_taken_for_a_plain_arima_only_if_it_is_one(shift):
    def model(mu, ma, q):
        return kf.arima(q, ma=ma - shift)

    found = kf.fit(
        lambda **given: kf.kalman_linear(**model(**given)(1), Z=0, offset=given["mu"]),
        NILE,
        lambda **given: model(**given).prior(),
        start={"mu": 1, "q": 1, "ma": 0},
        bounds={"mu": (None, None), "ma": "invertible"},
    )
    plain = kf.fit_arima(NILE, order=(0, 0, 1))
    assert found.params["ma"] - shift == pytest.approx(plain.params["ma"][0], abs=1e-4)
    assert_allclose(found.covariance.diagonal(), plain.covariance.diagonal()[::-1], rtol=0.01)
    assert (found.aic, found.bic) == pytest.approx((plain.aic, plain.bic))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"y": np.ones((9, 2))}, "one series"),
        ({"y": []}, "no readings"),
        ({"y": [1, np.inf]}, "infinity at place 1"),
        ({"y": [1j, 2]}, "real numbers"),
        ({"y": [1, 3, 2], "order": (2, 0, 2)}, "too few"),
        ({"order": (1, 1)}, r"\(p, d, q\)"),
        ({"order": (1, -1, 0)}, "order"),
        ({"seasonal": (0, 1, 1)}, "needs a period"),
        ({"seasonal": (0, 1, 1, 12)}, "period apart"),
        ({"seasonal": (0, 1, 1), "period": 8760}, "1200 states"),
        ({"order": (0, 10**9, 0)}, "1200 states"),
        ({"order": (99, 0, 0)}, "60 terms"),
        ({"mean": 3}, "True, False or None"),
        ({"regressors": np.ones(99)}, "a row for each"),
        ({"regressors": np.r_[np.ones(99), np.nan]}, "row 99"),
        ({"regressors": np.ones(100), "order": (0, 1, 1)}, "'x0' adds nothing"),
    ],
)
def test_bad_arguments(changes, cause):
    with pytest.raises(kf.KalmanError, match=cause):
        kf.fit_arima(**{"y": NILE} | changes)


@pytest.mark.parametrize("seed", range(6))
def test_round_off_at_crowded_unit_roots_is_no_maximum(seed):
    """A fixed season draws a seasonal AR root to 1, where another AR root can join it at -1."""
    y = np.random.default_rng(seed).normal(size=80).cumsum() + np.tile([1, 0, -2, 1], 20)
    found = kf.fit_arima(y, order=(1, 1, 1), seasonal=(1, 0, 1), period=4)
    own = kf.log_likelihood(found.step, y, found.prior, engine="plain")
    assert found.log_likelihood == pytest.approx(own, abs=0.1)


def test_gaps_in_a_strong_season_cost_no_digits():
    quiet = noise(80).cumsum()
    quiet[[11, 30, 52]] = np.nan
    orders = {"order": (1, 0, 0), "seasonal": (0, 1, 0), "period": 4}
    found = kf.fit_arima(quiet + np.tile([1e6, 0, -2e6, 1e6], 20), **orders)
    assert found.converged
    assert_allclose(found.params["ar"], kf.fit_arima(quiet, **orders).params["ar"], 1e-4)

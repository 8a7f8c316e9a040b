"""Fits, components and forecasts against statsmodels', on the data that ship with it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf

sm = pytest.importorskip("statsmodels.api")
pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")

FREE = None, None
# An exact diffuse start in statsmodels counts this for each unknown state.
HALF_LOG_2PI = np.log(2 * np.pi) / 2


@pytest.fixture(scope="module")
def co2():
    """Monthly means, of which five are gaps."""
    return sm.datasets.co2.load_pandas().data["co2"].resample("MS").mean()


@pytest.fixture(scope="module")
def macro():
    return sm.datasets.macrodata.load_pandas().data


def fitted(model, z, start, bounds=None):
    """The fit of a model and its own prior. Z and offset go to the filter."""

    def build(Z=0, offset=0, **rest):
        return kf.kalman_linear(**model(**rest)(1), Z=Z, offset=offset)

    def prior(Z=0, offset=0, **rest):
        return model(**rest).prior()

    found = kf.fit(build, z, prior, start=start, bounds=bounds)
    assert found.converged, found.message
    assert found.reason is None
    return found, prior(**found.params)


def their_best(model, **options):
    """From its own start, with the errors of the likelihood's curvature."""
    rough = model.fit(disp=0, maxiter=500, cov_type="none", **options)
    return model.fit(rough.params, method="bfgs", gtol=1e-8, disp=0, cov_type="approx")


def flat(named):
    return np.concatenate(list(named.values()), axis=None)


def assert_same_fit(found, peer, unknowns=0):
    errors = flat(found.standard_errors)
    assert_allclose((flat(found.params) - peer.params) / errors, 0, atol=0.01)
    assert_allclose(errors, peer.bse, rtol=0.01)
    assert found.log_likelihood == pytest.approx(peer.llf + unknowns * HALF_LOG_2PI, abs=1e-4)


def assert_same_forecast(found, z, prior, peer, steps=24):
    ours = kf.forecast(found.step, steps, kf.scan(found.step, z, prior))
    theirs = peer.get_forecast(steps)
    sigma = np.reshape(theirs.se_mean, (steps, -1))
    mean = np.reshape(theirs.predicted_mean, (steps, -1))
    assert_allclose((ours.expected - mean) / sigma, 0, atol=2e-3)
    assert_allclose(ours.D.diagonal(0, 1, 2) ** 0.5, sigma, rtol=2e-3)
    return ours, theirs


def assert_same_component(track, weights, mean, variance):
    assert_allclose((track.x @ weights - mean) / np.sqrt(variance), 0, atol=5e-3)
    assert_allclose(track.P @ weights @ weights, variance, rtol=5e-3)


@pytest.mark.sweep
def test_an_arma_of_the_sunspots():
    z = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
    start = {"offset": 1, "ar": [0, 0], "ma": [0], "q": 1}
    bounds = {"offset": FREE, "ar": "stationary", "ma": "invertible"}
    found, prior = fitted(kf.arima, z, start, bounds)
    peer = their_best(sm.tsa.SARIMAX(z, np.ones(len(z)), order=(2, 0, 1)))
    assert_same_fit(found, peer)
    assert (found.aic, found.bic) == pytest.approx((peer.aic, peer.bic), abs=1e-3)
    sizes = np.outer(peer.bse, peer.bse)
    assert_allclose(found.covariance / sizes, peer.cov_params() / sizes, atol=0.01)
    ahead = kf.forecast(found.step, 12, kf.fold(found.step, z, prior))
    theirs = peer.get_forecast(12, exog=np.ones(12))
    assert_allclose(np.hstack(ahead.interval()), theirs.conf_int(), atol=0.05)


@pytest.mark.sweep
def test_the_airline_model_of_co2(co2):
    def airline(**given):
        return kf.arima(**given, d=1, seasonal_d=1, period=12)

    start = {"ma": 0, "seasonal_ma": 0, "q": 1}
    found, prior = fitted(airline, co2, start, dict.fromkeys(["ma", "seasonal_ma"], "invertible"))
    orders = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12), "use_exact_diffuse": True}
    peer = their_best(sm.tsa.SARIMAX(co2, **orders), start_params=[-0.1, -0.1, 1])
    assert_same_fit(found, peer, unknowns=13)
    ours, theirs = assert_same_forecast(found, co2, prior, peer)
    assert ours.index.equals(theirs.predicted_mean.index)

    gaps, A = co2.isna().to_numpy(), peer.model["design"][0]
    signal = kf.smooth(found.step, co2, prior, keep=("expected", "D"))
    assert gaps.sum() == 5
    assert_allclose(signal.expected[gaps, 0], (A @ peer.smoothed_state)[gaps], atol=1e-3)
    assert_allclose(signal.D[gaps, 0, 0], (peer.smoothed_state_cov.T @ A @ A)[gaps], rtol=5e-3)


@pytest.mark.sweep
def test_the_trend_and_season_of_co2(co2):
    def model(level, slope, season):
        trend = kf.local_trend(level + slope / 6, slope)
        return kf.combine(trend, kf.seasonal(12, season, harmonics=3))

    found, prior = fitted(model, co2, dict.fromkeys(["Z", "level", "slope", "season"], 1))
    season = [{"period": 12, "harmonics": 3}]
    parts = sm.tsa.UnobservedComponents(
        co2, "lltrend", freq_seasonal=season, use_exact_diffuse=True
    )
    peer = their_best(parts)
    assert_same_fit(found, peer, unknowns=8)
    assert_same_forecast(found, co2, prior, peer)
    track = kf.smooth(found.step, co2, prior)
    for weights, part in (np.eye(8)[0], peer.level), ([0, 0, *[1, 0] * 3], peer.freq_seasonal[0]):
        variance = peer.smoothed_state_cov.T @ weights @ weights
        assert_same_component(track, weights, part.smoothed, variance)


@pytest.mark.sweep
def test_the_cycle_of_unemployment(macro):
    def model(level, q, frequency, damping):
        return kf.combine(
            kf.local_level(level), kf.cycle(2 * np.pi / frequency, q, damping=damping)
        )

    z, start = macro["unemp"], {"level": 1, "q": 1, "frequency": 0.3, "damping": 0.5}
    found, prior = fitted(model, z, start, {"frequency": (0.1, 1), "damping": (0, 1)})
    cycle = dict.fromkeys(["cycle", "stochastic_cycle", "damped_cycle"], True)
    parts = sm.tsa.UnobservedComponents(
        z, "rwalk", **cycle, cycle_period_bounds=(6, 60), use_exact_diffuse=True
    )
    # Left alone, statsmodels takes the cycle for unknown too.
    parts.ssm.initialization = known = type(parts.ssm.initialization)(3)
    known.set(0, "diffuse")
    known.set((1, 3), "stationary")
    peer = their_best(parts, start_params=[0.01, 0.1, 0.2, 0.9])
    assert_same_fit(found, peer, unknowns=1)
    assert_same_forecast(found, z, prior, peer)
    track = kf.smooth(found.step, z, prior)
    assert_same_component(track, [0, 1, 0], peer.cycle.smoothed, peer.cycle.smoothed_cov)


@pytest.mark.sweep
def test_a_regression_with_arima_errors(macro):
    z, X = 100 * np.log(macro["realcons"]), 100 * np.log(macro[["realdpi", "m1"]])

    def model(**given):
        return kf.combine(kf.arima(**given, d=1), kf.regression(["income", "money"]))

    def build(**given):
        whole = model(**given)
        return kf.varying(lambda row: kf.kalman_linear(**whole(1, regressors=row), Z=0))

    def prior(**given):
        return model(**given).prior()

    packets, start = kf.columns(X, z), {"ar": [0], "q": 1}
    found = kf.fit(build, packets, prior, start=start, bounds={"ar": "stationary"})
    # It has the differences, with the coefficients as unknown states.
    parts = {"irregular": False, "autoregressive": 1, "mle_regression": False}
    steps, changes = np.diff(z), np.diff(X, axis=0)
    parts = sm.tsa.UnobservedComponents(steps, exog=changes, **parts, use_exact_diffuse=True)
    peer = their_best(parts)
    assert_allclose(flat(found.params), peer.params[::-1], rtol=2e-3)
    assert_allclose(flat(found.standard_errors), peer.bse[::-1], rtol=0.01)
    x, P = kf.fold(found.step, packets, prior(**found.params))
    assert_allclose(x[2:], peer.filtered_state[1:, -1], rtol=1e-3)
    assert_allclose(P[2:, 2:], peer.filtered_state_cov[1:, 1:, -1], rtol=2e-3)


@pytest.mark.sweep
def test_a_dynamic_factor_with_gaps(macro):
    growth = np.log(macro[["realcons", "realinv", "realdpi", "unemp"]]).diff().to_numpy()[1:]
    z = (growth - growth.mean(0)) / growth.std(0)
    z[:30, 1] = z[100] = np.nan

    def model(A, ar):
        factor = kf.arima(1, ar=ar)
        return kf.Model(factor.names, lambda dt: factor(dt) | {"A": np.outer(A, [1, 0])})

    start = {"A": [1, 1, 1, -1], "Z": np.ones(4), "ar": [0, 0]}
    found, prior = fitted(model, z, start, {"A": FREE, "ar": "stationary"})
    factors = sm.tsa.DynamicFactor(z, k_factors=1, factor_order=2)
    peer = their_best(factors, start_params=flat(start))
    assert_same_fit(found, peer)
    assert_same_forecast(found, z, prior, peer)
    mean, variance = peer.smoothed_state[0], peer.smoothed_state_cov[0, 0]
    assert_same_component(kf.smooth(found.step, z, prior), [1, 0], mean, variance)

"""Long seasons from a diffuse start, once compiled, beside statsmodels' exact diffuse filter."""

import warnings
from functools import partial

import numpy as np

import kalfold as kf

from .timing import best, require_agreement


def _readings(period, count):
    rng = np.random.default_rng(period)
    return rng.normal(size=period)[np.arange(count) % period] + rng.normal(size=count).cumsum()


def _airline(period, z):
    from statsmodels.tsa.api import SARIMAX

    model = kf.arima(3, ma=-0.4, seasonal_ma=-0.6, d=1, seasonal_d=1, period=period)
    orders = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, period)}
    return model, 0, SARIMAX(z, **orders, use_exact_diffuse=True), [-0.4, -0.6, 3]


def _harmonics(period, z):
    from statsmodels.tsa.api import UnobservedComponents

    model = kf.combine(kf.local_level(1), kf.seasonal(period, 0.001, harmonics=period // 2))
    season = [{"period": period}]
    peer = UnobservedComponents(z, "llevel", freq_seasonal=season, use_exact_diffuse=True)
    return model, 1, peer, [1, 1, 0.001]


def ratio(build, period, count, driver):
    warnings.simplefilter("ignore")
    model, Z, peer, values = build(period, z := _readings(period, count))
    step, values, prior = kf.kalman_linear(**model(1), Z=Z), np.array(values), model.prior()
    ours, theirs = {
        "log_likelihood": (
            lambda: kf.log_likelihood(step, z, prior),
            lambda: peer.loglike(values) + (period + (Z == 0)) / 2 * np.log(2 * np.pi),
        ),
        "scan": (
            lambda: kf.scan(step, z, prior).innovations[-1],
            lambda: peer.filter(values, cov_type="none").forecasts_error[:, -1],
        ),
        "smooth": (
            lambda: kf.smooth(step, z, prior).x[-period] @ step.A[0],
            lambda: peer.smooth(values, cov_type="none").smoother_results.smoothed_forecasts[
                0, -period
            ],
        ),
    }[driver]
    require_agreement([np.array(ours())], [theirs()], 1e-5, "statsmodels")
    mine, others = best(ours, theirs, rounds=1 if period > 100 else 5)
    return others / mine


ROWS = {
    (f"`{driver}`, {name}, a season of {period}", "statsmodels"): partial(
        ratio, build, period, count, driver
    )
    for name, build, period, count, drivers in (
        ("the airline ARIMA", _airline, 12, 144, ("log_likelihood", "scan", "smooth")),
        ("the airline ARIMA", _airline, 52, 260, ("log_likelihood", "scan", "smooth")),
        ("a level and all harmonics", _harmonics, 52, 260, ("log_likelihood", "scan", "smooth")),
        ("a level and all harmonics", _harmonics, 365, 800, ("log_likelihood", "scan")),
    )
    for driver in drivers
}

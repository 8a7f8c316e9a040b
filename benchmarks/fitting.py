"""A first fit in a new process, with all its tracing and compiling, beside statsmodels' first."""

import warnings
from functools import partial
from itertools import product

import numpy as np

from .timing import clocked, require_agreement, typical


def _series(count, period):
    rng, t = np.random.default_rng(period), np.arange(count)
    slope, level, noise = rng.normal(size=(3, count)) * [[0.03], [0.5], [1]]
    season = rng.normal(size=period) * 3
    return (slope.cumsum() + level).cumsum() + season[t % period] + noise


def _raced(ours, theirs):
    """The seconds that each takes. Both libraries are imported already."""
    warnings.simplefilter("ignore")
    (our_time, found), (their_time, peer) = clocked(ours), clocked(theirs)
    # By its own likelihood, since it stops further from the maximum.
    there = peer.model.loglike(np.array(list(found.params.values())))
    require_agreement([there], [peer.llf], 1e-4, "statsmodels")
    return our_time, their_time


def trend_and_season():
    from statsmodels.tsa.api import UnobservedComponents

    import kalfold as kf

    def build(Z, level, slope, season):
        trend = kf.local_trend(level + slope / 6, slope)
        return kf.kalman_linear(**kf.combine(trend, kf.seasonal(12, season, harmonics=6))(1), Z=Z)

    z, start = _series(150, 12), dict.fromkeys(["Z", "level", "slope", "season"], 1)
    return _raced(
        lambda: kf.fit(build, z, kf.diffuse(14), start=start),
        lambda: UnobservedComponents(z, "lltrend", freq_seasonal=[{"period": 12}]).fit(disp=0),
    )


def _airline_model(**given):
    import kalfold as kf

    return kf.arima(**given, d=1, seasonal_d=1, period=12)


def _airline_series():
    return _series(144, 12) + np.random.default_rng(0).normal(size=(12, 12)).cumsum(0).ravel()


def airline():
    from statsmodels.tsa.api import SARIMAX

    import kalfold as kf

    z = _airline_series()
    return _raced(
        lambda: kf.fit(
            lambda **given: kf.kalman_linear(**_airline_model(**given)(1), Z=0),
            z,
            lambda **given: _airline_model(**given).prior(),
            start={"ma": 0, "seasonal_ma": 0, "q": 1},
            bounds={"ma": "invertible", "seasonal_ma": "invertible"},
        ),
        lambda: SARIMAX(z, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)).fit(disp=0),
    )


def weekly_dummies():
    from statsmodels.tsa.api import UnobservedComponents

    import kalfold as kf

    Phi, A, z = np.eye(52, k=-1), np.arange(52) < 2, _series(260, 52)
    Phi[0, 0], Phi[1] = 1, [0] + [-1] * 51

    def build(Z, level, season):
        return kf.kalman_linear(Phi=Phi, Xi=np.pad([level, season], (0, 50)), A=A, Z=Z)

    return _raced(
        lambda: kf.fit(build, z, kf.diffuse(52), start={"Z": 1, "level": 1, "season": 1}),
        lambda: UnobservedComponents(z, "llevel", seasonal=52).fit(disp=0),
    )


def _fastest_sarimax(z, order, seasonal):
    from statsmodels.tsa.api import SARIMAX

    quick = {"simple_differencing": True, "concentrate_scale": True}
    model = SARIMAX(z, order=order, seasonal_order=(*seasonal, 12), **quick)
    return model.fit(disp=0, cov_type="none").llf


def _never_lower(ours, theirs, share=0):
    """The seconds that each takes, of which ours must reach the other's likelihoods."""
    warnings.simplefilter("ignore")
    (our_time, found), (their_time, peer) = clocked(ours), clocked(theirs)
    if np.mean(np.array(found) < np.array(peer) - 0.01) > share:
        raise SystemExit("kalfold ends below statsmodels")
    return our_time, their_time


def twelve_orders():
    import statsmodels.tsa.api  # noqa: F401

    from kalfold import fit_arima

    z, grid = _airline_series(), product((0, 1, 2), (1, 2), (0, 1))
    orders = [((p, 1, q), (P, 1, 1)) for p, q, P in grid]
    return _never_lower(
        lambda: [fit_arima(z, order=a, seasonal=b, period=12).log_likelihood for a, b in orders],
        lambda: [_fastest_sarimax(z, *both) for both in orders],
    )


def large_mixed_order():
    import statsmodels.tsa.api  # noqa: F401

    from kalfold import fit_arima

    z, order, seasonal = _airline_series(), (2, 1, 2), (1, 1, 1)
    return _never_lower(
        lambda: fit_arima(z, order=order, seasonal=seasonal, period=12).log_likelihood,
        lambda: _fastest_sarimax(z, order, seasonal),
    )


def small_fits(count, together):
    """Local levels of 24 to 48 points. Either search may end on a lesser maximum now and then."""
    from statsmodels.tsa.api import UnobservedComponents

    from kalfold import diffuse, fit, fit_many, kalman_linear

    def level(q, Z):
        return kalman_linear(Phi=1, Xi=q, A=1, Z=Z)

    def ours():
        if together:
            return fit_many(level, series, diffuse(1), start=start, threads=1).log_likelihood
        return [fit(level, z, diffuse(1), start=start).log_likelihood for z in series]

    def theirs():
        models = (UnobservedComponents(z, "llevel", use_exact_diffuse=True) for z in series)
        return [model.fit(disp=0).llf + np.log(2 * np.pi) / 2 for model in models]

    rng, start = np.random.default_rng(0), {"q": 1, "Z": 1}
    series = [
        rng.normal(size=n).cumsum() * rng.uniform(0.05, 1) + rng.normal(size=n)
        for n in rng.integers(24, 49, count)
    ]
    return _never_lower(ours, theirs, 0.02)


def cycles(count):
    """A level, a damped cycle and noise, by their own prior."""
    from statsmodels.tsa.api import UnobservedComponents

    import kalfold as kf

    def model(Z, level, q, period, damping):
        return kf.combine(kf.local_level(level), kf.cycle(period, q, damping=damping))

    def fitted(z):
        return kf.fit(
            lambda **given: kf.kalman_linear(**model(**given)(1), Z=given["Z"]),
            z,
            lambda **given: model(**given).prior(),
            start={"Z": 1, "level": 1, "q": 1, "period": 10, "damping": 0.8},
            bounds={"period": (2, None), "damping": (0, 1)},
        ).log_likelihood

    def theirs(z):
        cycle = dict.fromkeys(["cycle", "stochastic_cycle", "damped_cycle"], True)
        peer = UnobservedComponents(z, "llevel", **cycle, use_exact_diffuse=True)
        peer.ssm.initialization = known = type(peer.ssm.initialization)(3)
        known.set(0, "diffuse")
        known.set((1, 3), "stationary")
        return peer.fit(disp=0).llf + np.log(2 * np.pi) / 2

    true = kf.kalman_linear(**model(1, 0.1, 1, 12, 0.9)(1), Z=1)
    series = [kf.simulate(true, 100, ([0, 0, 0], 1), seed=seed)[1] for seed in range(count)]
    return _never_lower(lambda: list(map(fitted, series)), lambda: list(map(theirs, series)), 0.1)


def _ratio(program, *arguments):
    ours, theirs = typical(program, *arguments)
    return theirs / ours


ROWS = {
    (f"a first `fit` of {title}", "statsmodels"): partial(_ratio, program)
    for title, program in {
        "a trend and a season, 150 points": trend_and_season,
        "the airline ARIMA, 144 points": airline,
        "a level and 52 weekly dummies, 260 points": weekly_dummies,
    }.items()
}
ROWS |= {
    (title, "statsmodels"): partial(_ratio, *program)
    for title, program in {
        "`fit_arima` of twelve seasonal orders, 144 points": [twelve_orders],
        "`fit_arima` of (2, 1, 2)(1, 1, 1) alone": [large_mixed_order],
        "a loop of 200 `fit`s of a local level, 24 to 48 points": [small_fits, 200, False],
        "`fit_many` of 2,000 such series, one thread": [small_fits, 2000, True],
        "a loop of 30 `fit`s of a level and a cycle, 100 points": [cycles, 30],
    }.items()
}

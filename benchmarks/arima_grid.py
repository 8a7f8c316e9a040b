"""`fit_arima` beside statsmodels' SARIMAX, on each time series that it ships, for a grid of orders.

`python -m benchmarks.arima_grid` prints the counts in docs/fitting.md. It takes a few minutes.
"""

import warnings
from collections import Counter
from importlib import import_module
from itertools import product

import numpy as np
from statsmodels.tsa.api import SARIMAX

import kalfold as kf

PLAIN = [((p, d, q), (0, 0, 0)) for d in (0, 1) for p, q in [*product(range(3), repeat=2), (3, 3)]]
SEASONAL = [((p, 1, q), (P, 1, Q)) for p, q, P, Q in product((0, 1, 2), (0, 1), (0, 1), (0, 1))]
ALIKE = 1e-3  # in log-likelihood


def shipped():
    """Each series' name, values and period."""

    def table(name):
        return import_module(f"statsmodels.datasets.{name}").load_pandas().data

    yield "nile", table("nile").volume, 1
    yield "sunspots", table("sunspots").SUNACTIVITY, 1
    yield "co2", table("co2").co2.resample("MS").mean(), 12
    yield "elnino", table("elnino").iloc[:, 1:].to_numpy().ravel(), 12
    yield "elec_equip", table("elec_equip").iloc[:, 0], 12
    yield "copper", table("copper").WORLDCONSUMPTION, 1
    yield "longley", table("longley").TOTEMP, 1
    for name, period in ("macrodata", 1), ("danish_data", 1), ("interest_inflation", 4):
        for column, values in table(name).items():
            if column not in ("year", "quarter"):
                yield f"{name}.{column}", values, period


def peer(y, order, seasonal, period, **options):
    """The same model, with an exact diffuse start."""
    mean = None if order[1] + seasonal[1] else np.ones(len(y))
    season = (*seasonal, period if any(seasonal) else 0)
    return SARIMAX(y, mean, order, season, use_exact_diffuse=True, **options)


def their_maximum(y, order, seasonal, period):
    """From its own start. Its llf has a term for each unknown state that kalfold's has not."""
    is_whole = not np.isnan(y).any()
    found = peer(y, order, seasonal, period, simple_differencing=is_whole).fit(
        disp=0, maxiter=200, cov_type="none"
    )
    return found.llf + (not is_whole) * (order[1] + period * seasonal[1]) * np.log(2 * np.pi) / 2


def differences(found, y, period):
    """At our estimates: the gaps in its forecasts and their sigmas, and in its standard errors."""
    names = sorted(found.params, key=["mean", "ar", "ma", "seasonal_ar", "seasonal_ma", "q"].index)
    values, errors = (
        np.concatenate([named[name] for name in names], axis=None)
        for named in (found.params, found.standard_errors)
    )
    model = peer(y, found.order, found.seasonal, period)
    theirs = model.filter(values, cov_type="none").get_forecast(
        12, exog=np.ones(12) if "mean" in names else None
    )
    ours = found.forecast(12)
    sigma = np.sqrt(ours.D[:, 0, 0])
    gaps = (ours.expected[:, 0] - theirs.predicted_mean) / sigma, theirs.se_mean / sigma - 1
    if not np.isfinite(errors).all():
        return abs(np.array(gaps)).max(), np.nan
    model = peer(y, found.order, found.seasonal, period, simple_differencing=not np.isnan(y).any())
    bse = model.filter(values, cov_type="approx").bse
    return abs(np.array(gaps)).max(), abs(np.nan_to_num(bse / errors) - 1).max()


def main():
    warnings.simplefilter("ignore")
    counts = Counter()
    for name, y, period in shipped():
        y, reached = np.asarray(y, float), {}
        counts["series"] += 1
        for order, seasonal in PLAIN + SEASONAL * (period > 1):
            found = kf.fit_arima(y, order=order, seasonal=seasonal, period=period)
            ours = reached[order + seasonal] = found.log_likelihood
            try:
                gain = ours - their_maximum(y, order, seasonal, period)
            except np.linalg.LinAlgError:
                gain = np.nan
            forecasts, errors = differences(found, y, period)
            contained = [
                value
                for other, value in reached.items()
                if other[1::3] == (order[1], seasonal[1])
                and np.less_equal(other, order + seasonal).all()
            ]
            facts = {
                "fits": True,
                "higher than statsmodels": gain > ALIKE,
                "as high": abs(gain) <= ALIKE,
                "lower": gain < -ALIKE,
                "statsmodels raised an error": np.isnan(gain),
                "lower than a model that it contains": ours < max(contained) - ALIKE,
                "not converged": not found.converged,
                "on a unit root": bool(found.at_bound),
                "forecasts apart by over 0.001 sigma": not forecasts < 1e-3,
                "with standard errors": np.isfinite(errors),
                "standard errors apart by over 2%": errors > 0.02,
            }
            counts.update({fact: int(holds) for fact, holds in facts.items()})
            if (
                gain < -ALIKE
                or ours < max(contained) - ALIKE
                or not forecasts < 1e-3
                or errors > 0.02
            ):
                print(
                    name, order, seasonal, f"{gain=:.3g} {forecasts=:.2g} {errors=:.2g}", flush=True
                )
    for fact, count in counts.items():
        print(f"{count:5} {fact}")


if __name__ == "__main__":
    main()

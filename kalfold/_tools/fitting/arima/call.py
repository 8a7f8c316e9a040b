"""`fit_arima`: its arguments read, and its maximum as a Fit with an ordinary filter."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ...._arrays import Array
from ...._arrays.desktop.frames import column_names, is_table, require_aligned
from ...._arrays.desktop.input import numbers
from ...._arrays.errors import KalmanError
from ...._arrays.options import checked_count
from ...._drivers.packets import is_at_hand, rows
from ...._drivers.sources.columns import Columns, index_of
from ...._drivers.sources.limits import drained
from ...._drivers.sources.order import warn_if_backwards
from ...._filters.desktop.augmented import split
from ...._filters.linear.fixed import kalman_linear
from ....core.covariance import Estimate
from ...models import arima, combine
from ...models.model import distinct
from ..data import Data, copied
from ..parameters import Parameters
from ..precision import UNBOUNDED, Minimum, Precision
from ..result import Fit, criteria, verdicts
from . import orders
from .likelihood import NAMES, Likelihood, differenced, integrated
from .maxima import SIGNS, Counts, Maxima, terms_at

# The likelihood takes the cube of the states, and each step of a search the square of the terms.
MOST_STATES, MOST_TERMS = 1200, 60
_FEW_LAGS = 2  # a diffuse start of so few is as quick as any other
_STEP = 1e-4  # of the differences for how the best q and coefficients move with the others


def fit_arima(
    y: object,
    *,
    order: Sequence[int] | None = None,
    seasonal: Sequence[int] | None = None,
    period: int | None = None,
    regressors: object = None,
    mean: bool | None = None,
) -> Fit:
    """The `Fit` of an ARIMA to the series y (T,), which may have gaps, by exact likelihood.

    `order` is (p, d, q), and `seasonal` is (P, D, Q) at lags of `period`. For one that is not
    given, tests choose the differencing and a stepwise search by AIC the rest; with no `period`
    there is no season. `regressors` (T, k) add their weighted sum to the series. `mean` says
    whether the differenced series has one, and by default it has only if nothing is differenced.

    The parameters are those of `arima`, then "mean", and a coefficient under the name of each
    regressor: its column's, or x0, x1, ....

    >>> import kalfold as kf
    >>> from kalfold._tools.nile import FLOWS
    >>> found = fit_arima(FLOWS, order=(0, 1, 1))
    >>> found.params["ma"].round(3), found.forecast(1).expected.round(1)
    (array([-0.733]), array([[798.4]]))
    >>> fit_arima(FLOWS).order
    (1, 1, 1)

    See also: `fit`, for any other model.
    """
    y, regressors = (_held(given) for given in (y, regressors))
    series = read(y)
    X, names = _regressors(regressors, y, len(series))
    p, d, q = _order(order, "order", "(p, d, q)")
    P, D, Q = _order(seasonal, "seasonal", "(P, D, Q)")
    s = 1 if period is None else checked_count(period, "period")
    if s == 1 and (P or D or Q):
        raise KalmanError("seasonal needs a period of 2 or more, such as period=12")
    P, D, Q = (0, 0, 0) if s == 1 else (P, D, Q)
    if not isinstance(mean, bool | np.bool_ | None):
        raise KalmanError(f"mean must be True, False or None, but is {mean!r}")

    with np.errstate(all="ignore"):
        if d is None or D is None:
            rest = _unexplained(series, X)
            D = orders.seasonal_differences(rest, s) if D is None else D
            d = orders.differences(differenced(rest, [s] * D)) if d is None else d
        lags = d + s * D
        fits = partial(is_within_limits, lags, period=s)
        counts = p or 0, q or 0, P or 0, Q or 0
        if not fits(counts):
            raise KalmanError(
                f"fit_arima takes at most {MOST_TERMS} terms and {MOST_STATES} states, of which "
                "each seasonal order takes a period: give a longer season as regressors, a sine "
                "and a cosine for each harmonic"
            )
        has_mean = not lags if mean is None else bool(mean)
        if has_mean:
            X = np.column_stack([integrated(np.ones(len(X)), [1] * d + [s] * D), X])
        names = distinct([*NAMES, "q", "mean", *names])[6 - has_mean :]
        likelihood = Likelihood(series, X, d, D, s)
        if len(likelihood.redundant):
            raise KalmanError(
                f"the regressor {names[likelihood.redundant[0]]!r} adds nothing to the mean and "
                "the regressors before it, or the differencing removes it"
            )
        if likelihood.count <= sum(counts) + len(names):
            raise KalmanError(
                f"the differencing leaves {likelihood.count} readings of y, too few for "
                f"{sum(counts) + len(names) + 1} parameters"
            )
        maxima = Maxima(likelihood)
        if None in (p, P):
            found, scores = orders.stepwise(maxima, (p, q, P, Q), fits)
        else:
            found, scores = maxima.thorough(counts), {counts: 0.0}
        precision, fields = described(maxima, counts := next(iter(scores)), found, names)

    fields |= verdicts(precision)
    tried = {
        ((p, d, q), (P, D, Q)): fields["aic"] + (score - scores[counts] if own != counts else 0)
        for own, score in scores.items()
        for p, q, P, Q in [own]
    }
    fields["order"], fields["seasonal"] = next(iter(tried))
    data = (
        Data(y)
        if regressors is None
        else Data(Columns((regressors, y)), None, len(names) - has_mean)
    )
    fields |= filter_of(fields["params"], likelihood, series, X[:, has_mean:], names[has_mean:])
    return Fit(**fields, tried=tried, _data=data._asdict())


def is_within_limits(lags: int, counts: Counts, period: int) -> bool:
    p, q, P, Q = counts
    return (
        lags + max(p + period * P, 1 + q + period * Q) <= MOST_STATES and sum(counts) <= MOST_TERMS
    )


def described(
    maxima: Maxima, counts: Counts, found: Minimum, names: Sequence[str]
) -> tuple[Precision, dict[str, Any]]:
    """The maximum in all its parameters. The search had q and the coefficients at their best.

    Their covariance is that for given terms, plus what the terms' own passes on to them.
    """
    likelihood = maxima.likelihood
    k, m, at = sum(counts), len(names), found.at[0]
    best = likelihood.best(
        terms_at(
            at + _STEP * np.eye(2 * k + 1, k, -1) - _STEP * np.eye(2 * k + 1, k, -1 - k), counts
        )
    )
    if likelihood.is_exact:
        best = best._replace(
            q=np.ones(2 * k + 1), beta=np.zeros((2 * k + 1, m)), root=np.eye(m)[None]
        )
    q, beta = best.q * likelihood.unit**2, likelihood.origin + best.beta @ likelihood.basis.T
    if not np.finfo(float).tiny < q[0] < np.inf:
        raise KalmanError("y is so large or so small that its variance has no float: rescale it")
    start = {name: np.zeros(count) for name, count in zip(NAMES, counts, strict=True) if count}
    kinds = {name: "stationary" if sign > 0 else "invertible" for name, sign in zip(NAMES, SIGNS)}
    bounds: dict[str, Any] = {name: kinds[name] for name in start} | dict.fromkeys(
        names, (None, None)
    )
    parameters = Parameters(start | {"q": q[0], **dict(zip(names, beta[0]))}, bounds)

    whole = Minimum.none((parameters.first - parameters.nudges)[None])
    whole.at[0, :k], whole.sides[0, :k], whole.loose[0, :k] = at, found.sides[0], found.loose[0]
    units = parameters.slopes(whole.at[0]).diagonal()[k:, None]
    others = np.column_stack([q, beta])
    slopes = np.vstack([np.eye(k), (others[1 : k + 1] - others[k + 1 :]).T / (2 * _STEP) / units])
    slopes[~np.isfinite(slopes)] = 0
    spread = likelihood.basis / units[1:] @ np.linalg.inv(best.root[0]).T
    whole.covariance[0], whole.converged[:] = (
        slopes @ found.covariance[0] @ slopes.T,
        found.converged,
    )
    whole.covariance[0, k, k] += 2 / likelihood.count
    whole.covariance[0, k + 1 :, k + 1 :] += best.q[0] * spread @ spread.T
    whole.converged[:] &= not likelihood.is_exact

    precision, cost = Precision(parameters, whole), float(best.cost[0])
    if likelihood.is_exact:
        precision.doubts, cost = [UNBOUNDED], np.nan
    return precision, {
        **criteria(cost - likelihood.design_term, k + 1 + m, likelihood.count),
        "log_likelihood": -cost,
        "evaluations": maxima.evaluations,
    }


def filter_of(
    params: dict[str, Any], likelihood: Likelihood, y: Array, X: Array, names: Sequence[str]
) -> dict[str, Any]:
    """The step and its prior. The regressors' sum is a state, and so is a differenced mean."""
    terms = {name: params[name] for name in NAMES if name in params}
    d, seasonal_d, period = likelihood.d, likelihood.seasonal_d, likelihood.period
    model = arima(params["q"], **terms, d=d, seasonal_d=seasonal_d, period=period)
    parts, n, offset = {"arima": [0]}, len(model), params.get("mean", 0)
    drifts = bool(likelihood.lags) and "mean" in params
    if extra := bool(names) + drifts:
        model = combine(model, *[arima(0)] * extra)
    matrices, prior = dict[str, Any](model(1)), model.prior()
    if drifts:
        matrices["Phi"][[0, -1], -1], matrices["A"][0, -1], prior.x[-1], offset = 1, 0, offset, 0
    if names:
        matrices["Gamma"] = np.outer(np.eye(len(model))[n], [params[name] for name in names])
        parts["regression"] = [n]
    step = kalman_linear(**matrices, Z=0, offset=offset)
    resumed, lags = None, likelihood.lags
    if (count := sum(lags)) > _FEW_LAGS and not np.isnan(y[:count]).any():
        x, P = split(prior)[:2]  # the first readings fix the lags, and tell nothing of the rest
        own = y[:count] - X[:count] @ [params[name] for name in names]
        resumed = count, Estimate(np.r_[own[::-1], x[count:]], P)
    return {"step": step, "prior": prior, "_parts": (parts, len(model)), "_resumed": resumed}


def _held(given: Any) -> Any:
    return given if given is None else copied(given) if is_at_hand(given) else drained(rows(given))


def read(y: object) -> Array:
    series = _real(y, "y")
    if series.shape[1:] not in ((), (1,)):
        raise KalmanError(f"y must be one series, of shape (T,), but has shape {series.shape}")
    if np.isinf(series).any():
        raise KalmanError(f"y holds infinity at place {np.isinf(series).argmax()}: a gap is NaN")
    if np.isnan(series).all():
        raise KalmanError("y has no readings")
    warn_if_backwards(index_of(y))
    return series.ravel()


def _real(given: object, name: str) -> Array:
    array = np.asarray(numbers(rows(given), name))
    if np.iscomplexobj(array):
        raise KalmanError(f"{name} must hold real numbers, but is complex")
    return array.astype(float)


def _regressors(given: object, y: object, count: int) -> tuple[Array, Sequence[str]]:
    if given is None:
        return np.zeros((count, 0)), ()
    X = _real(given, "regressors")
    if X.ndim > 2 or len(X) != count or not X.size:
        raise KalmanError(
            f"regressors must have a row for each of y's {count}, but has shape {X.shape}"
        )
    X = X.reshape(count, -1)
    if not (is_sound := np.isfinite(X).all(1)).all():
        raise KalmanError(f"regressors must be finite, but row {is_sound.argmin()} is not")
    require_aligned(
        "fit_arima", [index for index in map(index_of, (given, y)) if index is not None]
    )
    names = column_names(given) if is_table(given) else [getattr(given, "name", None)] * len(X.T)
    return X, [name if isinstance(name, str) and name else f"x{k}" for k, name in enumerate(names)]


def _order(given: Any, name: str, form: str) -> Sequence[int | None]:
    if given is None:
        return None, None, None
    if np.ndim(given) != 1 or len(given) != 3:
        raise KalmanError(f"{name} must be {form}, with any period apart, but is {given!r}")
    return [checked_count(count, f"each entry of {name}", 0) for count in given]


def _unexplained(y: Array, X: Array) -> Array:
    """What least squares on the regressors leaves."""
    if not X.size:
        return y
    seen, X = ~np.isnan(y), (X - X.mean(0)) / np.where(X.std(0), X.std(0), 1)
    design = np.column_stack([X, np.ones(len(y))])
    return np.asarray(y - X @ np.linalg.lstsq(design[seen], y[seen])[0][:-1])

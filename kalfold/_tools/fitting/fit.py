"""Tune a filter's parameters by maximum likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ..._arrays import Array
from ..._arrays.errors import KalmanError
from ..._drivers.running.progress import progress_bar
from ..._drivers.sources.each import Each
from ..._drivers.sources.order import warn
from ..._drivers.sources.panels import By, Fields, Intervals, PanelLayout
from ..._drivers.sources.series import Series, read_series
from ..._engine import UntraceableError
from ..._filters.filter import Filter
from . import gates, regressors
from .arima.written import as_arima
from .data import kept
from .line import SIGNIFICANT, negligible
from .parameters import Parameters
from .precision import UNBOUNDED, Minimum, Precision
from .problem import Problem, Summary, UnboundedError
from .result import Fit, criteria, parts_of, verdicts
from .search import MOST_FOR_SIMPLEX, search
from .short import Solved, as_short

if TYPE_CHECKING:
    from ..._arrays.basics import Numbers
    from .parameters import Bound

__all__ = ["Fit", "fit"]

Made = TypeVar("Made")


def fit(
    build: Callable[..., Made],
    packets: object,
    prior: object,
    *,
    start: Mapping[str, Numbers],
    bounds: Mapping[str, Bound] | None = None,
    progress: bool = False,
    by: By = None,
    time: Hashable = None,
    columns: Fields = None,
    intervals: Intervals = False,
) -> Fit[Made]:
    """The `Fit` of the parameters for which the filter `build(**params)` best explains the packets.

    `start` names the parameters, with a guess at each: a number or an array, which may be many
    decades out. They are positive, unless `bounds` gives one `(low, high)` with None for no bound,
    "covariance", "stationary" (AR coefficients) or "invertible" (MA). It warns if one that is
    positive only by default would do better below 0. `prior` may be a function of the same
    parameters. The search steps round values at which the model raises a ValueError or an
    ArithmeticError.

    For several series that share the parameters, `packets` is `each([...])`, or a long table with
    `by` and the other keywords of `scan_many`. `prior`, and what `build` returns, may be `each`
    too. A `gated` filter is fitted to the readings that its gate accepts.

    >>> import kalfold as kf
    >>> from kalfold._tools.nile import FLOWS
    >>> level = lambda q, Z: kf.kalman_linear(**kf.local_level(q)(1), Z=Z)
    >>> found = fit(level, FLOWS, kf.diffuse(1), start={"q": 1, "Z": 1})
    >>> round(found.params["q"]), round(found.params["Z"], -1), found.converged
    (1469, 15100.0, True)

    See also: `fit_arima`, `fit_many`.
    """
    require_build(build)
    parameters, is_lone = Parameters(start, bounds), by is None and not isinstance(packets, Each)
    layout = PanelLayout(by, time, columns, intervals)
    series = read_series([packets] if is_lone else packets, layout, keep_streams=True)
    if not series.count:
        raise KalmanError("packets must hold at least one series")
    with progress_bar(progress, None, "likelihoods") as advanced, np.errstate(all="ignore"):
        problem = Problem(build, prior, parameters, advanced, is_lone)
        problem.use(series)
        quick = is_lone and (as_arima(problem) or as_short(problem))
        if not quick:
            problem.leave_Phi_out_of_the_scale()
        found, fields = quick or solved(problem, series, parameters.first)
    data = kept(packets, series, None if is_lone else layout)
    return Fit(**verdicts(found), **fields, _data=data._asdict())


def require_build(build: object) -> None:
    if not callable(build) or isinstance(build, Filter):
        raise KalmanError(f"build must be a function that makes a filter, but is {build!r}")


def solved(problem: Problem, series: Series, at: Array) -> Solved:
    """Where the search ends, and the other fields of its Fit."""
    gate, parameters = gates.Gates(series), problem.parameters
    try:
        for _ in range(gates.ROUNDS):
            problem.use(series)
            end, (total, readings, gated) = _maximum(problem, at)
            at, (step, prior) = end.at[0], problem.made(end.at[0])
            if not gated or (left := gate.review(step, prior)) is None:
                break
            series = left
    except UnboundedError as error:
        found, (step, prior) = (
            Precision(parameters, Minimum.none(error.args[0][None])),
            problem.made(*error.args),
        )
        found.doubts = [UNBOUNDED]
        return found, {
            "step": step,
            "prior": prior,
            "log_likelihood": math.nan,
            "evaluations": problem.evaluations,
        }

    found, model = Precision(parameters, end), problem.described(at).model
    found.doubts[0] = gate.doubt or _below_zero(problem, end, found) or found.doubts[0]
    cost, count = float(end.cost[0]), len(at)
    if fixed := regressors.fixing(problem.series, step, prior, model):
        profile = problem.from_prior(fixed)
        end, summary = _maximum(profile, at, is_near=True)
        problem.evaluations += profile.evaluations
        cost, count = float(end.cost[0]), count + summary.readings - readings
        readings = summary.readings
    return found, {
        "step": step,
        "prior": prior,
        "log_likelihood": gate.total if gated else total,
        "evaluations": problem.evaluations,
        "reason": problem.reason or None,
        "_parts": parts_of(model),
        **criteria(cost, count, readings),
    }


def _below_zero(problem: Problem, end: Minimum, found: Precision) -> str:
    """Warn of each bound that the user did not set and that binds. A large loss is a doubt."""
    doubt = ""
    for name, _, coordinates, entries in problem.parameters.blocks:
        if name in problem.parameters.unbounded and found.ends[0, entries.start] == 0:
            gain = problem.gain_below_zero(end.at[0], coordinates.start, entries.start)
            if gain > 10 * negligible(end.cost[0]):
                words = f"the likelihood still rises where {name} is below 0"
                warn(
                    f"{words}, by {gain:.3g} or more. A parameter is positive unless bounds names "
                    f"it: pass bounds={{{name!r}: (None, None)}}, or (0, None) to keep it so"
                )
                if gain > SIGNIFICANT:
                    doubt = words
                else:
                    found.remarks[0][words] = None
    return doubt


def _maximum(problem: Problem, first: Array, is_near: bool = False) -> tuple[Minimum, Summary]:
    """The search goes by the exact gradient, as far as there is one, then by the filter itself."""
    try:
        end = search(problem.exact_cost, problem.exact_slope, first, problem.parameters, is_near)
        first = end.at[0]
        is_last = end.converged[0] or (len(first) > MOST_FOR_SIMPLEX and not problem.declined)
        if is_last and (summary := problem.summary(first, by_gradient=True)):
            return end, summary
        problem.reason = "the likelihood is too rough, or too ill-conditioned, for its gradient"
    except UntraceableError as error:
        problem.reason = str(error)
    end = search(problem.cost, None, first, problem.parameters, is_near)
    if math.isinf(end.cost[0]) or not (summary := problem.summary(end.at[0], by_gradient=False)):
        raise problem.error or KalmanError("the likelihood is zero wherever fit looked")
    return end, summary

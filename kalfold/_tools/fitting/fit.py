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
from ..._drivers.sources.panels import By, Fields, Intervals, PanelLayout
from ..._drivers.sources.series import read_series
from ..._engine import UntraceableError
from ..._filters.seam import Filter
from . import gates
from .descent import Cost, Slope
from .line import negligible
from .parameters import Parameters
from .precision import Precision
from .problem import Problem, Summary
from .result import Fit
from .search import MOST_FOR_SIMPLEX, Search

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
    "covariance", "stationary" (AR coefficients) or "invertible" (MA). `prior` may be a function of
    the same parameters. The search steps round values at which the model raises a ValueError or an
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

    See also: `diagnose`, for whether the best of these filters is any good.
    """
    if not callable(build) or isinstance(build, Filter):
        raise KalmanError(f"build must be a function that makes a filter, but is {build!r}")
    parameters, is_lone = Parameters(start, bounds), by is None and not isinstance(packets, Each)
    layout = PanelLayout(by, time, columns, intervals)
    series = read_series([packets] if is_lone else packets, layout, keep_streams=True)
    if not series.count:
        raise KalmanError("packets must hold at least one series")
    gate, at = gates.Gates(series), parameters.first
    with progress_bar(progress, None, "likelihoods") as advanced, np.errstate(all="ignore"):
        problem = Problem(build, prior, parameters, advanced, is_lone)
        for _ in range(gates.ROUNDS):
            problem.use(series)
            search, (total, readings, gated) = _maximum(problem, at)
            at, (step, prior) = search.at, problem.made(search.at)
            if not gated or (kept := gate.review(step, prior)) is None:
                break
            series = kept
        found = Precision(parameters, search)
    doubt, count = gate.doubt or found.doubt, len(at)
    return Fit(
        params=found.params,
        step=step,
        log_likelihood=gate.total if gated else total,
        converged=not doubt,
        message="; ".join([f"not converged: {doubt}" if doubt else "converged", *found.remarks]),
        standard_errors=found.errors,
        at_bound=found.at_bound,
        evaluations=problem.evaluations,
        aic=2 * search.cost + 2 * count,
        bic=2 * search.cost + math.log(max(readings, 1)) * count,
        covariance=found.covariance,
        reason=problem.reason or None,
    )


def _maximum(problem: Problem, first: Array) -> tuple[Search, Summary]:
    """The search goes by the exact gradient, as far as there is one, then by the filter itself."""
    try:
        search = _search(problem.exact_cost, problem.exact_slope, first, problem.parameters)
        first = search.at
        is_last = search.converged or (len(first) > MOST_FOR_SIMPLEX and not problem.declined)
        if is_last and (summary := problem.summary(first, by_gradient=True)):
            return search, summary
        problem.reason = "the likelihood is too rough, or too ill-conditioned, for its gradient"
    except UntraceableError as error:
        problem.reason = str(error)
    search = _search(problem.cost, None, first, problem.parameters)
    if math.isinf(search.cost) or not (summary := problem.summary(search.at, by_gradient=False)):
        raise problem.error or KalmanError("the likelihood is zero wherever fit looked")
    return search, summary


def _search(cost: Cost, slope: Slope | None, first: Array, parameters: Parameters) -> Search:
    """A search from `first`. If that strands, a second has all the positive parameters alike."""

    def is_determined(search: Search) -> bool:
        return search.converged and not Precision(parameters, search).doubt

    search = Search(cost, slope, first).run(parameters.together)
    neutral = np.where(parameters.together, parameters.nudges, first)
    if is_determined(search) or np.allclose(neutral, first):
        return search
    second = Search(cost, slope, neutral).run(parameters.together)
    allowance = negligible(search.cost) if is_determined(second) else 0
    return second if second.cost < search.cost + allowance else search

"""Tune a filter's parameters by maximum likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ..._arrays.errors import KalmanError
from ..._drivers.running.progress import progress_bar
from ..._filters.base import Filter
from .problem import Problem
from .result import Fit
from .scales import Scale, scales_of
from .search import Search, minimum

__all__ = ["Fit", "fit"]

_GATE_ROUNDS = 20
# A reading with this many times the median NIS is some three standard deviations out, or more.
_SUSPECT = 20


def fit(
    build: Callable[..., Any],
    packets: Iterable[Any],
    prior: Any,
    *,
    start: Mapping[str, float],
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    progress: bool = False,
) -> Fit:
    """The `Fit` of the parameters for which the filter `build(**params)` best explains the packets.

    `start` names the parameters, with a guess at each that may be many decades out. They are
    positive, unless `bounds` gives one `(low, high)`, with None for no bound. The search steps
    round values at which the model raises a ValueError or an ArithmeticError.

    For several series that share the parameters, `packets` is `each([...])`; so may `prior` be,
    and what `build` returns. A `gated` filter is fitted to the readings that its gate accepts.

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
    scales, first = scales_of(start, bounds)
    positive = np.array([scale[:2] == (0, math.inf) for scale in scales.values()], float)
    with progress_bar(progress, None, "likelihoods") as advanced, np.errstate(all="ignore"):
        problem = Problem(build, packets, prior, scales, advanced)
        for attempt in range(_GATE_ROUNDS):
            search = minimum(problem.cost, first, positive)
            if math.isinf(search.cost):
                raise problem.error or KalmanError("the likelihood is zero wherever fit looked")
            first, params = list(search.at), problem.params(search.at)
            step = build(**params)
            total, doubt, again = _review(problem, step, attempt == 0)
            if not again:
                break
    errors, at_bound = _precision(search, scales)
    doubt = doubt or _doubt(search, errors)
    message = f"not converged: {doubt}" if doubt else "converged"
    message += "".join(f"; {name} went to its bound of {end:g}" for name, end in at_bound.items())
    return Fit(params, step, total, not doubt, message, errors, at_bound, problem.evaluations)


def _review(problem: Problem, step: Any, is_first: bool) -> tuple[float, str, bool]:
    """The step's log-likelihood, any doubt about its gate, and whether to fit again.

    A rejected reading costs nothing, so a search with the gate at work would reject them all.
    The gate therefore acts only between searches, until it rejects just what was left out.
    """
    total, again, rejected, readings = 0.0, False, 0, 0
    for series, one in problem.paired(step):
        fields = series.scan(one, "log_likelihoods", "rejected")
        total += float(np.sum(fields.get("log_likelihoods", 0)))
        if "rejected" in fields:
            marked, nis = fields["rejected"], series.scan(one, "nis")["nis"]
            rejected, readings = rejected + marked.sum(), readings + (nis > 0).sum()
            if is_first and (nis > 0).any():  # many outliers inflate Z until they pass the gate
                marked = marked | (nis > _SUSPECT * np.median(nis[nis > 0]))
            if (marked != series.left_out).any():
                series.leave_out(one, marked)
                again = True
    if 2 * rejected > readings:
        return total, f"the gate rejects {rejected} of {readings} readings", False
    return total, "the gate rejects other readings after each refit" * again, again


def _precision(
    search: Search, scales: dict[str, Scale]
) -> tuple[dict[str, float], dict[str, float]]:
    """The standard errors, and the bounds that were reached."""
    errors, at_bound = {}, {}
    for i, (name, scale) in enumerate(scales.items()):
        sides = search.level.get(i, ())
        errors[name] = math.sqrt(search.variances[i]) * scale.slope(float(search.at[i]))
        if len(sides) == 1:
            at_bound[name] = scale.low if sides[0] < 0 else scale.high
    return errors, at_bound


def _doubt(search: Search, errors: dict[str, float]) -> str:
    if not search.settled:
        return (
            "no maximum was found: the likelihood is rough, or has no limit, or still rises "
            "where the model stops working"
        )
    loose = [name for name, error in errors.items() if math.isinf(error)]
    return f"the data do not determine {', '.join(loose)}" if loose else ""

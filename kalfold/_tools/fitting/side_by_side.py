"""Search all series at once, each for parameters of its own."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from itertools import chain, islice

import numpy as np

from ..._arrays import Array
from ..._drivers.packets import rows
from ..models.model import Model
from . import regressors
from .lanes import Lanes
from .newton import minimise
from .precision import UNBOUNDED, Minimum, Precision
from .problem import REFUSALS, Problem
from .result import criteria

Totals = dict[str, Array]  # the fields of a Fit that have one number for each series
# The logarithms of the factors for all variances that are tried before the search, in two passes.
_UNITS = np.arange(-128.0, 129, 32), np.arange(-16.0, 17, 4)
_EMPTY = "it has no readings to spare"


def side_by_side(
    problem: Problem, model: Model | None, threads: int | None, ended: Callable[[int], object]
) -> tuple[Precision, Totals, Array]:
    """The maxima, their totals, and a mask of the series that need a search of their own."""
    series, parameters = problem.series, problem.parameters
    step, prior = (series.spread(given, "")[0] for given in problem.made(parameters.first))
    packets = chain.from_iterable(rows(series.one(s)) for s in range(series.count))
    places = regressors.coefficients(step, packets, prior, model)
    lanes, every = Lanes(problem, places, threads), np.arange(series.count)

    def costs(name: str, among: Array) -> Callable[[Array, Array], Array]:
        def cost(some: Array, at: Array) -> Array:
            total = lanes.totals(among[some], at)[name]
            return np.where(np.isfinite(total), -total, np.inf)

        return cost

    at = np.tile(parameters.first, (series.count, 1))
    for units in _UNITS * bool(parameters.together.any()):
        points = at[:, None] + units[:, None] * parameters.together
        at = points[every, costs("marginal", every)(every, points).argmin(1)]
    there = {name: total[:, 0] for name, total in lanes.totals(every, at[:, None]).items()}
    is_empty = (series.lengths == 0) | (there["readings"] == 0)
    is_exact = (there["exact"] == 1) & (at < parameters.first + _UNITS[0][1]).any(1)
    among, ends = (
        np.flatnonzero(~is_empty & ~is_exact),
        Minimum.none(np.tile(parameters.first, (series.count, 1))),
    )
    ended(series.count - len(among))
    if len(among):
        for whole, part in zip(ends, minimise(costs("marginal", among), at[among], ended=ended)):
            whole[among] = part

    found, cost = Precision(parameters, ends), ends.cost.copy()
    there = {name: total[:, 0] for name, total in lanes.totals(every, ends.at[:, None]).items()}
    left = ~ends.converged | ends.loose.any(1) | _may_be_negative(problem, ends, found)
    if len(places) and len(among := np.flatnonzero(~left)):
        cost[among] = minimise(costs("profile", among), ends.at[among]).cost
    for s in np.flatnonzero(is_done := is_empty | is_exact):
        found.doubts[s] = _EMPTY if is_empty[s] else UNBOUNDED
    ended(-int((left & ends.converged).sum()))
    count, readings = len(at[0]) + there["coefficients"], there["readings"] + there["coefficients"]
    totals = {"log_likelihood": there["diffuse"], **criteria(cost, count, readings)}
    totals = {name: np.where(is_done, np.nan, total) for name, total in totals.items()}
    return found, totals | {"evaluations": lanes.evaluations}, left & ~is_done


def _may_be_negative(problem: Problem, ends: Minimum, found: Precision) -> Array:
    """The series with a parameter at a default bound of 0, where the model would run below it."""
    marked = np.zeros(len(ends.at), bool)
    for name, _, _, entries in problem.parameters.blocks:
        if (
            name in problem.parameters.unbounded
            and (at_zero := found.ends[:, entries.start] == 0).any()
        ):
            values = found.values[s := int(at_zero.argmax())].copy()
            values[entries] *= -1
            with suppress(*REFUSALS):
                step = problem.series.spread(problem.built(values)[0], "")[0]
                for packet in islice(rows(problem.series.one(s)), 3):
                    step._select(packet)
                marked |= at_zero
    return marked

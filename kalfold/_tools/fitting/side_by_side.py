"""Search all series at once, each for parameters of its own."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from itertools import islice

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.tree import flatten
from ..._drivers.packets import rows
from .lanes import COEFFICIENTS, DIFFUSE, IS_EXACT, MARGINAL, PROFILE, READINGS, Likelihoods
from .likelihood import is_fixed
from .line import WIDE, Searches
from .newton import LONGEST, minimise
from .precision import UNBOUNDED, Minimum, Precision
from .problem import FALL, REFUSALS, Problem
from .result import criteria
from .starts import best_of_several, concentrated

Totals = dict[str, Array]  # the fields of a Fit that have one number for each series
_POINTS = 8, 32  # for each ratio of variances: with many series, and where a call costs more
_FEW = 3  # points of a line at once for many series, which halves the passes of the slowest
_EMPTY = "it has no readings to spare"


def side_by_side(
    problem: Problem, likelihoods: Likelihoods, ended: Callable[[int], object], width: int = _FEW
) -> tuple[Precision, Totals, Array]:
    """The maxima, their totals, and a mask of the series that need a search of their own."""
    series, parameters = problem.series, problem.parameters
    every, is_exact = np.arange(series.count), np.zeros(series.count, bool)

    def searches(cost: int, among: Array, starts: Array) -> Searches:
        return Searches(
            lambda some, at: likelihoods.totals(among[some], at)[..., cost], starts, width
        )

    starts, is_raw = concentrated(likelihoods, parameters, series.count, _POINTS[width == WIDE])
    marginal, is_level = searches(MARGINAL, every, starts), np.zeros(series.count, bool)
    if is_raw.any() and parameters.together.any():
        is_level[is_raw] = marginal.along(every[is_raw], parameters.together)[:, 0]
    if (falls := (marginal.at < parameters.first - FALL).any(1) & ~is_level).any():
        there = likelihoods.totals(every[falls], marginal.at[falls, None])
        is_exact[falls] = there[:, 0, IS_EXACT] == 1
    marginal.at[is_exact], marginal.cost[is_exact] = parameters.first, np.inf
    stride = np.where(parameters.together, LONGEST, 1)  # a longer step may pass a maximum
    best_of_several(marginal, parameters, stride)
    ends = minimise(marginal, stride=stride, ended=ended)

    found, cost = Precision(parameters, ends), ends.cost.copy()
    there = likelihoods.totals(every, ends.at[:, None])[:, 0].T
    is_empty = there[READINGS] == 0
    left = ~ends.converged | ends.loose.any(1) | _may_be_negative(problem, ends, found)
    left |= there[IS_EXACT] == 1
    if likelihoods.has_coefficients and len(among := np.flatnonzero(~left)):
        cost[among] = minimise(searches(PROFILE, among, ends.at[among])).cost
    for s in np.flatnonzero(is_done := is_empty | is_exact):
        found.doubts[s] = _EMPTY if is_empty[s] else UNBOUNDED
    ended(int((is_done | ~left).sum() - ends.converged.sum()))
    count = len(parameters.first) + there[COEFFICIENTS]
    readings = there[READINGS] + there[COEFFICIENTS]
    totals = {"log_likelihood": -there[DIFFUSE], **criteria(cost, count, readings)}
    totals = {name: np.where(is_done, np.nan, total) for name, total in totals.items()}
    return found, totals | {"evaluations": likelihoods.evaluations}, left & ~is_done


def _may_be_negative(problem: Problem, ends: Minimum, found: Precision) -> Array:
    """The series with a parameter at a default bound of 0, below which lie other models."""
    marked, parameters = np.zeros(len(ends.at), bool), problem.parameters
    for name, _, _, entries in parameters.blocks if ends.sides.any() else ():
        if name in parameters.unbounded and (at_zero := found.ends[:, entries.start] == 0).any():
            signs = np.where(np.arange(parameters.size) == entries.start, -1, 1)
            with suppress(*REFUSALS):
                made = problem.built(found.values[s := int(at_zero.argmax())] * signs)[0]
                step = problem.series.spread(made, "")[0]
                for packet in islice(rows(problem.series.one(s)), 3):
                    step._select(packet)
                marked |= at_zero & (not _is_even(problem, signs))
    return marked


def _is_even(problem: Problem, signs: Array) -> bool:
    """Whether these signs leave a fixed filter as it is, as a standard deviation's does."""
    step = problem.first.step
    if callable(problem.prior) or not is_fixed(step) or step._has_state_noise:
        return False
    with suppress(*REFUSALS):
        other = problem.made(problem.parameters.first, signs)[0]
        return all(map(np.array_equal, flatten(step)[1], flatten(other)[1]))
    return False

"""Search all series at once, each for parameters of its own."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._drivers.packets import rows
from ..._engine import UntraceableError
from .concentrating import concentrated
from .lanes import COEFFICIENTS, DIFFUSE, IS_EXACT, MARGINAL, PROFILE, READINGS, Lanes
from .likelihood import is_fixed
from .line import WIDE, Searches, negligible
from .newton import minimise
from .precision import UNBOUNDED, Minimum, Precision
from .problem import FALL, REFUSALS, Problem
from .result import criteria, parts_of

Totals = dict[str, Array]  # the fields of a Fit that have one number for each series
_POINTS = 8, 32  # for each ratio of variances: with many series, and where a call costs more
_FEW = 3  # points of a line at once for many series, which halves the passes of the slowest
_MOST_PARAMETERS = 4
# Packets times the square of the states, by when the lanes' hundreds of passes take as long as the
# gradient's dozens, each of which Python sets up.
_MOST_WORK = 10_000
_FIXED = "Phi", "A", "Gamma", "offset"
_EMPTY = "it has no readings to spare"


def side_by_side(
    problem: Problem, threads: int | None, ended: Callable[[int], object], width: int = _FEW
) -> tuple[Precision, Totals, Array]:
    """The maxima, their totals, and a mask of the series that need a search of their own."""
    series, parameters = problem.series, problem.parameters
    lanes, every = Lanes(problem, threads), np.arange(series.count)
    is_exact = np.zeros(series.count, bool)

    def searches(cost: int, among: Array, starts: Array) -> Searches:
        return Searches(lambda some, at: lanes.totals(among[some], at)[..., cost], starts, width)

    starts, promised = concentrated(lanes, parameters, every, _POINTS[width == WIDE])
    marginal, is_level = searches(MARGINAL, every, starts), np.zeros(series.count, bool)
    if len(rest := (~(abs(marginal.cost - promised) < negligible(promised))).nonzero()[0]):
        plain = searches(MARGINAL, rest, np.tile(parameters.first, (len(rest), 1)))
        is_level[rest] = plain.along(plain.every, parameters.together)[:, 0]
        marginal.at[rest], marginal.cost[rest] = plain.at, plain.cost
    if (falls := (marginal.at < parameters.first - FALL).any(1) & ~is_level).any():
        there = lanes.totals(every[falls], marginal.at[falls, None])
        is_exact[falls] = there[:, 0, IS_EXACT] == 1
    marginal.at[is_exact], marginal.cost[is_exact] = parameters.first, np.inf
    ends = minimise(marginal, ended=ended)

    found, cost = Precision(parameters, ends), ends.cost.copy()
    there = lanes.totals(every, ends.at[:, None])[:, 0].T
    is_empty = there[READINGS] == 0
    left = ~ends.converged | ends.loose.any(1) | _may_be_negative(problem, ends, found)
    left |= there[IS_EXACT] == 1
    if lanes.has_coefficients and len(among := np.flatnonzero(~left)):
        cost[among] = minimise(searches(PROFILE, among, ends.at[among])).cost
    for s in np.flatnonzero(is_done := is_empty | is_exact):
        found.doubts[s] = _EMPTY if is_empty[s] else UNBOUNDED
    ended(int((is_done | ~left).sum() - ends.converged.sum()))
    count = len(parameters.first) + there[COEFFICIENTS]
    readings = there[READINGS] + there[COEFFICIENTS]
    totals = {"log_likelihood": -there[DIFFUSE], **criteria(cost, count, readings)}
    totals = {name: np.where(is_done, np.nan, total) for name, total in totals.items()}
    return found, totals | {"evaluations": lanes.evaluations}, left & ~is_done


def in_lanes(problem: Problem) -> tuple[Precision, dict[str, Any]] | None:
    """The noises of a small linear model for one short series, unless the lanes leave a doubt.

    A pass then costs less than the call that starts it, so each call should take many points.
    """
    first, series = problem.parameters.first, problem.series
    if len(first) > _MOST_PARAMETERS or not series.lengths[0] or callable(problem.prior):
        return None
    try:
        step, _, model = problem.first
        if not is_fixed(step) or step._has_state_noise:
            return None
        if series.lengths[0] * max(step.A.shape) ** 2 > _MOST_WORK:
            return None
        other = problem.made(first + problem.parameters.nudges)[0]
        if _design(step) != _design(other):
            return None  # with several maxima, long steps may leave the one nearest the start
        found, totals, left = side_by_side(problem, 1, int, WIDE)
        step, prior = problem.built(found.values[0])
    except (UntraceableError, *REFUSALS):
        return None
    problem.counted(int(totals["evaluations"][0]))
    if left[0] or found.doubts[0]:
        return None
    fields = {name: total[0].item() for name, total in totals.items()}
    return found, fields | {"step": step, "prior": prior, "_parts": parts_of(model)}


def _design(step: object) -> list[bytes | None]:
    return [None if (M := vars(step)[name]) is None else M.tobytes() for name in _FIXED]


def _may_be_negative(problem: Problem, ends: Minimum, found: Precision) -> Array:
    """The series with a parameter at a default bound of 0, where the model would run below it."""
    marked = np.zeros(len(ends.at), bool)
    for name, _, _, entries in problem.parameters.blocks if ends.sides.any() else ():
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

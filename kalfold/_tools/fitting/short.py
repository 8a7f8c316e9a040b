"""Fit a linear model to one short series, by calls that take many points each.

The general search pays Python for each point, which on a short series is most of its time.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from ..._engine import UntraceableError
from .contrasts import MOST_PARAMETERS, Contrasts, suits
from .lanes import Lanes, Likelihoods
from .line import WIDE
from .precision import UNBOUNDED, Precision
from .problem import REFUSALS, Problem
from .result import parts_of
from .side_by_side import side_by_side

Solved = tuple[Precision, dict[str, Any]]  # where a search ended, and the other fields of its Fit
# Packets times the square of the states, by when the lanes' hundreds of passes take as long as the
# general search's dozens.
_MOST_WORK = 10_000


def as_short(problem: Problem) -> Solved | None:
    """None if it is no such problem, or the search leaves a doubt."""
    with suppress(UntraceableError, *REFUSALS):
        return by_contrasts(problem) or _in_lanes(problem)
    return None


def by_contrasts(problem: Problem, states: int = 1) -> Solved | None:
    """The same for the variances of a fixed model of so many states or more."""
    with suppress(UntraceableError, *REFUSALS):
        if suits(problem, states) and (found := _solved(problem, known := Contrasts(problem))):
            values, fields = found[0].values[0], found[1]
            return found if known.holds_for(values, fields["step"], fields["prior"]) else None
    return None


def _in_lanes(problem: Problem) -> Solved | None:
    if len(problem.parameters.first) > MOST_PARAMETERS:
        return None
    (lanes := Lanes(problem, 1)).set_up_once(_MOST_WORK)
    problem.leave_Phi_out_of_the_scale()
    return _solved(problem, lanes)


def _solved(problem: Problem, costs: Likelihoods) -> Solved | None:
    found, totals, left = side_by_side(problem, costs, int, WIDE)
    problem.counted(int(totals["evaluations"][0]))
    if left[0] or found.doubts[0] not in ("", UNBOUNDED):
        return None
    step, prior = problem.built(found.values[0])
    fields = {name: total[0].item() for name, total in totals.items()}
    return found, fields | {"step": step, "prior": prior, "_parts": parts_of(problem.first.model)}

"""The Jacobian that a filter needs: the exact one, unless a switch lies near x."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..graph import RARELY
from ..tracer.recording import current, trust
from ..tracer.value import Traced, lift, make
from .forward import as_value, seeded, slopes_of
from .switches import Switches


class Differences(NamedTuple):
    """How to take the slopes near a switch, and near which to write that into the program.

    `rule(probe, x, y, sigma, axes, exact)` gives a row of slopes along each of the `axes`. The
    program has it for the edges; with `guards`, for guarded divisions too; with `everywhere`, for
    all switches. For the others it has only a check that they are not near.
    """

    rule: Callable[..., Any]
    guards: bool = False
    everywhere: bool = False


def jacobian(
    function: Callable[[Any], object], x: Traced, sigma: object, differences: Differences | None
) -> Traced:
    """The derivative (b, n) of the function's b entries by x's n; holomorphic, if complex.

    `sigma` (n,) is x's uncertainty: a switch counts as near only beside that.
    """
    graph, x = current(), seeded(x)
    seed, earlier = x.parts[0], len(graph.checks)
    y = lift(function(make(x.parts, x.dtype)))
    y, checks = y.astype(np.result_type(y.dtype, np.float32)), graph.checks[earlier:]
    slopes = slopes_of(y.parts, {seed: lift(np.eye(seed.size, dtype=seed.dtype))})
    exact: Any = make([slope.parts[0] for slope in slopes], y.dtype)
    if differences is None or "c" in (x.dtype.kind, y.dtype.kind):
        return lift(exact)

    switches, result = Switches(y.parts, seed), y.parts[0]
    written = harmful = switches.harmful(result)
    if not (differences.everywhere or graph.stands_alone):
        written = switches.often_met(harmful, differences.guards)
    with trust():
        # Further out, a slope such as that of sin(w) / w keeps over a third of its digits.
        step = lift(sigma) * float(np.finfo(x.dtype).eps) ** 0.3
        switches.require_clear([s for s in harmful if s not in set(written)], step)
        if not written or not (crossed := switches.crossed(written, result)).any():
            return lift(exact)
        near, columns = switches.may_be_near(written, lift(sigma) * 0.5), crossed.any(0)
        probe = partial(switches.probe, written, result, checks, near)
        axes, flat = np.eye(seed.size, dtype=x.dtype)[columns], as_value(seed).reshape(-1)
        rows = differences.rule(probe, flat, y.reshape(-1), sigma, axes, exact.T[columns])
        mended = lift(np.where(crossed, rows[np.cumsum(columns) - 1].T, exact)).astype(y.dtype)
        choice = [*near.parts, *mended.parts, *exact.parts]
        return make([graph.make("where", choice, exact.shape, result.dtype, RARELY)], y.dtype)

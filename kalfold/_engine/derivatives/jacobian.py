"""The Jacobian that a filter needs: the exact one, unless a switch lies near x."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..graph import RARELY, Node
from ..tracer.control import as_value, seeded
from ..tracer.paths import explore
from ..tracer.recording import current, trust
from ..tracer.value import Traced, lift, make
from .forward import slopes_of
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
) -> tuple[Traced, Traced]:
    """The function's value, and the derivative (b, n) of its b entries by x's n.

    That is holomorphic, if complex. `sigma` (n,) is x's uncertainty: a switch counts as near only
    beside that.
    """
    graph, x = current(), seeded(x)
    seed, earlier, detours = x.parts[0], len(graph.checks), graph.detours

    def value() -> Traced:
        y = lift(function(make(x.parts, x.dtype)))
        return y.astype(np.result_type(y.dtype, np.float32))

    # Arms that end in a list and in an array must join here, or their branch would pass unseen.
    y, checks = explore(value), graph.checks[earlier:]
    exact = _exact(y, seed)
    if differences is None or "c" in (x.dtype.kind, y.dtype.kind):
        return y, lift(exact)

    if graph.detours > detours:  # only Python can probe beyond a switch, which a check may hold
        switches = Switches([*y.parts, *[check.condition for check in checks]], seed)
        with trust():
            switches.require_clear(switches.all, lift(sigma) * 0.25)
        return y, lift(exact)

    switches, result = Switches(y.parts, seed), y.parts[0]
    written = harmful = switches.harmful(result)
    if not (differences.everywhere or graph.stands_alone):
        written = switches.often_met(harmful, differences.guards)
    with trust():
        # Further out, a slope such as that of sin(w) / w keeps over a third of its digits.
        step = lift(sigma) * float(np.finfo(x.dtype).eps) ** 0.3
        unwritten = [s for s in harmful if s not in set(written)]
        switches.require_clear(unwritten, step)
        # A guard is smooth, but inside one of up to σ/10 the slope is not that of the function.
        switches.require_clear(switches.guarded(unwritten), lift(sigma) * 0.25)
        if not written or not (crossed := switches.crossed(written, result)).any():
            return y, lift(exact)
        columns = np.asarray(crossed.any(0))
        if differences.guards:
            usual, near = _from_both_sides(switches, result, seed, lift(sigma), columns)
        else:
            usual, near = exact, switches.may_be_near(written, lift(sigma) * 0.5)
        probe = partial(switches.probe, written, result, checks)
        axes, flat = np.eye(seed.size, dtype=x.dtype)[columns], as_value(seed).reshape(-1)
        rows = differences.rule(probe, flat, y.reshape(-1), sigma, axes, exact.T[columns])
        mended = lift(np.where(crossed, rows[np.cumsum(columns) - 1].T, exact)).astype(y.dtype)
        choice = [*near.parts, *mended.parts, *usual.parts]
        return y, make([graph.make("where", choice, exact.shape, result.dtype, RARELY)], y.dtype)


def _exact(y: Traced, seed: Node) -> Any:
    slopes = slopes_of(y.parts, {seed: lift(np.eye(seed.size, dtype=seed.dtype))})
    return make([slope.parts[0] for slope in slopes], y.dtype)


def _from_both_sides(
    switches: Switches, result: Node, seed: Node, sigma: Any, columns: Array
) -> tuple[Any, Any]:
    """The mean of the exact slopes a little way out on each side of x, and whether to doubt it.

    An error state lies on its guards at every step, and this is far quicker than differences.
    `columns` are the entries of x that have switches.
    """
    y, epsilon = as_value(result).reshape(-1), float(np.finfo(seed.dtype).eps)
    # The mean is off by the step's square, which for an angle in doubles is 2e-9.
    step = np.minimum(sigma / 30, epsilon**0.28)
    sides = [switches.moved([result], each) for each in (step, -step)]
    slopes = [_exact(as_value(side[result]), side[seed]) for side in sides]
    mean = (slopes[0] + slopes[1]) / 2
    # The other entries count for more, since a position's round-off can be large beside the step.
    slack = abs(mean) @ np.where(columns, step, sigma / 30) * epsilon**0.4 + abs(y) * (16 * epsilon)
    doubt = switches.any_edge_between(sides[0], sigma / 4)  # both sides may be inside a guard
    for side, slope in zip(sides, slopes, strict=True):
        move, rise = ((as_value(side[n]) - as_value(n)).reshape(-1) for n in (seed, result))
        doubt = doubt | ~np.all(abs((mean + slope) @ move / 2 - rise) <= slack)  # trapezoid rule
    return mean, doubt

"""The Jacobian that a filter needs: the exact one, unless a switch lies near x."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..graph import RARELY, Node
from ..tracer.recording import ancestors, current, trust
from ..tracer.value import Traced, lift, make
from .forward import as_value, remade, seeded, slopes_of
from .switches import Switches, unequal_shares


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
    exact = _exact(y, seed)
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
        columns = np.asarray(crossed.any(0))
        if differences.guards:
            usual, near = _from_both_sides(result, seed, lift(sigma), columns)
        else:
            usual, near = exact, switches.may_be_near(written, lift(sigma) * 0.5)
        probe = partial(switches.probe, written, result, checks)
        axes, flat = np.eye(seed.size, dtype=x.dtype)[columns], as_value(seed).reshape(-1)
        rows = differences.rule(probe, flat, y.reshape(-1), sigma, axes, exact.T[columns])
        mended = lift(np.where(crossed, rows[np.cumsum(columns) - 1].T, exact)).astype(y.dtype)
        choice = [*near.parts, *mended.parts, *usual.parts]
        return make([graph.make("where", choice, exact.shape, result.dtype, RARELY)], y.dtype)


def _exact(y: Traced, seed: Node) -> Any:
    slopes = slopes_of(y.parts, {seed: lift(np.eye(seed.size, dtype=seed.dtype))})
    return make([slope.parts[0] for slope in slopes], y.dtype)


def _from_both_sides(result: Node, seed: Node, sigma: Any, columns: Array) -> tuple[Any, Any]:
    """The mean of the exact slopes on each side of x, and whether it fails to explain the values.

    An error state lies on its guards at every step, and this is far quicker than differences.
    `columns` are the entries of x that have switches.
    """
    x, y, epsilon = as_value(seed), as_value(result).reshape(-1), float(np.finfo(seed.dtype).eps)
    # The mean is off by the step's square, which for an angle in doubles is 2e-9.
    step, sides = np.minimum(sigma / 30, epsilon**0.28) * unequal_shares(seed.size), []
    for move in step, -step:
        point = seeded((x + move.reshape(x.shape)).astype(x.dtype)).parts[0]
        value = as_value(remade(ancestors([result]), {seed: point})[result]).reshape(-1)
        sides.append((move, value - y, _exact(value, point)))
    mean = (sides[0][2] + sides[1][2]) / 2
    # The other entries count for more, since a position's round-off can be large beside the step.
    slack = abs(mean) @ np.where(columns, step, sigma / 30) * epsilon**0.4 + abs(y) * (16 * epsilon)
    fits = [abs((mean + slope) @ move / 2 - rise) <= slack for move, rise, slope in sides]
    return mean, ~np.all(fits[0] & fits[1])

"""Probabilistic data association: at most one of the candidates is the target's."""

from ..._arrays import INF, NAN, Array, column, const, xp
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_number
from ...core.mixture import logarithm, normalised
from ..carried import require_carried
from ..filter import require_filter
from ..protocol.accumulator import accumulator
from ..protocol.building import (
    Padded,
    Partial,
    calls_python,
    inside_varying,
    is_batched,
    named,
    stands_alone,
)
from .candidates import candidates

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from ...core.state import State
    from ..filter import Filter, Halves, S
    from ..protocol.expected import Expected

_UNROLLED = 6  # rounds that compiled code makes itself; each takes about 0.1 s to compile
_CROWDED = "more candidates lie near the target"


def associating(step: "Halves[S]", *, clutter: float, detection: float = 0.9) -> "Filter[S]":
    """The filter `step`, for a z of M candidates (M, b), of which one at most is the target's.

    `clutter` is the mean number of false ones in a unit of z's volume, and `detection` the chance
    that the target's is there. Each candidate counts by its probability. M may change, or be 0, and
    a row of NaN is padding. Round `batched`, the tracks compete for the candidates.

    >>> import kalfold as kf
    >>> level = associating(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), clutter=0.01)
    >>> track = kf.scan(level, [[2, 90], [], [-70, 1, 50]], (0, 1))
    >>> track.x[:, 0].round(2), track.variance[:, 0].round(2)
    (array([0.99, 0.99, 0.99]), array([0.52, 0.52, 0.34]))

    See also: `gated`, for one reading that may be false.
    """
    density, chance = checked_number(clutter, "clutter"), checked_number(detection, "detection")
    xp.require(density > 0, KalmanError, "clutter must be above 0")
    xp.require(
        (chance > 0) & (chance <= 1), KalmanError, "detection must be above 0, and at most 1"
    )
    inner = require_filter(step, "associating")
    made = inside_varying("associating", Partial(_round, density, chance), inner)
    return named(made, "associating", step=inner, clutter=clutter, detection=detection)


def _round(clutter: Array, detection: Array, step: "Filter") -> "Filter[Any]":
    if is_batched(step):
        from .joint import jointly

        return jointly(clutter, detection, step)
    require_carried(step, "associating", "mixture", "own motion")
    update, expect = (Padded(half, step, clutter, detection) for half in (_update, _expect))
    return accumulator(update=update, expect=expect, like=step)


def _weighed(
    expected: "Expected", z: Array, clutter: Array, detection: Array
) -> "tuple[Array, Array, Array, Array]":
    """The candidates (M, b), their chances (M,), that of a miss, and the frame's log-likelihood."""
    rows = candidates(z, len(expected.z))
    odds = xp.reshape(logarithm(1 - detection), (1,))  # beside all being clutter
    if len(rows):
        found = expected.log_density(rows) + (xp.log(detection) - xp.log(clutter))
        odds = xp.concatenate([odds, xp.where(xp.isnan(rows[:, 0]), -INF, found)], 0)
    logs, total = normalised(odds)
    chances = xp.exp(logs)
    # A candidate under the last digit of their sum may be one that the update cannot take.
    return rows, xp.where(chances > xp.epsilon(chances), chances, 0)[1:], chances[0], total


def _likeliest(rows: Array, chances: Array) -> "tuple[Array, Array, Array]":
    """That candidate (b,), or a gap if none has a chance; its chance; and the others' chances."""
    most = xp.max(chances)
    places = xp.where(chances == most, xp.countdown(len(chances), chances), 0)
    is_it = places == xp.max(places)
    z = xp.sum(xp.where(column(is_it), rows, 0), 0)
    return xp.where(most > 0, z, NAN), most, xp.where(is_it, 0, chances)


def _update(
    step: "Filter", clutter: Array, detection: Array, state: "State", packet: object
) -> "State":
    """Each round mixes in one candidate, so that no shape depends on how many there are."""
    z, packet = step.reading(packet), step.with_reading(packet, None)
    rows, chances, held, _ = _weighed(step.expect(state, packet), z, clutter, detection)
    mixed, unrolled = state, len(rows) if stands_alone() else 1 if calls_python() else _UNROLLED
    for turn in range(len(rows)):
        is_done = xp.all(chances == 0)
        if xp.decided(is_done) is True or (turn >= unrolled and xp.usually(is_done, _CROWDED)):
            break
        if calls_python():
            xp.usually(xp.logical_not(is_done), "no candidate lies near the target")
        z, chance, chances = _likeliest(rows, chances)
        updated = step.update(state, step.with_reading(packet, z))
        weights = xp.stack([xp.where(chance > 0, held, 1), chance])
        mixed, held = step.mix((mixed, updated), weights, packet), held + chance
    return mixed


def _expect(
    step: "Filter", clutter: Array, detection: Array, state: "State", packet: object
) -> "Expected":
    """The innovation is that of the likeliest candidate. A frame of NaN is a gap, and scores 0."""
    expected, z = step.expect(state, step.with_reading(packet, None)), step.reading(packet)
    rows, chances, _, total = _weighed(expected, z, clutter, detection)
    best = _likeliest(rows, chances)[0] if len(rows) else None
    return expected.with_outcome(best, xp.where(xp.all(xp.isnan(z)), 0, total) if len(z) else total)

"""Probabilistic data association: at most one of the candidates is the target's."""

from ..._arrays import INF, NAN, Array, const, xp
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_number
from ...core.mixture import logarithm, normalised
from ..accumulator import accumulator
from ..carried import require_carried
from ..filter import require_filter
from ..wrappers.building import Partial, inside_varying, named
from .candidates import candidates

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from ...core.state import State
    from ..expected import Expected
    from ..filter import Filter, Halves, S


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
    if "tracks" in step._carries and step is step._innermost():
        from .joint import jointly

        return jointly(clutter, detection, step)
    require_carried(step, "associating", "mixture", "own motion")
    update, expect = (Partial(half, step, clutter, detection) for half in (_update, _expect))
    return accumulator(update=update, expect=expect, like=step)


def _odds(expected: "Expected", rows: "list[Array]", clutter: Array, detection: Array) -> Array:
    """Beside all being clutter, the log-odds (M + 1,) that the target was missed, or gave each."""
    odds = [logarithm(1 - detection)]
    for z in rows:
        found = xp.log(detection) - xp.log(clutter) + expected.log_density([z])[0]
        odds.append(xp.where(xp.isnan(z[0]), -INF, found))
    return xp.stack(odds)


def _update(
    step: "Filter", clutter: Array, detection: Array, state: "State", packet: object
) -> "State":
    expected = step.expect(state, packet)
    rows = candidates(step.reading(packet), len(expected.z))
    weights = xp.exp(normalised(_odds(expected, rows, clutter, detection))[0])
    # A candidate with no weight may be one that the update cannot take.
    kept = [k for k in range(len(rows)) if xp.decided(weights[k + 1] > 0) is not False]
    states = [state] + [step.update(state, step.with_reading(packet, rows[k])) for k in kept]
    return step.mix(states, [weights[0]] + [weights[k + 1] for k in kept], packet)


def _expect(
    step: "Filter", clutter: Array, detection: Array, state: "State", packet: object
) -> "Expected":
    """The innovation is that of the likeliest candidate. A frame of NaN is a gap, and scores 0."""
    expected, z = step.expect(state, packet), step.reading(packet)
    rows = candidates(z, len(expected.z))
    odds = _odds(expected, rows, clutter, detection)
    best, most = expected.z * NAN, xp.full((), -INF, odds)
    for k, row in enumerate(rows):
        is_best = odds[k + 1] > most
        best, most = xp.where(is_best, row, best), xp.where(is_best, odds[k + 1], most)
    total = normalised(odds)[1]
    return expected.with_outcome(best, xp.where(xp.all(xp.isnan(z)), 0, total) if len(z) else total)

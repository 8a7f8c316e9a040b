"""Joint probabilistic data association, for tracks that compete for one frame's candidates."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import Array
from ..protocol.accumulator import accumulator
from ..protocol.building import Partial
from .assignment import chances
from .candidates import candidates

if TYPE_CHECKING:
    from ...core.state import State
    from ..filter import Filter
    from ..protocol.expected import Expected


def jointly(clutter: Array, detection: Array, tracks: Filter) -> Filter:
    update, expect = (Partial(half, tracks, clutter, detection) for half in (_update, _expect))
    return accumulator(update=update, expect=expect, like=tracks)


def _weighed(
    expected: Expected, z: Array, clutter: Array, detection: Array
) -> tuple[Array, Array, Array]:
    """The candidates (M, b), each track's chance (S, M) of each, and its log-likelihood (S,)."""
    count, b = expected.z.shape
    is_gap, rows = z.size and np.isnan(z).all(), np.empty((0, b))
    if count and z.size and not is_gap:
        rows = candidates(z, b)
        rows = rows[~np.isnan(rows[:, 0])]
    # A certain detection would leave no assignment at all when there are too few candidates.
    missed = np.log(max(1 - float(detection), np.finfo(float).eps))
    found, totals = chances(expected.log_density(rows) + np.log(detection / clutter) - missed)
    return rows, found, (totals + missed) * (not is_gap)


def _ranked(rows: Array, found: Array) -> list[tuple[Array, Array]]:
    """Every track's likeliest candidate (S, b) and its chance (S,); then its next, and so on."""
    places = np.argsort(-found, 1)[:, : (found > 0).sum(1).max(initial=0)].T
    weights = found[np.arange(len(found)), places]
    return list(zip(np.where(weights[..., None] > 0, rows[places], np.nan), weights, strict=True))


def _update(
    tracks: Filter, clutter: Array, detection: Array, state: State, packet: object
) -> State:
    expected = tracks.expect(state, packet)
    rows, found, _ = _weighed(expected, tracks.reading(packet), clutter, detection)
    mixed, held = state, (1 - found.sum(1)).clip(0)
    for z, more in _ranked(rows, found):
        updated = tracks.update(state, tracks.with_reading(packet, z))
        weights = np.stack([np.where(more > 0, held, 1), more], 1)
        mixed, held = tracks.mix([mixed, updated], weights, packet), held + more
    return mixed


def _expect(
    tracks: Filter, clutter: Array, detection: Array, state: State, packet: object
) -> Expected:
    """Each track's innovation is that of its likeliest candidate."""
    expected = tracks.expect(state, packet)
    rows, found, totals = _weighed(expected, tracks.reading(packet), clutter, detection)
    ranked = _ranked(rows, found)
    return expected.with_outcome(ranked[0][0] if ranked else None, totals)

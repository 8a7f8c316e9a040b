"""How probable it is that each track gave each reading, if no two gave the same one.

`odds` (S, M) are logarithms, each beside that track's being missed. An assignment's odds are the
product of its pairs'. Each function gives the chances (S, M) and the logarithm of the total odds.
"""

import numpy as np

from ..._arrays import Array

# A pair's chance is no more than its odds, so leaving it out moves no chance by more than this.
_NEGLIGIBLE = np.log(1e-12)
# The exact sum has 2**k terms for each track or reading, with k the lesser of their counts.
MOST_EXACT = 12
_MOST_ROUNDS = 200


def chances(odds: Array) -> tuple[Array, Array]:
    """Cluster by cluster. Each cluster's logarithm is shared evenly among its tracks, (S,)."""
    near = odds > _NEGLIGIBLE
    odds = np.where(near, odds, -np.inf)
    totals = np.logaddexp.reduce(odds, 1, initial=0)  # as for a track that has no rival
    found = np.exp(odds - totals[:, None])
    left = near[:, near.sum(0) > 1].any(1)
    for first in np.flatnonzero(left).tolist():
        if left[first]:
            tracks, readings = _cluster(near, first)
            block = np.ix_(tracks, readings)
            solve = _summed if min(len(tracks), len(readings)) <= MOST_EXACT else _propagated
            found[block], total = solve(odds[block])
            totals[tracks], left[tracks] = total / len(tracks), False
    return found, totals


def _cluster(near: Array, first: int) -> tuple[Array, Array]:
    """All the tracks and readings that a chain of pairs joins to the first track."""
    tracks, readings = np.zeros(len(near), bool), np.zeros(near.shape[1], bool)
    new = np.arange(len(near)) == first
    while new.any():
        reached = near[new].any(0) & ~readings
        tracks, readings = tracks | new, readings | reached
        new = near[:, reached].any(1) & ~tracks
    return np.flatnonzero(tracks), np.flatnonzero(readings)


def _summed(odds: Array) -> tuple[Array, float]:
    """Exactly: forwards and backwards along the rows, over the sets of columns that are taken."""
    if odds.shape[1] > len(odds):
        turned = _summed(odds.T)
        return turned[0].T, turned[1]
    sets, bits = np.arange(1 << odds.shape[1]), 1 << np.arange(odds.shape[1])[:, None]
    flipped, taken = sets ^ bits, np.where(sets & bits, 0, -np.inf)
    free = np.where(sets & bits, -np.inf, 0)

    def moves(table: Array, row: Array, allowed: Array) -> tuple[Array, Array]:
        some = row > -np.inf
        return some, table[flipped[some]] + allowed[some] + row[some, None]

    before = [np.where(sets, -np.inf, 0)]
    for row in odds:
        before.append(np.logaddexp(before[-1], _sum(moves(before[-1], row, taken)[1], 0)))
    total, after, found = _sum(before.pop(), 0), np.zeros(len(sets)), np.zeros(odds.shape)
    for k in reversed(range(len(odds))):
        some, onward = moves(after, odds[k], free)
        found[k, some] = np.exp(onward + before[k] - total).sum(1)
        after = np.logaddexp(after, _sum(onward, 0))
    return found, float(total)


def _sum(logs: Array, axis: int) -> Array:
    total: Array = np.logaddexp.reduce(logs, axis)
    return total


def _propagated(odds: Array) -> tuple[Array, float]:
    """By belief propagation, as Williams and Lau do, with Bethe's estimate of the total."""
    tracks, readings = np.nonzero(odds > -np.inf)
    w = np.exp(odds[tracks, readings].clip(None, 300))  # so that a product cannot overflow
    of_track, of_reading, free = _Others(tracks), _Others(readings), np.ones(len(w))
    for _ in range(_MOST_ROUNDS):
        claims = w / (1 + of_track(w * free))
        last, free = free, 1 / (1 + of_reading(claims))
        if np.allclose(free, last, 1e-6, 0):  # far finer than the method
            break
    sums, found = np.bincount(tracks, w * free), np.zeros(odds.shape)
    found[tracks, readings] = w * free / (1 + sums[tracks])
    total = np.log1p(sums).sum() + np.log1p(np.bincount(readings, claims)).sum()
    return found, float(total - np.log1p(claims * free).sum())


class _Others:
    """For each value, the sum of the others in its group. Subtracting would lose the small ones."""

    def __init__(self, groups: Array) -> None:
        order, counts = np.argsort(groups, kind="stable"), np.bincount(groups)
        self.groups, self.slots = groups, np.empty_like(groups)
        self.slots[order] = np.arange(len(groups)) - np.repeat(counts.cumsum() - counts, counts) + 1
        self.shape = len(counts), counts.max() + 2

    def __call__(self, values: Array) -> Array:
        table = np.zeros(self.shape)
        table[self.groups, self.slots] = values
        left, right = table.cumsum(1), table[:, ::-1].cumsum(1)[:, ::-1]
        others: Array = left[self.groups, self.slots - 1] + right[self.groups, self.slots + 1]
        return others

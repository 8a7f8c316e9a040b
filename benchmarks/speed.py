"""Time each row beside its peers, after checking that they agree."""

import time

import numpy as np

from .rows import ROWS


def clocked(run):
    start = time.perf_counter()
    result = run()
    return time.perf_counter() - start, result


def best(*runs, rounds=7):
    """The shortest time of each. They take turns, so that a slow spell falls on all alike."""
    return np.min([[clocked(run)[0] for run in runs] for _ in range(rounds)], axis=0)


def duration(seconds):
    unit, scale = next(
        u for u in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 0)) if seconds >= u[1]
    )
    return f"{seconds / (scale or 1e-9):.3g} {unit}"


def _require_agreement(ours, theirs, tolerance, name):
    for mine, other in zip(ours, theirs, strict=True):
        error = np.abs(mine - np.asarray(other)).max() / np.abs(mine).max()
        if not error <= tolerance:
            raise SystemExit(f"{name} differs from kalfold by {error:.1e}")


def report(numbers):
    print("| # | Workload | kalfold | First call adds | Peer | Peer's time | Ratio | Aim |")
    print("|---|---|---|---|---|---|---|---|")
    for number in numbers:
        for row in ROWS[number]():
            first, ours = clocked(row.run)
            for peer in row.peers:
                try:
                    run = peer.prepare()
                except ImportError as error:
                    print(f"| {number} | {row.title} | | | {peer.name} | no {error.name} | | |")
                    continue
                _require_agreement(ours, run(), row.tolerance, peer.name)
                mine, theirs = best(row.run, run)
                aim = "" if peer.target is None else f"{peer.target}×"
                aim += ", missed" if theirs / mine < (peer.target or 0) else ""
                print(
                    f"| {number} | {row.title} | {duration(mine / row.steps)} "
                    f"| {max(first - mine, 0):.2f} s | {peer.name} "
                    f"| {duration(theirs / row.steps)} | {theirs / mine:.3g}× | {aim} |",
                    flush=True,
                )

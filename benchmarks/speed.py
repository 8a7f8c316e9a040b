"""Time each workload beside its peers, after checking that they agree."""

import sys
from importlib import import_module
from subprocess import CalledProcessError

from .rows import PARTS, WITHOUT_FAST
from .timing import best, clocked, duration, elsewhere, line, require_agreement, table, times

# Each of these modules has `ROWS = {(workload, peer): function that gives the ratio}`.
PROGRAMS = {
    "functions": "own_code",
    "steps": "own_steps",
    "tracking": "tracking",
    "ensemble": "large",
    "starts": "starts",
    "fitting": "fitting",
    "seasons": "seasons",
}


def measured(part, fast):
    for row in (row for rows in (PARTS if fast else WITHOUT_FAST)[part] for row in rows()):
        first, ours = clocked(row.run)
        title = row.title + ", without `fast`" * (not fast)
        for peer in row.peers:
            try:
                run = peer.prepare()
            except ImportError as error:
                yield title, "", "", "", peer.name, f"no {error.name}"
                continue
            require_agreement(ours, run(), row.tolerance, peer.name)
            mine, theirs = best(row.run, run, rounds=row.rounds)
            step, compiling = duration(mine / row.steps), f"{max(first - mine, 0):.2f} s"
            yield title, row.settles, step, compiling, peer.name, times(theirs / mine)


def report_steps(part):
    table("Workload", "P settles", "A step", "First call adds", "Peer", "Ratio")
    for cells in elsewhere(measured, part, False, fast=False) if part in WITHOUT_FAST else ():
        line(*cells)
    for cells in measured(part, True):
        line(*cells)


def report_programs(part):
    """Print the table, and return the workloads that failed."""
    failed = []
    table("Workload", "Peer", "Ratio")
    for (title, peer), ratio in import_module(f"{__package__}.{PROGRAMS[part]}").ROWS.items():
        try:
            line(title, peer, times(ratio()))
        except (SystemExit, CalledProcessError) as error:
            print(error, file=sys.stderr)
            failed.append(title)
    return failed

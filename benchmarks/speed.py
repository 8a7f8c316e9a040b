"""Time each row beside its peers, after checking that they agree."""

import sys
from importlib import import_module
from subprocess import CalledProcessError

from .rows import ROWS, WITHOUT_FAST
from .timing import best, clocked, duration, elsewhere, line, require_agreement, table, times

# Each of these modules has `ROWS = {"number title": (function that gives the ratio, aim)}`.
PROGRAMS = {
    "own_code": range(12, 16),
    "starts": (16, 17),
    "tracking": (20,),
    "fitting": (21,),
    "large": (22,),
}


def _aim(ratio, aim):
    return "" if aim is None else f"{aim}×" + ", missed" * bool(ratio < aim)


def measured(number, fast):
    for row in (ROWS if fast else WITHOUT_FAST)[number]():
        first, ours = clocked(row.run)
        title = row.title + ", without `fast`" * (not fast)
        for peer in row.peers:
            try:
                run = peer.prepare()
            except ImportError as error:
                yield number, title, "", "", "", peer.name, f"no {error.name}", "", ""
                continue
            require_agreement(ours, run(), row.tolerance, peer.name)
            mine, theirs = best(row.run, run, rounds=row.rounds)
            yield (
                *(number, title, row.settles, duration(mine / row.steps)),
                *(f"{max(first - mine, 0):.2f} s", peer.name, duration(theirs / row.steps)),
                *(times(theirs / mine), _aim(theirs / mine, peer.target)),
            )


def report(numbers):
    """Print the rows, and return the numbers of any that failed."""
    failed = []
    if stepwise := [number for number in numbers if number in ROWS | WITHOUT_FAST]:
        table(
            "#",
            "Workload",
            "P settles",
            "kalfold",
            "First call adds",
            "Peer",
            "Peer's time",
            "Ratio",
            "Aim",
        )
    for number in stepwise:
        for cells in measured(number, True) if number in ROWS else ():
            line(*cells)
        for cells in (
            elsewhere(measured, number, False, fast=False) if number in WITHOUT_FAST else ()
        ):
            line(*cells)
    if modules := [name for name, own in PROGRAMS.items() if not set(numbers).isdisjoint(own)]:
        table("#", "Program", "Ratio", "Aim")
    for name in modules:
        for label, (ratio_of, aim) in import_module(f"{__package__}.{name}").ROWS.items():
            number, title = label.split(" ", 1)
            if int(number) in numbers:
                try:
                    ratio = ratio_of()
                    line(number, title, times(ratio), _aim(ratio, aim))
                except (SystemExit, CalledProcessError) as error:
                    print(error, file=sys.stderr)
                    failed.append(number)
    return failed

"""A Track's first and last rows, for a terminal and for a notebook."""

from __future__ import annotations

import numpy as np

from ..._filters.desktop.display import ELIDED, number, shown
from .fields import AXES, Record, named_columns
from .labels import levels, taken
from .rows import Rows

_MOST_ROWS, _MOST_COLUMNS = 10, 8
# A glance is for the estimates. The by-products get a place only if nothing else was kept.
_PREFERRED = ("x", "P", "variance", "weights", "expected", "rejected")


def printable(label: object) -> str:
    """A row label on one line, with nothing in it that a terminal would obey."""
    text = str(label).removesuffix(" 00:00:00")
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def cells(fields: Record, rows: Rows) -> list[list[str]]:
    """The header and the rows to show; nothing if there are no numbers."""
    places = shown(rows.size(), _MOST_ROWS)
    chosen = np.array([place for place in places if place is not None], int)
    names = [name for name in fields if name in _PREFERRED] or list(fields)
    names += ["D"] * ("expected" in names and "D" in fields)
    where = rows.where(chosen)
    columns = named_columns({n: fields[n][where[: fields[n].ndim - AXES[n]]] for n in names})
    if not columns or not places:
        return []
    keys = [
        [name or key, *level]
        for key, labels, at in rows.keys(chosen)
        for name, level in levels(at if labels is None else taken(labels, at))
    ]
    table = [[", ".join(map(printable, parts)) for parts in zip(*keys, strict=True)]]
    for place in shown(len(columns), _MOST_COLUMNS):
        if place is None:
            table.append([ELIDED] * len(table[0]))
        else:
            table.append([columns[place][0], *map(number, columns[place][1])])
    lines = [list(line) for line in zip(*table, strict=True)]
    if None in places:
        lines.insert(places.index(None) + 1, [ELIDED] * len(table))
    return lines


def text(lines: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.rjust, line, widths)) for line in lines]

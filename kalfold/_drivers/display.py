"""A Track's first and last rows, for a terminal and for a notebook."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._filters.display import ELIDED, html_table, number, shown
from .frames import named_columns

_MOST_ROWS, _MOST_COLUMNS = 10, 8
# A glance is for the estimates. The by-products get a place only if nothing else was kept.
_PREFERRED = ("x", "P", "variance", "expected", "rejected")


def _printable(label: Any) -> str:
    """A row label on one line, with nothing in it that a terminal would obey."""
    text = str(label).removesuffix(" 00:00:00")
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _cells(fields: dict[str, Any], shape: tuple[int, ...], index: Any) -> list[list[str]]:
    """The header and the rows to show; nothing if there are no numbers."""
    places = shown(int(np.prod(shape)), _MOST_ROWS)
    where = np.unravel_index(np.array([p for p in places if p is not None], int), shape)
    names = [name for name in fields if name in _PREFERRED] or list(fields)
    columns = named_columns({name: fields[name][where] for name in names if name != "states"})
    if not columns or not places:
        return []
    labels = [_printable(step if index is None else index[step]) for step in where[-1]]
    if len(shape) == 2:
        labels = [f"{series}, {label}" for series, label in zip(where[0], labels, strict=True)]
    corner = "series, " * (len(shape) - 1) + _printable(getattr(index, "name", None) or "step")
    table = [[corner, *labels]]
    for place in shown(len(columns), _MOST_COLUMNS):
        if place is None:
            table.append([ELIDED] * len(table[0]))
        else:
            table.append([columns[place][0], *map(number, columns[place][1])])
    rows = [list(row) for row in zip(*table, strict=True)]
    if None in places:
        rows.insert(places.index(None) + 1, [ELIDED] * len(table))
    return rows


def _caption(fields: dict[str, Any], shape: tuple[int, ...], engine: str) -> str:
    size = f"{shape[0]} series of " * (len(shape) - 1) + f"{shape[-1]} step{'s' * (shape[-1] != 1)}"
    return f"Track of {size}, engine {engine}; holds {', '.join(fields)}"


def text(fields: dict[str, Any], shape: tuple[int, ...], index: Any, engine: str) -> str:
    """What `repr` shows."""
    rows = _cells(fields, shape, index)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    return "\n".join([_caption(fields, shape, engine), *lines])


def html(fields: dict[str, Any], shape: tuple[int, ...], index: Any, engine: str) -> str:
    """What a notebook shows."""
    header, *rows = _cells(fields, shape, index) or [[]]
    return html_table(_caption(fields, shape, engine), header, rows)

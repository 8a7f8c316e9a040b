"""States as notebook output, and the tables that Tracks share with them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._stored.format import reduce_state
from ...core.covariance import Estimate
from ...core.state import State

ELIDED = "..."
# Importing `html` for its `escape` would add several milliseconds to every start.
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&#x27;"})
# P takes a column for each component, so it is shown only while that fits a page.
_MOST_COLUMNS = 8


def shown(count: int, most: int) -> list[int | None]:
    """Up to `most` places out of `count`, from both ends, with None for those left out."""
    if count <= most:
        return list(range(count))
    return [*range(most // 2), None, *range(count - most // 2, count)]


def number(value: Any) -> str:
    """A table's entry, to six digits."""
    return str(value) if isinstance(value, bool | np.bool_) else f"{value:.6g}"


def html_table(caption: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table whose rows each start with their label. Every string stays text."""

    def cells(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{text.translate(_ESCAPES)}</{tag}>" for text in texts)

    body = "".join(f"<tr>{cells('th', row[:1])}{cells('td', row[1:])}</tr>" for row in rows)
    table = f"<table><thead><tr>{cells('th', header)}</tr></thead><tbody>{body}</tbody></table>"
    # The classes stop Jupyter from typesetting what lies between two dollar signs.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}<p>{caption.translate(_ESCAPES)}</p>{table if rows else ''}</div>"


def html(state: Any) -> str | None:
    """A row for each component of a state, with its mean, its standard deviation and its row of P.

    It is None, for which a notebook shows the repr, if the fields are not those of one estimate.
    """
    try:
        x, variance = np.ravel(state.x), np.ravel(state.variance)
        n = len(x)
        P: Any = state.P if 1 < n <= _MOST_COLUMNS else None
    except (TypeError, ValueError, AttributeError):
        return None
    if variance.shape != x.shape or x.dtype.kind not in "iufc":
        return None
    if not isinstance(P, np.ndarray) or P.shape != (n, n):
        P = np.empty((n, 0))
    header = ["", "x", "sigma", *(f"P[:, {j}]" for j in range(P.shape[1]))]

    def row(j: int | None) -> list[str]:
        if j is None:
            return [ELIDED] * len(header)
        mean = "unknown" if np.isinf(variance[j]) else number(x[j])
        return [str(j), mean, *map(number, (np.sqrt(variance[j].real), *P[j]))]

    caption = f"{type(state).__name__} of {n} component{'s' * (n != 1)}"
    return html_table(caption, header, [row(j) for j in shown(n, 12)])


# From here, so that the core, and a board, need not hold them.
setattr(State, "_repr_html_", html)  # noqa: B010
setattr(State, "__reduce_ex__", reduce_state)  # noqa: B010
setattr(Estimate, "__ne__", object.__ne__)  # noqa: B010
setattr(Estimate, "__hash__", tuple.__hash__)  # noqa: B010
setattr(State, "__hash__", lambda self: hash(np.shape(self.x) or tuple(self)))  # noqa: B010
Sequence.register(State)  # which is what `case (x, P)` asks

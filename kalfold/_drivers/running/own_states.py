"""The fields of a Track, from the states of a user's own accumulator."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from ..._engine.running.table import Table
from ..._engine.tree import Branch, Leaf, Spec, unflatten


def _outline(spec: Spec) -> Any:
    """The structure and shapes, without the types, which a first step may still change."""
    if isinstance(spec, Branch):
        return spec.names, tuple(map(_outline, spec.children))
    return spec.shape if isinstance(spec, Leaf) else spec


def collect(stretches: list[Any], names: tuple[str, ...] | None) -> dict[str, Any]:
    """From what `views.own_states` recorded: `states`, and `x` and `P` where a state has them."""
    tables = [stretch for stretch in stretches if isinstance(stretch, Table)]
    if len(tables) == len(stretches) and len({_outline(table.spec) for table in tables}) == 1:
        columns = zip(*[table.arrays for table in tables], strict=True)
        arrays = [np.concatenate(c, axis=1)[0] if len(c) > 1 else c[0][0] for c in columns]
        record = unflatten(tables[-1].spec, arrays)
        return record if isinstance(record, dict) else _estimates(record[0]) | {"states": record[0]}

    records = [
        r
        for s in stretches
        for r in (map(s.packet, range(s.length)) if isinstance(s, Table) else s)
    ]
    states = [record if isinstance(record, dict) else record[0] for record in records]
    fields: dict[str, Any] = {"states": states}
    for name in names or ():
        with suppress(AttributeError, KeyError, ValueError):  # not every state has it
            fields[name] = np.stack(
                [s[name] if isinstance(s, dict) else getattr(s, name) for s in states]
            )
    return fields


def _estimates(stacked: Any) -> dict[str, Any]:
    """`x` if the state is one array, and `x` and `P` if it is a pair that is shaped like them."""
    if isinstance(stacked, np.ndarray):
        return {"x": stacked if stacked.ndim > 1 else stacked[..., None]}
    if hasattr(stacked, "x") and hasattr(stacked, "P"):
        stacked = stacked.x, stacked.P
    if isinstance(stacked, (tuple, list)) and len(stacked) == 2:
        with suppress(ValueError):
            x, P = map(_joined, stacked)
            n = x[0].size
            shaped = P.shape[1:] == (n, n) or x.ndim == P.ndim == 1
            if shaped and x.dtype.kind in "fc":  # a count beside a mean is no estimate
                return {"x": x.reshape(-1, n), "P": P.reshape(-1, n, n)}
    return {}


def _joined(part: Any) -> Any:
    """One array with time first, from an array or from nested lists of them."""
    if isinstance(part, (list, tuple)):
        return np.stack([_joined(entry) for entry in part], axis=1)
    if not isinstance(part, np.ndarray):
        raise ValueError("not an array")
    return part

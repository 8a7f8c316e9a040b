"""The sink for a step that may be the user's own, whose state can be anything."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.table import Table
from ..._arrays.desktop.tree import Branch, Leaf, Spec, is_record, unflatten
from ..._arrays.snapshot import snapshot
from ..views import Names
from .sinks import Fields, Record, Segments, Sink


class Recorder(Sink):
    """The sink for `views.fields`. The first record tells whether it gathers fields or states."""

    def __init__(self, capacity: int, names: Names | None) -> None:
        self._fields, self._states, self._names = Fields(capacity), Segments(), names
        self._sink: Fields | Segments | None = None

    @property
    def size(self) -> int:  # type: ignore[override]
        return self._fields.size + self._states.size

    def _for(self, kind: type) -> Sink:
        if self._sink is None:
            self._sink = self._fields if kind is dict else self._states
        if self._sink is self._fields and kind is not dict:
            self._sink = self._states
            fields = self._fields.result()
            for row in zip(*fields.values(), strict=True):
                self._states.add(dict(zip(fields, row, strict=True)))
        return self._sink

    def add(self, record: Record) -> None:
        if type(record) is dict:
            (self._sink or self._for(dict)).add(record)
        else:  # the next step may change the user's state in place
            self._for(type(record)).add((_as_it_is(*record),))

    def room(self, spec: Spec, count: int) -> list[Array]:
        assert isinstance(spec, Branch)
        return self._for(spec.kind).room(spec, count)

    def commit(self, count: int) -> None:
        (self._sink or Sink()).commit(count)

    def keep(self, count: int) -> None:
        (self._sink or Sink()).keep(count)

    def result(self) -> Mapping[str, object]:
        if self._sink is self._states:
            return _collected(self._states.result(), self._names or ("x", "P"))
        return self._fields.result()


def _as_it_is(state: object) -> object:
    """A copy. Of an object that holds estimates, only its own arrays are copied with it."""
    is_held = is_record(type(state)) or "x" in getattr(state, "__dict__", ())
    if is_held and not hasattr(state, "__del__"):  # which a copy would run too
        with suppress(Exception):  # not every object can be copied
            fields = vars(twin := copy(state))
            fields |= {name: a.copy() for name, a in fields.items() if isinstance(a, np.ndarray)}
            return twin
    return snapshot(state)


def _is_stackable(spec: Spec) -> bool:
    """A dataclass's methods are for one state, so those stay a list."""
    if not isinstance(spec, Branch):
        return True
    return not is_record(spec.kind) and all(map(_is_stackable, spec.children))


def _outline(spec: Spec) -> object:
    """The structure and shapes, without the types, which a first step may still change."""
    if isinstance(spec, Branch):
        return spec.names, tuple(map(_outline, spec.children))
    return spec.shape if isinstance(spec, Leaf) else spec


def _collected(stretches: Sequence[Table | list[Record]], names: Names) -> Mapping[str, object]:
    """`states`, and `x` and `P` where a state has them."""
    tables = [s for s in stretches if isinstance(s, Table) and s.arrays and _is_stackable(s.spec)]
    if len(tables) == len(stretches) and len({_outline(table.spec) for table in tables}) == 1:
        columns = zip(*[table.arrays for table in tables], strict=True)
        arrays = [np.concatenate(c, axis=1)[0] if len(c) > 1 else c[0][0] for c in columns]
        (states,) = unflatten(tables[-1].spec, arrays)
        return _estimates(states) | {"states": states}

    records = [
        r
        for s in stretches
        for r in (map(s.packet, range(s.length)) if isinstance(s, Table) else s)
    ]
    states = [record if isinstance(record, dict) else record[0] for record in records]
    fields: dict[str, object] = {"states": states}
    for name in names:
        with suppress(AttributeError, KeyError, ValueError):  # not every state has it
            fields[name] = np.stack(
                [s[name] if isinstance(s, dict) else getattr(s, name) for s in states]
            )
    return fields


def _estimates(stacked: object) -> dict[str, Array]:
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


def _joined(part: object) -> Array:
    """One array with time first, from an array or from nested lists of them."""
    if isinstance(part, (list, tuple)):
        return np.stack([_joined(entry) for entry in part], axis=1)
    if not isinstance(part, np.ndarray):
        raise ValueError("not an array")
    return part

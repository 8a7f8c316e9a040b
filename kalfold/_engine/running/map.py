"""Run a view on each row of its arguments, however many there are."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.cache import Cache
from ..._arrays.desktop.tree import (
    Branch,
    Leaf,
    Outline,
    Spec,
    flatten,
    leaves_of,
    parts_of,
    unflatten,
)
from ..._arrays.errors import KalmanError
from ..binding.choice import native_first
from ..binding.rows import RowKernel
from ..record import Trace, trace_for
from .call import Call, viewed
from .fallback import Fallback

# What a view returns: arrays for one row, and a last thing that is the same for every row.
Results = tuple[Sequence[Array], Any]


class ForAll:
    """An array that all rows share."""

    def __init__(self, array: Array) -> None:
        self.array = array


class _Mapping(NamedTuple):
    trace: Trace
    rows: RowKernel | None
    last: object


class Map(Fallback):
    """The call's view for each row, which errors name a track. State and packet are nested tuples.

    An array in them has an axis for the rows, and all else is shared.
    """

    def __init__(self, call: Call[Results]) -> None:
        self._singly, self._engines = call, native_first(call.engines)
        self._outline = self.tried(Outline, call.model, True) if call.engines else None
        self._compiled: Cache[list[_Mapping]] = Cache(64)

    def __call__(self, count: int, state: object, packet: object) -> Results | None:
        """The stacked results. None if there are no rows, and no trace tells their shapes."""
        key: list[object] = []
        leaves: list[object] = []
        _gather((state, packet), key, leaves)
        rows, last = self._program(tuple(key), state, packet, leaves)
        if rows is None:
            results = [self._one(track, state, packet) for track in range(count)]
            columns = zip(*[arrays for arrays, _ in results], strict=True)
            return ([np.stack(column) for column in columns], results[0][1]) if count else None
        outputs, failed = rows(count, leaves)
        for track in () if failed is None else np.flatnonzero(failed).tolist():
            for output, array in zip(outputs, self._one(track, state, packet)[0], strict=True):
                output[track] = array
        return outputs, last

    def _one(self, track: int, state: object, packet: object) -> Results:
        try:
            return self._singly.step(_row(state, track), _row(packet, track))
        except KalmanError as error:
            error.args = (f"track {track}: {error}",)
            raise
        except Exception as error:
            if hasattr(error, "add_note"):  # from Python 3.11
                error.add_note(f"in track {track}")
            raise

    def _program(
        self, key: tuple[object, ...], state: object, packet: object, leaves: list[object]
    ) -> tuple[RowKernel | None, object]:
        """The compiled view, if it compiles whole. What it reads is added to the `leaves`."""
        if (outline := self._outline) is None:
            return None, None
        kept = self._compiled.get(key, list)
        known = kept[0] if kept else None
        if known is None or (values := known.trace.read(outline.roots)) is None:
            specs = _row_spec(state), _row_spec(packet)
            found = self.tried(trace_for, viewed, self._singly.model, outline, specs, False, True)
            if found is None:
                return None, None
            trace, values = found
            known = _Mapping(trace, None, None)
            if trace.program is not None and not leaves_of(last := parts_of(trace.result)[1]):
                shared = [type(leaf) is not np.ndarray for leaf in leaves] + [True] * len(values)
                rows = self.tried(RowKernel, trace.program, outline.leaves, shared, self._engines)
                known = _Mapping(trace, rows, unflatten(last, ()))
            kept[:] = [known]
        leaves += values
        return known.rows, known.last


def _gather(fields: tuple[object, ...], key: list[object], leaves: list[object]) -> None:
    """List the numbers, and make a key of all else except the count of rows."""
    key.append(len(fields))
    for field in fields:
        if type(field) is np.ndarray:
            key += field.shape[1:], field.dtype
            leaves.append(field)
        elif isinstance(field, ForAll):
            key += ForAll, field.array.shape, field.array.dtype
            leaves.append(field)
        elif type(field) is tuple:
            _gather(field, key, leaves)
        elif field is None or isinstance(field, str | bool):
            key.append((field,))
        else:
            key.append(type(field))
            leaves.append(field)


def _row_spec(field: object) -> Spec:
    if type(field) is tuple:
        return Branch(tuple, None, tuple(map(_row_spec, field)))
    if type(field) is np.ndarray:
        return Leaf(np.ndarray if field.ndim > 1 else np.generic, field.shape[1:], field.dtype)
    return flatten(_row(field, 0))[0]


def _row(field: object, track: int) -> object:
    if type(field) is tuple:
        return tuple(_row(part, track) for part in field)
    if isinstance(field, ForAll):
        return field.array.copy()[()]
    return field[track].copy() if type(field) is np.ndarray else field

"""Run a view of one track's step over all the tracks, however many there are."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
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
from ..._engine import QUICK_START, RowKernel, Trace, UntraceableError, View, family, viewed
from ..desktop.calling import Runner
from .batch import Shared

# What a view returns: arrays for one track, and a last thing that is the same for every track.
Results = tuple[Sequence[Array], Any]

# The trace that last served a model and arguments of each outline, for a filter that is built anew.
_recent: Cache[list[Trace]] = Cache(256)


class _Compiled(NamedTuple):
    trace: Trace
    rows: RowKernel | None
    last: object


class Mapped:
    """`view(step, None, state, packet)` for each track. State and packet are nested tuples.

    An array in them has a row for each track, and all else is shared.
    """

    def __init__(self, view: View[Results], step: object) -> None:
        self._model, self._singly = (view, step, None), Runner(view, step, None, QUICK_START)
        self._compiled: dict[Hashable, _Compiled] = {}
        self._outline: Outline | None = None
        with suppress(UntraceableError):
            self._outline = Outline(self._model, literal=True)

    def __call__(self, count: int, state: object, packet: object) -> Results | None:
        """The stacked results. None if there are no tracks, and no trace tells their shapes."""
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
        known = self._compiled.get(key)
        if known is None or (values := known.trace.read(outline.roots)) is None:
            recent = _recent.get((*outline.key, *key), list)
            trace = recent[0] if recent else None
            if trace is None or (values := trace.read(outline.roots)) is None:
                model = flatten(self._model, (int, float))[0]
                arguments = Branch(tuple, None, (model, _row_spec(state), _row_spec(packet)))
                trace, values = family(viewed, arguments).trace(arguments, rate_limited=True)
                recent[:] = [trace]
            known = _Compiled(trace, None, None)
            if trace.program is not None and not leaves_of(last := parts_of(trace.result)[1]):
                shared = [type(leaf) is not np.ndarray for leaf in leaves] + [True] * len(values)
                rows = RowKernel(trace.program, outline.leaves, shared)
                known = _Compiled(trace, rows, unflatten(last, ()))
            self._compiled[key] = known
        leaves += values
        return known.rows, known.last


def _gather(fields: tuple[object, ...], key: list[object], leaves: list[object]) -> None:
    """List the numbers, and make a key of all else except the count of tracks."""
    key.append(len(fields))
    for field in fields:
        if type(field) is np.ndarray:
            key += field.shape[1:], field.dtype
            leaves.append(field)
        elif type(field) is Shared:
            key += Shared, field.array.shape, field.array.dtype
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
    if type(field) is Shared:
        return field.array.copy()[()]
    return field[track].copy() if type(field) is np.ndarray else field

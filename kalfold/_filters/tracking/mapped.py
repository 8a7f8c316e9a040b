"""Run a view of one track's step over all the tracks, however many there are."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._arrays.errors import KalmanError
from ..._engine.graph import UntraceableError
from ..._engine.rows import Rows
from ..._engine.running.dispatch import QUICK_START, Runner, View, viewed
from ..._engine.tracer.record import Trace, family
from ..._engine.tree import Branch, Leaf, Spec, flatten, leaves_of, roots_of, unflatten


class _Compiled(NamedTuple):
    trace: Trace
    roots: list[object]
    rows: Rows | None


class Mapped:
    """`view(step, None, state, packet)` for each track. State and packet are nested tuples.

    An array in them has a row for each track, and all else is shared. The view returns a tuple of
    arrays, which come back stacked, and one more thing that is the same for every track.
    """

    def __init__(self, view: View, step: object) -> None:
        self._model, self._singly = (view, step, None), Runner(view, step, None, QUICK_START)
        self._compiled: dict[Hashable, _Compiled] = {}
        self.is_pure = False  # whether the last call was compiled whole, and so may be repeated

    def __call__(self, count: int, state: object, packet: object) -> tuple[list[Array], Any] | None:
        """The stacked results. None if there are no tracks, and no trace tells their shapes."""
        key: list[Hashable] = []
        leaves: list[object] = []
        _gather((state, packet), key, leaves)
        compiled = self._compiled.get(tuple(key))
        values = None if compiled is None else compiled.trace.read(compiled.roots)
        if compiled is None or values is None:
            compiled, values = self._compile(state, packet, leaves)
            if compiled is not None:
                self._compiled[tuple(key)] = compiled
        self.is_pure = compiled is not None and compiled.rows is not None
        if compiled is None or compiled.rows is None:
            results = [self._one(track, state, packet) for track in range(count)]
            columns = zip(*[arrays for arrays, _ in results], strict=True)
            return ([np.stack(column) for column in columns], results[0][1]) if count else None
        outputs, failed = compiled.rows(count, [*leaves, *values])
        for track in () if failed is None else np.flatnonzero(failed):
            for output, array in zip(outputs, self._one(track, state, packet)[0], strict=True):
                output[track] = array
        return outputs, unflatten(compiled.trace.result.children[1], ())

    def _one(self, track: int, state: object, packet: object) -> tuple[tuple[Array, ...], Any]:
        try:
            return self._singly.step(_row(state, track), _row(packet, track))  # type: ignore[no-any-return]
        except KalmanError as error:
            error.args = (f"track {track}: {error}",)
            raise
        except Exception as error:
            if hasattr(error, "add_note"):  # from Python 3.11
                error.add_note(f"in track {track}")
            raise

    def _compile(
        self, state: object, packet: object, leaves: list[object]
    ) -> tuple[_Compiled | None, tuple[object, ...]]:
        try:
            model, fixed = flatten(self._model, (int, float))
            arguments = Branch(tuple, None, (model, _row_spec(state), _row_spec(packet)))
        except UntraceableError:
            return None, ()
        trace, values = family(viewed, arguments).trace(arguments, thrifty=True)
        shared = [type(leaf) is not np.ndarray for leaf in leaves] + [True] * len(values)
        whole = trace.program is not None and not leaves_of(trace.result.children[1])
        rows = Rows(trace.program, fixed, shared) if trace.program and whole else None
        return _Compiled(trace, roots_of(arguments), rows), values


def _gather(fields: tuple[object, ...], key: list[Hashable], leaves: list[object]) -> None:
    """List the numbers, and make a key of all else except the count of tracks."""
    key.append(len(fields))
    for field in fields:
        if type(field) is np.ndarray:
            key += field.shape[1:], field.dtype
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
    return flatten(field)[0]


def _row(field: object, track: int) -> object:
    if type(field) is tuple:
        return tuple(_row(part, track) for part in field)
    return field[track].copy() if type(field) is np.ndarray else field

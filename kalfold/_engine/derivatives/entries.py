"""The Jacobian of a function that only indexes x, which one trace gives for any size of x.

A sighting of one landmark in a growing map is such a function. It is called once to find the
places that it reads, which may be parameters, and once more for its slopes by those entries.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from ..._arrays import Array
from ..graph import Node
from ..surroundings.values import Borrowed
from ..tracer.nested import Proxy, unwrapped
from ..tracer.paths import explore
from ..tracer.recording import current, trust
from ..tracer.tables import slice_length
from ..tracer.value import Traced, lift, make
from .jacobian import Differences, jacobian

_WIDTH = 512


def padded(x: Array, sigma: Array) -> tuple[Array, np.float64]:
    """x and sigma as the rows of a table whose shape seldom changes, and their length."""
    table = np.empty((2, _WIDTH * (1 + len(x) // _WIDTH)))
    table[0, : len(x)], table[1, : len(x)] = x, sigma
    return table, np.float64(len(x))


def real_vector(result: object, size: int = -1) -> Any:
    return lift(result).astype(float).reshape(size)


class _Indexed(Proxy):
    """Stands for x. All that would tell its size is refused."""

    def __init__(self, entry: Callable[[Traced], Traced]) -> None:
        self._kalfold_entry = entry

    def __getitem__(self, key: Any) -> Traced:
        if type(key := unwrapped(key)) is not slice:
            return self._kalfold_entry(_whole(key))
        start = _whole(0 if key.start is None else key.start)
        count = slice_length(slice(start, _whole(key.stop), key.step))
        (start >= 0)._required("a slice counts from the end")
        part = lift([self._kalfold_entry(start + k) for k in range(count)])
        return Borrowed(part.parts, part.dtype, None)  # x would not see a write to it

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        current().refuse("it needs the whole of x")

    __array__ = __iter__ = __len__ = __eq__ = __repr__ = _kalfold_unwrapped = _refuse

    def _kalfold_is_immutable(self) -> bool:
        return True


def _whole(key: object) -> Traced:
    place = lift(key)
    if place.shape or place.dtype.kind not in "iu":
        current().refuse("it needs the whole of x")
    return place


def by_entries(
    function: Callable[[Any], object], rule: Callable[..., Any], table: Any, size: Any
) -> tuple[Any, ...]:
    """The places (k,) that the function reads, its value, and its Jacobian (b, k) by those."""
    graph, places = current(), dict[Node, Any]()

    def found(place: Traced) -> Traced:
        with trust():
            within = np.where(place < 0, place + size, place)
            lift((within >= 0) & (within < size))._required("an index is out of range")
        places.setdefault(place.parts[0], within)
        return entries(0, lift(within))

    def entries(row: int, at: Traced) -> Traced:
        return make([graph.take(table[row].parts[0], at.parts[0])], table.dtype)

    def restricted(some: Any) -> object:
        order = list(places)
        return real_vector(function(_Indexed(lambda at: some[order.index(at.parts[0])])))

    with graph.calls.inside():
        explore(lambda: real_vector(function(_Indexed(found))))
        at = lift(list(places.values()))
        line = jacobian(restricted, entries(0, at), entries(1, at), Differences(rule))
        return at.astype(int), *line

"""Tell from a gather's places whether numpy could do it as a view."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..graph import Shape


class View(NamedTuple):
    """`source[key].transpose(order)`, with an axis of length 1 wherever an axis is `repeated`."""

    key: tuple[int | slice, ...]
    order: tuple[int, ...]
    repeated: tuple[bool, ...]


def squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)


def strides(places: Array) -> tuple[int, list[int]] | None:
    """The first place, and the step along each axis, if the places are evenly spaced."""
    first, steps = int(places.flat[0]), []
    while places.ndim:
        changes = places[1:] - places[:-1]
        steps.append(int(changes.flat[0]))
        if np.count_nonzero(changes - steps[-1]):
            return None
        places = places[0]
    return first, steps


def view(first: int, steps: list[int], shape: Shape, source: Shape) -> View | None:
    """The view that starts and steps so, if each of its axes runs along one of the source's."""
    start = [int(i) for i in np.unravel_index(first, source)]
    index: list[int | slice] = list(start)
    axes = []
    for step, size in zip(steps, shape, strict=True):
        if step:
            moves = [int(i) - s for i, s in zip(np.unravel_index(first + step, source), start)]
            axis, *others = [axis for axis, move in enumerate(moves) if move]
            last = start[axis] + moves[axis] * (size - 1)
            if others or axis in axes or not 0 <= last < source[axis]:
                return None
            stop = last + (1 if moves[axis] > 0 else -1)
            index[axis] = slice(start[axis], stop if stop >= 0 else None, moves[axis])
            axes.append(axis)
    order = tuple(sorted(axes).index(axis) for axis in axes)
    return View(tuple(index), order, tuple(not step for step in steps))

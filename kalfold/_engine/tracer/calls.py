"""Calls that can be left to Python, and the stages of a program that lie between them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.tree import opened
from ..program import Port

Arrays = tuple[Array, ...]
Method = Callable[..., Arrays]  # `method(owner, settings, *arrays)`
Place = tuple[int, ...]
# A call that has been made: its method, its owner, its arrays, and its results or what it raised.
Made = tuple[Method, object, Arrays, Arrays | Exception]
# Those that a compiled step had made when the plain one took over.
made: ContextVar[list[Made] | None] = ContextVar("made", default=None)


def recalled(log: list[Made] | None, method: Method, owner: object, given: Arrays) -> Arrays | None:
    """Take the first such call from the log, and end as it did; None if it has yet to be made.

    The two steps need not make the same calls in the same order, so the arrays must agree.
    """
    for i, (earlier, its_owner, arrays, outcome) in enumerate(log or ()):
        if log and earlier is method and its_owner is owner and all(map(_agree, arrays, given)):
            del log[i]
            if isinstance(outcome, Exception):
                raise outcome
            return outcome
    return None


def _agree(a: Array, b: Array) -> bool:
    """To round-off, which is well under the shortest step of a difference: `epsilon**0.6`."""
    epsilon = np.finfo(np.result_type(a, np.float32)).eps
    floor = 8 * epsilon * np.abs(a)[np.isfinite(a)].max(initial=0)
    return np.shape(a) == np.shape(b) and np.allclose(a, b, epsilon**0.75, floor, equal_nan=True)


class Unfinished(BaseException):
    """The trace cannot go past a call until Python has made it, and shown its results' shapes."""


class Callback(NamedTuple):
    """A call on the object at `place` in the arguments, which is traced unless it `is_opaque`."""

    method: Method
    place: Place
    settings: Hashable
    arguments: Sequence[Port]
    results: Sequence[Port]
    checks: int  # how many come before it
    is_opaque: bool = False

    @property
    def key(self) -> Hashable:
        return self.place, self.method, self.settings


class Calls:
    """The calls in one trace. It is `loose` if users' code has run outside of any."""

    def __init__(self) -> None:
        self.places: dict[int, Place] = {}
        self.log: list[Callback] = []
        self.depth, self.loose = 0, False
        self.slopes = 0  # how many have been asked for

    def entered(self) -> None:
        self.loose |= not self.depth

    @contextmanager
    def inside(self) -> Iterator[None]:
        self.depth += 1
        try:
            yield
        finally:
            self.depth -= 1


def objects_in(value: object, place: Place = ()) -> Iterator[tuple[int, Place]]:
    """The identity and place of each part of a value."""
    yield id(value), place
    if (inside := opened(value)) is not None:
        for i, child in enumerate(inside[1]):
            yield from objects_in(child, (*place, i))


def object_at(value: object, place: Place) -> object:
    """The part at that place. A call with no place has no owner."""
    if not place:
        return None
    for i in place:
        value = opened(value)[1][i]  # type: ignore[index]
    return value

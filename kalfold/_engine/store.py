"""The one cache of all that the engine has traced and compiled, which is bounded in bytes."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

from .._arrays.desktop.cache import Cache
from .program import Program

T = TypeVar("T")
Held = Iterable[Program | bytes]
MOST_BYTES = 80_000_000  # of `Program.nbytes`, which leaves the allocator a fifth of 100 MB
_entries: Cache[tuple[Any, Callable[[Any], Held] | None]] = Cache(4096)


def kept(key: Hashable, build: Callable[[], T], holds: Callable[[T], Held] | None = None) -> T:
    """The value for the key. `holds` lists what it keeps alive, which may grow."""
    value: T = _entries.get(key, lambda: (build(), holds))[0]
    return value


def trim() -> None:
    """Keep the entries that were used last, as far as what they hold will fit."""
    total, counted = 0, set[Program | bytes]()
    for key, (value, holds) in reversed(_entries.items()):
        new = set(holds(value)) - counted if holds else ()
        size = sum(each.nbytes if isinstance(each, Program) else len(each) for each in new)
        if total + size > MOST_BYTES:
            _entries.discard(key)
        else:
            total += size
            counted.update(new)

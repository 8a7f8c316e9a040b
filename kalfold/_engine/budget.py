"""When users' code is worth another program.

Compiling takes about as long as 1000 plain steps, whatever the size of the step. So once a function
has had its first programs, each further one waits until that many packets have needed it, and
compiling at most doubles the time. A step's code is then made in another thread, and used half as
many packets later. It goes by counts, so a program that is run again does the same.
"""

from __future__ import annotations

from collections.abc import Hashable

from .._arrays.desktop.cache import Cache
from .._arrays.desktop.tree import Outline, code_of

PACKETS_PER_PROGRAM = 1000
UNEARNED = f"its shapes or closures change, and each waits for over {PACKETS_PER_PROGRAM} packets"
_OVERHEAD = 50  # the time that any program takes to make, in operations


class Budget:
    """`free` is how many more operations may be compiled at once; a small filter has some 200."""

    def __init__(self, free: float) -> None:
        self.free = free
        self._waited: Cache[list[int]] = Cache(1024)

    def is_earned(self, key: Hashable, packets: int) -> bool:
        """Count these packets towards the program that they need."""
        waited = self._waited.get(key, lambda: [0])
        waited[0] += packets
        return waited[0] >= PACKETS_PER_PROGRAM

    def earns(self, key: Hashable, packets: int) -> bool:
        """The same, but true only of the very packets that earn it."""
        was_earned = self.is_earned(key, 0)
        return self.is_earned(key, packets) and not was_earned

    def waited(self, key: Hashable) -> int:
        """How many packets have needed its program."""
        return self._waited.get(key, lambda: [0])[0]

    def is_due(self, key: Hashable) -> bool:
        """Whether a program that was begun as it was earned must now be used."""
        return self.waited(key) >= PACKETS_PER_PROGRAM * 1.5

    def spend(self, key: Hashable, operations: int, is_final: bool = False) -> None:
        """Unless the program `is_final`, another for its key must be earned anew."""
        self.free -= operations + _OVERHEAD
        self._waited.get(key, list)[:] = [PACKETS_PER_PROGRAM * is_final]


def lineage(outline: Outline) -> Hashable:
    """What models have in common that differ only in sizes, numbers and closures."""
    kinds = [part for part in outline.key if type(part) not in (int, float, tuple)]
    return *kinds, *map(code_of, outline.roots)

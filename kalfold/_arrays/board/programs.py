"""A board's compiled steps: when one is made, and how it is run.

The code makes the step's own operations and checks, so it gives the same numbers. Whenever it gives
up, the plain step runs, and raises any error.
"""

import gc
import sys

from ..basics import const
from .calls import arrays, flatten, is_traceable, parts_of, pending

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from .calls import Call

_MOST_PROGRAMS = 4  # for gaps in different places, and the two sides of a branch
_ROOM = 35_000  # bytes that it takes to load the compiler
_SPARE = 20_000  # bytes that a program must leave, for plain steps and the script


class Programs:
    """The compiled code of one step, whose states are rebuilt from their `_parts`."""

    is_compiling = False

    def __init__(self) -> None:
        self.programs: list[Any] = []
        self.misses, self.patience = 0, 1

    def run(self, state: "Any", packet: object, plain: "Any", owner: object) -> object:
        """`plain(owner, None, state, packet)`, or None if that must be called after all."""
        numbers: list[Any] = []
        try:
            layouts = flatten(parts_of(state), numbers)
            key = plain, type(state), layouts, flatten(packet, numbers)
        except (TypeError, AttributeError, OverflowError):
            return None
        del pending[:]
        for known, functions, constants, kind, places in self.programs:
            if known == key:
                made: list[Call] = []
                try:
                    slots = numbers + constants
                    for function in functions:
                        if function(slots, made):
                            break
                    else:
                        return kind(*arrays(slots, places))
                except (ArithmeticError, ValueError, MemoryError):
                    slots = []
                pending[:0] = made
        self.misses += 1
        if self.misses < self.patience or self.is_compiling or not is_traceable(state):
            return None
        return self._compile(key, numbers, owner)

    def _compile(self, key: "Any", numbers: "list[float]", owner: object) -> object:
        # A trace costs some ten plain steps, so ever fewer misses earn one.
        self.misses, self.patience = 0, self.patience * 3
        state, Programs.is_compiling = None, True
        # What a trace keeps would lie scattered among its garbage, and break up the whole heap.
        threshold = getattr(gc, "threshold", int)  # elsewhere, `int` does nothing in its place
        before = threshold()
        try:
            threshold(_heap_beyond(_ROOM) // 2)
            from .tape import Tape
            from .tracing import traced

            tape = Tape(is_sparse=not self.programs)  # so a wrong guess is made once
            state, places = traced(tape, key, numbers, owner)
            program = key, tape.compiled(), tape.slots[len(numbers) :], type(state), places
            del tape, Tape, traced
            _unload_compiler()
            _heap_beyond(_SPARE)
            self.programs = [program] + self.programs[: _MOST_PROGRAMS - 1]
        except Exception:  # if the fault is the step's, the plain step knows better what to say
            self.patience *= 9
            _unload_compiler()
        finally:
            threshold(before)
            Programs.is_compiling = False
        return state


def _unload_compiler() -> None:
    """It is seldom wanted again, and its heap is."""
    package = __name__.rpartition(".")[0]
    for name in "tape", "tracing":
        sys.modules.pop(package + "." + name, None)
        setattr(sys.modules[package], name, None)


def _heap_beyond(size: int) -> int:
    gc.collect()
    left: int = gc.mem_free() - size if hasattr(gc, "mem_free") else size
    if left < 0:
        raise MemoryError
    return left

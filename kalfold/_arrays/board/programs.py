"""A board's compiler: take a step once on traced numbers, and from then on run what it did.

The code makes the step's own operations and checks in the step's own order, so it gives the same
numbers. Whenever it gives up, the plain step runs, and raises any error.
"""

import gc
import math

from ..basics import const
from . import calls, matrix
from . import functions as xp
from .calls import arrays, flatten, pending, unflatten
from .matrix import Matrix, as_matrix, entries, joint, shape_of, size_of, spread
from .tape import Tape, Traced, binary, value_of

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from .calls import Call

    Run = Callable[[Any, Any], Any]

_MOST_PROGRAMS = 4  # for gaps in different places, and the two sides of a branch
_GARBAGE = 20_000  # bytes between collections, during a trace
_SPARE = 30_000  # bytes that a program must leave, for plain steps and the script
_tracing: "list[Any]" = []  # the tape and the calls made, while there is a trace
_numbers = xp.numbers


class Programs:
    """The compiled code of one step, whose states are rebuilt from their `_parts`."""

    def __init__(self) -> None:
        self.programs: list[Any] = []
        self.misses, self.patience = 0, 1

    def run(self, state: "Any", packet: object, plain: "Run", owner: object) -> object:
        """`plain(owner, None, state, packet)`, or None if that must be called after all."""
        numbers: list[Any] = []
        try:
            parts = state if isinstance(state, tuple) else _parts(state)
            layouts = [flatten(part, numbers) for part in parts]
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
        if self.misses < self.patience or _tracing or not _is_traceable(state):
            return None
        return self._compile(key, numbers, owner)

    def _compile(self, key: "Any", numbers: "list[float]", owner: object) -> object:
        # A trace costs some ten plain steps, so ever fewer misses earn one.
        self.misses, self.patience = 0, self.patience * 3
        # What it keeps would lie scattered among its garbage, and break up the whole heap.
        threshold = getattr(gc, "threshold", int)  # elsewhere, `int` does nothing in its place
        before, tape, state = threshold(), Tape(), None
        try:
            threshold(_GARBAGE)
            state, places = _traced(tape, key, numbers, owner)
            program = key, tape.compiled(), tape.slots[len(numbers) :], type(state), places
            del tape
            gc.collect()
            if hasattr(gc, "mem_free") and gc.mem_free() < _SPARE:
                raise MemoryError
            self.programs = [program] + self.programs[: _MOST_PROGRAMS - 1]
        except Exception:  # if the fault is the step's, the plain step knows better what to say
            self.patience *= 9
        finally:
            threshold(before)
        return state


def _traced(tape: Tape, key: "Any", numbers: "list[float]", owner: object) -> "tuple[object, Any]":
    """The state after the step, and where in the slots the tape leaves its parts."""
    plain, kind, layout, packet = key
    made: list[Call] = []
    ordinary, faster = {name: getattr(xp, name) for name in _STAND_INS}, matrix.faster
    try:
        _tracing[:] = tape, made
        _install(_STAND_INS, _Kernels)
        inputs = iter(tape.inputs(numbers))
        state = plain(owner, None, kind(*unflatten(layout, inputs)), unflatten(packet, inputs))
        if not _is_traceable(state):
            raise RuntimeError
        flat, places = _placed(_parts(state))
        start, state = tape.store(flat), type(state)(*arrays(list(map(value_of, flat)), places))
        return state, [(a + start, b + start, shape) for a, b, shape in places]
    except Exception:
        pending[:0] = made
        raise
    finally:
        _install(ordinary, faster)
        del _tracing[:]


def _is_traceable(state: "Any") -> bool:
    return bool(getattr(state, "_parts", ())) and not state._provisional


def _parts(state: "Any") -> "list[Any]":
    return [getattr(state, name) for name, _ in state._parts]


def _placed(values: "Any") -> "tuple[list[Any], list[Any]]":
    """The entries of numbers and matrices in one list, and their places for `arrays`."""
    flat: list[Any] = []
    places = []
    for value in values:
        places.append((len(flat), len(flat) + len(entries(value)), shape_of(value)))
        flat += entries(value)
    return flat, places


def _watched(function: "Callable[..., object]") -> "Callable[..., object]":
    """A user's function never meets a traced number, nor is called again for what is pending."""

    def watched(*arguments: object) -> object:
        flat, places = _placed(arguments)
        found: Call = calls.call(function, list(map(value_of, flat)), places)
        if Traced not in map(type, flat):  # a plain step, which may have interrupted the trace
            return calls.result_of(found)
        tape, made = _tracing
        made.append(found)
        if found[2] in (calls.OTHER, calls.RAISED):
            raise RuntimeError
        start = tape.store(flat)
        result = unflatten(found[2], iter(tape.inputs(found[3])))
        site = Traced(
            tape, ~tape.store([(function, start, start + len(flat), places, found[2])]), 0
        )
        tape.record(" if %s(t,%s,m):return 1", None, calls.call_into, site)
        return result

    return watched if pending or _tracing else function


xp.watched = _watched


# While there is a trace, these stand in for all that would branch on an entry. They serve plain
# numbers too, since another step may interrupt.


def _install(functions: "dict[str, Any]", faster: object) -> None:
    for name, function in functions.items():
        setattr(xp, name, function)
    matrix.faster = faster


def _broadcast(value: object, shape: "tuple[int, ...]") -> "list[Any]":
    data, run = spread(value, shape)
    size = size_of(shape)
    return data if len(data) == size else [data[i // run % len(data)] for i in range(size)]


class _Kernels:
    product = staticmethod(lambda *_: None)

    @staticmethod
    def apply(a: object, sign: str, b: object, shape: "tuple[int, ...]") -> "list[Any] | None":
        if Traced not in map(type, entries(a)) and Traced not in map(type, entries(b)):
            return None
        return [binary(p, sign, q) for p, q in zip(_broadcast(a, shape), _broadcast(b, shape))]


def _each(function: "Callable[[Any], Any]", a: object) -> object:
    def mapped(entry: "Any") -> object:
        if type(entry) is not Traced:
            return function(entry)
        return entry.tape.record("%s(%s)", function(entry.value), function, entry)

    return matrix.each(mapped, a)


def _chosen(test: "Any", a: "Any", b: "Any") -> object:
    a, b = float(a) if type(a) is int else a, float(b) if type(b) is int else b
    if type(test) is not Traced:
        return a if test else b
    value = value_of(a if test.value else b)
    return test.tape.record("(%s if %s else %s)", value, a, test, b)


def _where(test: "Any", a: object, b: object) -> object:
    test = as_matrix(test) if type(test) is list else test
    shape = joint(joint(shape_of(test), shape_of(a)), shape_of(b))
    if not shape:
        return _chosen(test, a, b)
    return Matrix(list(map(_chosen, *[_broadcast(part, shape) for part in (test, a, b)])), shape)


def _reduced(a: object, sign: str) -> object:
    result: Any = sign == "&"
    for entry in entries(a):
        result = binary(result, sign, entry)
    return result if type(result) is Traced else bool(result)


def _max(a: object) -> object:
    largest = entries(a)[0]
    for entry in entries(a)[1:]:
        largest = _chosen(binary(entry, ">", largest), entry, largest)
    return largest


def _traced_numbers(value: object, name: str, dtype: object = None) -> object:
    try:
        return as_matrix(value, lambda item: item if type(item) is Traced else _numbers(item, name))
    except ValueError:
        return _numbers(value, name)  # for its message


_STAND_INS = {
    "all": lambda a: _reduced(a, "&"),
    "any": lambda a: _reduced(a, "|"),
    "known": lambda a: _reduced(a, "&"),
    "finite": lambda a: _reduced(_each(math.isfinite, abs(a) if xp.is_complex(a) else a), "&"),
    "each": _each,
    "max": _max,
    "numbers": _traced_numbers,
    "where": _where,
}

"""A board's compiler: take a step once on the numbers of `tape`, to run what it did from then on.

Meanwhile, `xp` has stand-ins for all that would branch on an entry. They serve plain numbers too,
since another step may interrupt.
"""

from builtins import len, list, type  # noqa: UP029 - as in `matrix`
from math import isfinite, isnan

from ..basics import const
from . import calls, matrix
from . import functions as xp
from .calls import arrays, placed, unflatten
from .matrix import entries, shape_of
from .tape import Tape, Traced, binary, value_of

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_number, _numbers, _plain_choice = xp.number, xp.numbers, xp.chosen
_made: "list[calls.Call]" = []


def traced(tape: Tape, key: "Any", numbers: "list[float]", owner: object) -> "tuple[object, Any]":
    """The state after the step, and where in the slots the tape leaves its parts."""
    plain, kind, layout, packet = key
    ordinary, faster = {name: getattr(xp, name) for name in _STAND_INS}, matrix.faster
    try:
        _install(_STAND_INS, _Kernels)
        inputs = iter(tape.inputs(numbers))
        state = kind(*map(_sparse, unflatten(layout, inputs)))
        state = plain(owner, None, state, unflatten(packet, inputs))
        if not calls.is_traceable(state):
            raise RuntimeError
        flat, places = placed(calls.parts_of(state))
        start, state = tape.store(flat), type(state)(*arrays(list(map(value_of, flat)), places))
        return state, [(a + start, b + start, shape) for a, b, shape in places]
    except Exception:
        calls.pending[:0] = _made
        raise
    finally:
        _install(ordinary, faster)
        del _made[:]


def _install(functions: "dict[str, Any]", faster: object) -> None:
    for name, function in functions.items():
        setattr(xp, name, function)
    matrix.faster = faster


def _watched(function: "Callable[..., object]") -> "Callable[..., object]":
    """A user's function never meets a traced number."""

    def watched(*arguments: object) -> object:
        (flat, places), tape = placed(arguments), Traced.tape
        if Traced not in map(type, flat):  # a plain step, which has interrupted the trace
            return calls.watched(function)(*arguments)
        _made.append(calls.call(function, list(map(value_of, flat)), places))
        _, _, layout, numbers = _made[-1]
        if layout in (calls.OTHER, calls.RAISED):
            raise RuntimeError
        start = tape.store(flat)
        result = unflatten(layout, iter(tape.inputs(numbers)))
        site = tape.store([(function, start, start + len(flat), places, layout)])
        tape.record(" if call(t,%s,m):return 1", ~site)
        return result

    return watched


def _sparse(value: "Any") -> "Any":
    """An input, with constants for the zeros and ones of a matrix if the tape takes that risk."""
    tape = Traced.tape
    if tape.is_sparse and shape_of(value)[1:] > (1,):
        for i, entry in enumerate(value.data):
            if type(entry) is Traced and entry.at < 0 and entry.value in (0, 1):
                tape.record(" if %s!=%s:return 1", entry.at, tape.place(entry.value))
                value.data[i] = entry.value
    return value


class _Kernels:
    product = staticmethod(lambda *_: None)

    @staticmethod
    def apply(left: "Any", sign: str, right: "Any") -> "list[Any] | None":
        if Traced in map(type, left) or Traced in map(type, right):
            return list(map(binary, left, [sign] * len(left), right))
        return None


def _each(function: "Callable[[Any], Any]", a: object) -> object:
    def applied(entry: "Any") -> object:
        value = function(value_of(entry))
        if type(entry) is not Traced or (function in (isfinite, isnan) and entry.is_finite()):
            return value
        return Traced(entry.tape.record("%s(%s)", entry.tape.place(function), entry.at), value)

    return matrix.each(applied, a)


def _chosen(test: "Any", a: "Any", b: "Any") -> object:
    if type(test) is not Traced:
        return _plain_choice(test, a, b)
    at = test.tape.record("(%s if %s else %s)", test.tape.place(a), test.at, test.tape.place(b))
    return Traced(at, value_of(_plain_choice(test.value, a, b)))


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


_STAND_INS = {
    "all": lambda a: _reduced(a, "&"),
    "any": lambda a: _reduced(a, "|"),
    "known": lambda a: _reduced(a, "&"),
    "finite": lambda a: _reduced(_each(isfinite, abs(a) if matrix.is_complex(a) else a), "&"),
    "chosen": _chosen,
    "each": _each,
    "max": _max,
    "number": lambda item, name: item if type(item) is Traced else _number(item, name),
    "numbers": lambda *given: _sparse(_numbers(*given)),
    "watched": _watched,
}

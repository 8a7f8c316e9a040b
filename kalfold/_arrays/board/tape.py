"""Numbers that record what is done to them, and the straight-line Python that does it again.

A traced number carries its value, so a step runs as it always does. Each branch that it takes
becomes a guard, at which the code gives up if it would have gone the other way. So does each
question of whether a number is finite, which spares the code all that deals with gaps.

The tape takes 8 bytes an operation, and is compiled a block at a time, since a board's parser
takes far more. The code reads and writes a list of slots: inputs, which are finite, constants, and
all that passes from block to block.
"""

import gc
from array import array
from builtins import type
from math import isfinite

from ..basics import INF, const
from .calls import call_into
from .matrix import OPERATORS

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_BLOCK = const(96)
_MOST_OPERATIONS = const(8000)
_DEEPEST = const(5)  # an expression that lies deeper gets a name, which bounds the C stack
_FINITE = " if not finite(%s):return 1"


class Tape:
    """If it `is_sparse`, what looks like a zero of the model's is guarded, and costs no more."""

    def __init__(self, is_sparse: bool) -> None:
        self.slots: list[Any] = []
        self.constants: dict[object, int] = {}
        self.forms: list[str] = []
        self.blocks: list[Any] = []
        self.count, self.is_sparse, Traced.tape = 0, is_sparse, self

    def inputs(self, values: "list[float]") -> "list[Traced]":
        """Numbers that lie in the next slots."""
        start = len(self.slots)
        self.slots += [None] * len(values)
        return [Traced(~(start + i), value) for i, value in enumerate(values)]

    def store(self, entries: "list[Any]") -> int:
        """Have them put in the next slots, and give the first."""
        start = len(self.slots)
        self.slots += [None if type(entry) is Traced else entry for entry in entries]
        for i, entry in enumerate(entries):
            if type(entry) is Traced:
                self.record(" %s=%s", ~(start + i), entry.at)
        return start

    def place(self, value: "Any") -> int:
        """An operand: the number of the operation that gives it, or `~slot`."""
        if type(value) is Traced:
            return value.at
        if value not in self.constants:
            self.constants[value] = ~len(self.slots)
            self.slots.append(float(value) if type(value) in (int, bool) else value)
        return self.constants[value]

    def record(self, form: str, a: int, b: int = -1, c: int = -1) -> int:
        """An expression, or a statement if the form is indented."""
        if form not in self.forms:
            self.forms.append(form)
        at = self.count % _BLOCK * 4
        if not at:
            if self.count >= _MOST_OPERATIONS:
                raise RuntimeError
            self.blocks.append(array("h", range(_BLOCK * 4)))
        block = self.blocks[-1]
        block[at], block[at + 1], block[at + 2] = self.forms.index(form), a, b
        block[at + 3] = c
        self.count += 1
        return self.count - 1

    def _plan(self) -> None:
        """For each result, 1 more than the place of the `last` line that wants it, or else 0.

        One that is wanted once is worked out there, at some `depth`. Any other has its own line,
        and once that is written, `last` has its name.
        """
        last, depth = array("h", bytes(self.count * 2)), bytearray(self.count)
        for i in range(self.count - 1, -1, -1):
            block, at = self.blocks[i // _BLOCK], i % _BLOCK * 4
            if self.forms[block[at]][0] == " ":
                last[i], depth[i] = i + 1, _DEEPEST
            if last[i]:
                line, below = (last[i], depth[i] + 1) if depth[i] < _DEEPEST else (i + 1, 1)
                for k in range(at + 1, at + 4):
                    if (j := block[k]) >= 0:
                        depth[j] = _DEEPEST if last[j] else below
                        if last[j] < line:
                            last[j] = line
        self.last, self.depth = last, depth

    def _text(self, i: int) -> str:
        block, i, words = self.blocks[i // _BLOCK], i % _BLOCK * 4, []
        form: str = self.forms[block[i]]
        for k in range(i + 1, i + 1 + form.count("%s")):
            if (j := block[k]) >= 0 and self.depth[j] < _DEEPEST:
                words.append(self._text(j))
            else:
                words.append(_name(j if j < 0 else self.last[j]))
        return form % tuple(words)

    def compiled(self) -> "list[Callable[..., object]]":
        """Functions of the slots and a list for the calls made. One that gives up returns 1."""
        self._plan()
        scope: dict[str, Any] = {"abs": abs, "finite": isfinite, "call": call_into}
        functions, free, ends = [], [], {}  # type: ignore[var-annotated]
        for first in range(0, self.count, _BLOCK):
            lines, count = ["def f(t,m):"], 0
            for i in range(first, min(first + _BLOCK, self.count)):
                if self.depth[i] < _DEEPEST:
                    continue
                text, end = self._text(i), (self.last[i] - 1) // _BLOCK * _BLOCK
                if text[0] != " ":
                    if end == first:
                        self.last[i], count = count, count + 1
                    else:
                        self.last[i] = free.pop() if free else ~self.store([None])
                        ends.setdefault(end, []).append(self.last[i])
                    text = " %s=%s" % (_name(self.last[i]), text)
                lines.append(text)
            free += ends.pop(first, ())
            if len(lines) > 1:
                text, lines = "\n".join(lines), []
                gc.collect()  # or what is kept would lie among garbage, and break up the heap
                exec(text, scope)
                functions.append(scope.pop("f"))
        return functions


def _name(place: int) -> str:
    return "t[%d]" % ~place if place < 0 else "v%d" % place


_FORMS = {sign: "(%s" + sign + "%s)" for sign in OPERATORS if sign != "%"}
_FORMS.update({"&": "(%s and %s)", "|": "(%s or %s)"})


def value_of(entry: "Any") -> "Any":
    return entry.value if type(entry) is Traced else entry


def binary(a: "Any", sign: str, b: "Any") -> "Any":
    """`a sign b`, of which either may be traced."""
    p, q = a.value if type(a) is Traced else a, b.value if type(b) is Traced else b
    try:
        form, value = _FORMS[sign], OPERATORS[sign](p, q)
    except ArithmeticError:
        raise RuntimeError from None  # which no step catches
    if p is a and q is b:
        return value
    if sign == "/" and not q:  # where compiled code would always give up
        raise RuntimeError
    tape = Traced.tape
    if p is a or q is b:
        folded = _folded(a, sign, b, value) if p is a else _folded(b, sign, a, value, True)
        if folded is not None:
            return folded
        return Traced(tape.record(form, tape.place(a), tape.place(b)), value)
    if sign == "-" and not value and a.at < 0 and b.at < 0 and tape.is_sparse:
        tape.record(" if %s!=%s:return 1", a.at, b.at)  # a function that a step has not moved
        return value
    return Traced(tape.record(form, a.at, b.at), value)


def _folded(
    fixed: "Any", sign: str, other: "Traced", value: object, is_right: bool = False
) -> object:
    """The result of an operation with a constant, if it needs no code but a guard."""
    if sign in "&|":
        return other if bool(fixed) == (sign == "&") else fixed
    is_neutral = fixed == (0 if sign in "+-" else 1) and type(other.value) is not bool
    if is_neutral and (sign in ("+", "*") or (is_right and sign in "-/")):
        return other
    if sign == "/" and not fixed and value == 0:
        other.guard(" if not abs(%s)>0:return 1")
        return value
    is_decided = sign == "*" if not fixed else fixed == INF and sign[0] not in "*/"
    return value if is_decided and other.is_finite() else None


def _operator(sign: str, is_reflected: bool = False) -> "Callable[[Any, Any], Any]":
    def method(a: "Any", b: "Any", sign: str = sign, is_reflected: bool = is_reflected) -> "Any":
        if type(b) is not Traced and type(b) not in (float, int, bool):
            return NotImplemented
        return binary(b, sign, a) if is_reflected else binary(a, sign, b)

    return method


class Traced:
    """The result of operation `at`, or what lies in slot `~at`."""

    tape: Tape  # there is one trace at a time
    guards: "tuple[str, ...]" = ()

    def __init__(self, at: int, value: "Any") -> None:
        self.at, self.value = at, value

    def guard(self, form: str) -> None:
        if form not in self.guards:
            self.guards += (form,)
            self.tape.record(form, self.at)

    def is_finite(self) -> bool:
        """If so, the code gives up where it is not."""
        if self.at >= 0 and isfinite(self.value):
            self.guard(_FINITE)
        return isfinite(self.value)

    def __bool__(self) -> bool:
        """A number is only ever asked so that a zero can be passed over, which none has to be."""
        if type(self.value) is not bool:
            return True
        self.guard(" if not %s:return 1" if self.value else " if %s:return 1")
        return self.value

    def __int__(self) -> int:
        bool(self == self.value)
        return int(self.value)

    def __abs__(self) -> "Traced":
        size = Traced(self.tape.record("abs(%s)", self.at), abs(self.value))
        if self.at < 0:
            size.guards = (_FINITE,)
        return size

    def __neg__(self) -> "Traced":
        return Traced(self.tape.record("(-%s)", self.at), -self.value)

    __add__, __radd__ = _operator("+"), _operator("+", True)
    __sub__, __rsub__ = _operator("-"), _operator("-", True)
    __mul__, __rmul__ = _operator("*"), _operator("*", True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", True)
    __and__ = __rand__ = _operator("&")
    __or__ = __ror__ = _operator("|")
    __gt__, __lt__ = _operator(">"), _operator(">", True)
    __ge__, __le__ = _operator(">="), _operator(">=", True)
    __eq__, __ne__ = _operator("=="), _operator("!=")

"""Numbers that record what is done to them, and the straight-line Python that does it again.

A traced number carries its value, so a step runs as it always does. Each branch that it takes
becomes a guard, at which the code gives up if it would have gone the other way.

The tape takes 8 bytes an operation, and is compiled a block at a time, since a board's parser
takes far more. The code reads and writes a list of slots: inputs, constants, and all that passes
from block to block.
"""

from array import array

from ..basics import const
from .matrix import apply

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_BLOCK = 64
_MOST_OPERATIONS = 8000
_LONGEST = 60  # an expression that is longer gets a name, which bounds the compiler's C stack


class Tape:
    def __init__(self) -> None:
        self.slots: list[Any] = []
        self.constants: dict[object, int] = {}
        self.forms: list[str] = []
        self.blocks: list[Any] = []
        self.count = 0

    def inputs(self, values: "list[float]") -> "list[Traced]":
        """Numbers that lie in the next slots."""
        start = len(self.slots)
        self.slots += [None] * len(values)
        return [Traced(self, ~(start + i), value) for i, value in enumerate(values)]

    def store(self, entries: "list[Any]") -> int:
        """Have them put in the next slots, and give the first."""
        start = len(self.slots)
        self.slots += [None if type(entry) is Traced else entry for entry in entries]
        for i, entry in enumerate(entries):
            if type(entry) is Traced:
                self.record(" %s=%s", None, Traced(self, ~(start + i), None), entry)
        return start

    def record(
        self, form: str, value: object, a: object, b: object = None, c: object = None
    ) -> "Traced":
        """An expression with this value, or a statement if the form is indented."""
        if self.count == _MOST_OPERATIONS:
            raise RuntimeError
        if form not in self.forms:
            self.forms.append(form)
        at = self.count % _BLOCK * 4
        if not at:
            self.blocks.append(array("h", range(_BLOCK * 4)))
        block = self.blocks[-1]
        block[at] = self.forms.index(form)
        block[at + 1] = a.at if type(a) is Traced else self._constant(a)
        block[at + 2] = b.at if type(b) is Traced else self._constant(b)
        block[at + 3] = c.at if type(c) is Traced else self._constant(c)
        self.count += 1
        return Traced(self, self.count - 1, value)

    def _constant(self, value: "Any") -> int:
        if value is None:  # an operand that the form does not have
            return -1
        value = float(value) if type(value) in (int, bool) else value
        slot = self.constants.setdefault(value, len(self.slots))
        if slot == len(self.slots):
            self.slots.append(value)
        return ~slot

    def _uses(self) -> "Any":
        """How often each result is used, up to 2; or `~slot`, if a later block wants it."""
        uses, free = array("h", range(self.count)), []  # type: ignore[var-annotated]
        for i in range(self.count):
            uses[i] = 0
        for first in reversed(range(0, self.count, _BLOCK)):
            block, last = self.blocks[first // _BLOCK], min(first + _BLOCK, self.count)
            for i in range(last - 1, first - 1, -1):
                at = (i - first) * 4
                if self.forms[block[at]][0] == " ":
                    uses[i] = 1
                for k in range(at + 1, at + (4 if uses[i] else 0)):
                    j = block[k]
                    if j >= first and 0 <= uses[j] < 2:
                        uses[j] += 1
                    elif 0 <= j < first and not uses[j]:
                        uses[j] = free.pop() if free else ~self.store([None])
            free += [uses[i] for i in range(first, last) if uses[i] < 0]
        return uses

    def compiled(self) -> "list[Callable[..., object]]":
        """Functions of the slots and a list for the calls made. One that gives up returns 1."""
        uses, functions = self._uses(), []
        for first in range(0, self.count, _BLOCK):
            block, lines, texts = self.blocks.pop(0), ["def f(t,m):"], [""] * _BLOCK
            for i in range(min(_BLOCK, self.count - first)):
                use, form = uses[first + i], self.forms[block[i * 4]]
                if not use:
                    continue
                words = []
                for j in block[i * 4 + 1 : i * 4 + 1 + form.count("%s")]:
                    slot = j if j < 0 else uses[j]
                    words.append("t[%d]" % ~slot if slot < 0 else texts[j - first])
                text = form % tuple(words)
                if form[0] == " ":
                    lines.append(text)
                elif use == 1 and len(text) < _LONGEST:
                    texts[i] = text
                else:
                    texts[i] = "t[%d]" % ~use if use < 0 else "v%d" % len(lines)
                    lines.append(" %s=%s" % (texts[i], text))
            if len(lines) > 1:
                scope: dict[str, Any] = {}
                exec("\n".join(lines), scope)
                functions.append(scope.pop("f"))
        return functions


_FORMS = {sign: "(%s" + sign + "%s)" for sign in "+ - * / > >= == != ** //".split()}
_FORMS.update({"&": "(%s and %s)", "|": "(%s or %s)"})
_NEUTRAL = {"+": 0, "-": 0, "*": 1, "/": 1}


def value_of(entry: "Any") -> "Any":
    return entry.value if type(entry) is Traced else entry


def binary(a: "Any", sign: str, b: "Any") -> "Any":
    """`a sign b`, of which either may be traced."""
    p, q = a.value if type(a) is Traced else a, b.value if type(b) is Traced else b
    if p is a or q is b:
        fixed, other = (a, b) if p is a else (b, a)
        if sign in "&|":
            return other if bool(fixed) == (sign == "&") else fixed
        if fixed == _NEUTRAL.get(sign) and (q is b or sign in "+*") and type(p) is not bool:
            return other
    try:
        value = apply((p,), 1, sign, (q,), 1, [None])[0]
    except ArithmeticError:
        raise RuntimeError from None  # which no step catches
    if p is a and q is b:
        return value
    if sign == "/" and not q:  # where compiled code would always give up
        raise RuntimeError
    return (b if p is a else a).tape.record(_FORMS[sign], value, a, b)


def _operator(sign: str, is_reflected: bool = False) -> "Callable[[Any, Any], Any]":
    def method(a: "Any", b: "Any", sign: str = sign, is_reflected: bool = is_reflected) -> "Any":
        if type(b) not in (Traced, float, int, bool):
            return NotImplemented
        return binary(b, sign, a) if is_reflected else binary(a, sign, b)

    return method


class Traced:
    """The result of operation `at`, or what lies in slot `~at`."""

    def __init__(self, tape: Tape, at: int, value: "Any") -> None:
        self.tape, self.at, self.value = tape, at, value

    def __bool__(self) -> bool:
        """A number is only ever asked so that a zero can be passed over, which none has to be."""
        if type(self.value) is not bool:
            return True
        self.tape.record(" if not %s:return 1" if self.value else " if %s:return 1", None, self)
        return self.value

    def __int__(self) -> int:
        bool(self == self.value)
        return int(self.value)

    def __abs__(self) -> "Traced":
        return self.tape.record("abs(%s)", abs(self.value), self)

    def __neg__(self) -> "Traced":
        return self.tape.record("(-%s)", -self.value, self)

    __add__, __radd__ = _operator("+"), _operator("+", True)
    __sub__, __rsub__ = _operator("-"), _operator("-", True)
    __mul__, __rmul__ = _operator("*"), _operator("*", True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", True)
    __and__ = __rand__ = _operator("&")
    __or__ = __ror__ = _operator("|")
    __gt__, __lt__ = _operator(">"), _operator(">", True)
    __ge__, __le__ = _operator(">="), _operator(">=", True)
    __eq__, __ne__ = _operator("=="), _operator("!=")

"""An accumulator as a Python module that imports only `math`, and runs on MicroPython.

A board parses the whole file before it runs any, so the text is kept light: prose goes in
comments, which cost nothing, and a temporary's name is used again once its value is dead.
"""

from __future__ import annotations

import builtins
import heapq
import keyword
import math
import re
import textwrap
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from ..graph import BOOL, COMPARISONS, LIBM, Shape, UntraceableError
from ..straight.statements import ATOM, PYTHON_FORMS, Form, Statements, called
from ..straight.terms import Term
from .layout import Field, Layout, Struct, fields, keyed, nested, tupled
from .python_support import SUPPORT
from .routine import Listing, Routine

_MATH = sorted({*LIBM.values(), "sqrt", "isfinite", "isinf"})
_RESERVED = {*keyword.kwlist, *vars(builtins), *_MATH, "inf", "nan", "const"}
_RESERVED |= {"PRIOR", "ERRORS", "estimate", "state", "packet", "error", "row"}
_WHOLE_LITERALS = dict.fromkeys((*COMPARISONS, "where"), "0.0") | {"subtract": "1.0"}
_NEEDS_DOUBLES = """\
if float(2**24 + 1) % 2 != 1:
    raise ValueError('these floats are single: export with precision="float"')"""
_TEMPORARY = re.compile(r'(?<!")\bt\d+\b')  # in quotes it would be a key


class _Python(Statements):
    longest = 100

    def __init__(self, routine: Routine, single: bool) -> None:
        self._taken, self._inputs = set(_RESERVED), dict[Term, str]()
        self.constants: dict[str, str] = {}
        lines: list[str] = []
        for role, layout in routine.arguments.items():
            self._unpack(layout, role, role == "packet", lines)
        expected = " and ".join(f"{role} {layout}" for role, layout in routine.arguments.items())
        self.unpacking = ["try:", *["    " + line for line in lines]]
        self.unpacking += ["except (TypeError, ValueError, KeyError) as error:"]
        self.unpacking += [f"    raise ValueError({f'expected {expected}: %s'!r} % error)"]
        super().__init__(routine.roots, {term: (name, ATOM) for term, name in self._inputs.items()})
        self.single = single

    def form(self, term: Term) -> Form:
        op, last = term.op, term.args[-1]
        if op == "take":
            return Form("{0}[int({1})]")
        if op in PYTHON_FORMS and (op != "divide" or (not last.sources and last.value)):
            return PYTHON_FORMS[op]
        name = LIBM.get(op, op)
        return called("_" * ("_" + name in SUPPORT) + name, term)

    def operand(self, term: Term, user: Term, tightness: int) -> str:
        """Each float literal takes heap in a board's parser, which `0` or a name does not."""
        if (
            not term.sources
            and term.op != "table"
            and term.dtype != BOOL
            and math.isfinite(value := term.value)
        ):
            if _WHOLE_LITERALS.get(user.op) == repr(value):
                return str(int(value))
            if self.uses[term] > 2 and value not in (0, 1):
                return self.constants.setdefault(self.text(term), f"c{len(self.constants)}")
        return self.text(term, tightness)

    def _local(self, name: str) -> str:
        while name in self._taken or re.fullmatch(r"[ct]\d+", name):
            name += "_"
        self._taken.add(name)
        return name

    def _unpack(self, layout: Layout, value: str, has_gaps: bool, lines: list[str]) -> None:
        """Statements that give each number in `value` a name, and fail if its sizes are wrong."""
        if layout is None:
            lines.append(f'if {value} is not None: raise ValueError("expected None")')
        elif isinstance(layout, Struct):
            names = [self._local(_whole(member)) for member in layout.members]
            members = value if layout.keys is None else f"_values({value}, {layout.keys!r})"
            lines.append(f"{_bare(tupled(names))} = {members}")
            for member, name in zip(layout.members, names, strict=True):
                self._unpack(member, name, has_gaps, lines)
        else:
            self._unpack_field(layout, value, has_gaps, lines)

    def _unpack_field(self, field: Field, value: str, has_gaps: bool, lines: list[str]) -> None:
        places = ["".join(f"_{i}" for i in place) for place in np.ndindex(field.real_shape)]
        names = [self._local(field.name + place) for place in places]
        self._inputs.update(zip(field.terms, names, strict=True))
        if not has_gaps and field.kind != "c":
            lines.append(f"{_bare(nested(names, field.shape, tupled))} = {value}")
            return
        if field.kind == "c":
            names = [f"({a}, {b})" for a, b in zip(names[::2], names[1::2], strict=True)]
        read = {"b": "_flag", "c": "_parts"}.get(field.kind, "_real")
        targets = _bare(nested(names, field.shape, tupled))
        lines.append(f"{targets} = {_reading(value, field.shape, read)}")

    def returned(self, result: Layout) -> list[str]:
        lines = self.compute(term for field in fields(result) for term in field.terms)
        value = _literal(result, lambda field: [self.text(term) for term in field.terms])
        return [*lines, f"return {value}"]


def _bare(targets: str) -> str:
    """Without the outer brackets, which take heap to parse."""
    return targets[1:-1] if targets[0] == "(" and len(targets) > 2 else targets


def _whole(layout: Layout) -> str:
    """What to call a member until it is taken apart."""
    return layout.name if isinstance(layout, Field) and layout.shape else "part"


def _reading(value: str, shape: Shape, read: str) -> str:
    """An expression that calls `read` on each entry of an array, where a row may be one gap."""
    if not shape:
        return f"{read}({value})"
    if len(shape) == 1:
        return f"map({read}, _rows({value}, {shape[0]}))"
    return f"[{_reading('row', shape[1:], read)} for row in _rows({value}, {shape[0]})]"


def _literal(layout: Layout, entries: Callable[[Field], list[str]]) -> str:
    """A value as nested tuples and dicts."""
    if layout is None:
        return "None"
    if isinstance(layout, Struct):
        members = [_literal(member, entries) for member in layout.members]
        return _row(members) if layout.keys is None else keyed(layout.keys, members)
    texts = entries(layout)
    if layout.kind == "c":
        texts = [f"complex({a}, {b})" for a, b in zip(texts[::2], texts[1::2], strict=True)]
    elif layout.kind != "f":
        texts = [f"{'bool' if layout.kind == 'b' else 'int'}({text})" for text in texts]
    return nested(texts, layout.shape, _row)


def _row(items: list[str]) -> str:
    if sum(map(len, items)) < 64:
        return tupled(items)
    return "(\n" + "".join(textwrap.indent(item, "    ") + ",\n" for item in items) + ")"


def _recycled(lines: list[str]) -> Iterator[str]:
    """The statements, with each temporary given the lowest number that is free."""
    last = {name: i for i, line in enumerate(lines) for name in _TEMPORARY.findall(line)}
    numbers: dict[str, int] = {}
    free: list[int] = []
    count = 0
    for i, line in enumerate(lines):
        for name in reversed(dict.fromkeys(_TEMPORARY.findall(line))):  # the target comes last
            if name not in numbers:
                numbers[name], count = (heapq.heappop(free), count) if free else (count, count + 1)
            elif last[name] == i:
                heapq.heappush(free, numbers[name])
        yield _TEMPORARY.sub(lambda match: f"t{numbers[match[0]]}", line)


def _function(name: str, routine: Routine, messages: list[str], single: bool) -> str:
    writer, body = _Python(routine, single), []
    for condition, message in routine.checks:
        lines, failed = writer.failure(condition)
        body += [
            *lines,
            f"if {failed}:",
            f"    raise ValueError(ERRORS[{messages.index(message)}])",
        ]
    body += writer.returned(routine.result)
    named = writer.constants
    constants = [f"{', '.join(named.values())} = {', '.join(named)}"] * bool(named)
    text = "\n".join([*writer.unpacking, *constants, *_recycled(body)])
    return f"def {name}({', '.join(routine.arguments)}):\n{textwrap.indent(text, '    ')}"


def _introduction(accumulator: Listing) -> str:
    name, arguments = accumulator.name, accumulator.step.arguments
    usage = ["state = PRIOR", "for packet in packets:", f"    state = {name}(state, packet)"]
    usage += ["x, P = estimate(state)"] * bool(accumulator.estimate)
    lines = [*textwrap.wrap(f"{name}: {accumulator.title}", 88), "", *["    " + u for u in usage]]
    lines += ["", *[f"The {role} is {layout}." for role, layout in arguments.items()]]
    notes = [
        "An array is a sequence of rows. None in a packet counts as NaN. Bad input and breakdown "
        "raise ValueError, and the state that was passed in is never changed.",
        *accumulator.notes,
    ]
    for note in notes:
        lines += ["", *textwrap.wrap(note, 88)]
    return "\n".join(f"# {line}".rstrip() for line in lines)


def _prior(accumulator: Listing) -> str:
    number, numbers = _Python(accumulator.step, accumulator.single).number, iter(accumulator.prior)

    def entries(field: Field) -> list[str]:
        texts = map(number, islice(numbers, len(field.terms)))
        return ["0" if text == "0.0" and field.shape else text for text in texts]

    return _literal(accumulator.step.result, entries)


def _estimate(accumulator: Listing) -> list[str]:
    estimate = accumulator.estimate
    if estimate is None:
        return []
    if estimate.result == estimate.arguments["state"]:
        return ["estimate = tuple  # the state is (x, P) already"]
    return [_function("estimate", estimate, [], accumulator.single)]


def source(accumulator: Listing) -> str:
    """The text of the module."""
    if accumulator.name in _RESERVED:
        raise UntraceableError(
            f"name is {accumulator.name!r}, which has a meaning in Python or in the module"
        )
    step, messages = accumulator.step, accumulator.messages
    functions = [_function(accumulator.name, step, messages, accumulator.single)]
    functions += _estimate(accumulator)
    used = set(re.findall(r"\w+", "".join(functions)))
    for name, definition in SUPPORT.items():
        if name in used:
            functions.append(definition)
            used.update(re.findall(r"\w+", definition))
    imports = ", ".join(name for name in _MATH if name in used)

    head = [_introduction(accumulator), *[f"from math import {imports}"] * bool(imports)]
    head += [_NEEDS_DOUBLES] * (not accumulator.single)
    head += ['inf, nan = float("inf"), float("nan")', f"PRIOR = {_prior(accumulator)}"]
    head += [f"ERRORS = {_row([ascii(message) for message in messages])}"] * bool(messages)
    for table, entries in step.tables.items():
        rows = textwrap.indent(_Python(step, accumulator.single).entries(entries), "    ")
        head.append(f"{table.name} = (\n{rows}\n)")
    return "\n\n\n".join(["\n\n".join(head), *functions]) + "\n"

"""An accumulator as a header for C99 and C++: static functions, no heap, and only <math.h>."""

from __future__ import annotations

import json
import re
import textwrap
from itertools import islice

import numpy as np

from ..graph import BOOL, LIBM, UntraceableError
from ..straight.statements import (
    AND,
    ATOM,
    CHOICE,
    COMPARISON,
    NOT,
    OR,
    SHARED_FORMS,
    SIGNED,
    SUM,
    Form,
    Statements,
    called,
    is_nan_test,
)
from ..straight.terms import Term
from .layout import Field, Layout, fields, nested
from .routine import Listing, Routine

# Keywords up to C23, then the macros that compilers and <math.h> define.
_RESERVED = re.compile(
    "alignas|alignof|asm|auto|bool|break|case|char|const|constexpr|continue|default|do|double|else|"
    "enum|extern|false|float|for|goto|if|inline|int|long|nullptr|register|restrict|return|short|"
    "signed|sizeof|static|static_assert|struct|switch|thread_local|true|typedef|typeof|"
    "typeof_unqual|union|unsigned|void|volatile|while|"
    r"i386|linux|unix|errno|NULL|NAN|INFINITY|MAXFLOAT|math_errhandling|(HUGE|FP|MATH)_\w+|"
    r"M_(E|PI|PI_[24]|[12]_PI|2_SQRTPI|LN2|LN10|LOG2E|LOG10E|SQRT2|SQRT1_2)"
)
_CPP_KEYWORDS = frozenset(
    "and and_eq bitand bitor catch char8_t char16_t char32_t class co_await co_return co_yield "
    "compl concept const_cast consteval constinit contract_assert decltype delete dynamic_cast "
    "explicit export friend mutable namespace new noexcept not not_eq operator or or_eq private "
    "protected public reinterpret_cast requires static_cast template this throw try typeid "
    "typename using virtual wchar_t xor xor_eq".split()
)
_FUNCTIONS = LIBM | {"absolute": "fabs", "sqrt": "sqrt", "floor": "floor", "rint": "rint"}
_FORMS = SHARED_FORMS | {
    "logical_and": Form("{0} && {1}", AND, (AND, AND)),
    "logical_or": Form("{0} || {1}", OR, (NOT, NOT)),  # gcc asks for brackets round && here
    "logical_not": Form("!{0}", SIGNED, (ATOM,)),
    "where": Form("{0} ? {1} : {2}", CHOICE, (COMPARISON, OR, OR)),
    "minimum": Form("({0} < {1} || isnan({0})) ? {0} : {1}", CHOICE, (SUM, SUM)),
    "maximum": Form("({0} > {1} || isnan({0})) ? {0} : {1}", CHOICE, (SUM, SUM)),
}
_FAST_MATH = """\
#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Gaps and checks rely on NaN: compile without -ffast-math."
#endif"""
_NEEDS_DOUBLES = """\
#if defined(__DBL_MANT_DIG__) && __DBL_MANT_DIG__ < 53
#error "This target's doubles are single: export with precision='float'."
#endif"""


class _C(Statements):
    truths, nan, infinity = ("0", "1"), "NAN", "INFINITY"

    def __init__(self, routine: Routine, single: bool) -> None:
        self.real, self.suffix = ("float", "f") if single else ("double", "")
        inputs = {}
        for role, layout in routine.arguments.items():
            for field in fields(layout):
                for term, entry in zip(field.terms, _entries(field), strict=True):
                    test = "({}->{} != 0)" if field.kind == "b" else "{}->{}"
                    inputs[term] = test.format(role, entry), ATOM
        super().__init__(routine.roots, inputs)
        self.single = single

    def form(self, term: Term) -> Form:
        if term.op in _FUNCTIONS:
            return called(_FUNCTIONS[term.op] + self.suffix, term)
        if term.op == "take":
            return Form("{0}[(long){1}]", ATOM, (ATOM, ATOM))
        if term.op == "cast":
            return Form(f"{{0}} ? 1.0{self.suffix} : 0.0{self.suffix}", CHOICE, (COMPARISON,))
        return Form("isnan({0})") if is_nan_test(term) else _FORMS[term.op]

    def assignment(self, name: str, term: Term, text: str) -> str:
        return f"const {'int' if term.dtype == BOOL else self.real} {name} = {text};"

    def branch(self, flag: str, body: list[str], choices: list[tuple[str, str, str]]) -> list[str]:
        body = body + [f"{name} = {rare};" for name, rare, _ in choices]
        usual = [f"{self.real} {name} = {usual};" for name, _, usual in choices]
        return [*usual, f"if ({flag}) {{", *["    " + line for line in body], "}"]

    def stores(self, result: Layout, target: str) -> list[str]:
        """The statements that fill a struct with the result."""
        lines = self.compute(term for field in fields(result) for term in field.terms)
        for field in fields(result):
            for term, entry in zip(field.terms, _entries(field), strict=True):
                flag = field.kind == "b"  # isnan() and its like may give any number for true
                text = f"!!{self.text(term, ATOM)}" if flag else self.text(term)
                lines.append(f"{target}.{entry} = {text};")
        return lines

    def unused(self, routine: Routine) -> list[str]:
        """Statements that tell the compiler which arguments are meant to go unread."""
        lines = []
        for role, layout in routine.arguments.items():
            terms = [term for field in fields(layout) for term in field.terms]
            if terms and not any(self.uses[term] for term in terms):
                lines.append(f"(void){role};")
        return lines


def _entries(field: Field) -> list[str]:
    places = np.ndindex(field.real_shape)
    return [_member(field) + "".join(f"[{i}]" for i in place) for place in places]


def _member(field: Field) -> str:
    """The field's name; or, if C++ keeps that for itself, a macro that spells it for each."""
    return "KALFOLD_" * (field.name in _CPP_KEYWORDS) + _allowed(field.name, "a field")


def _spellings(step: Routine) -> list[str]:
    """The definitions of those macros, and their end; or nothing."""
    names = {field.name for layout in step.arguments.values() for field in fields(layout)}
    clashing = sorted(names & _CPP_KEYWORDS)
    for name in clashing:
        if name + "_" in names:
            raise UntraceableError(f"in C++ two fields would both be called {name}_")
    cpp, c = ([f"#define KALFOLD_{name} {name}{end}" for name in clashing] for end in ("_", ""))
    ends = [f"#undef KALFOLD_{name}" for name in clashing]
    blocks = ["#ifdef __cplusplus", *cpp, "#else", *c, "#endif"], ends
    return ["\n".join(block) for block in blocks if clashing]


def _allowed(name: str, role: str) -> str:
    if _RESERVED.fullmatch(name):
        raise UntraceableError(f"{role} is {name!r}, which has a meaning in C")
    return name


def _string(text: str) -> str:
    printable = "".join(c if " " <= c <= "~" else " " for c in text)
    return json.dumps(printable).replace("?", "\\?")  # two question marks would start a trigraph


def _function(signature: str, body: list[str]) -> str:
    return "\n".join([f"static inline {signature}", "{", *["    " + line for line in body], "}"])


def _struct(name: str, layout: Layout, real: str) -> str:
    remarks = {"c": " /* real part, then imaginary */", "i": " /* whole */"}
    lines = [
        f"    {'int' if field.kind == 'b' else real} {_member(field)}"
        + "".join(f"[{size}]" for size in field.real_shape)
        + f";{remarks.get(field.kind, '')}"
        for field in fields(layout)
    ]
    return "\n".join(["typedef struct {", *lines, f"}} {name};"])


def _braced(items: list[str]) -> str:
    return "{" + ", ".join(items) + "}"


def _introduction(accumulator: Listing, reads: bool) -> str:
    name, packet = accumulator.name, ", &packet" if reads else ""
    usage = [f"{name}_state state = {name}_prior();"]
    usage += [f"{name}_packet packet = ...;"] * reads
    usage += [f"int status = {name}_step(&state{packet});"]
    usage += [f"if (status != 0) puts({name}_message(status));"]
    if accumulator.estimate:
        usage.append(f"{name}_estimate now = {name}_read(&state);  // now.x and now.P")
    notes = [
        "Include this file where it is used, and link with -lm. The structs below give the layout "
        "of the state and the packet. A step that returns a status other than 0 has left the "
        "state as it was.",
        *accumulator.notes,
    ]
    lines = [*textwrap.wrap(f"{name}: {accumulator.title}", 88), "", *["    " + u for u in usage]]
    for note in notes:
        lines += ["", *textwrap.wrap(note, 88)]
    return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for line in lines) + " */"


def _prior(accumulator: Listing, writer: _C) -> str:
    name, numbers = accumulator.name, iter(accumulator.prior)
    body = [f"const {name}_state prior = {{"]
    for field in fields(accumulator.step.result):
        values = islice(numbers, len(field.terms))
        entries = [str(int(v)) if field.kind == "b" else writer.number(v) for v in values]
        body.append(f"    /* {field.name} */ {nested(entries, field.real_shape, _braced)},")
    return _function(f"{name}_state {name}_prior(void)", [*body, "};", "return prior;"])


def _message(accumulator: Listing) -> str:
    cases = enumerate(["no error", *accumulator.messages])
    body = ["switch (status) {", *[f"case {i}: return {_string(text)};" for i, text in cases]]
    body += ['default: return "unknown status";', "}"]
    return _function(f"const char *{accumulator.name}_message(int status)", body)


def _step(accumulator: Listing, writer: _C, reads: bool) -> str:
    name, step = accumulator.name, accumulator.step
    body = [f"{name}_state next;", *writer.unused(step)]
    for table, entries in step.tables.items():
        kind = "char" if entries[0].dtype == BOOL else writer.real
        rows = ["    " + row for row in writer.entries(entries).splitlines()]
        body += [f"static const {kind} {table.name}[] = {{", *rows, "};"]
    for condition, message in step.checks:
        lines, failed = writer.failure(condition)
        body += [*lines, f"if ({failed}) return {accumulator.messages.index(message) + 1};", ""]
    body += [*writer.stores(step.result, "next"), "*state = next;", "return 0;"]
    packet = f", const {name}_packet *packet" if reads else ""
    return _function(f"int {name}_step({name}_state *state{packet})", body)


def _read(name: str, estimate: Routine, single: bool) -> str:
    writer = _C(estimate, single)
    body = [f"{name}_estimate now;", *writer.stores(estimate.result, "now"), "return now;"]
    return _function(f"{name}_estimate {name}_read(const {name}_state *state)", body)


def source(accumulator: Listing) -> str:
    """The text of the header."""
    name, step, estimate = accumulator.name, accumulator.step, accumulator.estimate
    guard, writer = f"KALFOLD_{_allowed(name, 'name')}_H", _C(step, accumulator.single)
    reads = any(fields(step.arguments["packet"]))
    parts = [_introduction(accumulator, reads), f"#ifndef {guard}\n#define {guard}"]
    spellings = _spellings(step)
    parts += ["#include <math.h>", _FAST_MATH, *[_NEEDS_DOUBLES] * (not accumulator.single)]
    parts += spellings[:1]
    parts.append(_struct(f"{name}_state", step.result, writer.real))
    if reads:  # C has no empty struct
        parts.append(_struct(f"{name}_packet", step.arguments["packet"], writer.real))
    if estimate:
        parts.append(_struct(f"{name}_estimate", estimate.result, writer.real))
    parts += [_prior(accumulator, writer), _message(accumulator), _step(accumulator, writer, reads)]
    if estimate:
        parts.append(_read(name, estimate, accumulator.single))
    return re.sub(" +\n", "\n", "\n\n".join([*parts, *spellings[1:], "#endif\n"]))

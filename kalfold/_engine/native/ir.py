"""Write a function in LLVM's text form. No fast-math flag is set, so NaN survives."""

from __future__ import annotations

import re
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ..graph import BOOL, DOUBLE, LIBM, SINGLE

Index = int | str  # a whole number, or the name of one
TYPES = {DOUBLE: "double", SINGLE: "float", BOOL: "i1"}
_BINARY = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_BINARY |= {"less": "fcmp olt", "less_equal": "fcmp ole", "equal": "fcmp oeq"}
_BINARY |= {"not_equal": "fcmp une", "logical_and": "and", "logical_or": "or"}
_INTRINSICS = {"absolute": "fabs", "sqrt": "sqrt", "floor": "floor", "rint": "rint"}
_INTRINSICS |= {"copysign": "copysign", "multiply_add": "fmuladd"}
_LOCAL = re.compile(r"(v_\d+)")
_DEFINITION = re.compile(r"^%?(n\d+)(?: =|:)", re.MULTILINE)
_WORTH_A_CALL = 16


def vector(element: str, lanes: int) -> str:
    return element if lanes == 1 else f"<{lanes} x {element}>"


def type_of(dtype: str, lanes: int = 1) -> str:
    return vector(TYPES[dtype], lanes)


def constant(value: float, dtype: str, lanes: int = 1) -> str:
    if dtype == BOOL:
        text = "true" if value else "false"
    else:
        text = "0x" + struct.pack(">d", float(np.array(value, dtype))).hex()
    return text if lanes == 1 else f"<{', '.join([f'{TYPES[dtype]} {text}'] * lanes)}>"


class Procedure:
    """The text of one function. Values are their names, or literals; `block` is the open one."""

    def __init__(self, header: str) -> None:
        self.lines = [header + " {", "entry:"]
        self.block = "entry"
        self.declarations: dict[str, None] = {}
        self.hot: dict[str, str] = {}  # parts that a step spends long in, by their declarations
        self._outlined: dict[tuple[bool, str], str] = {}
        self._count = 0

    def text(self) -> str:
        self._outlined.clear()  # it is finished, and may be kept to be optimised later
        return "\n".join([*self.lines, "}", ""])

    def name(self, prefix: str = "%") -> str:
        """A new name: by default of a value, with no prefix of a block, and with `@` a global."""
        self._count += 1
        return f"@g{self._count}" if prefix == "@" else f"{prefix}v_{self._count}"

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def let(self, instruction: str) -> str:
        name = self.name()
        self.lines.append(f"{name} = {instruction}")
        return name

    def start(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def branch(self, condition: str, yes: str, no: str, usually: bool = True) -> None:
        self.declarations['!0 = !{!"branch_weights", i32 1000, i32 1}'] = None
        self.do(f"br i1 {condition}, label %{yes}, label %{no}{', !prof !0' * usually}")

    @contextmanager
    def unless(self, condition: str) -> Iterator[None]:
        """Run the body only if the condition fails, which is rare."""
        rare, after = self.name(""), self.name("")
        self.branch(condition, after, rare)
        self.start(rare)
        yield
        self.do(f"br label %{after}")
        self.start(after)

    def return_unless(self, condition: str, result: Index) -> None:
        onward, failed = self.name(""), self.name("")
        self.branch(condition, onward, failed)
        self.start(failed)
        self.do(f"ret i64 {result}")
        self.start(onward)

    def least(self, a: Index, b: Index) -> str:
        return self.call("i64", "llvm.smin.i64", ("i64", a), ("i64", b))

    def table(self, numbers: Sequence[int]) -> Callable[[Index], str]:
        """A function that reads the number at an index."""
        name, text = self.name("@"), ", ".join(f"i64 {number}" for number in numbers)
        self.declarations[f"{name} = private constant [{len(numbers)} x i64] [{text}]"] = None
        return lambda index: self.let(f"load i64, ptr {self.offset(name, 'i64', (index, 1))}")

    def call(self, result: str, name: str, *arguments: tuple[str, Index], traits: str = "") -> str:
        types = ", ".join(kind for kind, _ in arguments)
        self.declarations[f"declare {result} @{name}({types}) {traits}"] = None
        text = f"call {result} @{name}({', '.join(f'{kind} {value}' for kind, value in arguments)})"
        if result == "void":
            self.do(text)
            return ""
        return self.let(text)

    def offset(self, pointer: str, element: str, *terms: tuple[Index, Index]) -> str:
        """The pointer, moved by the sum of each (index, stride)."""
        for index, stride in terms:
            if isinstance(index, int) and isinstance(stride, int):
                step: Index = index * stride
            else:
                step = stride and (index if stride == 1 else self.let(f"mul i64 {index}, {stride}"))
            if step:
                pointer = self.let(f"getelementptr {element}, ptr {pointer}, i64 {step}")
        return pointer

    @contextmanager
    def loop(
        self, count: Index, carried: list[tuple[str, str]] | None = None, start: Index = 0
    ) -> Iterator[Index]:
        """Run the body for each index from `start` below `count`, at least once.

        `carried` lists types and values. The body finds the current values there and puts the
        next ones in their place, where they still are after the loop.
        """
        if count == 1 and start == 0:
            yield 0
            return
        state = [] if carried is None else carried
        before, head, after = self.block, self.name(""), self.name("")
        self.do(f"br label %{head}")
        self.start(head)
        first, place = [("i64", str(start)), *state], len(self.lines)
        names = [self.name() for _ in first]
        self.lines += [""] * len(first)
        state[:] = [(kind, name) for (kind, _), name in zip(first[1:], names[1:], strict=True)]
        yield names[0]
        last = [("i64", self.let(f"add i64 {names[0]}, 1")), *state]
        for i, (kind, value) in enumerate(first):
            sources = f"[{value}, %{before}], [{last[i][1]}, %{self.block}]"
            self.lines[place + i] = f"{names[i]} = phi {kind} {sources}"
        more = self.let(f"icmp slt i64 {last[0][1]}, {count}")
        self.do(f"br i1 {more}, label %{head}, label %{after}")
        self.start(after)

    @contextmanager
    def outlined(self, hot: bool) -> Iterator[None]:
        """Move what is written inside to a function of its own, which its like will share.

        It may refer to pointers from outside, and nothing outside may refer to its values.
        """
        outer, block = self.lines, self.block
        self.lines, self.block = [], "entry"
        yield
        body, self.lines, self.block = "\n".join(self.lines), outer, block
        if body.count("\n") < _WORTH_A_CALL and "br " not in body and not hot:
            self.lines.append(body)
            return
        pieces = _LOCAL.split(body)
        names = {name: f"n{i}" for i, name in enumerate(dict.fromkeys(pieces[1::2]))}
        pieces[1::2] = map(names.__getitem__, pieces[1::2])
        body = "".join(pieces)
        defined = set(_DEFINITION.findall(body))
        given = {outside: inside for outside, inside in names.items() if inside not in defined}
        head = f"({', '.join(f'ptr %{name}' for name in given.values())}) noinline nounwind"
        text = f"{head} {{\nentry:\n{body}\nret void\n}}"
        name = self._outlined.setdefault((hot, text), self.name("@"))
        if hot:
            self.hot[f"declare void {name}{head}"] = f"define void {name}{text}"
        else:
            self.declarations[f"define internal void {name}{text}"] = None
        self.do(f"call void {name}({', '.join(f'ptr %{outside}' for outside in given)})")

    def shuffle(self, element: str, lanes: int, a: str, b: str, picks: Sequence[int]) -> str:
        kind, mask = vector(element, lanes), ", ".join(f"i32 {pick}" for pick in picks)
        return self.let(f"shufflevector {kind} {a}, {kind} {b}, <{len(picks)} x i32> <{mask}>")

    def splat(self, value: str, dtype: str, lanes: int) -> str:
        if lanes == 1:
            return value
        first = self.let(
            f"insertelement {type_of(dtype, lanes)} poison, {TYPES[dtype]} {value}, i32 0"
        )
        return self.shuffle(TYPES[dtype], lanes, first, "poison", [0] * lanes)

    def join(self, values: Sequence[str], dtype: str) -> str:
        """One vector from a value for each lane."""
        if len(values) == 1:
            return values[0]
        kind, joined = type_of(dtype, len(values)), "poison"
        for lane, value in enumerate(values):
            joined = self.let(f"insertelement {kind} {joined}, {TYPES[dtype]} {value}, i32 {lane}")
        return joined

    def split(self, value: str, dtype: str, lanes: int) -> list[str]:
        if lanes == 1:
            return [value]
        return [
            self.let(f"extractelement {type_of(dtype, lanes)} {value}, i32 {i}")
            for i in range(lanes)
        ]

    def all_lanes(self, flags: str, lanes: int) -> str:
        if lanes == 1:
            return flags
        return self.let(
            f"icmp eq i{lanes} {self.let(f'bitcast <{lanes} x i1> {flags} to i{lanes}')}, -1"
        )

    def fold_lanes(self, op: str, value: str, dtype: str, lanes: int) -> str:
        if op == "logical_and":
            return self.all_lanes(value, lanes)
        if op == "logical_or":
            bits = self.let(f"bitcast <{lanes} x i1> {value} to i{lanes}")
            return self.let(f"icmp ne i{lanes} {bits}, 0")
        while lanes > 2:
            parts = range(lanes // 2), range(lanes // 2, lanes)
            halves = [self.shuffle(TYPES[dtype], lanes, value, "poison", part) for part in parts]
            lanes //= 2
            value = self.apply(op, halves, dtype, dtype, lanes)
        return self.apply(op, self.split(value, dtype, lanes), dtype, dtype)

    def same_bits(self, a: str, b: str, dtype: str, lanes: int = 1) -> str:
        kind = vector({DOUBLE: "i64", SINGLE: "i32", BOOL: "i1"}[dtype], lanes)
        a, b = (self.let(f"bitcast {type_of(dtype, lanes)} {v} to {kind}") for v in (a, b))
        return self.let(f"icmp eq {kind} {a}, {b}")

    def whole(self, value: str, dtype: str) -> str:
        """A float as an index."""
        return self.let(f"fptosi {TYPES[dtype]} {value} to i64")

    def convert(self, value: str, old: str, new: str, lanes: int = 1) -> str:
        if old == new:
            return value
        if new == BOOL:
            return self.let(f"fcmp une {type_of(old, lanes)} {value}, {constant(0, old, lanes)}")
        how = "uitofp" if old == BOOL else "fpext" if new == DOUBLE else "fptrunc"
        return self.let(f"{how} {type_of(old, lanes)} {value} to {type_of(new, lanes)}")

    def apply(self, op: str, args: Sequence[str], given: str, result: str, lanes: int = 1) -> str:
        """An elementwise operation on arguments of the type `given`."""
        kind, flags, a = type_of(given, lanes), type_of(BOOL, lanes), args[0]
        if op in _BINARY:
            return self.let(f"{_BINARY[op]} {kind} {a}, {args[1]}")
        if op in _INTRINSICS:
            suffix = ("" if lanes == 1 else f"v{lanes}") + ("f64" if given == DOUBLE else "f32")
            return self.call(
                kind, f"llvm.{_INTRINSICS[op]}.{suffix}", *[(kind, arg) for arg in args]
            )
        if op in ("cast", "copy"):
            return self.convert(a, given, result, lanes)
        if op == "where":
            return self.let(f"select {flags} {a}, {kind} {args[1]}, {kind} {args[2]}")
        if op == "negative":
            return self.let(f"fneg {kind} {a}")
        if op == "logical_not":
            return self.let(f"xor {flags} {a}, {constant(True, BOOL, lanes)}")
        if op == "isfinite":
            size = self.apply("absolute", args, given, given, lanes)
            return self.let(f"fcmp olt {kind} {size}, {constant(np.inf, given, lanes)}")
        if op in ("minimum", "maximum"):
            wins = self.let(f"fcmp {'olt' if op == 'minimum' else 'ogt'} {kind} {a}, {args[1]}")
            wins = self.let(f"or {flags} {wins}, {self.let(f'fcmp uno {kind} {a}, {a}')}")
            return self.apply("where", [wins, *args], given, given, lanes)
        doubles = [
            self.split(self.convert(arg, given, DOUBLE, lanes), DOUBLE, lanes) for arg in args
        ]
        results = [
            self.call("double", LIBM[op], *[("double", value) for value in lane], traits="nounwind")
            for lane in zip(*doubles, strict=True)
        ]
        return self.convert(self.join(results, DOUBLE), DOUBLE, given, lanes)


class Junction:
    """A block that others lead to, before or after it is written, each with values of its own."""

    def __init__(self, f: Procedure, kinds: Sequence[str]) -> None:
        self._f, self._block = f, f.name("")
        self._names = [f.name() for _ in kinds]
        self._phis = [f"{name} = phi {kind}" for name, kind in zip(self._names, kinds, strict=True)]
        self._line: int | None = None

    def _arrive(self, values: Sequence[str]) -> None:
        for i, value in enumerate(values):
            self._phis[i] += f"{',' * self._phis[i].endswith(']')} [{value}, %{self._f.block}]"
        if self._line is not None:
            self._f.lines[self._line] = "\n".join(self._phis)

    def jump(self, values: Sequence[str]) -> None:
        self._arrive(values)
        self._f.do(f"br label %{self._block}")

    def unless(self, condition: str, values: Sequence[str], usually: bool = True) -> None:
        """Come here if the condition fails, and otherwise go on."""
        self._arrive(values)
        onward = self._f.name("")
        self._f.branch(condition, onward, self._block, usually)
        self._f.start(onward)

    def start(self) -> list[str]:
        """Open the block, and return the names of its values."""
        self._f.start(self._block)
        self._line = len(self._f.lines)
        self._f.do("\n".join(self._phis))
        return self._names

"""The source of a function that takes nested arguments apart, computes, and builds the result.

It first checks that the arguments match the trace. If they do not it calls `miss`, and if a check
of the program fails it calls `plain`. No text of the user's enters the source: names, keys and
classes are reached through its globals.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..graph import DOUBLE
from ..program import Program
from ..tree import Branch, Leaf, Spec, Static, assemble, restored, storage
from ..unroll import Unrolled
from .expressions import Writer


def _indented(lines: Sequence[str]) -> list[str]:
    return ["    " + line for line in lines]


class Wrapper:
    """`factory(parameters, miss, plain, unchanged)` returns the function `(state, packet)`."""

    def __init__(self, program: Program, arguments: Sequence[Spec], result: Spec) -> None:
        self.program, self.result = program, result
        self.scope: dict[str, Any] = {**vars(math), "empty": np.empty, "new": tuple.__new__}
        self.setup: list[str] = []
        self.names = ", ".join(f"given{i}" for i in range(len(arguments)))
        self.body = ["for same in unchanged:", f"    if not same(): return miss({self.names})"]
        self.leaves: list[str] = []
        self.array_tests: dict[str, str] = {}
        for i, spec in enumerate(arguments):
            self._unpack(f"given{i}", spec)
        self.first = len(program.inputs) - len(self.leaves)  # those before it are parameters

    def _global(self, value: object) -> str:
        self.scope[f"g{len(self.scope)}"] = value
        return f"g{len(self.scope) - 1}"

    def _unpack(self, name: str, spec: Spec) -> None:
        kind = type(spec.value) if isinstance(spec, Static) else spec.kind
        tests = [f"type({name}) is not {self._global(kind)}"]
        if isinstance(spec, Leaf) and kind is np.generic:  # np.longlong and np.int64 are one dtype
            kinds = {np.dtype(c).type for c in np.typecodes["All"] if np.dtype(c) == spec.dtype}
            tests = [f"type({name}) not in {self._global(kinds)}"]
        if isinstance(spec, Static):
            tests.append(
                f"{name} {'is not' if callable(spec.value) else '!='} {self._global(spec.value)}"
            )
        elif isinstance(spec, Leaf):
            self.leaves.append(name)
            if kind is np.ndarray:
                test = f"{name}.shape != {spec.shape} or {name}.dtype != {self._global(spec.dtype)}"
                self.array_tests[name] = f"if {test}: return miss({self.names})"
        elif spec.names is not None:
            name = name if kind is dict else f"{name}.__dict__"
            tests.append(f"tuple({name}) != {self._global(spec.names)}")
        elif kind in (tuple, list):
            tests.append(f"len({name}) != {len(spec.children)}")
        self.body.append(f"if {' or '.join(tests)}: return miss({self.names})")
        if isinstance(spec, Branch) and spec.children:
            children = [f"a{len(self.body)}_{i}" for i in range(len(spec.children))]
            self.body.append(
                f"{', '.join(children)}, = {name}{'' if spec.names is None else '.values()'}"
            )
            for child, part in zip(children, spec.children, strict=True):
                self._unpack(child, part)

    def _built(self, spec: Spec, leaves: Iterator[str]) -> str:
        if not isinstance(spec, Branch):
            return self._global(spec.value) if isinstance(spec, Static) else next(leaves)
        children = f"({''.join(self._built(child, leaves) + ', ' for child in spec.children)})"
        if spec.kind is tuple:
            return children
        if spec.names is None and spec.kind is not list:
            return f"new({self._global(spec.kind)}, {children})"
        return f"{self._global(partial(assemble, spec))}({children})"

    def _allocated(self, index: int) -> tuple[str, str]:
        """The name of a new array for an output, and that array as the leaf that it stands for."""
        leaf, name = self.program.outputs[index].leaf, f"out{index}"
        dtype = "" if storage(leaf).char == DOUBLE else f", {self._global(storage(leaf))}"
        self.body.append(f"{name} = empty({leaf.shape}{dtype})")
        if storage(leaf) != leaf.dtype:
            return name, f"{self._global(partial(restored, leaf))}({name})"
        return name, name + {np.ndarray: "", np.generic: "[()]"}.get(leaf.kind, ".item()")

    def in_python(self, unrolled: Unrolled) -> Callable[..., Any]:
        """The factory of a function that does the arithmetic itself."""
        self.body += self.array_tests.values()
        steady, usual, rare = unrolled.stages()
        results = [scalar for output in unrolled.outputs for scalar in output]
        writer = Writer(
            steady + usual,
            [*results, *results, unrolled.likely],
            lambda s: f"p{s.value}" if s.op == "parameter" else f"v{s.value[0]}_{s.value[1]}",
            rare,
        )
        self.setup.append("parameters = parameters.tolist()")
        self.setup += [f"p{s.value} = parameters[{s.value}]" for s in steady if s.op == "parameter"]
        self.setup += writer.statements(steady)

        self._looked_up = {s.value.port for s in usual + rare if s.op == "take"}
        lines = [self._read(index, name) for index, name in enumerate(self.leaves, self.first)]
        lines += writer.statements(usual)
        retest = [*writer.statements(rare), f"sound = {writer[unrolled.sound]}"]
        lines += ["sound = True", f"if not {writer[unrolled.likely]}:", *_indented(retest)]
        leaves = []
        for index, scalars in enumerate(unrolled.outputs):
            leaf, numbers = self.program.outputs[index].leaf, ", ".join(writer[s] for s in scalars)
            if leaf.kind in (float, np.generic) and leaf.dtype.char == DOUBLE:
                kind = float if leaf.kind is float else np.float64
                leaves.append(f"{self._global(kind)}({numbers})")
            else:
                name, value = self._allocated(index)
                pack = struct.Struct(storage(leaf).char.lower() * len(scalars)).pack_into
                lines.append(f"{self._global(pack)}({name}, 0, {numbers})")
                leaves.append(value)
        # Python raises where numpy returns infinity or NaN, and numpy has the last word.
        self._attempt(lines, "(ArithmeticError, ValueError)")
        return self._factory(leaves)

    def _attempt(self, lines: list[str], errors: str) -> None:
        self.body += ["try:", *_indented(lines), f"except {errors}:", "    sound = False"]
        self.body.append(f"if not sound: return plain({self.names})")

    def _read(self, index: int, name: str) -> str:
        port = self.program.inputs[index]
        leaf, targets = port.leaf, [f"v{index}_{place}" for place in range(port.width)]
        if leaf.dtype.kind == "c":
            name = f"{self._global(np.ascontiguousarray)}({name}, complex).view(float)"
        elif not leaf.shape:
            return f"{targets[0]} = {name if leaf.kind is float else f'float({name})'}"
        elif storage(leaf) != leaf.dtype:
            name += ".astype(float)"
        lines = [f"table{index} = {name}.item"] * (index in self._looked_up)
        if not self.program.tables.issuperset(port.parts):
            lines += [
                f"{', '.join(targets)}, = {name}{'.ravel()' * (len(leaf.shape) > 1)}.tolist()"
            ]
        return "; ".join(lines)

    def around(self, native: Any) -> Callable[..., Any]:
        """The factory of a function that passes arrays to machine code: see `native.bridge`."""
        call, packed = self._global(native.function), self._global(np.ascontiguousarray)
        self._global(native)  # the code lives as long as this does
        direct, copied = [], []
        retests: list[str] = []
        for port, name in zip(self.program.inputs[self.first :], self.leaves, strict=True):
            leaf, tests = port.leaf, [self.array_tests[name]] if name in self.array_tests else []
            converted = f"{packed}({name}, {self._global(np.dtype(storage(leaf).char))})"
            copied.append(name if native.is_float(leaf) else converted)
            direct.append(name if native.inspects(leaf) else copied[-1])
            (retests if native.inspects(leaf) else self.body).extend(tests)
        outputs = [self._allocated(index) for index in range(len(self.program.outputs))]
        names = [name for name, _ in outputs]
        first, again = (f"{call}(parameters, {', '.join(a + names)})" for a in (direct, copied))
        retry = [*retests, f"sound = {again}"]  # if it fits after all, it was not contiguous
        self._attempt([f"sound = {first}", "if sound is None:", *_indented(retry)], "OverflowError")
        return self._factory([value for _, value in outputs])

    def _factory(self, leaves: list[str]) -> Callable[..., Any]:
        self.body.append(f"return {self._built(self.result, iter(leaves))}")
        inside = [*self.setup, f"def step({self.names}):", *_indented(self.body), "return step"]
        lines = ["def factory(parameters, miss, plain, unchanged):", *_indented(inside)]
        exec(compile("\n".join(lines), "<kalfold step>", "exec"), self.scope)
        factory: Callable[..., Any] = self.scope["factory"]
        return factory

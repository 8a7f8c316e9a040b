"""The source of a function that takes nested arguments apart, computes, and builds the result.

It first checks that the arguments match the trace. If they do not it calls `miss`, and if a check
of the program fails it calls `plain`. No text of the user's enters the source: names, keys and
classes are reached through its globals.
"""

from __future__ import annotations

import functools
import math
import struct
from collections.abc import Collection, Iterator, Sequence
from functools import partial

import numpy as np

from ..._arrays.desktop.tree import (
    IGNORED,
    Branch,
    Leaf,
    Loose,
    Spec,
    Static,
    as_padded,
    as_reading,
    holding,
    is_record,
    leaves_of,
    restored,
    storage,
)
from ..graph import DOUBLE
from .routines import Function, defined, indented, text


def is_float(leaf: Leaf) -> bool:
    """Whether machine code takes this input as a float, and not as an array."""
    return leaf.kind is not np.ndarray and leaf.dtype == np.float64


def is_inspected(leaf: Leaf) -> bool:
    """Whether machine code takes this input as the user gave it, and tests it itself."""
    return leaf.kind is np.ndarray and bool(leaf.shape) and storage(leaf) == leaf.dtype


def _public(attributes: dict[str, object]) -> dict[str, object]:
    return {name: value for name, value in attributes.items() if name[0] != "_"}


@functools.cache
def _scalar_types(dtype: np.dtype) -> frozenset[type]:
    """Types can share a dtype, as np.longlong and np.int64 do."""
    return frozenset(np.dtype(c).type for c in np.typecodes["All"] if np.dtype(c) == dtype)


class Adapter:
    """Each method gives a factory: `factory(miss, plain, *computing)` is the function.

    If some sizes are `stand_ins`, it is `factory(miss, plain, at)`, where `at(*sizes)` gives what
    to compute with, or None.
    """

    def __init__(self, arguments: Sequence[Spec], result: Spec, stand_ins: tuple[int, ...]) -> None:
        self.stand_ins = stand_ins
        self._result, self._outputs = result, leaves_of(result)
        self._scope: dict[str, object] = {"empty": np.empty, "new": tuple.__new__}
        self._names = ", ".join(f"given{i}" for i in range(len(arguments)))
        self._miss = f"return miss({self._names})"
        self._plain = f"return plain({self._names})"
        self._body: list[str] = []
        self._inputs: dict[str, Leaf] = {}
        for i, spec in enumerate(arguments):
            self._unpack(f"given{i}", spec)
        for size in stand_ins:
            name, shape = next(
                (n, leaf.shape) for n, leaf in self._inputs.items() if size in leaf.shape
            )
            self._body.append(f"if {name}.ndim != {len(shape)}: {self._miss}")
            self._body.append(f"size{size} = {name}.shape[{shape.index(size)}]")
        for name, leaf in self._inputs.items():
            if leaf.lenient:
                self._mend(name, leaf)

    def _mend(self, name: str, leaf: Leaf) -> None:
        dtype, array = self._global(leaf.dtype), self._global(np.ndarray)
        if leaf.padded:
            odd = "True"
        elif leaf.shape:
            odd = f"type({name}) is not {array} or {name}.dtype != {dtype} or {name}.ndim != 1"
        else:
            is_row = f"type({name}) is {array} and {name}.shape == (1,) and {name}.dtype is {dtype}"
            self._body.append(f"if {is_row}: {name} = {name}.item()")
            odd = f"not isinstance({name}, float)"
        take = self._global(as_padded if leaf.padded else as_reading)
        taken = f"{name} := {take}({name}, {self._shape(leaf)}, {dtype})"
        self._body.append(f"if ({odd}) and ({taken}) is None: {self._miss}")

    def _shape(self, leaf: Leaf) -> str:
        sizes = [f"size{size}" if size in self.stand_ins else size for size in leaf.shape]
        return f"({''.join(f'{size}, ' for size in sizes)})"

    def _global(self, value: object) -> str:
        self._scope[f"g{len(self._scope)}"] = value
        return f"g{len(self._scope) - 1}"

    def _unpack(self, name: str, spec: Spec) -> None:
        if spec == IGNORED:
            return
        kind = type(spec.value) if isinstance(spec, Static) else spec.kind
        tests = [f"type({name}) is not {self._global(kind)}"]
        if isinstance(spec, Static):
            differs = "is not" if callable(spec.value) else "!="
            tests.append(f"{name} {differs} {self._global(spec.value)}")
        elif isinstance(spec, Leaf):
            if spec.lenient or issubclass(kind, Loose):  # `miss` must get what was given
                self._body.append(f"{name}_ = {name}")
                name += "_"
            self._inputs[name] = spec
            if spec.lenient:  # once the sizes are known
                return
            if kind is np.generic:
                tests = [f"type({name}) not in {self._global(_scalar_types(spec.dtype))}"]
            elif issubclass(kind, Loose):
                taken = f"({name} := {self._global(kind.taken)}({name}))"
                tests = [f"type({name}) is not float and {taken} is None"]
        elif kind is dict or is_record(kind):
            name += "" if kind is dict else ".__dict__"
            tests.append(f"tuple({name}) != {self._global(spec.names)}")
        elif spec.names is not None:  # an object, whose private attributes are no part of its spec
            names, held, name = self._global(spec.names), f"{name}.__dict__", f"{name}_held"
            public = f"{name} := {self._global(_public)}({name})"
            tests.append(f"tuple({name} := {held}) != {names} and tuple({public}) != {names}")
        elif kind in (tuple, list):
            tests.append(f"len({name}) != {len(spec.children)}")
        self._body.append(f"if {' or '.join(tests)}: {self._miss}")
        if isinstance(spec, Branch) and spec.children:
            children = [f"a{len(self._body)}_{i}" for i in range(len(spec.children))]
            values = "" if spec.names is None else ".values()"
            self._body.append(f"{', '.join(children)}, = {name}{values}")
            for child, part in zip(children, spec.children, strict=True):
                self._unpack(child, part)

    def _array_tests(self, names: Collection[str]) -> list[str]:
        return [
            f"if {name}.shape != {self._shape(leaf)}"
            f" or {name}.dtype != {self._global(leaf.dtype)}: {self._miss}"
            for name, leaf in self._inputs.items()
            if name in names and leaf.kind is np.ndarray
        ]

    def _built(self, spec: Spec, leaves: Iterator[str]) -> str:
        if not isinstance(spec, Branch):
            return self._global(spec.value) if isinstance(spec, Static) else next(leaves)
        parts = [self._built(child, leaves) for child in spec.children]
        if spec.names is not None:
            pairs = ", ".join(map("{}: {}".format, map(self._global, spec.names), parts))
            return f"{self._global(holding)}({self._global(spec.kind)}, {{{pairs}}})"
        items = "".join(part + ", " for part in parts)
        if spec.kind in (tuple, list):
            return f"({items})" if spec.kind is tuple else f"[{items}]"
        return f"new({self._global(spec.kind)}, ({items}))"

    def _stored(self, name: str, leaf: Leaf) -> str:
        """The input as a C-ordered array of the type that programs read."""
        return (
            f"{self._global(np.asarray)}({name}, {self._global(np.dtype(storage(leaf).char))}, 'C')"
        )

    def _empty(self, leaf: Leaf) -> str:
        dtype = "" if storage(leaf).char == DOUBLE else f", {self._global(storage(leaf))}"
        return f"empty({self._shape(leaf)}{dtype})"

    def _restored(self, name: str, leaf: Leaf) -> str:
        """A new array of the type that programs write, as the leaf that it stands for."""
        if storage(leaf) != leaf.dtype:
            return f"{self._global(partial(restored, leaf))}({name})"
        return name + {np.ndarray: "", np.generic: "[()]"}.get(leaf.kind, ".item()")

    def around_numbers(self, tables: Collection[int]) -> Function:
        """Computing with `function.on_numbers`. The inputs at `tables` are only looked up in."""
        inputs = []
        for place, (name, leaf) in enumerate(self._inputs.items()):
            if leaf.dtype.kind == "c":
                flat = f"{self._stored(name, leaf)}.ravel().view({storage(leaf).char.lower()!r})"
            else:
                flat = (
                    name
                    if storage(leaf) == leaf.dtype or place in tables
                    else self._stored(name, leaf)
                )
                flat += ".ravel()" * (len(leaf.shape) > 1)
            if leaf.shape or leaf.dtype.kind == "c":
                inputs.append(flat + ".tolist()" * (place not in tables))
            else:
                inputs.append(f"({name if issubclass(leaf.kind, float) else f'float({name})'},)")
        call = f"({', '.join(inputs)})"
        attempt = ["try:", f"    results = function{call}", "except (ArithmeticError, ValueError):"]
        attempt += [f"    results = careful{call}", *self._unpacked()]
        leaves = []
        for i, leaf in enumerate(self._outputs):
            if leaf.kind in (float, np.generic) and leaf.dtype.char == DOUBLE:
                leaves.append(f"{self._global(float if leaf.kind is float else np.float64)}(*r{i})")
            else:
                count = math.prod(leaf.shape) * (1 + (leaf.dtype.kind == "c"))
                pack = self._global(struct.Struct(storage(leaf).char.lower() * count).pack_into)
                attempt += [f"out{i} = {self._empty(leaf)}", f"{pack}(out{i}, 0, *r{i})"]
                leaves.append(self._restored(f"out{i}", leaf))
        self._body += self._array_tests(self._inputs)
        return self._factory("function, careful", attempt, leaves)

    def around_arrays(self) -> Function:
        """Computing with `function.on_arrays`."""
        inputs = [
            self._stored(name, leaf) + "[()]" * (not leaf.shape)
            for name, leaf in self._inputs.items()
        ]
        attempt = [f"results = function({', '.join(inputs)})", *self._unpacked()]
        leaves = [
            self._restored(
                f"r{i}.copy()" if leaf.shape else f"{self._global(np.array)}(r{i})", leaf
            )
            for i, leaf in enumerate(self._outputs)
        ]
        self._body += self._array_tests(self._inputs)
        return self._factory("function", attempt, leaves)

    def _unpacked(self) -> list[str]:
        names = "".join(f"r{i}, " for i in range(len(self._outputs)))
        return [f"if results is None: {self._plain}", f"({names}) = results"]

    def around_native(self, reused: bool) -> Function:
        """Computing with a function of `native.bridge`, its parameters and its scratch memory."""
        scratch = "scratch" if reused else "scratch.copy()"
        inspected = [name for name, leaf in self._inputs.items() if is_inspected(leaf)]
        copied = {
            name: name if is_float(leaf) else self._stored(name, leaf)
            for name, leaf in self._inputs.items()
        }
        direct = [name if name in inspected else copy for name, copy in copied.items()]
        outputs = {f"out{i}": leaf for i, leaf in enumerate(self._outputs)}
        first, again = (
            f"sound = function(parameters, {scratch}, {', '.join([*inputs, *outputs])})"
            for inputs in (direct, copied.values())
        )
        attempt = [f"{name} = {self._empty(leaf)}" for name, leaf in outputs.items()]
        # If it fits after all, it was not contiguous.
        attempt += [first, "if sound is None:", *indented([*self._array_tests(inspected), again])]
        attempt += [f"if not sound: {self._plain}"]
        self._body += self._array_tests(self._inputs.keys() - inspected)
        leaves = [self._restored(*output) for output in outputs.items()]
        return self._factory("function, parameters, scratch", attempt, leaves)

    def _factory(self, computing: str, attempt: list[str], leaves: list[str]) -> Function:
        if self.stand_ins:
            self._body.append(
                f"computing = at({', '.join(f'size{size}' for size in self.stand_ins)})"
            )
            self._body += [f"if computing is None: {self._miss}", f"{computing}, = computing"]
            computing = "at"
        # A number can be too large for a float, or for a float32.
        body = [
            *self._body,
            "try:",
            *indented(attempt),
            "except OverflowError:",
            "    " + self._plain,
        ]
        body.append(f"return {self._built(self._result, iter(leaves))}")
        inside = [f"def step({self._names}):", *indented(body), "return step"]
        lines = [f"def factory(miss, plain, {computing}):", *indented(inside)]
        return defined(text("\n".join(lines)), self._scope, "factory")

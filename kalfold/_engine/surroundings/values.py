"""What traced code is given for each thing that it reads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import Enum
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ..._arrays.desktop.names import names_of
from ..._arrays.desktop.ownership import is_own
from ..._arrays.desktop.symbolic import Names
from ..._arrays.desktop.tree import NUMBER_TYPES, Leaf, flatten, holding, is_numeric
from ..graph import LARGEST_ARRAY, Node
from ..program import Port
from ..tracer.value import Axisless, Traced, TracedArray, lift, make, node_type
from .functions import Closure, Globals, UserFunction, for_kalfold, is_product
from .known import Primitive, library_form
from .questions import QUESTIONS
from .reads import Read
from .scene import Scene, is_constant
from .stand_ins import StandIn, refuse, subject_of
from .subjects import Class, Given, Made, Module, Outside

_SMALL = 64  # entries; of a larger array, only the part that is indexed is read


class Surroundings(Scene):
    def value(self, read: Read, literal: bool = False) -> Any:
        if read.name not in self._values:
            self._values[read.name] = self._new(read, literal)
        return self._values[read.name]

    def _new(self, read: Read, literal: bool) -> object:
        thing, kind, reads = read.value, type(read.value), self.reads
        if is_constant(thing) or (literal and kind in NUMBER_TYPES):
            reads.equal(read)
            return thing
        if kind in NUMBER_TYPES or (
            (kind is np.ndarray or kind in np.ScalarType) and is_numeric(np.asarray(thing).dtype)
        ):
            return self._numbers(read)
        if kind is set and is_constant(frozenset(thing)):
            reads.typed(read)
            reads.unless("{} != {}", read, copy := reads.fixed(frozenset(thing)))
            return copy.value
        if (form := self._pure_form(thing)) is not None:
            reads.same(read)
            return form
        if kind is ModuleType or issubclass(kind, (type, Enum)):  # one stand-in, by any route
            if (fixed := reads.same(read)).name != read.name:
                return self.value(fixed)
            subject = Module if kind is ModuleType else Class if issubclass(kind, type) else Outside
            return subject(self, read).stand_in
        if is_own(kind) and not issubclass(kind, BaseException):
            return self._own_object(read)
        is_closure = kind in (FunctionType, MethodType, partial) or is_product(thing)
        outside = (Closure if is_closure else Outside)(self, read)
        if self._is_bare(kind):
            return self.watched(tuple.__new__(kind, outside.items()))
        return outside.stand_in

    def _pure_form(self, thing: Any) -> object | None:
        if id(thing) in QUESTIONS:
            return Primitive(thing, partial(QUESTIONS[id(thing)], self))
        return (
            Primitive(thing, partial(self._call_own, thing))
            if is_own(thing)
            else library_form(thing)
        )

    def _numbers(self, read: Read) -> object:
        thing, hints = read.value, self.graph.hints
        leaf: Any = flatten(thing)[0]
        self.reads.typed(read)
        if leaf.kind is np.ndarray:
            shape, dtype = map(self.reads.fixed, (leaf.shape, leaf.dtype))
            self.reads.unless("{0}.shape != {1} or {0}.dtype != {2}", read, shape, dtype)
        size, is_whole = np.size(thing), leaf.dtype.kind in "biu"
        is_structure = is_whole and size <= _SMALL and read.route not in hints.loose
        if self.live and size and not is_structure and read.route not in hints.pinned:
            return self._parameter(read, leaf)
        if leaf.kind is not np.ndarray:
            self.reads.equal(read)
        elif size > LARGEST_ARRAY:
            refuse(f"it needs all {size} entries of an array as constants")
        else:
            thing = thing.copy()  # another thread may be writing to it
            self.reads.unless("{}.tobytes() != {}", read, self.reads.fixed(thing.tobytes()))
        self.constants[read.route] = hash(thing.tobytes() if leaf.kind is np.ndarray else thing)
        return _borrowed(lift(thing).parts, leaf) if leaf.kind is np.ndarray else thing

    def _parameter(self, read: Read, leaf: Leaf) -> Traced:
        parts = []
        for _ in range(2 if leaf.dtype.kind == "c" else 1):
            parts.append(node := self.graph.fresh("input", (), (), node_type(leaf.dtype)))
            node.shape = leaf.shape  # a table that is only looked up in may be of any size
            self.graph.reads[node] = read.route
        self.parameters.append((read, Port(leaf, tuple(parts))))
        if leaf.kind is not np.ndarray:
            return make(parts, leaf.dtype, leaf.kind in NUMBER_TYPES)

        def part(key: int) -> Any:
            found = self.reads.read(read.value[key], "{}[{}]", read, self.reads.fixed(key))
            return self.value(found)

        def sensors() -> Names:
            names = names_of(read.value, 0)
            self.reads.equal(self.reads.read(names, "{}({}, 0)", self.reads.fixed(names_of), read))
            return names

        array = _borrowed(parts, leaf, part if read.value.size > _SMALL else None)
        array._sensors = sensors
        return array

    def _own_object(self, read: Read) -> object:
        """One of kalfold's objects, rebuilt round stand-ins. Its methods then run as they are."""
        kind, reads = type(read.value), self.reads
        if issubclass(kind, tuple):
            return self.watched(tuple.__new__(kind, for_kalfold(self, Outside(self, read).items())))
        reads.typed(read)
        fields, built = reads.attribute(read, "__dict__"), {}
        hides = hasattr(kind, "_holds_arrays")
        for name in [name for name in fields.value if not (hides and name[0] == "_")]:
            field = self.value(reads.entry(fields, name), literal=True)  # type: ignore[arg-type]
            built[name] = for_kalfold(self, field)
        return self.watched(holding(kind, built))

    def described(self, member: Read, instance: object, kind: type) -> object:
        what = type(member.value)
        if what in (staticmethod, classmethod):
            self.reads.typed(member)
            function = self.value(self.reads.attribute(member, "__func__"))
            return (
                function
                if what is staticmethod
                else partial(function, self.value(self.reads.fixed(kind)))
            )
        if what is FunctionType and instance is not None:  # even kalfold's, in a user's subclass
            return partial(Closure(self, member).stand_in, instance)
        found = self.value(member)
        if (descriptor := subject_of(found)) and self.member(what, "__get__"):
            return descriptor.special("__get__", instance, self.value(self.reads.fixed(kind)))
        return found

    def real(self, value: object) -> object:
        if subject := subject_of(value):
            return subject.real()
        if isinstance(value, UserFunction):
            return self.real(value._kalfold_function)
        if isinstance(value, Primitive):
            return value._kalfold_real
        if isinstance(value, Traced):
            return value.known("it compares a value with an object")
        if type(value) is FunctionType and isinstance(value.__globals__, Globals):
            if not (value.__closure__ or value.__defaults__ or value.__kwdefaults__):
                return FunctionType(value.__code__, value.__globals__.real.value)
        elif not callable(value) or is_own(value) or library_form(value) is value:
            return value
        return refuse("its result holds a function that it has made")

    def made(self, kind: type, items: Sequence[object]) -> StandIn:
        return Made(self, kind, items).stand_in

    def given(self, kind: type, fields: dict[str, object]) -> StandIn:
        return Given(self, kind, fields).stand_in

    def _call_own(
        self, function: Callable[..., object], /, *args: object, **options: object
    ) -> object:
        return self.wrapped(function(*for_kalfold(self, args), **for_kalfold(self, options)))


def _borrowed(
    parts: Sequence[Node], leaf: Leaf, part: Callable[[int], Any] | None = None
) -> Traced:
    dtype = make(parts, leaf.dtype).dtype  # which may be narrower, for export
    return Borrowed(parts, dtype, part) if leaf.shape else Axisless(parts, dtype)


class Borrowed(TracedArray):
    """An array of the user's. With `part`, what a whole number picks from it is read on its own."""

    def __init__(
        self, parts: Sequence[Node], dtype: np.dtype, part: Callable[[int], Any] | None
    ) -> None:
        super().__init__(parts, dtype)
        self._kalfold_part, self.born = part, 0

    def __getitem__(self, key: object) -> Traced:
        first, *rest = key if type(key) is tuple and key else (key,)
        if self._kalfold_part and type(first) is int:
            found: Traced = self._kalfold_part(first)
            return found[tuple(rest)] if rest else found
        return super().__getitem__(key)

    def overwrite(self, parts: object) -> None:
        refuse("it changes an array outside itself")

"""One trace's view of its surroundings: what traced code is given for each thing that it reads."""

from __future__ import annotations

import sys
from collections.abc import Callable, Hashable, Sequence
from enum import Enum
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np

from ..._arrays.desktop.names import names_of
from ..._arrays.desktop.symbolic import Names
from ..._arrays.desktop.tree import NUMBER_TYPES, Leaf, flatten, holding, is_namedtuple, is_numeric
from ..graph import LARGEST_ARRAY, Node
from ..program import Port
from ..tracer.nested import mapped, unveiled
from ..tracer.paths import explore
from ..tracer.recording import Recording
from ..tracer.value import Axisless, Traced, TracedArray, lift, make, node_type
from . import bytecode
from .functions import Entry, Function, Globals
from .known import Known, is_own, library_form
from .questions import QUESTIONS
from .reads import Read, Reads
from .stand_ins import StandIn, refuse, subject_of
from .subjects import Class, Made, Module, Outside

T = TypeVar("T")
_CONSTANTS = (type(None), type(Ellipsis), bool, str, bytes, range, np.bool_, np.str_)
_SMALL = 64  # entries; of a larger array, only the part that is indexed is read
_WRITTEN_IN_PYTHON, _IMMUTABLE = 1 << 9, 1 << 8  # flags of a class
_OF_ANY_NAMEDTUPLE = {"_make", "_replace", "_asdict", "_fields", "_field_defaults"}
_OF_ANY_NAMEDTUPLE.add("__annotate_func__")  # since Python 3.14, where only `typing` calls it


class Scene:
    """With `live`, the floats and arrays that are read become `parameters`; else constants."""

    def __init__(self, graph: Recording, live: bool) -> None:
        self.graph, self.live, self.reads = graph, live, Reads()
        self.parameters: list[tuple[Read, Port]] = []
        self.constants: dict[Hashable, int] = {}  # a hash of each number that was taken as one
        self.attributes_set: set[str] = set()  # the names that traced code may assign to
        self._unguarded: list[tuple[object, dict[str, object]]] = []
        self._values: dict[str, Any] = {}
        self._namespaces: dict[type, Read] = {}

    def value(self, read: Read, literal: bool = False) -> Any:
        """What stands for something read. With `literal`, a Python number is a constant."""
        if read.name not in self._values:
            self._values[read.name] = self._new(read, literal)
        return self._values[read.name]

    def _new(self, read: Read, literal: bool) -> object:
        thing, kind, reads = read.value, type(read.value), self.reads
        if _is_constant(thing) or (literal and kind in NUMBER_TYPES):
            reads.equal(read)
            return thing
        if kind in NUMBER_TYPES or (
            (kind is np.ndarray or kind in np.ScalarType) and is_numeric(np.asarray(thing).dtype)
        ):
            return self._numbers(read)
        if kind is set and _is_constant(frozenset(thing)):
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
        outside = (Function if kind in (FunctionType, MethodType, partial) else Outside)(self, read)
        if self._is_bare(kind):
            return self.watched(tuple.__new__(kind, outside.items()))
        return outside.stand_in

    def _pure_form(self, thing: Any) -> object | None:
        if id(thing) in QUESTIONS:
            return Known(thing, partial(QUESTIONS[id(thing)], self))
        return (
            Known(thing, partial(self._call_own, thing)) if is_own(thing) else library_form(thing)
        )

    def _numbers(self, read: Read) -> object:
        thing, hints = read.value, self.graph.hints
        leaf: Any = flatten(thing)[0]
        self.reads.typed(read)
        if leaf.kind is np.ndarray:
            shape, dtype = map(self.reads.fixed, leaf[1:])
            self.reads.unless("{0}.shape != {1} or {0}.dtype != {2}", read, shape, dtype)
        size, is_whole = np.size(thing), leaf.dtype.kind in "biu"
        is_steady = is_whole and size <= _SMALL and read.route not in hints.loose
        if self.live and size and not is_steady and read.route not in hints.pinned:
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
            return self.watched(tuple.__new__(kind, self.for_kalfold(Outside(self, read).items())))
        reads.typed(read)
        fields, built = reads.attribute(read, "__dict__"), {}
        hides = hasattr(kind, "_holds_arrays")
        for name in [name for name in fields.value if not (hides and name[0] == "_")]:
            field = self.value(reads.entry(fields, name), literal=True)  # type: ignore[arg-type]
            built[name] = self.for_kalfold(field)
        return self.watched(holding(kind, built))

    def watched(self, copy: T) -> T:
        """A copy of an object, which unlike a stand-in would not notice a write."""
        self._unguarded.append((copy, dict(getattr(copy, "__dict__", ()))))
        return copy

    def require_unwritten(self) -> None:
        for copy, before in self._unguarded:
            for name in self.attributes_set.intersection(getattr(copy, "__dict__", ())):
                if name not in before or vars(copy)[name] is not before[name]:
                    refuse(f"it changes something outside itself: {name}")

    def member(self, kind: type, name: str, after: type | None = None) -> Read | None:
        """A class's member, as it is stored."""
        order = kind.__mro__
        for base in order[order.index(after) + 1 :] if after else order:
            if base.__flags__ & (_WRITTEN_IN_PYTHON | _IMMUTABLE) != _WRITTEN_IN_PYTHON:
                if name in vars(base):
                    return self.reads.fixed(vars(base)[name])
            else:
                self.reads.unless(
                    "{}.__mro__ is not {}", self.reads.fixed(kind), self.reads.fixed(order)
                )
                if found := self.reads.entry(self._namespace(base), name):
                    return found
        return None

    def _namespace(self, kind: type) -> Read:
        if kind not in self._namespaces:
            self._namespaces[kind] = self.reads.fixed(vars(kind))
        return self._namespaces[kind]

    def described(self, member: Read, instance: object, kind: type) -> object:
        """A class's member as an attribute of the instance; or of the class, if that is None."""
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
            return partial(Function(self, member).stand_in, instance)
        found = self.value(member)
        if (descriptor := subject_of(found)) and self.member(what, "__get__"):
            return descriptor.special("__get__", instance, self.value(self.reads.fixed(kind)))
        return found

    def _is_bare(self, kind: type) -> bool:
        """Whether it is a named tuple with nothing added, so that a real one leads nowhere."""
        if not is_namedtuple(kind):
            return False
        usual = _OF_ANY_NAMEDTUPLE.union(kind._fields)  # type: ignore[attr-defined]
        for base in [base for base in kind.__mro__ if base not in (tuple, object)]:
            for name, member in vars(base).items():
                is_users = (
                    isinstance(member, FunctionType)
                    and member.__globals__["__name__"] != "collections"
                )
                if name not in usual and (is_users or name[:2] != "__"):
                    return False
        return True

    def key(self, value: object) -> object:
        """A key to look up in a real dict, which runs none of the user's code."""
        key = mapped(self.real, unveiled(value))
        parts = key if type(key) is tuple else (key,)
        for part in parts:
            by_identity = cast(object, type(part).__hash__) is object.__hash__ or isinstance(
                part, Enum
            )
            if not (by_identity or _is_constant(part) or isinstance(part, int | float | np.number)):
                refuse(f"it uses a {type(part).__name__} as a key")
        return key

    def real(self, value: object) -> object:
        """The user's own object, for something that traced code holds."""
        if subject := subject_of(value):
            return subject.real()
        if isinstance(value, Entry):
            return self.real(value._kalfold_function)
        if isinstance(value, Known):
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

    def veiled(self, value: Any) -> Any:
        """What kalfold hands to traced code, with no way from it to a real class of the user's."""
        kind = type(value)
        if kind not in (tuple, list, dict) and is_own(kind):
            self.watched(value)
        if kind not in (tuple, list, dict) and not is_namedtuple(kind):
            return value
        places = list(value) if kind is dict else range(len(value))
        items = [self.veiled(value[place]) for place in places]
        if is_namedtuple(kind) and not is_own(kind) and not self._is_bare(kind):
            return self.made(kind, items)
        if all(item is value[place] for item, place in zip(items, places, strict=True)):
            return value  # itself, so that a write to it is seen
        if kind in (list, dict):
            refuse("it is given a named tuple that has methods, inside a list or dict")
        return tuple.__new__(kind, items)

    def for_kalfold(self, value: object) -> Any:
        """What traced code hands to kalfold: containers, arrays, and functions that it can call."""

        def one(item: Any) -> Any:
            if isinstance(item, Traced):
                return item.known("") if item.is_constant and not item.unsure else item
            is_function = type(item) in (StandIn, Known, FunctionType, partial) and not is_own(item)
            return Entry(self, item) if is_function else item

        return mapped(one, unveiled(value))

    def _call_own(
        self, function: Callable[..., object], /, *args: object, **options: object
    ) -> object:
        return self.veiled(function(*self.for_kalfold(args), **self.for_kalfold(options)))

    def is_settled(self, value: Any, depth: int = 0) -> bool:
        """Whether a call that is given this can be made again: it can change nothing but arrays."""
        kind = type(value)
        if subject := subject_of(value):
            return subject.is_settled()
        if kind is Entry:
            return self.is_settled(value._kalfold_function, depth)
        if kind is partial:
            value = value.func, *value.args, *value.keywords.values()
        elif kind is FunctionType and not bytecode.rebinds_outer(value.__code__):
            try:
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
            except ValueError:  # a variable that is not yet set
                return False
            value = *cells, *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()
        if isinstance(value, tuple):
            return depth < 8 and all(self.is_settled(item, depth + 1) for item in value)
        return (
            _is_constant(value)
            or is_own(kind)
            or isinstance(value, (Traced, Known, np.generic, *NUMBER_TYPES))
        )

    def run(self, function: Callable[..., object], args: Any, options: Any) -> object:
        """Call it, and keep its branches from the caller if it can be run once for each."""
        if self.is_settled((*args, *options.values())):
            return explore(lambda: function(*args, **options))
        return function(*args, **options)

    def imported(self, name: str, _: object, __: object, names: object, level: int) -> object:
        """`__import__`, for what has been imported before."""
        modules = self.reads.fixed(sys.modules)
        if level or not self.reads.entry(modules, name):
            refuse(f"it imports {name}")
        return self.value(self.reads.entry(modules, name if names else name.partition(".")[0]))  # type: ignore[arg-type]


def _is_constant(thing: object) -> bool:
    if type(thing) is slice:
        return all(type(n) in (int, type(None)) for n in (thing.start, thing.stop, thing.step))
    if type(thing) is frozenset:
        return all(type(member) is int or _is_constant(member) for member in thing)
    return type(thing) in _CONSTANTS or issubclass(type(thing), np.dtype)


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
